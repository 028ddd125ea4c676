//! The values that pass between the engine and a transport, and what saves state for it.

use crate::array::iscsi::Signal;
use crate::array::{Command, Completion, FunctionResponse, LunChange, SaveJob};
use crate::config::NexusId;
use crate::store::Buffer;

pub type EndedSave = (SaveJob, Result<(), String>);

/// Writes saved state while the engine goes on. A LUN has one save under way at most.
pub trait Saver: Send {
    fn submit(&mut self, job: SaveJob);

    /// Takes a save that has ended. With `wait`, gives `None` only if none is under way.
    fn finished(&mut self, wait: bool) -> Option<EndedSave>;

    /// Whether a save has been submitted and not yet taken.
    fn is_busy(&self) -> bool;
}

/// Which of the engine's transports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TransportId(pub usize);

/// A transport's name for a command or function. It comes back in exactly one [`Delivery`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Token {
    pub transport: TransportId,
    pub id: usize,
}

/// A command with its data.
#[derive(Debug)]
pub struct Request {
    pub token: Token,
    pub command: Command,
    /// The data in either direction, and then its protection information.
    pub buffer: Buffer,
    /// Whether the buffer is for the array to fill.
    pub is_read: bool,
}

/// What the engine has for a transport. Each `id` is that of a [`Token`].
#[derive(Debug)]
pub enum Delivery {
    /// The buffer is the request's, or an empty one if a job that was aborted had that.
    Completion {
        id: usize,
        buffer: Buffer,
        completion: Completion,
    },
    Response {
        id: usize,
        response: FunctionResponse,
    },
    /// The function's nexus is lost, and there is nobody to respond to.
    Dropped {
        id: usize,
    },
    /// Every transport is told of these two.
    Change(NexusId, LunChange),
    Signal(NexusId, Signal),
}
