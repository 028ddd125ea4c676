//! Running commands in a guest, and the scripts that the runner brings along. They go on a tmpfs
//! of their own, because /run is often mounted `noexec` and the guest's disk must stay as it was.

use std::time::Duration;

use crate::clock::Deadline;
use crate::config::Topology;
use crate::failure::{Cause, Failure};
use crate::iscsi::guest_portal;
use crate::qemu::{Agent, Exit, Termination};
use crate::text::shell_word;
use crate::units::Span;
use crate::wait::{Cancel, time_limit};

const HOME: &str = "/run/vhost-alua";
/// Bounds what the copies of a guest's logs take of its memory.
const TMPFS_SIZE: &str = "32m";
/// For the runner's own scripts. The longest waits 100 s for systemd.
const SCRIPT_LIMIT: Duration = Duration::from_secs(120);
const UNINSTALL_LIMIT: Duration = Duration::from_secs(15);

macro_rules! files {
    ($($from:literal => $to:literal: [$($name:literal),+],)+) => {
        &[$($((concat!($to, $name), include_str!(concat!($from, $name)))),+),+]
    };
}

const FILES: &[(&str, &str)] = files! {
    "../../../qemu/root/usr/local/bin/" => "bin/": ["alua-conf", "alua-dev", "alua-load", "alua-paths"],
    "../../../qemu/root/usr/local/lib/alua/" => "lib/alua/": ["common", "dd-workload", "disks", "fenced-workload", "lun-of-map"],
    "../../../qemu/root/etc/udev/rules.d/" => "lib/alua/": ["61-alua.rules"],
    "scripts/" => "lib/alua/": [
        "adopt", "change-disks", "change-maps", "cores", "cover-config", "devices", "disk-timeouts", "iscsi", "marker",
        "prioritizer", "private-config", "restart-multipathd", "settings", "snapshot", "stacks", "symbols",
        "take-config", "terminal", "uninstall", "watch"
    ],
};

#[derive(Debug, Clone)]
pub struct Shell<'a> {
    pub host: &'a str,
    pub agent: &'a Agent,
    /// Stands before every command, on the same line.
    environment: String,
}

impl<'a> Shell<'a> {
    pub fn new(host: &'a str, agent: &'a Agent, topology: &Topology) -> Self {
        let names = |names: Vec<&str>| shell_word(&names.join(" ").to_lowercase()).into_owned();
        let ports = names(topology.ports().map(|id| topology.port_name(id)).collect());
        let controllers =
            names(topology.controllers().map(|id| topology.controller_name(id)).collect());
        let clock = if agent.clock().is_simulated() { " ALUA_CLOCK=simulated" } else { "" };
        // The runner's commands come last, so that a guest's own keep their place.
        let environment = format!(
            "export PATH=\"$PATH:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:{HOME}/bin\" \
             ALUA_PORTS={ports} ALUA_CONTROLLERS={controllers}{clock};"
        );
        Self { host, agent, environment }
    }

    /// Tells commands what attach code needs to log in.
    pub fn with_portals(mut self, target: &str, topology: &Topology) -> Self {
        let portals = Vec::from_iter(topology.ports().map(|port| guest_portal(port).to_string()));
        let portals = portals.join(" ");
        self.environment += &format!(" export ALUA_TARGET={target} ALUA_PORTALS='{portals}';");
        self
    }

    /// A deadline on the guest's clock.
    pub fn after(&self, duration: Duration) -> Deadline {
        self.agent.clock().after(duration)
    }

    /// A command as it is given to the agent.
    pub fn line(&self, command: &str) -> String {
        format!("{} {command}", self.environment)
    }

    /// Runs one of the runner's own commands to its end.
    pub fn run(&self, command: &str, cancel: Cancel) -> Result<Exit, Failure> {
        self.run_with(command, &[], cancel)
    }

    /// As [`Self::run`], with its standard input.
    pub fn run_with(&self, command: &str, input: &[u8], cancel: Cancel) -> Result<Exit, Failure> {
        let process = self.agent.start_with(&self.line(command), input, None, cancel)?;
        let exit = self.agent.wait(process, &self.after(SCRIPT_LIMIT), None, cancel)?;
        exit.ok_or_else(|| {
            self.agent.kill(process);
            let name: String = command.split([' ', '\n']).take(3).collect::<Vec<_>>().join(" ");
            Failure::new(
                Cause::Overdue,
                format!(
                    "{} has hung: `{name}` did not end within {}",
                    self.host,
                    Span(SCRIPT_LIMIT)
                ),
            )
        })
    }

    /// As [`Self::run`], for a command that the runner cannot do without. Gives its output.
    pub fn require(&self, purpose: &str, command: &str, cancel: Cancel) -> Result<String, Failure> {
        self.output(purpose, &self.run(command, cancel)?)
    }

    /// What a command has printed, if it has done what it was for.
    pub fn output(&self, purpose: &str, exit: &Exit) -> Result<String, Failure> {
        if exit.succeeded() { Ok(exit.output()) } else { Err(self.refusal(purpose, exit)) }
    }

    /// The failure of a command that has not.
    pub fn refusal(&self, purpose: &str, exit: &Exit) -> Failure {
        let (host, output) = (self.host, exit.output());
        let is_lost = matches!(exit.termination, Termination::Lost(_));
        Failure::new(
            if is_lost { Cause::Silent } else { Cause::Unfit },
            format!("cannot {purpose} on {host} ({}): {}", exit.termination, output.trim()),
        )
    }

    pub fn install(&self, cancel: Cancel) -> Result<(), Failure> {
        let mut command = format!(
            "set -e; mkdir -p {HOME}; grep -qs ' {HOME} ' /proc/mounts || \
             mount -t tmpfs -o size={TMPFS_SIZE},mode=755 vhost-alua {HOME} || true; cd {HOME}; \
             rm -rf bin lib; mkdir -p bin lib/alua\n"
        );
        for (path, text) in FILES {
            command += &format!("printf %s '{}' >{path}\n", text.replace('\'', r"'\''"));
        }
        command += "chmod 755 bin/* lib/alua/*";
        let purpose =
            format!("put the runner's scripts in {HOME}, for which the agent must run as root,");
        self.require(&purpose, &command, cancel).map(drop)
    }
}

/// A command line for one of the installed files.
pub fn installed(name: &str, arguments: &[&str]) -> String {
    let folder = if name.starts_with("alua-") { "bin" } else { "lib/alua" };
    let words = arguments.iter().map(|word| format!(" {}", shell_word(word)));
    format!("{HOME}/{folder}/{name}{}", words.collect::<String>())
}

/// The file that holds the copy of the kernel's log.
pub fn kernel_log() -> String {
    format!("{HOME}/kernel.log")
}

/// Takes the runner's scripts and settings out of a guest that runs on. One that does not answer
/// keeps them until its next boot.
pub fn uninstall(host: &str, agent: &Agent, topology: &Topology) {
    let cancel = time_limit(UNINSTALL_LIMIT);
    if let Err(error) = Shell::new(host, agent, topology).run(&installed("uninstall", &[]), &cancel)
    {
        log::warn!("{host} keeps the runner's scripts in {HOME} until it restarts: {error}");
    }
}
