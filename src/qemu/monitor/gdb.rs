//! A guest's memory, through QEMU's gdb stub. This takes two packets of the remote protocol, and
//! the maintained crates serve only the stub's side of it.

use std::fs::Permissions;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use tempfile::TempDir;

use super::qmp::Qmp;
use crate::failure::Failure;
use crate::text::hex;
use crate::wait::{Cancel, time_limit};

const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_PACKET: u64 = 64 << 10;
/// How many stop notices may come before a reply.
const MAX_NOTICES: usize = 8;

/// A connection to the stub. The guest is stopped while it lasts.
#[derive(Debug)]
pub struct Debugger(BufReader<UnixStream>);

/// A stub that QEMU has opened, for [`Qmp::close_stub`] to close.
#[derive(Debug)]
pub struct Stub {
    pub socket: PathBuf,
    _folder: TempDir,
}

impl Qmp {
    /// Starts a gdb stub, does `work` through it, and removes it again.
    pub fn debug<T>(
        &mut self,
        cancel: Cancel,
        work: impl FnOnce(&mut Debugger) -> io::Result<T>,
    ) -> Result<T, Failure> {
        let (stub, peer) = (self.open_stub(cancel)?, self.peer().to_owned());
        let failed = |error| Failure::machinery(format!("the gdb stub of {peer}: {error}"));
        let result = UnixStream::connect(&stub.socket).map_err(failed).and_then(|stream| {
            // A QEMU that is held at a tick would not stop for us, so time must pass until it has.
            let limit = time_limit(REPLY_TIMEOUT);
            while self.clock().is_simulated() && self.run_state(&limit)? == "running" {}
            stream.set_read_timeout(Some(REPLY_TIMEOUT)).map_err(failed)?;
            work(&mut Debugger(BufReader::new(stream))).map_err(failed)
        });
        self.close_stub(stub).and(result)
    }

    pub fn open_stub(&mut self, cancel: Cancel) -> Result<Stub, Failure> {
        let peer = self.peer().to_owned();
        let chardevs = self.run("query-chardev", cancel)?;
        if chardevs.as_array().into_iter().flatten().any(|chardev| chardev["label"] == "gdb") {
            return Err(Failure::machinery(format!(
                "{peer} has a gdb server for another debugger, and can have only one; leave out -s and -gdb"
            )));
        }
        let state = self.run_state(cancel)?;
        if state != "running" {
            return Err(Failure::machinery(format!("{peer} is not running its guest ({state})")));
        }
        // Whoever can connect to the stub controls the guest.
        let private = Permissions::from_mode(0o700);
        let folder =
            tempfile::Builder::new().prefix("alua-gdb-").permissions(private).tempdir_in("/tmp");
        let folder = folder
            .map_err(|error| Failure::machinery(format!("the gdb stub of {peer}: {error}")))?;
        let stub = Stub { socket: folder.path().join("gdb"), _folder: folder };
        let command = format!("gdbserver unix:{},server=on,wait=off", stub.socket.display());
        let failure = match self.human(&command, cancel) {
            Ok(_) if stub.socket.exists() => return Ok(stub),
            Ok(said) => Failure::machinery(format!(
                "{peer} started no gdb stub ({}); it must run as this user, and be able to write in /tmp",
                said.trim()
            )),
            Err(failure) => failure,
        };
        self.close_stub(stub).and(Err(failure))
    }

    /// It cannot be called off, as an interrupted run must not leave the stub open or the guest stopped.
    pub fn close_stub(&mut self, _: Stub) -> Result<(), Failure> {
        let limit = time_limit(REPLY_TIMEOUT);
        self.human("gdbserver none", &limit)?;
        if matches!(self.run_state(&limit)?.as_str(), "paused" | "debug") {
            self.run("cont", &limit)?;
        }
        Ok(())
    }
}

impl Debugger {
    /// The bytes at a virtual address, or `None` if the stopped CPU has no mapping for it.
    pub fn read(&mut self, address: u64, length: usize) -> io::Result<Option<Vec<u8>>> {
        let reply = self.ask(&format!("m{address:x},{length:x}"))?;
        let byte = |at: usize| u8::from_str_radix(reply.get(2 * at..2 * at + 2)?, 16).ok();
        Ok((0..length).map(byte).collect())
    }

    pub fn write(&mut self, address: u64, bytes: &[u8]) -> io::Result<()> {
        match self.ask(&format!("M{address:x},{:x}:{}", bytes.len(), hex(bytes)))?.as_str() {
            "OK" => Ok(()),
            other => Err(io::Error::other(format!("a write was answered with {other:?}"))),
        }
    }

    fn ask(&mut self, packet: &str) -> io::Result<String> {
        let checksum = packet.bytes().fold(0u8, u8::wrapping_add);
        self.0.get_mut().write_all(format!("${packet}#{checksum:02x}").as_bytes())?;
        for _ in 0..MAX_NOTICES {
            let mut bytes = Vec::new();
            self.0.by_ref().take(MAX_PACKET).read_until(b'#', &mut bytes)?;
            self.0.read_exact(&mut [0; 2])?;
            self.0.get_mut().write_all(b"+")?;
            let text = String::from_utf8_lossy(&bytes);
            let reply = text.rsplit('$').next().unwrap_or_default().trim_end_matches('#');
            // QEMU announces the stop that the connection itself has caused.
            if !reply.starts_with(['T', 'S']) {
                return Ok(reply.to_owned());
            }
        }
        Err(io::Error::other("it sends only stop notices"))
    }
}
