//! What a command's handler is given, and what it returns.

use std::sync::Arc;
use std::time::Duration;

use super::copy_plan::CopyPlan;
use crate::array::context::Context;
use crate::array::fabric::Initiator;
use crate::array::lun::{PendingWrite, Unsaved};
use crate::array::types::{Outcome, Step, Then};
use crate::config::{LunId, NexusId, PortId};
use crate::scsi::block::Extent;
use crate::scsi::cdb::Cdb;
use crate::scsi::referrals::Descriptor;
use crate::scsi::sense::{Asc, Key, Sense};
use crate::store::{Damage, Op, Range};

/// How far a command got before it had to wait.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum CommandState {
    #[default]
    Arrived,
    PastRules,
    PastLatency,
    /// It has passed every check, and the flush that it asked for is done.
    Flushed,
    /// It has passed every check, and runs its handler again when a save has ended.
    Saving,
    /// It was aborted during a stall, and gets TRANSPORT_FAILURE when the stall ends.
    AbortedInStall,
    /// A SET TARGET PORT GROUPS whose transition has begun.
    InTransition {
        fails: bool,
    },
}

/// The part of a command that changes while it runs. What is rare is boxed, because a command is
/// moved many times, and past 128 bytes each move is a call.
#[derive(Debug, Default)]
pub struct Progress {
    pub state: CommandState,
    /// Bytes taken from the data-out buffer, or put straight into the data-in buffer. For a write that
    /// overflows its buffer, those that the CDB asks for.
    pub transferred: usize,
    pub on_success: Option<Box<OnSuccess>>,
    /// An error of the store is to be reported as a failed self-test.
    pub is_self_test: bool,
    /// It is a part of a copy. It leaves unit attentions for the host to meet.
    pub is_part: bool,
    /// What it writes, if its LUN's cache is volatile.
    pub written: Option<Box<PendingWrite>>,
    pub alteration: Option<Box<Alteration>>,
    pub extension: Option<Box<Extension>>,
}

impl Progress {
    pub fn cdb_tail(&self) -> Option<&[u8; 16]> {
        match self.extension.as_deref()? {
            Extension::CdbTail(tail) => Some(tail),
            Extension::Copy(_) | Extension::Only(_) => None,
        }
    }

    pub fn copy(&self) -> Option<&CopyPlan> {
        match self.extension.as_deref()? {
            Extension::Copy(plan) => Some(plan),
            Extension::CdbTail(_) | Extension::Only(_) => None,
        }
    }

    pub fn copy_mut(&mut self) -> Option<&mut CopyPlan> {
        match self.extension.as_deref_mut()? {
            Extension::Copy(plan) => Some(plan),
            Extension::CdbTail(_) | Extension::Only(_) => None,
        }
    }
}

/// What only a few commands have.
#[derive(Debug)]
pub enum Extension {
    /// The second half of a 32-byte CDB.
    CdbTail([u8; 16]),
    /// Of an EXTENDED COPY that has passed every check.
    Copy(CopyPlan),
    /// Of a copy's write that does not fill its blocks: the bytes that it changes.
    Only(Range),
}

/// The sense data that a command gets if it succeeds.
#[derive(Debug, Clone)]
pub enum OnSuccess {
    Report(Sense),
    /// It is left behind as a deferred error.
    Defer(Sense),
    /// GOOD comes with these. So does the refusal of a controller that cannot reach the blocks.
    Refer(Vec<Descriptor>),
}

/// What a fault rule does to a command that it lets run.
#[derive(Debug)]
pub struct Alteration {
    pub rule: u32,
    pub cause: Arc<str>,
    pub change: Change,
}

#[derive(Debug)]
pub enum Change {
    LoseReply,
    /// The write is failed, and runs this much later.
    Postpone(Duration),
    /// Only this many blocks are written, and the command is failed.
    Tear(u64),
    Patch {
        offset: usize,
        bytes: Arc<[u8]>,
    },
    Truncate(usize),
    DamageTag(Damage),
    /// The command has not run, and has the rule's answer.
    Reply,
}

/// Copies the start of a command's data-out buffer, or returns false if it is not in guest memory.
pub type DataOut<'a> = &'a dyn Fn(&mut [u8]) -> bool;

/// A command while its handler runs.
pub struct Call<'a> {
    pub nexus: NexusId,
    pub lun: LunId,
    pub cdb: Cdb,
    pub initiator: Initiator,
    pub port: PortId,
    /// The CDB has IMMED set.
    pub immediate: bool,
    /// The sizes of the initiator's buffers.
    pub data_out_len: usize,
    pub data_in_len: usize,
    pub tags_len: usize,
    pub data_out: DataOut<'a>,
    pub progress: &'a mut Progress,
    pub cx: Context<'a>,
}

/// A handler's result. `Err` lets `?` end the command early with that outcome.
pub type Handled = Result<Step, Outcome>;

pub const GOOD: Handled = Ok(Step::Done(Outcome::Good(Vec::new())));

/// Runs an operation on the store, with no flush after it.
pub fn on_store(op: Op) -> Handled {
    Ok(Step::Media { op, then: Then::Complete })
}

/// Replies with as much of `data` as the CDB's allocation length asks for.
pub fn data_in(mut data: Vec<u8>, allocation_length: usize) -> Handled {
    data.truncate(allocation_length);
    Ok(Step::Done(Outcome::Good(data)))
}

impl Call<'_> {
    /// The blocks that the CDB names, and the offset of their count in it.
    pub fn extent(&self) -> (Extent, usize) {
        Extent::of(&self.cdb, self.progress.cdb_tail())
    }

    /// The step that flushes the LUN and then runs the handler again, unless that has been done.
    pub fn flush_first(&mut self) -> Option<Step> {
        (std::mem::replace(&mut self.progress.state, CommandState::Flushed)
            != CommandState::Flushed)
            .then_some(Step::Media { op: Op::Flush, then: Then::Resume })
    }

    /// Ends the handler for a change that does not hold. The command fails with `asc`, unless the
    /// change is only pending.
    pub fn unsaved(&mut self, why: Unsaved, asc: Asc) -> Outcome {
        if let Unsaved::Pending = why {
            self.progress.state = CommandState::Saving;
        }
        Sense::new(Key::HARDWARE_ERROR, asc).into()
    }

    /// Copies a parameter list out of guest memory, once. The caller has bounded `len`.
    pub fn parameters(&mut self, len: usize) -> Result<Vec<u8>, Outcome> {
        self.claim_data_out(len as u64)?;
        let mut list = vec![0; len];
        if (self.data_out)(&mut list) { Ok(list) } else { Err(Outcome::BadBuffer) }
    }

    /// Counts `len` bytes of the data-out buffer as transferred, or fails if the buffer is shorter.
    pub fn claim_data_out(&mut self, len: u64) -> Result<(), Outcome> {
        self.claim(len, self.data_out_len)
    }

    /// As [`Self::claim_data_out`], for the data-in buffer.
    pub fn claim_data_in(&mut self, len: u64) -> Result<(), Outcome> {
        self.claim(len, self.data_in_len)
    }

    fn claim(&mut self, len: u64, available: usize) -> Result<(), Outcome> {
        self.progress.transferred = usize::try_from(len)
            .ok()
            .filter(|&len| len <= available)
            .ok_or(Outcome::Overrun(len))?;
        Ok(())
    }
}
