//! What a session is lent while it works, and the ways in which it can end.

use std::net::IpAddr;

use crate::engine::{Engine, Token, TransportId};
use crate::iscsi::output::Output;

pub struct Context<'a> {
    pub engine: &'a mut Engine,
    pub output: &'a mut Output,
    pub transport: TransportId,
    pub stream: usize,
    /// The address by which the initiator has reached us.
    pub local: IpAddr,
}

impl Context<'_> {
    /// A task tag is unique among a session's commands and functions.
    pub fn token(&self, task_tag: u32) -> Token {
        Token { transport: self.transport, id: self.stream << 32 | task_tag as usize }
    }
}

/// The stream and the task tag in a token's id.
pub fn split_token(id: usize) -> (usize, u32) {
    (id >> 32, id as u32)
}

/// Why a connection ends, in words that follow "as".
#[derive(Debug)]
pub enum End {
    Orderly(&'static str),
    /// The initiator has broken the protocol or a limit, which is also logged as an error.
    Fault(String),
}
