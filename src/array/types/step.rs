//! What the array tells its transport about a command. Each [`Step`] says what to do next. The last
//! has an [`Outcome`], which `Array::complete` encodes as the [`Completion`] for the initiator.

use std::fmt;
use std::sync::Arc;

use super::{Time, TransitionId};
use crate::config::{LunId, NexusId};
use crate::scsi::sense::{Sense, Status};
use crate::store::Op;

/// What the transport does next with a command.
#[derive(Debug)]
pub enum Step {
    /// Pass this to `Array::complete`.
    Done(Outcome),
    /// Run this on the LUN's store.
    Media { op: Op, then: Then },
    /// Keep the command, and step it again when the time comes or its key is released.
    Wait(Wait),
}

/// What follows an operation on the store that succeeds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Then {
    /// Pass the result to `Array::store_done`. That is also what follows any operation that fails.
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
    /// The end of any save.
    Save,
    /// These two are the transport's: a cache that has yet to lose its writes, and the jobs that
    /// an abort awaits.
    CacheLoss(LunId),
    Jobs(u64),
}

/// How a command ended, before that is encoded for its initiator.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Outcome {
    /// With data for the data-in buffer, unless the store put it there.
    Good(Vec<u8>),
    Check(Sense),
    Status(Status),
    /// The CDB needs this many bytes, which is more than the buffers hold.
    Overrun(u64),
    /// The buffers are not in guest memory.
    BadBuffer,
    Aborted(AbortReason),
}

impl Outcome {
    pub const CONFLICT: Self = Self::Status(Status::ReservationConflict);
}

impl From<Sense> for Outcome {
    fn from(sense: Sense) -> Self {
        Self::Check(sense)
    }
}

/// Why a command is aborted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum AbortReason {
    /// By a task management function or a preemption that came on this nexus.
    Requested {
        by: NexusId,
        cause: Arc<str>,
    },
    Reset,
    /// The nexus was lost, or a fault rule fails the command as if it were.
    NexusLoss,
    /// The initiator is about to reuse the command's memory, so the command must be returned at
    /// once, even during a stall.
    Abandoned,
    /// The command's LUN was removed, or its mapping has changed.
    LunRemoved,
}

/// The service response of a command (SAM-5 5.1), with the cases that virtio-scsi distinguishes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ServiceResponse {
    Complete(Status),
    /// With the bytes that the CDB needs.
    Overrun(u32),
    Failure,
    Aborted,
    Reset,
    TransportFailure,
}

impl fmt::Display for ServiceResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Complete(status) => return status.fmt(f),
            Self::Overrun(_) => "OVERRUN",
            Self::Failure => "FAILURE",
            Self::Aborted => "ABORTED",
            Self::Reset => "RESET",
            Self::TransportFailure => "TRANSPORT_FAILURE",
        })
    }
}

/// The response, sense data and data that go back to the initiator.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Completion {
    pub response: ServiceResponse,
    pub sense: Vec<u8>,
    pub data: Vec<u8>,
    /// Bytes of the buffer that were used, `data` included.
    pub transferred: usize,
    /// Bytes to lay over what the store has put in the buffer, and their offset.
    pub patch: Option<Box<(usize, Vec<u8>)>>,
}
