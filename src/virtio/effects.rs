//! Carries out what the array asks of its transport: above all, ending commands so that nothing
//! of them lands late.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Engine;
use super::tasks::{State, Task};
use crate::array::{Background, Effect, Ending, Scope};
use crate::config::{LunId, NexusId};
use crate::store::{Buffer, Job, Op, Ticket};

impl Engine {
    pub(super) fn apply_effects(&mut self) {
        while let Some(effect) = self.array.next_effect() {
            match effect {
                Effect::End(scope, ending) => self.end(scope, ending),
                Effect::Release(key) => {
                    self.tasks.release(key);
                    self.functions.release(key);
                }
                Effect::Notify(nexus, notice) => self.notify(nexus, notice),
                Effect::Background(work, op) => self.run_in_background(work, op),
                Effect::Warn(message) => log::warn!("{message}"),
            }
        }
    }

    /// Ends commands so that nothing of them lands later. One that a worker has begun cannot
    /// be called back, so it is awaited here, and completes if nothing is left of it.
    fn end(&mut self, scope: Scope, ending: Ending) {
        self.cancel_jobs(scope);
        self.finish_jobs(|task| task.command.is_in(scope));
        // Those that just finished may have queued their flushes.
        self.cancel_jobs(scope);
        for ticket in self.tasks.find(|task| task.command.is_in(scope)) {
            let Some(mut task) = self.tasks.remove(ticket) else { continue };
            match self.array.end(&mut task.command, &ending) {
                Ok(reply) => self.conclude(task.taken, task.command, reply),
                Err(wait) => _ = self.tasks.insert(Task { state: State::Waiting(wait), ..task }),
            }
        }
        if let (Ending::Lost, Some(nexus)) = (ending, scope.nexus) {
            self.functions.release_nexus(nexus);
        }
    }

    fn cancel_jobs(&mut self, scope: Scope) {
        let doomed =
            |task: &Task| matches!(task.state, State::OnDisk { .. }) && task.command.is_in(scope);
        let luns: BTreeSet<_> = self
            .tasks
            .slab
            .iter()
            .filter(|(_, task)| doomed(task))
            .map(|(_, task)| task.command.lun)
            .collect();
        for lun in luns {
            for ticket in
                self.disks.cancel(lun.0, |ticket| self.tasks.get(ticket).is_some_and(doomed))
            {
                self.tasks.slab[ticket.slot].state = State::Ready;
            }
        }
    }

    /// Ends the commands and functions of a device whose rings are gone.
    pub(super) fn end_all(&mut self, nexus: NexusId) {
        self.end(Scope { nexus: Some(nexus), ..Scope::default() }, Ending::Abandoned);
        self.functions.forget(nexus);
    }

    /// Waits for the jobs of these tasks, as far as they use guest memory or change a store.
    /// A flush does neither, and can take seconds.
    pub(super) fn finish_jobs(&mut self, wanted: impl Fn(&Task) -> bool) {
        let moves_data = |task: &Task| matches!(task.state, State::OnDisk { moves_data: true, .. });
        for ticket in self.tasks.find(|task| moves_data(task) && wanted(task)) {
            while self.tasks.get(ticket).is_some_and(moves_data) {
                self.finish_one_job(true);
            }
        }
    }

    fn run_in_background(&mut self, work: Background, op: Op) {
        let (ram, buffer) = (Arc::default(), Buffer::default());
        match self.disks.run_now(work.lun.0, &op, &ram, &buffer) {
            Some(outcome) => self.array.background_done(work, outcome),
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
