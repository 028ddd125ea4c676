//! The checks after the last step. A pass must mean that the host has met the last change, and is
//! well after it.

use std::time::Duration;

use super::guest::Session;
use crate::control::Client;
use crate::failure::{Cause, Failure, WorkloadError};
use crate::record::Step;
use crate::scenario::host::steps::command::{self, Task};
use crate::scenario::host::steps::load;
use crate::scenario::host::steps::maps::Views;
use crate::scenario::host::steps::priorities::Prioritizer;
use crate::scenario::host::watch::snapshot::{Multipathd, Snapshot};
use crate::scenario::parse::GuestCommand;
use crate::units::Span;
use crate::wait::{Cancel, Retries, TICK, sleep};

/// A change that shows in no path, such as a unit attention, is given this long to have its effect.
const LEAST_WAIT: Duration = Duration::from_secs(2);
/// The host is taken to have dealt with a change once it has logged nothing for this long.
const QUIET: Duration = Duration::from_millis(500);
/// multipathd's default for `max_polling_interval`.
const DEFAULT_CHECK_INTERVAL: Duration = Duration::from_secs(20);
/// On top of the interval between two checks of a path.
const CHECK_TIME: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(250);
/// For a workload that the array may be keeping waiting.
const WORKLOAD_GLANCE: Duration = Duration::from_secs(3);

impl Session<'_> {
    /// `changed_at` is the clock's reading after the last step that acted on the array or a host.
    pub fn finish(&self, changed_at: Option<Duration>, task: Task) -> Result<(), Failure> {
        if !self.is_watched() {
            return Ok(());
        }
        let checks = |task: Task, _| {
            self.prepare(task.cancel)?;
            changed_at.map(|at| self.await_notice(at, task.cancel)).transpose()?;
            self.check_running_loads(task)?;
            self.check_progress(task)?;
            // The copy of the log ends with a restart of the guest, or of its agent.
            for _ in 0..2 {
                if self.monitor.catch_up_wholly(task.cancel)?.is_some() {
                    return Ok(());
                }
                self.prepare(task.cancel)?;
            }
            Err(Failure::unfit(format!("the log of {} can no longer be read", self.machine.host)))
        };
        let mut result = self.across_restarts(task, checks);
        let is_off = self.restarts().is_announced && self.machine.events().has_powered_off;
        if is_off && result.as_ref().is_err_and(|failure| failure.cause == Cause::Silent) {
            self.remark(format!("{} has powered off, and was not checked", self.machine.host));
            self.monitor.detach(None);
            result = Ok(());
        }
        self.judge_unclaimed_restarts();
        self.check_log(true).and(result)
    }

    /// Gives what `look` finds in the host's view and the array's, if the host's can be read.
    fn with_views<T>(
        &self,
        cancel: Cancel,
        look: impl FnOnce(Views) -> T,
    ) -> Result<Option<T>, Failure> {
        self.monitor
            .snapshot(cancel)?
            .map(|snapshot| self.view(&snapshot, cancel, look))
            .transpose()
    }

    fn view<T>(
        &self,
        snapshot: &Snapshot,
        cancel: Cancel,
        look: impl FnOnce(Views) -> T,
    ) -> Result<T, Failure> {
        let status = &Client::connect(self.monitor.dir)?.status()?;
        let (topology, host) = (self.monitor.topology, self.monitor.seen().beliefs.host);
        let has_priorities =
            Prioritizer::default().follows_states(&self.monitor, snapshot, cancel)?;
        Ok(look(Views { snapshot, status, topology, host, has_priorities }))
    }

    /// Waits until the path checker has seen the last change, and the log has gone quiet.
    fn await_notice(&self, changed_at: Duration, cancel: Cancel) -> Result<(), Failure> {
        let clock = self.monitor.clock();
        let after_change =
            |time: Duration| clock.after(time.saturating_sub(clock.since(changed_at)));
        sleep(clock, after_change(LEAST_WAIT).left(), cancel)?;
        let (mut limit, retries) = (None, Retries::costly(clock));
        // A step may have just seen that it has.
        let (ended, took) = self.monitor.seen().snapshot_at;
        let is_new =
            ended.saturating_sub(took) >= changed_at + LEAST_WAIT && clock.since(ended) < QUIET;
        let latest = self.monitor.seen().latest.clone().filter(|_| is_new);
        let is_noticed =
            latest.map(|it| self.view(&it, cancel, |views| views.unnoticed().is_none()));
        let is_noticed = is_noticed.transpose()? == Some(true);
        while !is_noticed
            && let Some(unnoticed) = self.with_views(cancel, |views| views.unnoticed())?.flatten()
        {
            let limit = match &limit {
                Some(limit) => limit,
                None => limit.insert(after_change(self.check_interval(cancel)? + CHECK_TIME)),
            };
            if limit.has_passed() {
                let host = &self.machine.host;
                self.remark(format!("at the end, {host} disagrees with the array: {unnoticed}"));
                break;
            }
            self.monitor.pause(&retries, RETRY, cancel)?;
        }
        // A host that never stops logging, as of a dead path, has had its time by then.
        let limit = clock.after(LEAST_WAIT);
        while clock.since(self.monitor.seen().logged_at) < QUIET && !limit.has_passed() {
            sleep(clock, TICK, cancel)?;
        }
        Ok(())
    }

    /// The longest time between two checks of a path.
    fn check_interval(&self, cancel: Cancel) -> Result<Duration, Failure> {
        // systemd would start a stopped multipathd to answer.
        if self.monitor.seen().latest.as_ref().is_none_or(|it| it.multipathd != Multipathd::Answers)
        {
            return Ok(Duration::ZERO);
        }
        let command = "multipathd show config | grep -w max_polling_interval";
        let said = self.monitor.shell.run(command, cancel)?.output();
        let seconds = said
            .split_whitespace()
            .nth(1)
            .and_then(|word| word.trim_matches('"').parse::<u16>().ok());
        Ok(seconds.map_or(DEFAULT_CHECK_INTERVAL, |seconds| Duration::from_secs(seconds.into())))
    }

    /// multipathd must answer, and each workload do I/O, unless the array is keeping it from that.
    fn check_progress(&self, task: Task) -> Result<(), Failure> {
        let (shell, host) = (&self.monitor.shell, &self.machine.host);
        let running = Vec::from_iter(self.changes().running.clone());
        let look = |views: Views| {
            self.changes().lacks_disk = views.lacks_disk();
            let served = Vec::from_iter(running.iter().map(|target| views.can_serve(target.lun)));
            (views.snapshot.multipathd, views.is_undisturbed(), served)
        };
        let (patience, limit) = (Span(shell.agent.timeout()), shell.after(shell.agent.timeout()));
        let served = loop {
            match self.with_views(task.cancel, look)? {
                Some((Multipathd::Silent, true, _)) if limit.has_passed() => {
                    let message = format!(
                        "multipathd on {host} has not answered for {patience} (--agent-timeout), though the array is well"
                    );
                    return Err(Failure::new(Cause::DaemonHung, message));
                }
                Some((Multipathd::Silent, true, _)) => {}
                Some((Multipathd::Silent, false, served)) => {
                    self.remark(format!("at the end, multipathd on {host} does not answer, and may be waiting for the array"));
                    break served;
                }
                Some((_, _, served)) => break served,
                None if limit.has_passed() => {
                    return Err(Failure::unfit(format!(
                        "the state of the disks of {host} cannot be read; it needs sysfs and `od`"
                    )));
                }
                None => self.prepare(task.cancel)?,
            }
            sleep(self.monitor.clock(), RETRY, task.cancel)?;
        };
        for (target, is_served) in running.iter().zip(served) {
            let timeout = Some(if is_served { patience } else { Span(WORKLOAD_GLANCE) });
            let command = load::command("await", target);
            let guest = GuestCommand { command, timeout, ..GuestCommand::default() };
            let name = format!("the workload of `load start{target}` on {host}");
            let mut record = Step::default();
            match command::foreground(shell, &guest, &mut record, Task { say: &|_| {}, ..task }) {
                Err(Failure { cause: Cause::Overdue, .. }) if is_served => {
                    let message = format!(
                        "{name} has done no I/O for {patience} (--agent-timeout), though a path works"
                    );
                    return Err(Failure::new(Cause::Workload(WorkloadError::Stuck), message));
                }
                Err(Failure { cause: Cause::Overdue, .. }) => {
                    self.remark(format!(
                        "at the end, {name} waits, and its latest writes are not verified"
                    ));
                }
                result => result
                    .map_err(|it| Failure::new(it.cause, format!("{it}\n{}", record.output)))?,
            }
        }
        Ok(())
    }
}
