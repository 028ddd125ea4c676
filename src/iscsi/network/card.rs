//! A guest's network card, as QEMU's `stream` back end carries it: each frame follows its length,
//! in four bytes.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;

use rustix::net::{SendFlags, send};

/// QEMU's own limit for a frame.
const MAX_FRAME: usize = 68 << 10;
const TURN_BYTES: usize = 256 << 10;
/// Further frames for a guest that is not reading are dropped, as by a switch.
const MAX_UNSENT: usize = 16 << 20;

#[derive(Debug)]
pub struct Card {
    socket: UnixStream,
    pub is_readable: bool,
    received: Box<[u8]>,
    /// How much of that is the start of a frame.
    kept: usize,
    unsent: Vec<u8>,
}

impl Card {
    /// The socket does not block.
    pub fn new(socket: UnixStream) -> Self {
        let received = vec![0; TURN_BYTES].into();
        Self { socket, is_readable: true, received, kept: 0, unsent: Vec::new() }
    }

    /// Reads once. An error is the end of the card.
    pub fn receive(&mut self) -> io::Result<Vec<Vec<u8>>> {
        match self.socket.read(&mut self.received[self.kept..]) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(len) => self.kept += len,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.is_readable = false,
            Err(error) => return Err(error),
        }
        let (mut frames, mut rest) = (Vec::new(), &self.received[..self.kept]);
        while let Some((len, after)) = rest.split_first_chunk() {
            let len = u32::from_be_bytes(*len) as usize;
            if len > MAX_FRAME {
                return Err(io::ErrorKind::InvalidData.into());
            }
            let Some((frame, after)) = after.split_at_checked(len) else { break };
            frames.push(frame.to_vec());
            rest = after;
        }
        let start = self.kept - rest.len();
        self.received.copy_within(start..self.kept, 0);
        self.kept -= start;
        Ok(frames)
    }

    pub fn queue(&mut self, frame: &[u8]) {
        if self.unsent.len() < MAX_UNSENT {
            self.unsent.extend((frame.len() as u32).to_be_bytes());
            self.unsent.extend_from_slice(frame);
        }
    }

    /// A socket that is full wakes us when it has room, and one that has failed, when it is next read.
    pub fn flush(&mut self) {
        while !self.unsent.is_empty()
            && let Ok(len) = send(&self.socket, &self.unsent, SendFlags::NOSIGNAL)
        {
            self.unsent.drain(..len);
        }
    }
}
