//! What a LUN knows of the EXTENDED COPY commands that were sent to it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use crate::config::NexusId;
use crate::scsi::copy::{CopyState, CopyStatus, MAX_CONCURRENT};

#[derive(Debug, Clone, Default)]
pub struct CopyManager {
    /// Each running copy has a clone.
    running: Arc<()>,
    /// By nexus and list identifier.
    held: BTreeMap<(NexusId, u8), Arc<Mutex<CopyStatus>>>,
}

/// A copy that is running. It has failed if it is dropped before it succeeds, as by an abort.
#[derive(Debug, Clone)]
pub struct RunningCopy {
    status: Arc<Mutex<CopyStatus>>,
    _counted: Arc<()>,
}

fn read(status: &Mutex<CopyStatus>) -> CopyStatus {
    *status.lock().unwrap_or_else(PoisonError::into_inner)
}

impl CopyManager {
    /// Discards the status under a list identifier that a new copy uses (SPC-4 6.25). Returns false
    /// if that is the status of a copy which is still running.
    pub fn free(&mut self, nexus: NexusId, list: u8) -> bool {
        self.take_status(nexus, list).is_none_or(|status| status.state != CopyState::InProgress)
    }

    /// `None` at the limit of concurrent copies.
    pub fn begin(&mut self, nexus: NexusId, held_as: Option<u8>) -> Option<RunningCopy> {
        (Arc::strong_count(&self.running) <= MAX_CONCURRENT).then(|| {
            let status = Arc::<Mutex<CopyStatus>>::default();
            self.held.extend(held_as.map(|list| ((nexus, list), Arc::clone(&status))));
            RunningCopy { status, _counted: Arc::clone(&self.running) }
        })
    }

    /// The status of a copy that has ended is given once.
    pub fn take_status(&mut self, nexus: NexusId, list: u8) -> Option<CopyStatus> {
        let status = read(self.held.get(&(nexus, list))?);
        if status.state != CopyState::InProgress {
            self.held.remove(&(nexus, list));
        }
        Some(status)
    }

    pub fn forget(&mut self, wanted: impl Fn(NexusId) -> bool) {
        self.held.retain(|&(nexus, _), _| !wanted(nexus));
    }
}

impl RunningCopy {
    pub fn update(&self, change: impl FnOnce(&mut CopyStatus)) {
        change(&mut self.status.lock().unwrap_or_else(PoisonError::into_inner));
    }
}

impl Drop for RunningCopy {
    fn drop(&mut self) {
        self.update(|status| {
            if status.state == CopyState::InProgress {
                status.state = CopyState::Failed;
            }
        });
    }
}
