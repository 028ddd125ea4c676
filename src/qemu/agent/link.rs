//! qemu-guest-agent's protocol, and reading a guest's files through it.

use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::clock::{Clock, Deadline};
use crate::failure::{Cause, Failure};
use crate::qemu::channel::{self, Channel};
use crate::units::Span;
use crate::wait::{Cancel, TICK, lock, lock_before, locked, sleep};

#[derive(Debug)]
pub struct Agent {
    pub(super) host: String,
    /// The guest's time.
    clock: Clock,
    /// A guest that is silent for this long is hung.
    timeout: Duration,
    link: Mutex<Link>,
    qemu_pid: Mutex<Option<i32>>,
    /// Counts the starts and ends of migrations, and so is odd during one.
    migrations: AtomicU64,
}

#[derive(Debug)]
struct Link {
    channel: Channel,
    /// False while a reply to an earlier request may still come.
    is_synchronized: bool,
}

/// The agent's handle of an open file.
#[derive(Debug, Clone, Copy)]
pub struct GuestFile(i64);

impl Agent {
    pub fn connect(
        path: &Path,
        host: &str,
        clock: Clock,
        timeout: Duration,
    ) -> Result<Self, Failure> {
        let channel =
            Channel::connect(path, format!("the guest agent channel of {host}"), clock.clone())?;
        let qemu_pid = Mutex::new(channel.peer_pid());
        let link = Mutex::new(Link { channel, is_synchronized: false });
        Ok(Self { host: host.to_owned(), clock, timeout, link, qemu_pid, migrations: 0.into() })
    }

    /// Follows the guest to the QEMU that has the socket `path`. Requests wait while `migrate` runs,
    /// since a reply could be lost between the two QEMUs.
    pub fn move_to<T>(
        &self,
        path: &Path,
        migrate: impl FnOnce() -> Result<T, Failure>,
        cancel: Cancel,
    ) -> Result<T, Failure> {
        self.migrations.fetch_add(1, Ordering::SeqCst);
        let moved = lock(&self.link, &self.clock, cancel).and_then(|mut link| {
            let channel =
                Channel::connect(path, link.channel.peer().to_owned(), self.clock.clone())?;
            *locked(&self.qemu_pid) = channel.peer_pid();
            migrate().inspect(|_| *link = Link { channel, is_synchronized: false })
        });
        self.migrations.fetch_add(1, Ordering::SeqCst);
        moved
    }

    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    pub fn qemu_pid(&self) -> Option<i32> {
        *locked(&self.qemu_pid)
    }

    /// Tells whether the agent answers before the deadline.
    pub fn answers(&self, deadline: &Deadline, cancel: Cancel) -> Result<bool, Failure> {
        let link = lock_before(&self.link, deadline, cancel)?;
        link.map_or(Ok(false), |mut link| link.synchronize(deadline, cancel))
    }

    /// Opens a file for reading from `offset` on. `None` if the agent refuses.
    pub fn open(
        &self,
        path: &str,
        offset: u64,
        cancel: Cancel,
    ) -> Result<Option<GuestFile>, Failure> {
        let opened = self.call("guest-file-open", &json!({"path": path}), None, cancel)?;
        let Some(handle) = opened.ok().and_then(|handle| handle.as_i64()) else { return Ok(None) };
        let seek = json!({"handle": handle, "offset": offset, "whence": "set"});
        if offset > 0 && self.call("guest-file-seek", &seek, None, cancel)?.is_err() {
            return self.close(GuestFile(handle), cancel).map(|()| None);
        }
        Ok(Some(GuestFile(handle)))
    }

    /// Up to `count` more bytes. `None` if the agent refuses, as it does after its own restart.
    pub fn read(
        &self,
        file: GuestFile,
        count: usize,
        cancel: Cancel,
    ) -> Result<Option<Vec<u8>>, Failure> {
        let arguments = json!({"handle": file.0, "count": count});
        let reply = self.call("guest-file-read", &arguments, None, cancel)?;
        Ok(reply.ok().and_then(|reply| decode(&reply["buf-b64"])))
    }

    pub fn close(&self, file: GuestFile, cancel: Cancel) -> Result<(), Failure> {
        self.call("guest-file-close", &json!({"handle": file.0}), None, cancel).map(drop)
    }

    /// The agent's reply or its refusal. It is waited for until `give_up`, or for the agent's timeout.
    pub(super) fn call(
        &self,
        command: &str,
        arguments: &Value,
        give_up: Option<Deadline>,
        cancel: Cancel,
    ) -> Result<Result<Value, String>, Failure> {
        let (patience, deadline, link) = loop {
            let migrations = self.migrations.load(Ordering::SeqCst);
            let patience = give_up.as_ref().map_or(self.timeout, |it| it.left().min(self.timeout));
            // One deadline for the lock and the reply, so that the waits of several callers overlap.
            let deadline = self.clock.after(patience);
            let link = lock_before(&self.link, &deadline, cancel)?;
            // The time that a migration takes is not the guest's silence.
            if migrations.is_multiple_of(2) && migrations == self.migrations.load(Ordering::SeqCst)
            {
                break (patience, deadline, link);
            }
            drop(link);
            sleep(&self.clock, TICK, cancel)?;
        };
        let reply = link.map(|mut link| link.call(command, arguments, &deadline, cancel));
        reply.transpose()?.flatten().ok_or_else(|| self.silence(patience))
    }

    /// The failure of a guest that has not answered for that long.
    pub fn silence(&self, length: Duration) -> Failure {
        let length = match length == self.timeout {
            true => format!("{} (--agent-timeout)", Span(length)),
            false => format!("{:.0}s", length.as_secs_f64()),
        };
        let host = &self.host;
        Failure::new(
            Cause::Silent,
            format!(
                "no answer from the guest agent of {host} for {length}: the guest has hung, crashed or restarted"
            ),
        )
    }
}

pub(super) fn decode(base64: &Value) -> Option<Vec<u8>> {
    STANDARD.decode(base64.as_str()?).ok()
}

impl Link {
    fn call(
        &mut self,
        command: &str,
        arguments: &Value,
        deadline: &Deadline,
        cancel: Cancel,
    ) -> Result<Option<Result<Value, String>>, Failure> {
        if !self.is_synchronized && !self.synchronize(deadline, cancel)? {
            return Ok(None);
        }
        self.is_synchronized = false;
        if self.channel.send(request(command, arguments).as_bytes(), deadline, cancel)? {
            while let Some(object) = self.channel.receive(deadline, cancel)? {
                if let Some(reply) = channel::reply(object) {
                    self.is_synchronized = true;
                    return Ok(Some(reply));
                }
            }
        }
        Ok(None)
    }

    /// The channel keeps what an earlier client left in it, and loses what a booting guest is
    /// sent. So ask for a number to be echoed, again and again, and read up to the echo.
    fn synchronize(&mut self, deadline: &Deadline, cancel: Cancel) -> Result<bool, Failure> {
        self.is_synchronized = false;
        let mut wait = Duration::from_secs(2);
        while !self.is_synchronized && !deadline.has_passed() {
            let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
            let id = now.as_micros() as u32 >> 1;
            let line = request("guest-sync-delimited", &json!({"id": id}));
            self.channel.send(&[b"\xff", line.as_bytes()].concat(), deadline, cancel)?;
            let until = deadline.at_most(wait);
            while !self.is_synchronized
                && let Some(object) = self.channel.receive(&until, cancel)?
            {
                self.is_synchronized = object["return"] == id;
            }
            wait = (wait * 2).min(Duration::from_secs(8));
        }
        Ok(self.is_synchronized)
    }
}

fn request(command: &str, arguments: &Value) -> String {
    format!("{}\n", json!({"execute": command, "arguments": arguments}))
}
