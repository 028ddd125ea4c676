//! Watching a guest while a scenario runs, and the evidence that this leaves.

use std::time::Duration;

use super::guest::{BRIEFLY, Readiness, Session};
use super::state;
use crate::control::Client;
use crate::failure::{Cause, Failure};
use crate::record::HostRecord;
use crate::scenario::host::watch::crash::Kind;
use crate::scenario::host::watch::seen::Facts;
use crate::scenario::host::watch::signs::Withholding;
use crate::scenario::host::watch::snapshot::Multipathd;
use crate::scenario::verdict::CaveatKind;
use crate::wait::{Cancel, lock, locked, sleep_about, time_limit};

const POLL: Duration = Duration::from_millis(250);
/// For an agent that reads files only by starting a program.
const SLOW_POLL: Duration = Duration::from_secs(1);
const MAX_CLOCK_SPEED: f64 = 1.5;
/// In seconds. A guest's clock drifts, so this is more than QEMU's monitor could show.
const MAX_LOST_TIME: f64 = 5.0;
/// How long the rest of a trace is waited for.
const TRACE_WAIT: Duration = Duration::from_secs(1);

impl Session<'_> {
    /// From here on, what the guest logs can fail the scenario.
    pub fn begin(&self, cancel: Cancel) -> Result<(), Failure> {
        let Some(uptime) = self.monitor.catch_up(cancel)? else { return Ok(()) };
        self.machine.console.iter().for_each(|console| locked(&self.console).skip(console));
        self.judge_unclaimed_restarts();
        self.monitor.seen().log.begin(uptime);
        Ok(())
    }

    /// Follows a step that has done something to the array, or is a `mark`.
    pub fn note_step(&self, is_mark: bool, cancel: Cancel) -> Result<(), Failure> {
        self.monitor.seen().note_change();
        if is_mark {
            self.judge_unclaimed_restarts();
        }
        if is_mark {
            // Only a call to a held run can look at a log that the scenario does not.
            let uptime = if self.needs.expects_log { self.monitor.catch_up(cancel)? } else { None };
            self.monitor.seen().log.mark(uptime.unwrap_or_default());
        }
        Ok(())
    }

    /// Watches until the guest is found unwell, or `stop` fails. A guest that is silent, or cannot be
    /// made ready again, is left for a step or [`Self::finish`] to meet.
    /// `has_begun` tells whether `setup` is over.
    pub fn watch(
        &self,
        has_begun: &(dyn Fn() -> bool + Sync),
        stop: Cancel,
    ) -> Result<(), Failure> {
        let cancel = &|| stop().and_then(|()| self.check_log(false));
        let mut client = Client::connect(self.monitor.dir)?;
        let mut withholding = Withholding::default();
        while stop().is_ok() {
            self.check_log(false)?;
            self.note_withholding(&mut client, &mut withholding)?;
            let round = || {
                let cancel = &self.until_reset(cancel);
                let readiness =
                    lock(&self.readiness, self.monitor.clock(), cancel).map(|readiness| {
                        if self.machine.events().resets != self.restarts().events.resets {
                            self.monitor.detach(None);
                        }
                        *readiness
                    })?;
                let is_ready = readiness == Readiness::Ready && self.monitor.seen().is_attached;
                // The guest may still be booting.
                if !is_ready && readiness != Readiness::Unwatched {
                    if !self.answers_soon(cancel)? {
                        return Ok(true);
                    }
                    self.prepare(cancel)?;
                }
                if has_begun() && !self.monitor.seen().log.has_begun() {
                    self.begin(cancel)?;
                }
                self.monitor.poll(cancel)
            };
            let pause = if round() == Ok(true) { POLL } else { SLOW_POLL };
            let _stopped = self.await_poll(pause, cancel);
        }
        Ok(())
    }

    fn await_poll(&self, least: Duration, cancel: Cancel) -> Result<(), Failure> {
        let (clock, since) = (self.monitor.clock(), self.monitor.clock().now());
        self.monitor.seen().is_awaited = false;
        loop {
            sleep_about(clock, least, cancel)?;
            if self.is_going_down() || self.monitor.seen().is_poll_due(since) {
                return Ok(());
            }
        }
    }

    fn note_withholding(
        &self,
        client: &mut Client,
        withholding: &mut Withholding,
    ) -> Result<(), Failure> {
        let (sample, topology) = (client.sample()?, self.monitor.topology);
        let mut seen = self.monitor.seen();
        let has_disk = |port| {
            seen.latest.as_ref().is_none_or(|it| it.disks.iter().any(|disk| disk.port == port))
        };
        let nexuses = topology.ports().map(|port| {
            (topology.nexus_name(topology.nexus_of(seen.beliefs.host, port)), has_disk(port))
        });
        seen.is_withheld = withholding.is_shown_by(&sample, nexuses);
        if seen.is_withheld {
            seen.log.withheld_at = Some(sample.time);
        }
        Ok(())
    }

    /// Fails for the first report that nothing excuses. Unless `is_final`, waits for its whole trace.
    pub fn check_log(&self, is_final: bool) -> Result<(), Failure> {
        if std::mem::take(&mut self.monitor.seen().has_gap) {
            self.search_console();
        }
        let (clock, mut guard) = (self.monitor.clock(), self.monitor.seen());
        let seen = &mut *guard;
        if let Some(console) = self.machine.console.as_ref().filter(|_| seen.log.has_begun()) {
            locked(&self.console).find_panic(console, self.monitor.time.latest(), &mut seen.log);
        }
        let Some(report) = seen.log.reports().find(|report| report.fails_scenario()) else {
            seen.reported_at = None;
            return Ok(());
        };
        if clock.since(*seen.reported_at.get_or_insert(clock.now())) < TRACE_WAIT && !is_final {
            return Ok(());
        }
        let (host, headline) = (&self.machine.host, &report.headlines[0]);
        let what = if headline.starts_with("Kernel panic") {
            "has hung, crashed or restarted"
        } else {
            "is not well"
        };
        let trace =
            if report.lines.len() > 1 { format!("\n{}", report.trace()) } else { String::new() };
        let cause = match report.kind {
            Kind::Lockup | Kind::HungTask(_) => Cause::Lockup,
            Kind::Restart => Cause::Restart,
            Kind::Kernel | Kind::Daemon(_) | Kind::Signal(_) => Cause::Crash,
        };
        Err(Failure::new(cause, format!("{host} {what}: {headline}{trace}")))
    }

    /// Takes from the console the reports that did not come through the agent.
    pub(super) fn search_console(&self) {
        let mut seen = self.monitor.seen();
        if let Some(console) = self.machine.console.as_ref().filter(|_| seen.log.has_begun()) {
            locked(&self.console).find_reports(console, self.monitor.time.latest(), &mut seen.log);
        }
    }

    /// After a failure: reads the rest of the log, and tells whether the guest still answers.
    pub fn catch_up_after_failure(&self, cancel: Cancel) -> bool {
        let limit = time_limit(BRIEFLY * 4);
        let cancel = &|| cancel().and_then(|()| limit());
        let answers = self.has_installed() && self.answers_soon(cancel) == Ok(true);
        if answers && self.monitor.catch_up(cancel) == Ok(None) {
            let _unfit = self.prepare(cancel);
        }
        if !answers {
            self.search_console();
            if self.monitor.seen().is_root_withheld() {
                let text = format!(
                    "the root file system of {} is on the array, which is holding or failing its commands",
                    self.machine.host
                );
                self.context.caveats.add(CaveatKind::RootWithheld, text);
            }
        }
        answers
    }

    /// Adds what the guest's state at the end means for the verdict.
    pub fn add_caveats(&self) {
        let (host, caveats, seen) = (&self.machine.host, self.context.caveats, self.monitor.seen());
        let Some(facts) = &seen.facts else { return };
        // A clock that runs fast makes the guest's own time limits expire early.
        if let speed @ MAX_CLOCK_SPEED.. = seen.clock_speed {
            let text = format!(
                "the clock of {host} runs {speed:.1} times too fast; boot it with clocksource=hpet"
            );
            caveats.add(CaveatKind::FastClock, text);
        }
        if self.machine.qmp.is_none() && seen.lost_time >= MAX_LOST_TIME {
            let text = format!("the clock of {host} stood still for {:.0}s", seen.lost_time);
            caveats.add(CaveatKind::Standstill, text);
        }
        let Facts { reports_lockups, reports_hung_tasks, has_daemon_log, .. } = *facts;
        let snapshot = seen.latest.as_ref();
        let is_stopped = snapshot.is_some_and(|it| it.multipathd == Multipathd::Stopped);
        for (is_so, what) in [
            (!reports_lockups, "cannot report a soft lockup; see the sysctl kernel.soft_watchdog"),
            (
                !reports_hung_tasks,
                "cannot report a hung task; see the sysctl kernel.hung_task_timeout_secs",
            ),
            (
                self.needs.multipath && !has_daemon_log,
                "has no journal or syslog file, so multipathd's log was not read",
            ),
            (is_stopped && seen.has_had_map, "is left without a running multipathd"),
        ] {
            is_so.then(|| caveats.remark(format!("{host} {what}")));
        }
        let offline = snapshot.iter().flat_map(|it| &it.disks).filter(|disk| disk.is_offline());
        for disk in offline {
            let (name, lun, port) =
                (&disk.name, disk.lun, self.monitor.topology.port_name(disk.port));
            caveats.remark(format!(
                "{host} has left {name} offline, its disk for LUN {lun} on {port}"
            ));
        }
        for report in seen.log.excused_hung_tasks() {
            let headline = &report.headlines[0];
            caveats.remark(format!(
                "a hung task of {host} is excused, as the array kept it waiting: {headline}"
            ));
        }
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
            record.workload_error = state.workload_error;
        }
        record
    }
}
