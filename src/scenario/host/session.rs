//! One guest during one scenario: making it ready, watching it, and judging whether it stayed well.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::beliefs::Beliefs;
use super::log::Log;
use super::monitor::Monitor;
use super::shell::{Shell, installed};
use super::signs::{ConsoleReader, Withholding, add_reports};
use super::{load, paths, state, timeouts};
use crate::config::{HostId, Topology};
use crate::control::{Client, Dir, Error, ErrorKind};
use crate::qemu::{Agent, Cancel, Machine, lock_before, locked, sleep, time_limit};
use crate::report::{HostRecord, LogSource, Workload};
use crate::scenario::clock::Clock;
use crate::scenario::parse::{LoadTarget, Needs, Scenario};

const POLL: Duration = Duration::from_millis(250);
/// For an agent that reads files only by starting a program.
const SLOW_POLL: Duration = Duration::from_secs(1);
/// How long a guest that may be gone is waited for, when nothing depends on its answer.
const BRIEFLY: Duration = Duration::from_secs(5);
const MAX_CLOCK_SPEED: f64 = 1.5;
const UNDO_LIMIT: Duration = Duration::from_secs(60);

/// For a multipath-tools with no configuration at all, which would make no map of an unknown
/// vendor's disks. These are what an array's entry in its hardware table would set.
const ARRAY_DEFAULTS: [&str; 10] = [
    "find_multipaths",
    "yes",
    "user_friendly_names",
    "yes",
    "path_grouping_policy",
    "group_by_prio",
    "failback",
    "immediate",
    "no_path_retry",
    "queue",
];
/// The names of the runner's files in conf.d, where a later one outranks an earlier.
const DEFAULTS_FILE: &str = "00-vhost-alua";
pub(super) const SETTINGS_FILE: &str = "zz-vhost-alua";
const TIMEOUT_FILE: &str = "zy-vhost-alua-timeouts";

/// What the sessions of one scenario share.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub scenario: &'a Scenario,
    pub topology: &'a Topology,
    pub dir: &'a Dir,
    pub clock: Clock,
    /// Tells the person who is watching something about the run.
    pub note: &'a (dyn Fn(&str) + Sync),
}

pub struct Session<'a> {
    pub id: HostId,
    pub needs: Needs,
    pub(super) machine: &'a Machine,
    pub(super) monitor: Monitor<'a>,
    note: &'a (dyn Fn(&str) + Sync),
    /// Held while the guest is being made ready or rebooted.
    readiness: Mutex<Readiness>,
    changes: Mutex<Changes>,
    console: Mutex<ConsoleReader>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Readiness {
    NotYet,
    Ready,
    /// The next boot is one that a step has asked for.
    Rebooting,
    /// The guest does not let the runner watch it.
    Unwatched,
}

/// What the scenario has done to the guest, which a reboot must keep and the scenario's end undo.
#[derive(Debug, Clone, Default)]
pub(super) struct Changes {
    /// The keys and values of `multipath-conf`, in turn.
    pub settings: Vec<String>,
    pub timeout: Option<u16>,
    pub running: BTreeSet<LoadTarget>,
    pub workloads: Vec<Workload>,
}

impl<'a> Session<'a> {
    pub fn new(id: HostId, machine: &'a Machine, agent: &'a Agent, context: Context<'a>) -> Self {
        let Context { scenario, topology, dir, clock, note } = context;
        let needs = scenario.needs(id, topology);
        let (log, beliefs) = (Log::new(needs.allowed.clone()), Beliefs::new(id, topology));
        let monitor = Monitor::new(
            Shell::new(&machine.host, agent, topology),
            topology,
            dir,
            clock,
            log,
            beliefs,
        );
        let readiness = Mutex::new(Readiness::NotYet);
        Self {
            id,
            needs,
            machine,
            monitor,
            note,
            readiness,
            changes: Mutex::default(),
            console: Mutex::default(),
        }
    }

    pub(super) fn changes(&self) -> MutexGuard<'_, Changes> {
        locked(&self.changes)
    }

    pub(super) fn readiness(&self, cancel: Cancel) -> Result<MutexGuard<'_, Readiness>, Error> {
        loop {
            if let Some(readiness) = lock_before(&self.readiness, Instant::now() + BRIEFLY, cancel)?
            {
                return Ok(readiness);
            }
        }
    }

    /// Whether the runner has put its scripts into the guest.
    pub fn has_installed(&self) -> bool {
        self.monitor.seen().facts.is_some()
    }

    /// Makes a guest whose agent answers ready, unless it is so already.
    pub fn prepare(&self, cancel: Cancel) -> Result<(), Error> {
        self.prepare_locked(&mut *self.readiness(cancel)?, cancel)
    }

    pub(super) fn prepare_locked(
        &self,
        readiness: &mut Readiness,
        cancel: Cancel,
    ) -> Result<(), Error> {
        if *readiness == Readiness::Unwatched || self.monitor.seen().is_attached {
            return Ok(());
        }
        let host = &self.machine.host;
        let has_restarted =
            match self.monitor.shell.install(cancel).and_then(|()| self.monitor.attach(cancel)) {
                Ok(has_restarted) => has_restarted,
                // Plain `guest` commands need none of the runner's scripts.
                Err(error)
                    if *readiness == Readiness::NotYet
                        && !self.needs.scripts
                        && error.kind == ErrorKind::Refused
                        && cancel().is_ok() =>
                {
                    (self.note)(&format!("warning: a crash of {host} would go unseen: {error}"));
                    *readiness = Readiness::Unwatched;
                    return Ok(());
                }
                Err(error) => return Err(error),
            };
        let before = std::mem::replace(readiness, Readiness::Ready);
        if has_restarted {
            self.end_workloads(&LoadTarget::default());
            if before != Readiness::Rebooting && !self.needs.restarts_itself {
                let text = format!("{host} has restarted, and no step asked for that");
                self.monitor.seen().log.add_unlogged(
                    self.monitor.clock.latest(),
                    LogSource::Kernel,
                    text,
                );
            }
        }
        self.monitor.catch_up(cancel)?;
        if has_restarted || before == Readiness::NotYet {
            self.configure(before == Readiness::NotYet, cancel)?;
        }
        self.monitor.snapshot(cancel).map(drop)
    }

    /// Gives a guest that has booted what the built-in one has, and what the scenario had set.
    fn configure(&self, is_first: bool, cancel: Cancel) -> Result<(), Error> {
        let (shell, host) = (&self.monitor.shell, &self.machine.host);
        let is_built_in = self.monitor.seen().facts.as_ref().is_some_and(|facts| facts.is_built_in);
        if self.needs.multipath && !is_built_in {
            let said =
                shell.require("add the /dev/alua links", &installed("adopt", &[]), cancel)?;
            paths::await_scan(&self.monitor, cancel)?;
            let is_unconfigured = said.lines().any(|line| line == "unconfigured");
            // A guest without multipathd is told so by the step that needs it.
            let apply = format!(
                "[ -e /etc/multipath/conf.d/{DEFAULTS_FILE}.conf ] && exit 9; {}",
                conf(DEFAULTS_FILE, &ARRAY_DEFAULTS)
            );
            if is_unconfigured && shell.run(&apply, cancel)?.succeeded() && is_first {
                let settings: Vec<_> =
                    ARRAY_DEFAULTS.chunks(2).map(|pair| pair.join(" ")).collect();
                (self.note)(&format!(
                    "{host} has no multipath.conf, so for this run it gets: {}",
                    settings.join(", ")
                ));
            }
        }
        let Changes { settings, timeout, .. } = self.changes().clone();
        if !settings.is_empty() {
            let words: Vec<_> = settings.iter().map(String::as_str).collect();
            shell.require("set `multipath-conf` again", &conf(SETTINGS_FILE, &words), cancel)?;
        }
        timeout.map_or(Ok(()), |seconds| self.set_timeout(Some(seconds), cancel))
    }

    pub(super) fn set_timeout(&self, seconds: Option<u16>, cancel: Cancel) -> Result<(), Error> {
        let shell = &self.monitor.shell;
        timeouts::set(shell, self.machine, seconds, cancel)?;
        self.changes().timeout = seconds;
        // multipathd reads a disk's timeout only when it first sees the path. A guest without
        // multipathd has no checker to set.
        let command = match seconds {
            Some(seconds) => conf(TIMEOUT_FILE, &["checker_timeout", &seconds.to_string()]),
            None => conf(TIMEOUT_FILE, &["--reset"]),
        };
        shell.run(&command, cancel).map(drop)
    }

    pub(super) fn end_workloads(&self, target: &LoadTarget) {
        let mut changes = self.changes();
        changes.running.retain(|started| !target.covers(started));
        let running = changes.running.len();
        for workload in changes.workloads.iter_mut().filter(|it| it.end.is_none()).skip(running) {
            workload.end = Some(self.monitor.clock.latest());
        }
    }

    /// From here on, what the guest logs can fail the scenario.
    pub fn begin(&self, cancel: Cancel) -> Result<(), Error> {
        let Some(uptime) = self.monitor.catch_up(cancel)? else { return Ok(()) };
        self.machine.console.iter().for_each(|console| locked(&self.console).skip(console));
        self.monitor.seen().log.begin(uptime);
        Ok(())
    }

    /// Follows a step that has done something to the array, or is a `mark`.
    pub fn note_step(&self, is_mark: bool, cancel: Cancel) -> Result<(), Error> {
        self.monitor.seen().note_activity();
        if is_mark && self.needs.expects_log {
            let uptime = self.monitor.catch_up(cancel)?;
            self.monitor.seen().log.mark(uptime.unwrap_or_default());
        }
        Ok(())
    }

    /// Watches until the guest is found unwell, or `stop` fails. A silent guest is left for a step,
    /// or [`Self::finish`], to judge. `has_begun` tells whether `setup` is over.
    pub fn watch(&self, has_begun: &(dyn Fn() -> bool + Sync), stop: Cancel) -> Result<(), Error> {
        let cancel = &|| stop().and_then(|()| self.verdict(false));
        let mut client = Client::connect(self.monitor.dir)?;
        let mut withholding = Withholding::default();
        while stop().is_ok() {
            self.verdict(false)?;
            self.note_withholding(&mut client, &mut withholding)?;
            let round = || {
                // Before the first attachment, the guest may still be booting.
                if !self.monitor.seen().is_attached
                    && *self.readiness(cancel)? != Readiness::Unwatched
                {
                    if !self.monitor.shell.agent.answers(Instant::now() + BRIEFLY, cancel)? {
                        return Ok(true);
                    }
                    self.prepare(cancel)?;
                }
                if has_begun() && !self.monitor.seen().log.has_begun() {
                    self.begin(cancel)?;
                }
                self.monitor.poll(cancel)
            };
            let _stopped = sleep(if round() == Ok(true) { POLL } else { SLOW_POLL }, cancel);
        }
        Ok(())
    }

    fn note_withholding(
        &self,
        client: &mut Client,
        withholding: &mut Withholding,
    ) -> Result<(), Error> {
        let (sample, topology) = (client.sample()?, self.monitor.topology);
        let mut seen = self.monitor.seen();
        let has_disk = |port| {
            seen.latest.as_ref().is_none_or(|it| it.disks.iter().any(|disk| disk.port == port))
        };
        let nexuses = topology
            .ports()
            .map(|port| (topology.nexus_name(topology.nexus_of(self.id, port)), has_disk(port)));
        if withholding.is_shown_by(&sample, nexuses) {
            seen.log.withheld_at = Some(sample.time);
        }
        Ok(())
    }

    /// Fails for the first crash that nothing excuses. Unless `is_final`, waits for its whole trace.
    pub fn verdict(&self, is_final: bool) -> Result<(), Error> {
        let mut seen = self.monitor.seen();
        if let Some(console) = self.machine.console.as_ref().filter(|_| seen.log.has_begun()) {
            locked(&self.console).find_panic(console, self.monitor.clock.latest(), &mut seen.log);
        }
        let crash = seen.log.reports().find(|report| report.fails_scenario());
        let Some(crash) = crash.filter(|crash| is_final || crash.is_complete()) else {
            return Ok(());
        };
        let (host, headline) = (&self.machine.host, &crash.headlines[0]);
        let what = if headline.starts_with("Kernel panic") {
            "has hung, crashed or restarted"
        } else {
            "is not well"
        };
        let trace =
            if crash.lines.len() > 1 { format!("\n{}", crash.trace()) } else { String::new() };
        Err(Error::failed(format!("{host} {what}: {headline}{trace}")))
    }

    /// Runs `restart`, and takes from the console what the guest logs after its agent has ended.
    pub(super) fn across_restart(
        &self,
        restart: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut position = locked(&self.console).position();
        let result = restart();
        if let Some(console) = &self.machine.console {
            add_reports(
                &console.lines_after(&mut position),
                self.monitor.clock.latest(),
                &mut self.monitor.seen().log,
            );
        }
        result
    }

    /// After the last step of a scenario that has passed so far: the guest must still answer, and
    /// must have logged no crash.
    pub fn finish(&self, cancel: Cancel) -> Result<(), Error> {
        if !self.monitor.seen().log.has_begun() {
            return Ok(());
        }
        let cancel = &|| cancel().and_then(|()| self.verdict(false));
        // A guest that a command has told to restart or power off owes no answer.
        let agent = self.monitor.shell.agent;
        if self.needs.restarts_itself && !agent.answers(Instant::now() + BRIEFLY, cancel)? {
            self.monitor.detach(None);
            return self.verdict(true);
        }
        let catch_up = || {
            if self.monitor.catch_up(cancel)?.is_none() {
                self.prepare(cancel)?;
            }
            self.monitor.snapshot(cancel).map(drop)
        };
        // A guest that has restarted has lost the request, and answers the next one.
        let caught_up =
            catch_up().or_else(|error| match agent.answers(Instant::now() + BRIEFLY, cancel)? {
                true => catch_up(),
                false => Err(error),
            });
        self.verdict(true).and(
            caught_up.or_else(|error| if self.needs.restarts_itself { Ok(()) } else { Err(error) }),
        )
    }

    /// After a failure: reads the rest of the log, and tells whether the guest still answers.
    pub fn catch_up_after_failure(&self, cancel: Cancel) -> bool {
        let limit = time_limit(BRIEFLY * 4);
        let cancel = &|| cancel().and_then(|()| limit());
        let answers = self.has_installed()
            && self.monitor.shell.agent.answers(Instant::now() + BRIEFLY, cancel) == Ok(true);
        if answers && self.monitor.catch_up(cancel) == Ok(None) {
            let _unfit = self.prepare(cancel);
        }
        answers
    }

    /// A clock that runs fast makes the guest's own time limits expire early.
    pub fn clock_fault(&self) -> Option<String> {
        let speed = self.monitor.seen().clock_speed;
        (speed > MAX_CLOCK_SPEED).then(|| {
            format!(
                "the clock of {} runs {speed:.1} times too fast; boot it with clocksource=hpet",
                self.machine.host
            )
        })
    }

    /// Undoes the scenario's changes to a guest that will be used again.
    pub fn undo(&self) -> Result<(), Error> {
        let (shell, cancel) = (&self.monitor.shell, &time_limit(UNDO_LIMIT));
        if !self.monitor.seen().is_attached {
            return Ok(());
        }
        let Changes { settings, timeout, running, .. } = self.changes().clone();
        for target in running {
            shell.run(&load::command("abort", &target), cancel)?;
        }
        if !settings.is_empty() {
            shell.require("undo `multipath-conf`", &conf(SETTINGS_FILE, &["--reset"]), cancel)?;
        }
        if timeout.is_some() {
            self.set_timeout(None, cancel)?;
        }
        self.monitor.detach(Some(cancel));
        Ok(())
    }

    /// The host's part of the run's record. With `failure`, what the failed step has printed, its
    /// state is collected too.
    pub fn record(&self, failure: Option<&str>, cancel: Cancel) -> HostRecord {
        let seen = self.monitor.seen();
        let facts = seen.facts.clone().unwrap_or_default();
        let mut record = HostRecord {
            name: self.machine.host.clone(),
            kernel: facts.kernel,
            multipathd: facts.multipathd,
            paths: seen.beliefs.changes.clone(),
            log: seen.log.record(),
            timeouts: seen.beliefs.timeouts.clone(),
            workloads: self.changes().workloads.clone(),
            console: self
                .machine
                .console
                .as_ref()
                .map(|console| console.text())
                .unwrap_or_default(),
            ..HostRecord::default()
        };
        drop(seen);
        if let Some(shown) = failure {
            let state = state::collect(&self.monitor, shown, cancel);
            (record.state, record.gist) = (Some(state.whole), state.gist);
        }
        record
    }
}

/// The command that gives `words` to `alua-conf`, for one of the runner's own files.
pub(super) fn conf(file: &str, words: &[&str]) -> String {
    format!("ALUA_CONF_NAME={file} {}", installed("alua-conf", words))
}
