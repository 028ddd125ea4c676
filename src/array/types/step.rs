//! What the array tells its transport about a command: the next step, and how it completed.

use std::sync::Arc;

use super::{Time, TransitionId};
use crate::config::NexusId;
use crate::scsi::sense::{Sense, Status};
use crate::store::Op;

/// What the transport does next with a command.
#[derive(Debug)]
pub enum Step {
    /// Pass this to `Array::answer`.
    Done(Reply),
    /// Run this on the LUN's store.
    Media { op: Op, then: Then },
    /// Keep the command, and step it again when the time comes or its key is released.
    Wait(Wait),
}

/// What follows an operation on the store that succeeds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Then {
    /// Pass the outcome to `Array::media_done`, as for every operation that fails.
    Complete,
    /// Flush, and then complete.
    Flush,
    /// Step the command again.
    Resume,
}

#[derive(Debug, Clone, Copy)]
pub struct Wait {
    pub key: WaitKey,
    pub until: Option<Time>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WaitKey {
    Rule(u32),
    Stall(NexusId),
    Transition(TransitionId),
    Latency,
}

/// How a command turned out.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Reply {
    /// With data for the data-in buffer, unless the store put it there.
    Good(Vec<u8>),
    Check(Sense),
    Status(Status),
    /// The CDB needs more than the buffers hold.
    Overrun,
    /// The buffers are not in guest memory.
    BadBuffer,
    Ended(Ending),
}

impl Reply {
    pub const CONFLICT: Self = Self::Status(Status::ReservationConflict);
}

impl From<Sense> for Reply {
    fn from(sense: Sense) -> Self {
        Self::Check(sense)
    }
}

/// Why a command ends with no status.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Ending {
    /// By a task management function or a preemption that came on this nexus.
    Aborted {
        by: NexusId,
        cause: Arc<str>,
    },
    Reset,
    Lost,
    /// Its initiator is about to reuse its memory, so it cannot wait even for a stall.
    Abandoned,
    /// Its LUN was unmapped.
    Unmapped,
}

/// The service response of a command.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    Complete(Status),
    Overrun,
    Failure,
    Aborted,
    Reset,
    TransportFailure,
}

/// What goes back to the initiator.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Answer {
    pub delivery: Delivery,
    pub sense: Vec<u8>,
    pub data: Vec<u8>,
    /// Bytes of the buffer that were used, `data` included.
    pub transferred: usize,
}
