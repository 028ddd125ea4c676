//! A lab's hold on its directory, and the signs that nobody is left to end it.

use std::fs;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::registry::Entry;
use crate::control::{Dir, Error};
use crate::server::{Claim, Sockets};

#[derive(Debug)]
pub struct Listener {
    _entry: Entry,
    sockets: Sockets,
    owner: Option<Owner>,
}

/// The process with which a lab ends.
#[derive(Debug, PartialEq, Eq)]
pub struct Owner {
    pid: u32,
    /// Tells it from a later process with the same id.
    start_time: String,
}

impl Owner {
    /// `None` if no such process is running.
    pub fn find(pid: u32) -> Option<Self> {
        // proc_pid_stat(5): the state is field 3, and the start time field 22.
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        let mut fields = stat.rsplit_once(") ")?.1.split(' ');
        fields.next().filter(|state| *state != "Z")?;
        Some(Self { pid, start_time: fields.nth(18)?.to_owned() })
    }
}

impl Listener {
    pub fn bind(dir: &Dir, owner: Option<Owner>) -> Result<Self, Error> {
        let sockets = Claim::with_paths(dir, Vec::new(), None)?.bind()?;
        Ok(Self { _entry: Entry::new(dir)?, sockets, owner })
    }

    /// The next client, if one comes within `time`.
    pub fn accept(&self, time: Duration) -> Option<UnixStream> {
        let listener = &self.sockets.control.listener;
        let time = Timespec::try_from(time).unwrap_or_default();
        poll(&mut [PollFd::new(listener, PollFlags::IN)], Some(&time)).ok()?;
        Some(listener.accept().ok()?.0)
    }

    /// Whether the owner has ended, or the socket has been deleted.
    pub fn is_abandoned(&self) -> bool {
        !self.sockets.control.exists()
            || self.owner.as_ref().is_some_and(|it| Owner::find(it.pid).as_ref() != Some(it))
    }
}
