//! Shell commands in a guest: starting them, waiting for them, and ending all that they started.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::link::{Agent, decode};
use crate::clock::Deadline;
use crate::failure::Failure;
use crate::text::printable;
use crate::wait::{Cancel, Retries, time_limit};

/// How much of the end of a command's output is shown.
const MAX_SHOWN: usize = 256 << 10;
/// How long one reply of the agent may take, however near its caller's deadline is.
const LAST_REPLY: Duration = Duration::from_secs(5);
const KILL_LIMIT: Duration = Duration::from_secs(10);
const UNBLOCK: &str = "RHEL and its rebuilds block them: empty FILTER_RPC_ARGS, BLOCK_RPCS or BLACKLIST_RPC in /etc/sysconfig/qemu-ga";
/// The guest's `alua-` commands end a line with this character and a label, to say what kind it is.
const LABEL: char = '\x1e';

/// A command that has been started.
#[derive(Debug, Clone, Copy)]
pub struct Process {
    pid: u64,
    /// In the environment of all that the command starts, which finds even an orphan.
    tag: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Termination {
    Status(i64),
    Signal(i64),
    /// The agent does not know the process, for this reason.
    Lost(String),
}

#[derive(Debug)]
pub struct Exit {
    pub termination: Termination,
    /// Standard output and standard error.
    pub bytes: Vec<u8>,
    /// What the shell said before it ran anything, as it does for a syntax error.
    pub shell_error: String,
    /// The agent kept only the start of the output.
    pub is_truncated: bool,
}

impl Agent {
    /// A silent agent is waited for until `give_up`, here and in [`Self::poll`].
    pub fn start(
        &self,
        command: &str,
        give_up: Option<&Deadline>,
        cancel: Cancel,
    ) -> Result<Process, Failure> {
        self.start_with(command, &[], give_up, cancel)
    }

    /// As [`Self::start`], with its standard input.
    pub fn start_with(
        &self,
        command: &str,
        input: &[u8],
        give_up: Option<&Deadline>,
        cancel: Cancel,
    ) -> Result<Process, Failure> {
        static STARTED: AtomicU64 = AtomicU64::new(0);
        let seconds = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let tag = (seconds << 24) + STARTED.fetch_add(1, Ordering::Relaxed);
        log::debug!(
            "{} at {:.2?}: {}",
            self.host,
            self.clock().now(),
            command.lines().last().unwrap_or_default()
        );
        let script = format!("exec 2>&1; export VHOST_ALUA_COMMAND={tag}.; {command}");
        let mut arguments =
            json!({"path": "/bin/sh", "arg": ["-c", script], "capture-output": true});
        if !input.is_empty() {
            arguments["input-data"] = BASE64_STANDARD.encode(input).into();
        }
        let reply = self.call("guest-exec", &arguments, with_last_reply(give_up), cancel)?;
        let pid = reply.and_then(|reply| reply["pid"].as_u64().ok_or("no process id".to_owned()));
        pid.map(|pid| Process { pid, tag }).map_err(|why| {
            Failure::unfit(format!(
                "the guest agent of {} does not run commands ({}); it must allow guest-exec and guest-exec-status, and the guest needs /bin/sh. {UNBLOCK}",
                self.host,
                printable(&why)
            ))
        })
    }

    /// How the process ended, or `None` while it runs.
    pub fn poll(
        &self,
        process: Process,
        give_up: Option<&Deadline>,
        cancel: Cancel,
    ) -> Result<Option<Exit>, Failure> {
        let arguments = json!({"pid": process.pid});
        let reply = self.call("guest-exec-status", &arguments, with_last_reply(give_up), cancel)?;
        let (status, lost) = match reply {
            Ok(status) if status["exited"] != true => return Ok(None),
            Ok(status) => (status, "no exit status".to_owned()),
            Err(why)
                if ["disabled", "not allowed", "not been found"]
                    .iter()
                    .any(|it| why.contains(it)) =>
            {
                return Err(Failure::unfit(format!(
                    "the guest agent of {} must allow guest-exec-status ({}). {UNBLOCK}",
                    self.host,
                    printable(&why)
                )));
            }
            Err(why) => (json!({}), printable(&why).into_owned()),
        };
        let code = status["exitcode"].as_i64().map(Termination::Status);
        let signal = status["signal"].as_i64().map(Termination::Signal);
        let [bytes, shell_error] =
            ["out-data", "err-data"].map(|key| decode(&status[key]).unwrap_or_default());
        Ok(Some(Exit {
            termination: code.or(signal).unwrap_or(Termination::Lost(lost)),
            bytes,
            shell_error: String::from_utf8_lossy(&shell_error).into_owned(),
            is_truncated: status["out-truncated"] == true || status["err-truncated"] == true,
        }))
    }

    /// Waits for the process to end, or gives `None` at the deadline.
    pub fn wait(
        &self,
        process: Process,
        deadline: &Deadline,
        give_up: Option<&Deadline>,
        cancel: Cancel,
    ) -> Result<Option<Exit>, Failure> {
        let mut pause = Duration::from_millis(20);
        let retries = Retries::cheap(self.clock()).until(deadline);
        loop {
            retries.pause(pause, cancel)?;
            let is_late = deadline.has_passed();
            match self.poll(process, give_up, cancel)? {
                None if !is_late => pause = (pause * 9 / 8).min(Duration::from_millis(150)),
                exit => return Ok(exit),
            }
        }
    }

    /// Ends a command and all that it started, if the guest still can, and gives what it had printed.
    pub fn kill(&self, process: Process) -> String {
        let deadline = self.clock().after(KILL_LIMIT);
        let cancel = time_limit(KILL_LIMIT);
        // All are stopped first, or a loop could start a new child while its last one is killed.
        let find = process.find();
        let script = format!("kill -STOP $({find}); kill -KILL $({find})");
        let kill = || {
            let now = self.clock().after(Duration::ZERO);
            self.wait(self.start(&script, Some(&now), &cancel)?, &deadline, Some(&now), &cancel)?;
            // A process that waits for a held command cannot die yet.
            self.wait(process, &self.clock().after(Duration::from_secs(1)), Some(&now), &cancel)
        };
        kill().ok().flatten().map(|exit| exit.output()).unwrap_or_default()
    }
}

fn with_last_reply(give_up: Option<&Deadline>) -> Option<Deadline> {
    give_up.map(|give_up| give_up.at_least(LAST_REPLY))
}

impl Process {
    /// A shell command that prints the ids of the command's processes, and of their children. A
    /// subshell has the tag only in its arguments; a program that clears its environment has none.
    pub fn find(self) -> String {
        format!(
            "tree() {{ echo $1; for c in $(cat /proc/$1/task/*/children 2>/dev/null); do tree $c; done; }}; \
             for f in $(grep -lsa 'VHOST_ALUA_COMMAND[=]{}[.]' /proc/[0-9]*/environ /proc/[0-9]*/cmdline); \
             do f=${{f%/*}}; tree ${{f##*/}}; done | sort -nu",
            self.tag
        )
    }
}

impl Exit {
    pub fn succeeded(&self) -> bool {
        self.termination == Termination::Status(0)
    }

    /// As a shell would give it.
    pub fn status(&self) -> Option<i64> {
        match self.termination {
            Termination::Status(code) => Some(code),
            Termination::Signal(signal) => Some(signal.saturating_add(128)),
            Termination::Lost(_) => None,
        }
    }

    /// The last line of the output that has this label.
    pub fn line_labelled(&self, label: &str) -> Option<String> {
        let text = String::from_utf8_lossy(&self.bytes);
        let found = text.lines().filter_map(labelled).rfind(|(own, _)| *own == label);
        found.map(|(_, line)| printable(line).into_owned())
    }

    /// The end of what the command printed, made safe for a terminal.
    pub fn output(&self) -> String {
        let cut = self.bytes.len().saturating_sub(MAX_SHOWN);
        let mut text = if cut > 0 { format!("[{cut} bytes left out]\n") } else { String::new() };
        for line in String::from_utf8_lossy(&self.bytes[cut..]).split_inclusive('\n') {
            match labelled(line) {
                Some((_, line)) => text.extend([line, "\n"]),
                None => text += line,
            }
        }
        text += &self.shell_error[..self.shell_error.floor_char_boundary(MAX_SHOWN)];
        if self.is_truncated {
            text += "\n[truncated: the guest agent dropped the rest of the output]";
        }
        printable(&text.replace("\r\n", "\n")).into_owned()
    }
}

/// The label of a line, and the line without it.
fn labelled(line: &str) -> Option<(&str, &str)> {
    let (line, label) = line.trim_end_matches('\n').rsplit_once(LABEL)?;
    let is_word =
        !label.is_empty() && label.bytes().all(|it| it.is_ascii_lowercase() || it == b'-');
    is_word.then_some((label, line))
}

impl fmt::Display for Termination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Status(code) => write!(f, "exit status {code}"),
            Self::Signal(signal) => write!(f, "death by signal {signal}"),
            Self::Lost(why) => write!(f, "a guest that restarted or lost the command ({why})"),
        }
    }
}
