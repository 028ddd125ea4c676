//! What the array asks its transport to do, apart from completing a command.

use super::step::{AbortReason, WaitKey};
use crate::config::{LunId, NexusId};
use crate::store::Op;

/// A set of commands. A field that is `None` matches all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Scope {
    pub nexus: Option<NexusId>,
    pub lun: Option<LunId>,
    pub tag: Option<u64>,
}

/// A change to a LUN that the guest's driver is told of on its event queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum LunChange {
    Rescan(LunId),
    Removed(LunId),
    CapacityChanged(LunId),
}

/// Identifies work that an IMMED command left running.
#[derive(Debug, Clone, Copy)]
pub struct Background {
    pub nexus: NexusId,
    pub lun: LunId,
    pub(in crate::array) generation: u64,
}

/// What the array needs done outside itself.
#[derive(Debug)]
pub enum Effect {
    /// Abort these commands. None of them may touch a store or guest memory afterwards.
    Abort(Scope, AbortReason),
    Release(WaitKey),
    Notify(NexusId, LunChange),
    /// Run this operation, for which no command waits, and pass the result to
    /// `Array::background_done`.
    Background(Background, Op),
    /// Write this to the server's log.
    Warn(String),
}
