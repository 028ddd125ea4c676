//! The jobs that may yet change a store or guest memory, and have no command in the task set.

use std::collections::HashMap;

use crate::array::{CacheFailure, Scope};
use crate::config::{LunId, NexusId};
use crate::store::Ticket;

#[derive(Debug)]
struct Work {
    /// `None` for the loss of a cache.
    nexus: Option<NexusId>,
    lun: LunId,
    jobs: usize,
}

/// By serial. Several jobs can share one, and end together.
#[derive(Debug, Default)]
pub struct OwnJobs(HashMap<u64, Work>);

/// The loss of one LUN's cache, which waits for the jobs that were running, so that the cache knows
/// of every write. The LUN's commands wait meanwhile, or a flush could come before the loss.
#[derive(Debug)]
pub struct PendingLoss {
    pub lun: LunId,
    pub serial: u64,
    pub failure: CacheFailure,
}

/// The ticket of a job that no task has.
pub fn ticket(serial: u64) -> Ticket {
    Ticket { slot: usize::MAX, serial }
}

impl OwnJobs {
    pub fn add(&mut self, serial: u64, nexus: Option<NexusId>, lun: LunId) {
        self.0.entry(serial).or_insert(Work { nexus, lun, jobs: 0 }).jobs += 1;
    }

    /// Returns false if there was no such job.
    pub fn end(&mut self, serial: u64) -> bool {
        let Some(work) = self.0.get_mut(&serial) else { return false };
        work.jobs -= 1;
        if work.jobs == 0 {
            self.0.remove(&serial);
        }
        true
    }

    pub fn has(&self, ticket: Ticket) -> bool {
        self.0.contains_key(&ticket.serial)
    }

    /// Those that an abort of this scope must await.
    pub fn in_scope(&self, scope: Scope) -> impl Iterator<Item = Ticket> {
        let is_covered = move |work: &Work| {
            scope.tag.is_none()
                && scope.nexus.is_none_or(|nexus| work.nexus == Some(nexus))
                && scope.lun.is_none_or(|lun| work.lun == lun)
        };
        self.0.iter().filter(move |(_, work)| is_covered(work)).map(|(&serial, _)| ticket(serial))
    }
}
