//! A command, the steps that it goes through, and what the array asks of its transport.

use super::Time;
use super::access::TransitionId;
use super::table::{self, Row};
use crate::config::{LunId, NexusId};
use crate::scsi::cdb::Cdb;
use crate::scsi::sense::{Sense, Status};
use crate::store::Op;

/// One command in the task set. [`super::Array::answer`] consumes it, so it is answered once.
#[derive(Debug)]
#[must_use]
pub struct Command {
    pub nexus: NexusId,
    pub lun: LunId,
    pub tag: u64,
    pub(super) cdb: Cdb,
    pub(super) row: Option<&'static Row>,
    /// The sizes of the initiator's buffers.
    pub(super) data_out: usize,
    pub(super) data_in: usize,
    pub(super) stage: Stage,
    pub(super) waiting: bool,
    /// Bytes taken from the data-out buffer, or put straight into the data-in buffer.
    pub(super) transferred: usize,
    /// Sense data to report if the command succeeds.
    pub(super) remark: Option<Sense>,
    /// A deferred error to leave behind if the command succeeds.
    pub(super) late_error: Option<Sense>,
}

impl Command {
    pub fn new(
        nexus: NexusId,
        lun: LunId,
        tag: u64,
        cdb: Cdb,
        data_out: usize,
        data_in: usize,
    ) -> Self {
        let row = table::find(&cdb);
        Self {
            nexus,
            lun,
            tag,
            cdb,
            row,
            data_out,
            data_in,
            stage: Stage::Arrived,
            waiting: false,
            transferred: 0,
            remark: None,
            late_error: None,
        }
    }
}

/// How far a command got before it had to wait.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Arrived,
    PastRules,
    PastLatency,
    /// It has passed every check, and the flush that it asked for is done.
    Flushed,
    /// It was aborted on a path that is stalled, and fails when the stall ends.
    Lost,
    /// A SET TARGET PORT GROUPS whose transition has begun.
    InTransition {
        fails: bool,
    },
}

/// What the transport does next with a command.
#[derive(Debug)]
pub enum Step {
    /// Pass this to [`super::Array::answer`].
    Done(Reply),
    /// Run this on the LUN's store.
    Media { op: Op, then: Then },
    /// Keep the command, and step it again when the time comes or its key is released.
    Wait(Wait),
}

/// What follows an operation on the store that succeeds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Then {
    /// Pass the outcome to [`super::Array::media_done`], as for every operation that fails.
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
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// By a task management function or a preemption that came on this nexus.
    Aborted {
        by: NexusId,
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

/// A set of commands. A field that is `None` matches all.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Scope {
    pub nexus: Option<NexusId>,
    pub lun: Option<LunId>,
    pub tag: Option<u64>,
}

impl Scope {
    pub fn covers(self, command: &Command) -> bool {
        self.nexus.is_none_or(|nexus| nexus == command.nexus)
            && self.lun.is_none_or(|lun| lun == command.lun)
            && self.tag.is_none_or(|tag| tag == command.tag)
    }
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
    pub(super) generation: u64,
}

/// What the array needs done outside itself.
#[derive(Debug)]
pub enum Effect {
    /// End these commands. None of them may touch a store or guest memory afterwards.
    End(Scope, Ending),
    Release(WaitKey),
    Notify(NexusId, Notice),
    /// Run this with no command waiting, and pass the outcome to [`super::Array::background_done`].
    Background(Background, Op),
    /// Show this to whoever runs the array.
    Warn(String),
}

/// Copies the start of a command's data-out buffer, or returns false if it is not in guest memory.
pub type DataOut<'a> = &'a dyn Fn(&mut [u8]) -> bool;

/// A command while its handler runs.
pub(super) struct Call<'a> {
    pub nexus: NexusId,
    pub lun: LunId,
    pub cdb: Cdb,
    pub command: &'a mut Command,
    pub data_out: DataOut<'a>,
}

/// A handler's result. An error is a reply that ends the command early.
pub(super) type Handled = Result<Step, Reply>;

pub(super) const GOOD: Handled = Ok(Step::Done(Reply::Good(Vec::new())));

/// Has the store do something that need not reach stable storage.
pub(super) fn on_store(op: Op) -> Handled {
    Ok(Step::Media { op, then: Then::Complete })
}

/// Replies with as much of `data` as the CDB's allocation length asks for.
pub(super) fn data_in(mut data: Vec<u8>, allocation_length: usize) -> Handled {
    data.truncate(allocation_length);
    Ok(Step::Done(Reply::Good(data)))
}

impl Call<'_> {
    /// The step that flushes the LUN and then runs the handler again, unless that has been done.
    pub fn flush_first(&mut self) -> Option<Step> {
        (std::mem::replace(&mut self.command.stage, Stage::Flushed) != Stage::Flushed)
            .then_some(Step::Media { op: Op::Flush, then: Then::Resume })
    }

    /// Copies a parameter list out of guest memory, once. The caller has bounded `len`.
    pub fn parameters(&mut self, len: usize) -> Result<Vec<u8>, Reply> {
        self.takes(len as u64)?;
        let mut list = vec![0; len];
        if (self.data_out)(&mut list) { Ok(list) } else { Err(Reply::BadBuffer) }
    }

    /// Claims `len` bytes of the data-out buffer.
    pub fn takes(&mut self, len: u64) -> Result<(), Reply> {
        self.claim(len, self.command.data_out)
    }

    /// Claims `len` bytes of the data-in buffer.
    pub fn gives(&mut self, len: u64) -> Result<(), Reply> {
        self.claim(len, self.command.data_in)
    }

    fn claim(&mut self, len: u64, available: usize) -> Result<(), Reply> {
        self.command.transferred =
            usize::try_from(len).ok().filter(|&len| len <= available).ok_or(Reply::Overrun)?;
        Ok(())
    }
}
