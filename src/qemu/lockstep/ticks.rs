//! Makes a QEMU say its guest's time at intervals, and stand still until it is released.
//!
//! QEMU has no command for that, but its network filters do it. We send a frame into a network that
//! no card is on. `filter-buffer` keeps it until a timer on the guest's clock expires, and two
//! `filter-dump`s then write it, with that time, into a pipe that has room for only one of the two.
//! The second write blocks with QEMU's big lock held, until we have read the first to its end.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use rustix::fs::{CWD, Mode, OFlags};
use serde_json::{Value, json};

use crate::clock::Clock;
use crate::failure::Failure;
use crate::qemu::monitor::{Qmp, STANDSTILL_LIMIT};
use crate::wait::{Cancel, sleep};

const NETDEV: &str = "alua-clock";
const BUFFER: &str = "alua-clock-buffer";
/// A user's own hubs count up from 0.
const HUB: u32 = 0x414c;
/// Of a pcap file, and of each record in it.
const FILE_HEADER: usize = 24;
const RECORD_HEADER: usize = 16;
const CONNECT_POLL: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub struct Ticks {
    pub pipe: File,
    frames: UnixStream,
    /// With its length before it, as the socket takes it.
    frame: Vec<u8>,
    /// What has to be read before the next tick's header.
    unread: Vec<u8>,
}

impl Ticks {
    /// `pipe` and `socket` are paths that are free.
    pub fn new(
        qmp: &mut Qmp,
        interval: Duration,
        pipe: &Path,
        socket: &Path,
        cancel: Cancel,
    ) -> Result<Self, Failure> {
        let cannot = |error: io::Error| {
            Failure::machinery(format!("cannot read the clock of a guest: {error}"))
        };
        let (mut reader, room) = smallest_pipe(pipe).map_err(cannot)?;
        let listener = UnixListener::bind(socket).map_err(cannot)?;
        listener.set_nonblocking(true).map_err(cannot)?;
        for (command, arguments) in network(interval, pipe, socket) {
            qmp.run_with(command, &arguments, cancel)?;
        }
        reader.read_exact(&mut [0; 2 * FILE_HEADER]).map_err(cannot)?;
        let deadline = Clock::WALL.after(STANDSTILL_LIMIT);
        let mut frames = loop {
            match listener.accept() {
                Err(error) if error.kind() == ErrorKind::WouldBlock && !deadline.has_passed() => {
                    sleep(&Clock::WALL, CONNECT_POLL, cancel)?
                }
                accepted => break accepted.map_err(cannot)?.0,
            }
        };
        let length = room / 2;
        let frame = [&(length as u32).to_be_bytes()[..], &vec![0; length]].concat();
        frames.set_nonblocking(true).and_then(|()| frames.write_all(&frame)).map_err(cannot)?;
        Ok(Self { pipe: reader, frames, frame, unread: Vec::new() })
    }

    /// The arguments of `qom-set` for another interval. It holds from the tick after the next.
    pub fn interval(interval: Duration) -> Value {
        let path = format!("/objects/{BUFFER}");
        json!({"path": path, "property": "interval", "value": interval.as_micros() as u32})
    }

    /// The guest's time, if its QEMU has come to a tick. It then stands still until [`Self::release`].
    pub fn next(&mut self) -> io::Result<Option<Duration>> {
        let mut header = [0; RECORD_HEADER];
        match self.drain().and_then(|()| self.pipe.read_exact(&mut header)) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            read => {
                let (words, _) = header.as_chunks();
                let [seconds, micros] = [0, 1].map(|at| u32::from_ne_bytes(words[at]).into());
                read.map(|()| Some(Duration::from_secs(seconds) + Duration::from_micros(micros)))
            }
        }
    }

    pub fn release(&mut self) -> io::Result<()> {
        // First, so that the next tick finds it however late this thread is.
        self.frames.write_all(&self.frame)?;
        let length = self.frame.len() - size_of::<u32>();
        self.unread.resize(length + RECORD_HEADER + length, 0);
        match self.drain() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(()),
            drained => drained,
        }
    }

    fn drain(&mut self) -> io::Result<()> {
        while !self.unread.is_empty() {
            match self.pipe.read(&mut self.unread)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                count => self.unread.truncate(self.unread.len() - count),
            }
        }
        Ok(())
    }
}

/// A named pipe of one page, and its size. A write that does not fit in the rest of the page waits.
fn smallest_pipe(path: &Path) -> io::Result<(File, usize)> {
    rustix::fs::mkfifoat(CWD, path, Mode::RUSR | Mode::WUSR)?;
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let pipe = rustix::fs::open(path, flags, Mode::empty())?;
    let room = rustix::pipe::fcntl_setpipe_size(&pipe, 1)?;
    Ok((pipe.into(), room))
}

/// The monitor's commands. A netdev sends only to a peer, and a hub takes frames only if it has a second port.
fn network(interval: Duration, pipe: &Path, socket: &Path) -> Vec<(&'static str, Value)> {
    let (pipe, socket) = (pipe.to_string_lossy(), socket.to_string_lossy());
    let address = json!({"type": "unix", "path": socket});
    let netdevs = [
        json!({"type": "stream", "id": NETDEV, "server": false, "addr": address}),
        json!({"type": "hubport", "id": "alua-clock-in", "hubid": HUB, "netdev": NETDEV}),
        json!({"type": "hubport", "id": "alua-clock-out", "hubid": HUB}),
    ];
    let filters = [
        ("filter-buffer", BUFFER, "interval", json!(interval.as_micros() as u32)),
        ("filter-dump", "alua-clock-time", "file", json!(pipe)),
        ("filter-dump", "alua-clock-hold", "file", json!(pipe)),
    ];
    let filters = filters.map(|(kind, id, key, value)| {
        json!({"qom-type": kind, "id": id, "netdev": NETDEV, "queue": "tx", key: value})
    });
    (netdevs.map(|it| ("netdev_add", it)).into_iter())
        .chain(filters.map(|it| ("object-add", it)))
        .collect()
}
