//! Carries out the array's effects. The main one aborts commands, and none of those may write to a
//! store or to guest memory once it is answered, or its abort is.

use std::collections::BTreeSet;

use super::Engine;
use super::tasks::{State, Task};
use crate::array::{AbortReason, Effect, Scope};
use crate::config::NexusId;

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
                Effect::Write(nexus, lun, op) => self.write_late(nexus, lun, op),
                Effect::LoseCaches(failure) => self.fail_caches(failure),
                Effect::Save => {
                    while let Some(job) = self.array.next_save() {
                        self.saver.submit(job);
                    }
                }
                Effect::Warn(message) => log::warn!("{message}"),
            }
        }
    }

    /// Aborts commands. A job that a disk thread has begun cannot be cancelled, so its command is
    /// answered when it ends, and whoever has asked for the abort awaits that.
    fn abort(&mut self, scope: Scope, reason: AbortReason) {
        self.cancel_jobs(scope);
        for ticket in self.tasks.find(|task| task.command.is_in(scope)) {
            if self.tasks.moves_data(ticket) {
                self.tasks.abort_later(ticket, &reason);
                self.awaited.push(ticket);
            } else if let Some(task) = self.tasks.remove(ticket) {
                self.end_aborted(task, &reason);
            }
        }
        self.awaited.extend(self.own_jobs.in_scope(scope));
        if let (AbortReason::NexusLoss, Some(nexus)) = (reason, scope.nexus) {
            self.functions.release_nexus(nexus);
        }
    }

    pub(super) fn end_aborted(&mut self, mut task: Task, reason: &AbortReason) {
        match self.array.abort(&mut task.command, reason) {
            Ok(outcome) => self.complete(task.taken, task.command, outcome),
            Err(wait) => _ = self.tasks.insert(Task { state: State::Waiting(wait), ..task }),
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
            .map(|(_, task)| task.command.store_lun())
            .collect();
        for lun in luns {
            for ticket in
                self.disks.cancel(lun.0, |ticket| self.tasks.get(ticket).is_some_and(is_covered))
            {
                self.tasks.slab[ticket.slot].state = State::Ready;
            }
        }
    }

    /// Ends the commands and functions of a device whose rings are gone. A job that has begun goes on
    /// without its command, and no other starts on its LUN before it ends, since the driver may
    /// return at once and write the same blocks.
    pub(super) fn end_all(&mut self, nexus: NexusId) {
        self.abort(Scope { nexus: Some(nexus), ..Scope::default() }, AbortReason::Abandoned);
        let queues = &self.devices[nexus.0].queues;
        let has_no_ring =
            |task: &Task| task.command.nexus == nexus && !queues[task.taken.queue.index].started;
        for ticket in self.tasks.find(has_no_ring) {
            let Some(task) = self.tasks.remove(ticket) else { continue };
            self.tasks.aborts.remove(&ticket.serial);
            let lun = task.command.store_lun();
            self.own_jobs.add(ticket.serial, Some(nexus), lun);
            self.disks.finish_first(lun.0);
            self.end_aborted(task, &AbortReason::Abandoned);
        }
        self.functions.forget(nexus);
    }
}
