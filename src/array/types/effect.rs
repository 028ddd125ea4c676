//! What the array asks its transport to do, apart from completing a command.

use std::sync::Arc;

use super::iscsi::Signal;
use super::step::{AbortReason, WaitKey};
use crate::config::{ControllerId, LunId, NexusId};
use crate::store::Op;

/// A set of commands. A field that is `None` matches all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Scope {
    pub nexus: Option<NexusId>,
    pub lun: Option<LunId>,
    pub tag: Option<u64>,
    /// Also the nexus's commands that were sent to this number, whichever LUN had it then.
    pub number: Option<LunId>,
}

impl Scope {
    /// Whether it takes in that nexus's commands for that LUN, the tag aside.
    pub fn covers(self, nexus: NexusId, lun: LunId) -> bool {
        self.nexus.is_none_or(|own| own == nexus) && self.lun.is_none_or(|own| own == lun)
    }
}

/// A change that the guest's driver is told of on its event queue, with the LUN's number on that nexus.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum LunChange {
    Rescan(LunId),
    Removed(LunId),
    CapacityChanged(LunId),
    ModeChanged(LunId),
}

/// Identifies work that an IMMED command left running.
#[derive(Debug, Clone, Copy)]
pub struct Background {
    pub nexus: NexusId,
    pub lun: LunId,
    pub(in crate::array) generation: u64,
}

/// The share of unflushed writes that survive the loss of a cache.
#[derive(Debug, Clone, Copy, Default)]
pub struct Keep {
    pub share: f64,
    /// `None` for the array's.
    pub seed: Option<u64>,
}

/// A failure that volatile write caches do not survive.
#[derive(Debug, Clone)]
pub struct CacheFailure {
    pub luns: Vec<LunId>,
    /// `None` if all have lost their power.
    pub(in crate::array) controller: Option<ControllerId>,
    pub(in crate::array) keep: Keep,
    pub(in crate::array) cause: Arc<str>,
}

impl CacheFailure {
    /// The same failure, for some of its LUNs.
    pub fn of(&self, luns: Vec<LunId>) -> Self {
        Self { luns, cause: Arc::clone(&self.cause), ..*self }
    }
}

/// What the array needs done outside itself.
#[derive(Debug, Clone)]
pub enum Effect {
    /// Abort these commands. None of them may touch a store or guest memory afterwards.
    Abort(Scope, AbortReason),
    /// Let the verb wait for the jobs that the LUN's store has been given.
    AwaitJobs(LunId),
    Release(WaitKey),
    Notify(NexusId, LunChange),
    Signal(NexusId, Signal),
    /// Run this operation, for which no command waits, and pass the result to
    /// `Array::background_done`.
    Background(Background, Op),
    /// Run this late write of that nexus, after the LUN's jobs and before anything else on it.
    Write(NexusId, LunId, Op),
    /// Finish the jobs of each of these LUNs, so that its cache knows of every write. Then pass it
    /// to `Array::lose_caches`.
    LoseCaches(CacheFailure),
    /// Write what `Array::next_save` gives.
    Save,
    /// Write this to the server's log.
    Warn(String),
}
