//! What the array asks its transport to do, apart from completing a command.

use super::step::{Ending, WaitKey};
use crate::config::{LunId, NexusId};
use crate::store::Op;

/// A set of commands. A field that is `None` matches all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Scope {
    pub nexus: Option<NexusId>,
    pub lun: Option<LunId>,
    pub tag: Option<u64>,
}

/// News for a guest's driver, outside any command.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Notice {
    Rescan(LunId),
    Removed(LunId),
    CapacityChanged(LunId),
}

/// Names work that an IMMED command left running.
#[derive(Debug, Clone, Copy)]
pub struct Background {
    pub nexus: NexusId,
    pub lun: LunId,
    pub(in crate::array) generation: u64,
}

/// What the array needs done outside itself.
#[derive(Debug)]
pub enum Effect {
    /// End these commands. None of them may touch a store or guest memory afterwards.
    End(Scope, Ending),
    Release(WaitKey),
    Notify(NexusId, Notice),
    /// Run this with no command waiting, and pass the outcome to `Array::background_done`.
    Background(Background, Op),
    /// Show this to whoever runs the array.
    Warn(String),
}
