//! Shell commands in a guest, through qemu-guest-agent.

use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::channel::{self, Cancel, Channel, sleep};
use crate::control::Error;
use crate::text::printable;
use crate::units::Span;

/// How much of the end of a command's output is kept.
const MAX_OUTPUT: usize = 256 << 10;

/// Ends process `$1` and its descendants.
const KILL_TREE: &str = "k() { kill -STOP $1; for c in $(cat /proc/$1/task/*/children); do k $c; done; kill -KILL $1; }; k";

#[derive(Debug)]
pub struct Agent {
    host: String,
    /// A guest that is silent for this long is hung.
    timeout: Duration,
    link: Mutex<Link>,
}

#[derive(Debug)]
struct Link {
    channel: Channel,
    /// False while a reply to an earlier request may still come.
    in_step: bool,
}

/// A command that has been started.
#[derive(Debug, Clone, Copy)]
pub struct Process(u64);

#[derive(Debug)]
pub struct Exit {
    /// How it failed, such as `exit status 2`; `None` for success.
    pub failure: Option<String>,
    /// Both streams, made safe for a terminal.
    pub output: String,
}

impl Agent {
    pub fn connect(path: &Path, host: &str, timeout: Duration) -> Result<Self, Error> {
        let channel = Channel::connect(path, format!("the guest agent channel of {host}"))?;
        let link = Mutex::new(Link { channel, in_step: false });
        Ok(Self { host: host.to_owned(), timeout, link })
    }

    /// Tells whether the agent answers before the deadline.
    pub fn answers(&self, deadline: Instant, cancel: Cancel) -> Result<bool, Error> {
        self.link.lock().unwrap_or_else(PoisonError::into_inner).synchronize(deadline, cancel)
    }

    pub fn start(&self, command: &str, cancel: Cancel) -> Result<Process, Error> {
        let script = format!("exec 2>&1; {command}");
        let arguments = json!({"path": "/bin/sh", "arg": ["-c", script], "capture-output": true});
        let reply = self.call("guest-exec", &arguments, cancel)?;
        let pid = reply.and_then(|reply| reply["pid"].as_u64().ok_or("no process id".to_owned()));
        pid.map(Process).map_err(|why| {
            Error::refused(format!(
                "the guest agent of {} does not run commands ({why}); it must allow guest-exec, and the guest needs /bin/sh",
                self.host
            ))
        })
    }

    /// How the process ended, or `None` while it runs.
    pub fn poll(&self, process: Process, cancel: Cancel) -> Result<Option<Exit>, Error> {
        let status = match self.call("guest-exec-status", &json!({"pid": process.0}), cancel)? {
            Ok(status) if status["exited"] != true => return Ok(None),
            Ok(status) => status,
            Err(why) => {
                let failure = format!("a guest that restarted or lost the command ({why})");
                return Ok(Some(Exit { failure: Some(failure), output: String::new() }));
            }
        };
        let failure = match (status["exitcode"].as_i64(), status["signal"].as_i64()) {
            (Some(0), _) => None,
            (Some(code), _) => Some(format!("exit status {code}")),
            (None, Some(signal)) => Some(format!("death by signal {signal}")),
            (None, None) => Some("no exit status".to_owned()),
        };
        let stream = |key| STANDARD.decode(status[key].as_str()?).ok();
        let bytes = ["out-data", "err-data"].map(|key| stream(key).unwrap_or_default()).concat();
        let cut = bytes.len().saturating_sub(MAX_OUTPUT);
        let text = String::from_utf8_lossy(&bytes[cut..]).replace("\r\n", "\n");
        let note = if cut > 0 { format!("[{cut} bytes left out]\n") } else { String::new() };
        Ok(Some(Exit { failure, output: note + &printable(&text) }))
    }

    /// Waits for the process to end, or gives `None` at the deadline.
    pub fn wait(
        &self,
        process: Process,
        deadline: Instant,
        cancel: Cancel,
    ) -> Result<Option<Exit>, Error> {
        let mut pause = Duration::from_millis(10);
        loop {
            sleep(pause, cancel)?;
            let late = Instant::now() >= deadline;
            match self.poll(process, cancel)? {
                None if !late => pause = (pause * 2).min(Duration::from_millis(150)),
                exit => return Ok(exit),
            }
        }
    }

    /// Ends a process and its children, if the guest still can, and gives what it had printed.
    pub fn kill(&self, process: Process) -> String {
        let deadline = Instant::now() + Duration::from_secs(5);
        let cancel =
            || if Instant::now() < deadline { Ok(()) } else { Err(Error::refused("late")) };
        let kill = || {
            // Only a process that the agent still knows as running: its id may be another's by now.
            if let Some(exit) = self.poll(process, &cancel)? {
                return Ok(Some(exit));
            }
            let killer = self.start(&format!("{KILL_TREE} {}", process.0), &cancel)?;
            self.wait(killer, deadline, &cancel)?;
            self.wait(process, deadline, &cancel)
        };
        kill().ok().flatten().map(|exit| exit.output).unwrap_or_default()
    }

    fn call(
        &self,
        command: &str,
        arguments: &Value,
        cancel: Cancel,
    ) -> Result<Result<Value, String>, Error> {
        // Before the lock, so that callers who queue for a hung guest do not add up their waits.
        let deadline = Instant::now() + self.timeout;
        let mut link = self.link.lock().unwrap_or_else(PoisonError::into_inner);
        link.call(command, arguments, deadline, cancel)?.ok_or_else(|| {
            Error::failed(format!(
                "no answer from the guest agent of {} for {} (--agent-timeout): the guest has hung, crashed or restarted",
                self.host,
                Span(self.timeout)
            ))
        })
    }
}

impl Link {
    fn call(
        &mut self,
        command: &str,
        arguments: &Value,
        deadline: Instant,
        cancel: Cancel,
    ) -> Result<Option<Result<Value, String>>, Error> {
        if !self.in_step && !self.synchronize(deadline, cancel)? {
            return Ok(None);
        }
        self.in_step = false;
        if self.channel.send(request(command, arguments).as_bytes(), deadline, cancel)? {
            while let Some(object) = self.channel.receive(deadline, cancel)? {
                if let Some(reply) = channel::reply(object) {
                    self.in_step = true;
                    return Ok(Some(reply));
                }
            }
        }
        Ok(None)
    }

    /// The channel keeps what an earlier client left in it, and loses what a booting guest is
    /// sent. So ask for a number to be echoed, again and again, and read up to the echo.
    fn synchronize(&mut self, deadline: Instant, cancel: Cancel) -> Result<bool, Error> {
        self.in_step = false;
        let mut wait = Duration::from_secs(2);
        while !self.in_step && Instant::now() < deadline {
            let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
            let id = now.as_micros() as u32 >> 1;
            let line = request("guest-sync-delimited", &json!({"id": id}));
            self.channel.send(&[b"\xff", line.as_bytes()].concat(), deadline, cancel)?;
            let until = deadline.min(Instant::now() + wait);
            while !self.in_step
                && let Some(object) = self.channel.receive(until, cancel)?
            {
                self.in_step = object["return"] == id;
            }
            wait = (wait * 2).min(Duration::from_secs(8));
        }
        Ok(self.in_step)
    }
}

fn request(command: &str, arguments: &Value) -> String {
    format!("{}\n", json!({"execute": command, "arguments": arguments}))
}
