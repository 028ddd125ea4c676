//! Aborts commands. None of them may write to a store or to its buffer once it is answered, or its
//! abort is.

use std::collections::BTreeSet;

use super::Engine;
use super::state::{State, Task};
use super::types::{Request, Token};
use crate::array::{AbortReason, Scope};
use crate::config::{LunId, NexusId};

impl Engine {
    /// A job that a disk thread has begun cannot be cancelled, so its command is answered when it
    /// ends, and whoever has asked for the abort awaits that.
    pub(super) fn abort(&mut self, scope: Scope, reason: AbortReason) {
        self.cancel_jobs(scope);
        for ticket in self.tasks.find(|request, _| request.command.is_in(scope)) {
            if self.tasks.moves_data(ticket) {
                self.tasks.abort_after_job(ticket, &reason);
                self.awaited.add([ticket]);
            } else if let Some(task) = self.tasks.remove(ticket) {
                self.end_aborted(task, &reason);
            }
        }
        self.awaited.add(self.own_jobs.in_scope(scope));
        if let (AbortReason::NexusLoss, Some(nexus)) = (reason, scope.nexus) {
            self.functions.release_nexus(nexus);
        }
    }

    pub(super) fn await_jobs_of(&mut self, lun: LunId) {
        let scope = Scope { lun: Some(lun), ..Scope::default() };
        let tickets = self.tasks.find(|request, _| request.command.is_in(scope));
        self.awaited.add(tickets.into_iter().filter(|&ticket| self.tasks.moves_data(ticket)));
        self.awaited.add(self.own_jobs.in_scope(scope));
    }

    pub(super) fn end_aborted(&mut self, mut task: Task, reason: &AbortReason) {
        match self.array.abort(&mut task.request.command, reason) {
            Ok(outcome) => self.complete(task, outcome),
            Err(wait) => _ = self.tasks.insert(task, State::Waiting(wait)),
        }
    }

    fn cancel_jobs(&mut self, scope: Scope) {
        let is_covered = |request: &Request, state| {
            matches!(state, State::OnDisk { .. }) && request.command.is_in(scope)
        };
        let covered = self.tasks.iter().filter(|&(request, state)| is_covered(request, state));
        let luns: BTreeSet<_> = covered.map(|(request, _)| request.command.store_lun()).collect();
        for lun in luns {
            let wanted = |ticket| self.tasks.get(ticket).is_some_and(|it| is_covered(it.0, it.1));
            for ticket in self.disks.cancel(lun.0, wanted) {
                self.tasks.job_cancelled(ticket);
            }
        }
    }

    /// Reports that an initiator has gone, and ends its commands and functions.
    ///
    /// The commands that `at_once` picks are answered even if their jobs have begun. Such a job goes
    /// on alone, and no other for its blocks starts before it ends, since the initiator may return at once
    /// and write them.
    pub fn lose_nexus(&mut self, nexus: NexusId, cause: &str, at_once: impl Fn(Token) -> bool) {
        self.array.detach(nexus, cause);
        self.apply_effects();
        self.abort(Scope { nexus: Some(nexus), ..Scope::default() }, AbortReason::Abandoned);
        for ticket in self.tasks.find(|it, _| it.command.nexus == nexus && at_once(it.token)) {
            let Some(task) = self.tasks.remove(ticket) else { continue };
            self.own_jobs.add(ticket.serial, Some(nexus), task.request.command.luns());
            self.end_aborted(task, &AbortReason::Abandoned);
        }
        for token in Vec::from_iter(self.functions.forget(nexus)) {
            self.capture_response(token, None);
            self.outbox.drop_function(token);
        }
    }
}
