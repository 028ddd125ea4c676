//! One guest during one scenario: what the scenario has done to it, and undoing that.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use crate::config::{HostId, IscsiConfig, PortId, Topology};
use crate::control::Dir;
use crate::failure::Failure;
use crate::qemu::vm::VmOptions;
use crate::qemu::{Agent, GuestEvents, Machine};
use crate::record::Workload;
use crate::scenario::array_time::ArrayTime;
use crate::scenario::caveats::Caveats;
use crate::scenario::host::settings::GivenSettings;
use crate::scenario::host::settings::files::{SETTINGS_FILE, TIMEOUT_FILE, VARIED_FILE};
use crate::scenario::host::shell::{Shell, installed};
use crate::scenario::host::steps::{load, timeouts};
use crate::scenario::host::watch::beliefs::Beliefs;
use crate::scenario::host::watch::log::Log;
use crate::scenario::host::watch::monitor::{Monitor, SavedWatch};
use crate::scenario::host::watch::seen::Seen;
use crate::scenario::host::watch::signs::ConsoleReader;
use crate::scenario::host::watch::snapshot::Disk;
use crate::scenario::parse::{LoadTarget, Needs, Scenario};
use crate::wait::{Cancel, locked, time_limit};

/// How long a guest that may be gone is waited for, when nothing depends on its answer.
pub(super) const BRIEFLY: Duration = Duration::from_secs(5);
const UNDO_LIMIT: Duration = Duration::from_secs(45);

/// What the sessions of one scenario share.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub scenario: &'a Scenario,
    pub topology: &'a Topology,
    pub dir: &'a Dir,
    pub time: &'a ArrayTime,
    pub caveats: &'a Caveats,
    /// Present if the guests reach the array by iSCSI.
    pub iscsi: Option<&'a IscsiConfig>,
    /// The scenario's `vm` line, if the guests were not built from it.
    pub unapplied: Option<&'a VmOptions>,
    pub given: &'a GivenSettings,
    /// Tells the person who is watching something about the run.
    pub note: &'a (dyn Fn(&str) + Sync),
}

pub struct Session<'a> {
    pub id: HostId,
    pub needs: Needs,
    pub(super) machine: &'a Machine,
    pub(super) monitor: Monitor<'a>,
    pub(super) context: Context<'a>,
    /// Held while the guest is being made ready or rebooted.
    pub(super) readiness: Mutex<Readiness>,
    changes: Mutex<Changes>,
    restarts: Mutex<Restarts>,
    pub(super) console: Mutex<ConsoleReader>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Readiness {
    NotYet,
    Ready,
    /// The next boot is one that a step has asked for.
    Rebooting,
    /// The guest has booted again, and lacks what the scenario had set.
    Restarted,
    /// The guest does not let the runner watch it, and no step is for it.
    Unwatched,
}

/// What the scenario has done to the guest, which a reboot must keep and the scenario's end undo.
#[derive(Debug, Clone, Default)]
pub(super) struct Changes {
    /// The keys and values of `multipath-conf`, in turn.
    pub settings: Vec<String>,
    pub timeout: Option<u16>,
    pub logged_out: BTreeSet<PortId>,
    pub running: BTreeSet<LoadTarget>,
    /// The workloads that a restart has ended.
    pub lost: BTreeSet<LoadTarget>,
    pub workloads: Vec<Workload>,
    /// After the last step, a connected path had no disk.
    pub lacks_disk: bool,
}

/// What the runner knows of a guest that is saved in the middle of a scenario.
#[derive(Clone)]
pub struct SavedSession {
    changes: Changes,
    watch: SavedWatch,
}

/// The guest's restarts that were no `reboot` step's.
#[derive(Debug, Default)]
pub(super) struct Restarts {
    pub count: u64,
    /// Those that still wait for their `expect reboot`.
    pub unclaimed: u64,
    /// A command that may restart the guest has been given to it.
    pub is_announced: bool,
    /// By `allow reboot`.
    pub is_allowed: bool,
    /// What QEMU had told of the guest when the runner last began to watch it.
    pub events: GuestEvents,
}

impl<'a> Session<'a> {
    pub fn new(id: HostId, machine: &'a Machine, agent: &'a Agent, context: Context<'a>) -> Self {
        let Context { scenario, topology, dir, time, caveats, .. } = context;
        let mut needs = scenario.needs(id, topology);
        // It has no path until the runner has logged it in.
        needs.guest |= context.iscsi.is_some();
        // Its steps must not begin on other settings than it was given.
        needs.guest |= !context.given.is_empty();
        let seen =
            Seen::new(Log::new(needs.allowed.clone()), Beliefs::new(id, topology), agent.clock());
        let mut shell = Shell::new(&machine.host, agent, topology);
        if let Some(iscsi) = context.iscsi {
            shell = shell.with_portals(&iscsi.target, topology);
        }
        Self {
            id,
            restarts: Mutex::new(Restarts {
                is_allowed: needs.allows_reboot,
                ..Restarts::default()
            }),
            needs,
            machine,
            monitor: Monitor::new(shell, topology, dir, time, caveats, seen),
            context,
            readiness: Mutex::new(Readiness::NotYet),
            changes: Mutex::default(),
            console: Mutex::default(),
        }
    }

    /// `None` unless the guest is ready and watched.
    pub fn save(&self) -> Option<SavedSession> {
        let is_ready = *locked(&self.readiness) == Readiness::Ready;
        let watch = self.monitor.save().filter(|_| is_ready)?;
        Some(SavedSession { changes: self.changes().clone(), watch })
    }

    /// Takes the place of making the guest ready.
    pub fn resume(&self, SavedSession { changes, watch }: SavedSession, cancel: Cancel) {
        self.machine.is_stopped(cancel);
        self.restarts().events = self.machine.events();
        *self.changes() = changes;
        self.monitor.resume(watch);
        *locked(&self.readiness) = Readiness::Ready;
    }

    pub(super) fn changes(&self) -> MutexGuard<'_, Changes> {
        locked(&self.changes)
    }

    pub(super) fn restarts(&self) -> MutexGuard<'_, Restarts> {
        locked(&self.restarts)
    }

    pub(super) fn remark(&self, text: impl ToString) {
        self.context.caveats.remark(text);
    }

    pub(super) fn answers_soon(&self, cancel: Cancel) -> Result<bool, Failure> {
        self.monitor.shell.agent.answers(&self.monitor.shell.after(BRIEFLY), cancel)
    }

    /// Whether the runner has put its scripts into the guest.
    pub fn has_installed(&self) -> bool {
        self.monitor.seen().facts.is_some()
    }

    /// Whether a crash of the guest would fail the scenario.
    pub fn is_watched(&self) -> bool {
        self.monitor.seen().log.has_begun()
    }

    pub(super) fn set_timeout(&self, seconds: Option<u16>, cancel: Cancel) -> Result<(), Failure> {
        let shell = &self.monitor.shell;
        match self.context.iscsi {
            Some(_) => timeouts::set_disks(shell, seconds, cancel)?,
            None => timeouts::set(shell, self.machine, seconds, cancel)?,
        }
        self.changes().timeout = seconds;
        // multipathd reads a disk's timeout only when it first sees the path.
        let command = match seconds {
            Some(seconds) => conf(TIMEOUT_FILE, &["checker_timeout", &seconds.to_string()]),
            None => conf(TIMEOUT_FILE, &["--reset"]),
        };
        self.configure_if_running("set multipathd's checker_timeout", &command, cancel).map(drop)
    }

    /// Runs a command of [`conf`], and tells whether there was a multipathd to take it. A guest
    /// without one is told so by the step that needs it.
    pub(super) fn configure_if_running(
        &self,
        purpose: &str,
        command: &str,
        cancel: Cancel,
    ) -> Result<bool, Failure> {
        let exit = self.monitor.shell.run(command, cancel)?;
        if ["stopped", "missing"].iter().any(|label| exit.line_labelled(label).is_some()) {
            return Ok(false);
        }
        self.monitor.shell.output(purpose, &exit).map(|_| true)
    }

    pub(super) fn end_workloads(&self, target: &LoadTarget) {
        let mut changes = self.changes();
        changes.running.retain(|started| !target.covers(started));
        let running = changes.running.len();
        for workload in changes.workloads.iter_mut().filter(|it| it.end.is_none()).skip(running) {
            workload.end = Some(self.monitor.time.latest());
        }
    }

    /// Whether a disk is gone or offline, which would fail the next scenario on this guest.
    pub fn has_lost_disk(&self) -> bool {
        let lacks_disk = self.changes().lacks_disk;
        lacks_disk
            || self.monitor.seen().latest.iter().flat_map(|it| &it.disks).any(Disk::is_offline)
    }

    /// Whether `undo` has multipathd reconfigure.
    pub fn has_changed_settings(&self) -> bool {
        let changes = self.changes();
        !changes.settings.is_empty() || changes.timeout.is_some()
    }

    /// Undoes the scenario's changes to a guest that will be used again.
    pub fn undo(&self) -> Result<(), Failure> {
        let (shell, cancel) = (&self.monitor.shell, &time_limit(UNDO_LIMIT));
        if !self.monitor.seen().is_attached {
            return Ok(());
        }
        let Changes { settings, timeout, running, .. } = self.changes().clone();
        for target in running {
            shell.run(&load::command("abort", &target), cancel)?;
        }
        if timeout.is_some() {
            self.set_timeout(None, cancel)?;
        }
        if !settings.is_empty() {
            shell.require("undo `multipath-conf`", &conf(SETTINGS_FILE, &["--reset"]), cancel)?;
        }
        self.monitor.detach(Some(cancel));
        Ok(())
    }
}

/// The command that gives `words` to `alua-conf`, for one of the runner's own files. Only what the
/// scenario or `--vary` sets outranks the guest's hardware table.
pub(super) fn conf(file: &str, words: &[&str]) -> String {
    let rank =
        if [SETTINGS_FILE, VARIED_FILE].contains(&file) { "" } else { " ALUA_CONF_DEFAULTS=1" };
    format!("ALUA_CONF_NAME={file}{rank} {}", installed("alua-conf", words))
}
