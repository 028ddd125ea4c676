//! Moving a guest's state out of one QEMU and into another: live, or by way of a checkpoint.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Value, json};

use super::qmp::{Qmp, REPLY_TIMEOUT};
use crate::clock::Clock;
use crate::failure::Failure;
use crate::units::Span;
use crate::wait::{Cancel, sleep};

/// Short, as a guest that has been migrated stands still until we notice.
const POLL: Duration = Duration::from_millis(5);
/// QEMU's default of 128 MiB/s is meant for a network.
const BYTES_PER_SECOND: u64 = 1 << 40;

/// The disks of a guest that it can write to.
#[derive(Debug, Default)]
pub struct Disks {
    /// The files that take the writes to those with `snapshot=on`.
    pub overlays: Vec<PathBuf>,
    /// A disk whose writes outlast its QEMU, if there is one.
    pub lasting: Option<String>,
}

impl Qmp {
    /// For a guest that has not run yet. QEMU keeps the writes to a `snapshot=on` disk in a file that
    /// no other QEMU can open, so this puts the qcow2 file `overlay(N)` above the Nth such disk. A
    /// file that exists keeps its content.
    pub fn add_overlays(
        &mut self,
        overlay: impl Fn(usize) -> PathBuf,
        cancel: Cancel,
    ) -> Result<Disks, Failure> {
        let mut disks = Disks::default();
        let blocks = self.run("query-block", cancel)?;
        for block in blocks.as_array().into_iter().flatten() {
            let file = block["inserted"]["file"].as_str().unwrap_or_default();
            if block["inserted"]["ro"] != false {
                continue;
            }
            if !file.contains("/vl.") {
                disks.lasting = Some(file.to_owned());
                continue;
            }
            let path = overlay(disks.overlays.len());
            let mode = if path.exists() { "existing" } else { "absolute-paths" };
            // QEMU takes the overlay of a temporary file for temporary too, and removes the name by
            // which it has opened it. So it is given a second name.
            let link = path.with_extension("link");
            let file = File::options().append(true).create(true).open(&path);
            file.and_then(|_| fs::hard_link(&path, &link)).map_err(|error| {
                Failure::machinery(format!("cannot make {}: {error}", path.display()))
            })?;
            let arguments = json!({
                "device": block["device"], "snapshot-file": link.to_string_lossy(), "format": "qcow2", "mode": mode
            });
            self.run_with("blockdev-snapshot-sync", &arguments, cancel)?;
            fs::remove_file(link).ok();
            disks.overlays.push(path);
        }
        Ok(disks)
    }

    /// Gives `keep` the state of a guest that is stopped. `socket` is a path that is free.
    pub fn save(
        &mut self,
        socket: &Path,
        keep: impl FnOnce(UnixStream) -> io::Result<()>,
        cancel: Cancel,
    ) -> Result<(), Failure> {
        let cannot =
            |error: io::Error| Failure::machinery(format!("the guest cannot be saved: {error}"));
        let listener = UnixListener::bind(socket).map_err(cannot)?;
        listener.set_nonblocking(true).map_err(cannot)?;
        self.begin_migration(socket, cancel)?;
        let deadline = Clock::WALL.after(REPLY_TIMEOUT);
        let stream = loop {
            match listener.accept() {
                Err(error) if error.kind() == ErrorKind::WouldBlock && !deadline.has_passed() => {
                    sleep(&Clock::WALL, POLL, cancel)?
                }
                accepted => break accepted.map_err(cannot)?.0,
            }
        };
        // The same guest may be saved again.
        fs::remove_file(socket).map_err(cannot)?;
        let kept = stream.set_read_timeout(Some(REPLY_TIMEOUT)).and_then(|()| keep(stream));
        // QEMU must have let go of the guest before it is told to continue.
        let sent = self.await_sent(Span(REPLY_TIMEOUT), cancel);
        kept.map_err(cannot).and(sent.map(drop))
    }

    /// Has a QEMU that was started with `-incoming defer` take the state that `send` writes.
    pub fn load(
        &mut self,
        socket: &Path,
        send: impl FnOnce(UnixStream) -> io::Result<()>,
        cancel: Cancel,
    ) -> Result<(), Failure> {
        self.run_with("migrate-incoming", &uri(socket), cancel)?;
        let stream = UnixStream::connect(socket);
        stream
            .and_then(|stream| {
                stream.set_write_timeout(Some(REPLY_TIMEOUT)).and_then(|()| send(stream))
            })
            .map_err(|error| {
                Failure::machinery(format!("the guest cannot be restored: {error}"))
            })?;
        self.await_received(cancel)
    }

    /// Moves a running guest to a QEMU that was started with `-S -incoming defer`. Gives the
    /// bytes that were sent.
    pub fn migrate(
        &mut self,
        destination: &mut Self,
        socket: &Path,
        limit: Span,
        cancel: Cancel,
    ) -> Result<u64, Failure> {
        destination.run_with("migrate-incoming", &uri(socket), cancel)?;
        // A guest that writes its memory faster than that is copied would otherwise never arrive.
        let slow_down = json!({"capabilities": [{"capability": "auto-converge", "state": true}]});
        self.run_with("migrate-set-capabilities", &slow_down, cancel)?;
        // A guest that runs while QEMU 7.2's emulator migrates it can crash on arrival. The likely
        // cause is that the emulator misses some of its CPU's writes before version 9, so there the
        // guest is moved while it stands still.
        if self.run("query-kvm", cancel)?["enabled"] != true
            && self.run("query-version", cancel)?["qemu"]["major"].as_u64() < Some(9)
        {
            self.run("stop", cancel)?;
        }
        self.begin_migration(socket, cancel)?;
        let result = self.await_sent(limit, cancel)?;
        destination.await_received(cancel)?;
        destination.run("cont", cancel)?;
        Ok(result["ram"]["transferred"].as_u64().unwrap_or_default())
    }

    fn begin_migration(&mut self, socket: &Path, cancel: Cancel) -> Result<(), Failure> {
        self.run_with(
            "migrate-set-parameters",
            &json!({"max-bandwidth": BYTES_PER_SECOND}),
            cancel,
        )?;
        self.run_with("migrate", &uri(socket), cancel).map(drop)
    }

    fn await_sent(&mut self, limit: Span, cancel: Cancel) -> Result<Value, Failure> {
        let deadline = Clock::WALL.after(limit.0);
        let why = loop {
            let progress = self.run("query-migrate", cancel)?;
            match progress["status"].as_str() {
                Some("completed") if self.run_state(cancel)? != "finish-migrate" => {
                    return Ok(progress);
                }
                Some(status @ ("failed" | "cancelled")) => {
                    break progress["error-desc"].as_str().unwrap_or(status).to_owned();
                }
                _ if deadline.has_passed() => {
                    self.run("migrate_cancel", cancel)?;
                    break format!("it has not ended within {limit}");
                }
                _ => sleep(&Clock::WALL, POLL, cancel)?,
            }
        };
        Err(Failure::machinery(format!("{} cannot migrate its guest: {why}", self.peer())))
    }

    /// A QEMU that cannot take what it was sent exits.
    fn await_received(&mut self, cancel: Cancel) -> Result<(), Failure> {
        let deadline = Clock::WALL.after(REPLY_TIMEOUT);
        while self.run_state(cancel)? == "inmigrate" {
            if deadline.has_passed() {
                return Err(Failure::machinery(format!(
                    "{} has not taken in its guest",
                    self.peer()
                )));
            }
            sleep(&Clock::WALL, POLL, cancel)?;
        }
        Ok(())
    }
}

fn uri(socket: &Path) -> Value {
    json!({"uri": format!("unix:{}", socket.display())})
}
