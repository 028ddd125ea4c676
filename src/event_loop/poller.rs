//! The descriptors that end the engine's sleep. They are edge-triggered, so one never has to be read:
//! each write to it is one event.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};

use crate::engine::TransportId;

/// The epoll token of a descriptor that belongs to no transport.
const WAKE_ONLY: u64 = u64::MAX;

/// One transport's part of the epoll set.
#[derive(Debug)]
pub struct Poller {
    pub(super) epoll: Arc<Epoll>,
    pub(super) transport: TransportId,
}

impl Poller {
    /// Each time that the descriptor becomes readable, `Transport::wake` is called with the key.
    pub fn watch(&self, file: &impl AsRawFd, key: u32) -> io::Result<()> {
        add(&self.epoll, file, EventSet::IN, self.token(key))
    }

    /// As [`Self::watch`], and also when a socket that was full has room again.
    pub fn watch_stream(&self, socket: &impl AsRawFd, key: u32) -> io::Result<()> {
        add(&self.epoll, socket, EventSet::IN | EventSet::OUT, self.token(key))
    }

    fn token(&self, key: u32) -> u64 {
        (self.transport.0 as u64) << 32 | u64::from(key)
    }

    /// Closing a descriptor does not do this while a peer holds the same file open.
    pub fn unwatch(&self, file: &impl AsRawFd) -> io::Result<()> {
        self.epoll.ctl(ControlOperation::Delete, file.as_raw_fd(), EpollEvent::default())
    }
}

pub(super) fn wake_on(epoll: &Epoll, file: &impl AsRawFd) -> io::Result<()> {
    add(epoll, file, EventSet::IN, WAKE_ONLY)
}

/// The transport that an event is for, and its key.
pub(super) fn watcher(event: &EpollEvent) -> Option<(TransportId, u32)> {
    let token = event.data();
    (token != WAKE_ONLY).then_some((TransportId((token >> 32) as usize), token as u32))
}

fn add(epoll: &Epoll, file: &impl AsRawFd, events: EventSet, token: u64) -> io::Result<()> {
    let event = EpollEvent::new(events | EventSet::EDGE_TRIGGERED, token);
    epoll.ctl(ControlOperation::Add, file.as_raw_fd(), event)
}
