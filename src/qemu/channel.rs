//! JSON lines over a Unix socket, as QMP and the guest agent speak them. No wait is without a
//! deadline, and every wait can be called off.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::Value;

use crate::clock::{Clock, Deadline, Precision};
use crate::failure::Failure;
use crate::unix;
use crate::wait::{Cancel, TICK};

/// The agent sends up to 16 MiB of each of two streams, in base64.
const MAX_LINE: usize = 48 << 20;
/// How often a socket is looked at while a simulated clock does not tick, as when the guest is stopped.
const SIMULATED_POLL: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub struct Channel {
    /// What is at the other end, for messages.
    peer: String,
    stream: UnixStream,
    /// The guest's. Under a simulated one, QEMU does its work only between two ticks.
    clock: Clock,
    /// Of the waits on a simulated clock.
    pub precision: Precision,
    received: Vec<u8>,
    /// How much of `received` is known to hold no newline.
    searched: usize,
}

impl Channel {
    pub fn connect(path: &Path, peer: String, clock: Clock) -> Result<Self, Failure> {
        match unix::connect(path) {
            Ok(stream) => Ok(Self {
                peer,
                stream,
                clock,
                precision: Precision::Rough,
                received: Vec::new(),
                searched: 0,
            }),
            Err(error) => Err(Failure::machinery(format!(
                "{peer} cannot be reached at {}: {error}",
                path.display()
            ))),
        }
    }

    pub fn peer(&self) -> &str {
        &self.peer
    }

    pub fn socket(&self) -> &UnixStream {
        &self.stream
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    /// Whether the other end has sent something that has not been read.
    pub fn has_news(&self) -> bool {
        !self.received.is_empty() || self.ready(PollFlags::IN, Duration::ZERO)
    }

    /// The process at the other end.
    pub fn peer_pid(&self) -> Option<i32> {
        unix::peer_pid(&self.stream)
    }

    /// Fails if the other end has closed the socket.
    pub fn check_open(&self) -> Result<(), Failure> {
        if self.ready(PollFlags::RDHUP, Duration::ZERO) { Err(self.gone()) } else { Ok(()) }
    }

    /// Sends `bytes`, and tells whether they all went before the deadline.
    pub fn send(
        &mut self,
        mut bytes: &[u8],
        deadline: &Deadline,
        cancel: Cancel,
    ) -> Result<bool, Failure> {
        while !bytes.is_empty() {
            match self.stream.write(bytes) {
                Ok(count) => bytes = &bytes[count..],
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(self.gone()),
                Err(_) if deadline.has_passed() => return Ok(false),
                Err(_) => {
                    cancel()?;
                    self.await_ready(PollFlags::OUT);
                }
            }
        }
        Ok(true)
    }

    /// The next JSON object, or `None` at the deadline. Other lines are passed over.
    pub fn receive(
        &mut self,
        deadline: &Deadline,
        cancel: Cancel,
    ) -> Result<Option<Value>, Failure> {
        loop {
            if let Some(object) = self.take_object()? {
                return Ok(Some(object));
            }
            cancel()?;
            if deadline.has_passed() {
                return Ok(None);
            }
            self.await_ready(PollFlags::IN);
            self.read()?;
        }
    }

    /// As [`Self::receive`], for an object that has come already.
    pub fn try_receive(&mut self) -> Result<Option<Value>, Failure> {
        if self.ready(PollFlags::IN, Duration::ZERO) {
            self.read()?;
        }
        self.take_object()
    }

    fn read(&mut self) -> Result<(), Failure> {
        let mut chunk = [0; 64 << 10];
        match self.stream.read(&mut chunk) {
            Ok(count @ 1..) => self.received.extend(&chunk[..count]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            _ => return Err(self.gone()),
        }
        Ok(())
    }

    fn take_object(&mut self) -> Result<Option<Value>, Failure> {
        while let Some(line) = self.take_line() {
            // The agent marks a fresh start with the byte FFh.
            let line = line.rsplit(|&byte| byte == 0xff).next().unwrap_or_default();
            if let Ok(object @ Value::Object(_)) = serde_json::from_slice(line) {
                return Ok(Some(object));
            }
        }
        if self.received.len() > MAX_LINE {
            let (peer, limit) = (&self.peer, MAX_LINE >> 20);
            return Err(Failure::machinery(format!("{peer} sent a line of over {limit} MiB")));
        }
        Ok(None)
    }

    fn take_line(&mut self) -> Option<Vec<u8>> {
        let found = self.received[self.searched..].iter().position(|&byte| byte == b'\n');
        let line = found.map(|at| self.received.drain(..=self.searched + at).collect());
        self.searched = if line.is_some() { 0 } else { self.received.len() };
        line
    }

    /// Waits for the socket, for one tick at most.
    fn await_ready(&self, flags: PollFlags) {
        if !self.clock.is_simulated() {
            self.ready(flags, TICK);
        } else if !self.ready(flags, Duration::ZERO) {
            self.clock.after(Duration::from_nanos(1)).pause(self.precision, SIMULATED_POLL);
        }
    }

    fn ready(&self, flags: PollFlags, wait: Duration) -> bool {
        let wait = Timespec::try_from(wait).unwrap_or_default();
        poll(&mut [PollFd::new(&self.stream, flags)], Some(&wait)).is_ok_and(|count| count > 0)
    }

    fn gone(&self) -> Failure {
        Failure::machinery(format!("{} has closed the connection", self.peer))
    }
}

/// The value of a reply, or the description of its error; `None` if the object is no reply.
pub fn reply(mut object: Value) -> Option<Result<Value, String>> {
    match object.get("error") {
        Some(error) => Some(Err(error["desc"].as_str().unwrap_or("unknown error").to_owned())),
        None => object.get_mut("return").map(|value| Ok(value.take())),
    }
}
