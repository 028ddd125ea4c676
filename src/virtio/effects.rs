//! Carries out the array's effects. The main one aborts commands, after which none of them may
//! write to a store or to guest memory.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Engine;
use super::tasks::{State, Task};
use crate::array::{AbortReason, Background, Effect, STORE_CAUSE, Scope};
use crate::config::{LunId, NexusId};
use crate::store::{Buffer, Job, Op, OpError, Ticket};

impl Engine {
    pub(super) fn apply_effects(&mut self) {
        while let Some(effect) = self.array.next_effect() {
            match effect {
                Effect::Abort(scope, reason) => self.abort(scope, reason),
                Effect::Release(key) => {
                    self.tasks.release(key);
                    self.functions.release(key);
                }
                Effect::Notify(nexus, change) => self.notify(nexus, change),
                Effect::Background(work, op) => self.run_in_background(work, op),
                Effect::Write(lun, op, data) => {
                    self.finish_jobs(|task| task.command.lun == lun);
                    if let Err(error) = self.disks.run_with_data(lun.0, &op, &data)
                        && !matches!(error, OpError::Miscompare(_))
                    {
                        self.array.warn(None, format!("LUN {lun}: {error}"), STORE_CAUSE);
                    }
                }
                Effect::LoseCaches(failure) => {
                    self.finish_jobs_and_flushes(|task| failure.luns.contains(&task.command.lun));
                    self.array.lose_caches(failure);
                }
                Effect::Warn(message) => log::warn!("{message}"),
            }
        }
    }

    /// Aborts commands. A job that a disk thread has begun cannot be cancelled, so it is awaited
    /// here, and its command completes normally if that was its last step.
    fn abort(&mut self, scope: Scope, reason: AbortReason) {
        self.cancel_jobs(scope);
        self.finish_jobs(|task| task.command.is_in(scope));
        // The jobs that just finished may have queued flushes.
        self.cancel_jobs(scope);
        for ticket in self.tasks.find(|task| task.command.is_in(scope)) {
            let Some(mut task) = self.tasks.remove(ticket) else { continue };
            match self.array.abort(&mut task.command, &reason) {
                Ok(outcome) => self.complete(task.taken, task.command, outcome),
                Err(wait) => _ = self.tasks.insert(Task { state: State::Waiting(wait), ..task }),
            }
        }
        if let (AbortReason::NexusLoss, Some(nexus)) = (reason, scope.nexus) {
            self.functions.release_nexus(nexus);
        }
    }

    fn cancel_jobs(&mut self, scope: Scope) {
        let is_covered =
            |task: &Task| matches!(task.state, State::OnDisk { .. }) && task.command.is_in(scope);
        let luns: BTreeSet<_> = self
            .tasks
            .slab
            .iter()
            .filter(|(_, task)| is_covered(task))
            .map(|(_, task)| task.command.lun)
            .collect();
        for lun in luns {
            for ticket in
                self.disks.cancel(lun.0, |ticket| self.tasks.get(ticket).is_some_and(is_covered))
            {
                self.tasks.slab[ticket.slot].state = State::Ready;
            }
        }
    }

    /// Ends the commands and functions of a device whose rings are gone.
    pub(super) fn end_all(&mut self, nexus: NexusId) {
        self.abort(Scope { nexus: Some(nexus), ..Scope::default() }, AbortReason::Abandoned);
        self.functions.forget(nexus);
    }

    /// Waits for those jobs of these tasks that use guest memory or change a store. A flush does
    /// neither, and can take seconds.
    pub(super) fn finish_jobs(&mut self, wanted: impl Fn(&Task) -> bool) {
        let moves_data = |task: &Task| matches!(task.state, State::OnDisk { moves_data: true, .. });
        for ticket in self.tasks.find(|task| moves_data(task) && wanted(task)) {
            while self.tasks.get(ticket).is_some_and(moves_data) {
                self.finish_one_job(true);
            }
        }
    }

    /// As [`Self::finish_jobs`], and waits for flushes too.
    pub(super) fn finish_jobs_and_flushes(&mut self, wanted: impl Fn(&Task) -> bool) {
        let is_busy = |task: &Task| matches!(task.state, State::OnDisk { .. }) && wanted(task);
        while self.tasks.slab.iter().any(|(_, task)| is_busy(task)) {
            self.finish_one_job(true);
        }
    }

    fn run_in_background(&mut self, work: Background, op: Op) {
        let (ram, buffer) = (Arc::default(), Buffer::default());
        match self.disks.run_now(work.lun.0, &op, &ram, &buffer) {
            Some(result) => self.array.background_done(work, result),
            None => {
                let ticket = Ticket { slot: usize::MAX, serial: self.tasks.next_serial() };
                self.tasks.background.insert(ticket.serial, work);
                self.disks.submit(Job { ticket, lun: work.lun.0, op, ram, buffer });
            }
        }
    }

    /// Flushes and closes the store of a LUN that the array has just unmapped.
    pub fn close_store(&mut self, lun: LunId, cause: &str) {
        self.apply_effects();
        self.tasks.background.retain(|_, work| work.lun != lun);
        if let Err(error) = self.disks.flush(Some(lun.0)) {
            self.array.warn(None, error, cause);
        }
        self.disks.remove(lun.0);
    }
}
