//! QEMU's monitor.

use std::fs;
use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};

use crate::clock::{Clock, Deadline, Precision};
use crate::failure::Failure;
use crate::qemu::channel::{self, Channel};
use crate::units::Span;
use crate::wait::{Cancel, sleep};

pub(super) const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
/// On a simulated clock, a QEMU may stand still without harm, and so is given longer.
pub const STANDSTILL_LIMIT: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_millis(250);
/// The device of a user's shell, whose closing is no sign of a restart.
pub(super) const TERMINAL_ID: &str = "alua-terminal";

#[derive(Debug)]
pub struct Qmp {
    channel: Channel,
    requests: u64,
    events: GuestEvents,
}

/// What QEMU has announced of its guest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct GuestEvents {
    pub resets: u64,
    /// An agent closes its port as it ends, and so does not when it hangs.
    pub closed_ports: u64,
    pub has_powered_off: bool,
}

impl Qmp {
    pub fn connect(path: &Path, host: &str, clock: Clock) -> Result<Self, Failure> {
        let mut channel = Channel::connect(path, format!("the QEMU of {host}"), clock)?;
        // Each command takes some ticks, and a step such as `unplug` is a hundred commands.
        channel.precision = Precision::Exact;
        Ok(Self { channel, requests: 0, events: GuestEvents::default() })
    }

    /// Such as `the QEMU of h1`.
    pub(super) fn peer(&self) -> &str {
        self.channel.peer()
    }

    pub(in crate::qemu) fn into_channel(self) -> Channel {
        self.channel
    }

    /// The guest's.
    pub fn clock(&self) -> &Clock {
        self.channel.clock()
    }

    /// Whether QEMU has announced something that has not been read.
    pub fn has_news(&self) -> bool {
        self.channel.has_news()
    }

    pub fn greet(&mut self, cancel: Cancel) -> Result<(), Failure> {
        match self.channel.receive(&Clock::WALL.after(REPLY_TIMEOUT), cancel)? {
            Some(greeting) if greeting.get("QMP").is_some() => {
                self.run("qmp_capabilities", cancel).map(drop)
            }
            _ => Err(Failure::machinery(format!(
                "{} sends no QMP greeting; the socket must be a -qmp one with no other client",
                self.channel.peer()
            ))),
        }
    }

    pub fn check_open(&self) -> Result<(), Failure> {
        self.channel.check_open()
    }

    /// QEMU's word for the state of the machine, such as `running`.
    pub fn run_state(&mut self, cancel: Cancel) -> Result<String, Failure> {
        Ok(self.run("query-status", cancel)?["status"].as_str().unwrap_or_default().to_owned())
    }

    /// The events that have been read since this was last called.
    pub fn take_events(&mut self) -> GuestEvents {
        std::mem::take(&mut self.events)
    }

    pub fn run(&mut self, command: &str, cancel: Cancel) -> Result<Value, Failure> {
        self.run_with(command, &json!({}), cancel)
    }

    pub(in crate::qemu) fn run_with(
        &mut self,
        command: &str,
        arguments: &Value,
        cancel: Cancel,
    ) -> Result<Value, Failure> {
        self.call(command, arguments, cancel)?.map_err(|why| self.refusal(command, &why))
    }

    /// Differs between two QEMUs that might not run a guest alike: another build, or under KVM
    /// another processor.
    pub fn identity(&mut self, cancel: Cancel) -> Result<String, Failure> {
        let version = self.run("query-version", cancel)?;
        let program = self.channel.peer_pid().and_then(|pid| {
            let program = fs::metadata(format!("/proc/{pid}/exe")).ok()?;
            Some((program.len(), program.modified().ok()?))
        });
        let has_kvm = self.run("query-kvm", cancel)?["enabled"] == true;
        let processors = has_kvm.then(|| fs::read_to_string("/proc/cpuinfo").unwrap_or_default());
        let flags = processors.as_ref().map(|text| text.lines().find(|it| it.starts_with("flags")));
        Ok(format!("{version} {program:?} {flags:?}"))
    }

    /// Runs a command of the human monitor, and gives what it printed.
    pub(super) fn human(&mut self, line: &str, cancel: Cancel) -> Result<String, Failure> {
        let reply = self.call("human-monitor-command", &json!({"command-line": line}), cancel)?;
        Ok(reply.map_err(|why| self.refusal(line, &why))?.as_str().unwrap_or_default().to_owned())
    }

    /// Repeats a command while its error has one of the `transient` phrases.
    pub(super) fn retry(
        &mut self,
        command: &str,
        arguments: &Value,
        transient: &[&str],
        deadline: &Deadline,
        cancel: Cancel,
    ) -> Result<(), Failure> {
        loop {
            let Err(why) = self.call(command, arguments, cancel)? else { return Ok(()) };
            if deadline.has_passed() || !transient.iter().any(|words| why.contains(words)) {
                return Err(self.refusal(command, &why));
            }
            sleep(self.clock(), RETRY, cancel)?;
        }
    }

    fn refusal(&self, command: &str, why: &str) -> Failure {
        let hint = if why.contains("does not support hotplug") {
            "; give --q35, which puts each HBA behind a root port"
        } else {
            ""
        };
        Failure::machinery(format!("{} refuses {command}: {why}{hint}", self.channel.peer()))
    }

    pub(super) fn call(
        &mut self,
        command: &str,
        arguments: &Value,
        cancel: Cancel,
    ) -> Result<Result<Value, String>, Failure> {
        let timeout = if self.clock().is_simulated() { STANDSTILL_LIMIT } else { REPLY_TIMEOUT };
        let deadline = Clock::WALL.after(timeout);
        self.requests += 1;
        let request = json!({"execute": command, "arguments": arguments, "id": self.requests});
        // A QEMU that has gone has left its last events, after which `receive` fails as this does.
        let _gone = self.channel.send(format!("{request}\n").as_bytes(), &deadline, cancel);
        while let Some(object) = self.channel.receive(&deadline, cancel)? {
            match object["event"].as_str() {
                Some("RESET") => self.events.resets += 1,
                Some("VSERPORT_CHANGE") if object["data"]["id"] == TERMINAL_ID => {}
                Some("VSERPORT_CHANGE") if object["data"]["open"] == false => {
                    self.events.closed_ports += 1;
                }
                Some("SHUTDOWN") => self.events.has_powered_off = object["data"]["guest"] == true,
                _ => {}
            }
            if object["id"] == self.requests
                && let Some(reply) = channel::reply(object)
            {
                return Ok(reply);
            }
        }
        let (peer, timeout) = (self.channel.peer(), Span(timeout));
        Err(Failure::machinery(format!("{peer} did not answer {command} within {timeout}")))
    }
}
