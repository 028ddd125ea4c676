//! The effect of each step for the host.

use std::collections::BTreeSet;
use std::sync::OnceLock;
use std::time::Duration;

use super::guest::{Session, conf};
use super::restart::Return;
use crate::config::{HostId, LunId};
use crate::failure::{Cause, Failure};
use crate::qemu::Process;
use crate::record::{Step, Workload};
use crate::scenario::host::settings::files::SETTINGS_FILE;
use crate::scenario::host::shell::installed;
use crate::scenario::host::steps::command::{self, Task};
use crate::scenario::host::steps::{admin, load, log, maps, paths, transfer};
use crate::scenario::host::watch::monitor::Monitor;
use crate::scenario::parse::{
    CommandTimeout, ExpectNo, GuestCommand, HostAction, HostExpect, Load, LoadTarget,
};
use crate::units::Span;
use crate::wait::Cancel;

/// Moves a guest from one host's nexuses to another's, and gives the bytes that were sent.
pub type Migrate<'a> = &'a dyn Fn([HostId; 2]) -> Result<u64, Failure>;

impl Session<'_> {
    /// Does a step, but for one in the background, and fills in `record`.
    pub fn step(
        &self,
        action: &HostAction,
        migrate: Migrate,
        record: &mut Step,
        task: Task,
    ) -> Result<(), Failure> {
        match action {
            HostAction::Guest(guest) => self.announce(guest),
            // These wait for restarts of their own, or need no guest.
            HostAction::Expect(HostExpect::Reboot { .. })
            | HostAction::Reboot { .. }
            | HostAction::Migrate { .. }
            | HostAction::Allow(_) => {
                return self.step_once(action, migrate, record, task);
            }
            _ => {}
        }
        self.across_restarts(task, |task, has_restarted| match action {
            // Such a command may be what has restarted the guest, and would do so again.
            HostAction::Guest(guest)
                if has_restarted
                    && guest.within.is_none()
                    && (guest.may_restart() || self.needs.expects_reboot) =>
            {
                self.note_cut_short(record);
                Ok(())
            }
            _ => self.step_once(action, migrate, record, task),
        })
    }

    fn note_cut_short(&self, record: &Step) {
        let (place, host) = (&record.place, &self.machine.host);
        self.remark(format!("{place}: the restart of {host} cut the command short"));
    }

    /// Whether the only workloads of that target are those that the guest's own restart has ended.
    fn is_lost(&self, target: &LoadTarget) -> bool {
        let changes = self.changes();
        let covers_any = |all: &BTreeSet<_>| all.iter().any(|started| target.covers(started));
        covers_any(&changes.lost) && !covers_any(&changes.running)
    }

    fn announce(&self, guest: &GuestCommand) {
        self.restarts().is_announced |= guest.may_restart();
    }

    fn step_once(
        &self,
        action: &HostAction,
        migrate: Migrate,
        record: &mut Step,
        task: Task,
    ) -> Result<(), Failure> {
        let cancel = task.cancel;
        match action {
            HostAction::Guest(guest) => self.guest(guest, record, task),
            HostAction::Load(Load::Start { target, fenced, .. }) => {
                self.start_load(&target.or_lun_0(), *fenced, record, task)
            }
            HostAction::Load(Load::Check(target) | Load::Stop(target)) if self.is_lost(target) => {
                self.remark(format!(
                    "{}: a restart of {} has ended the workload, so there was none to check",
                    record.place, self.machine.host
                ));
                Ok(())
            }
            HostAction::Load(Load::Check(target)) => self.check_load("check", target, record, task),
            HostAction::Load(Load::Stop(target)) => {
                let running = self.changes().running.clone();
                self.end_workloads(target);
                // A stop that was cut short leaves its workload for the scenario's end to abort.
                self.check_load("stop", target, record, task).inspect_err(|failure| {
                    if !matches!(failure.cause, Cause::Workload(_)) {
                        self.changes().running = running;
                    }
                })
            }
            HostAction::Expect(it @ HostExpect::Paths { lun, claims, duration, .. }) => {
                paths::expect(
                    &self.monitor,
                    lun.unwrap_or(LunId(0)),
                    claims,
                    (it.window(), *duration),
                    record,
                    cancel,
                )
            }
            HostAction::Expect(it @ HostExpect::Maps { .. }) => {
                maps::expect(&self.monitor, it.window(), record, cancel)
            }
            HostAction::Expect(it @ HostExpect::Log { pattern, .. }) => {
                log::expect(&self.monitor, pattern, it.window(), record, cancel)
            }
            HostAction::Expect(HostExpect::No(ExpectNo::Log { duration, pattern })) => {
                log::expect_none(&self.monitor, pattern, *duration, record, cancel)
            }
            HostAction::Load(Load::ExpectError { target, within }) => {
                self.expect_error(target, within.unwrap_or(Load::ERROR_WITHIN), record, cancel)
            }
            HostAction::Expect(it @ HostExpect::Reboot { .. }) => {
                self.expect_reboot(it.window(), record, task)
            }
            // It holds for the whole scenario, so the session has had it from the start.
            HostAction::Allow(_) => Ok(()),
            HostAction::MultipathConf(settings) => {
                let words: Vec<_> = settings.words.iter().map(String::as_str).collect();
                self.own_command(
                    conf(SETTINGS_FILE, &words),
                    "multipathd to take the settings",
                    record,
                    task,
                )?;
                self.changes().settings.extend_from_slice(&settings.words);
                Ok(())
            }
            HostAction::Reboot { hard, .. } => self.reboot(*hard, || (), record, task),
            HostAction::Migrate { to } => self.migrate(to.as_deref(), migrate, record, cancel),
            HostAction::Timeouts { timeout: CommandTimeout::Seconds(seconds) } => {
                self.set_timeout(Some(*seconds), cancel)
            }
            HostAction::Timeouts { timeout: CommandTimeout::Off } => self.set_timeout(None, cancel),
            HostAction::RestartMultipathd { kill } => {
                let command =
                    installed("restart-multipathd", &[if *kill { "KILL" } else { "TERM" }]);
                self.own_command(command, "multipathd to end, and to answer again", record, task)
            }
            HostAction::IscsiLogin(named) | HostAction::IscsiLogout(named) => {
                let ports = named.ports(self.monitor.topology).map_err(Failure::mistake)?;
                self.set_logins(&ports, matches!(action, HostAction::IscsiLogin(_)), record, task)
            }
            HostAction::Put(it) => transfer::put(&self.monitor.shell, it, cancel),
            HostAction::Get(it) => transfer::get(&self.monitor.shell, it, cancel),
            HostAction::Disks(change) => {
                let command = admin::disks_command(&self.monitor, change)?;
                self.own_command(command, "the kernel to do so", record, task)
            }
            HostAction::Maps(change) => {
                let (guest, expected) = admin::maps_command(&self.monitor, change)?;
                self.own_guest_command(&guest, expected, record, task)
            }
        }
    }

    fn migrate(
        &self,
        to: Option<&str>,
        migrate: Migrate,
        record: &mut Step,
        cancel: Cancel,
    ) -> Result<(), Failure> {
        let Monitor { topology, time, .. } = &self.monitor;
        let from = self.monitor.seen().beliefs.host;
        let to = to.map_or(Ok(from), |name| topology.host(name))?;
        record.seen = format!("{} MiB were sent", migrate([from, to])? >> 20);
        if to != from {
            self.monitor.seen().beliefs.note_move(time.latest(), to, topology);
        }
        self.monitor.catch_up(cancel).map(drop)
    }

    fn guest(&self, guest: &GuestCommand, record: &mut Step, task: Task) -> Result<(), Failure> {
        if guest.command.contains("alua-load stop") {
            self.end_workloads(&LoadTarget::default());
        }
        match command::foreground(&self.monitor.shell, guest, record, task) {
            Err(Failure { cause: Cause::Command, message }) if guest.may_fail => {
                record.seen = format!("{message}, as it may");
                return Ok(());
            }
            result => result?,
        }
        if guest.command.contains("alua-load start") && !guest.command.contains("alua-load stop") {
            self.changes().workloads.push(Workload::new(record.start, None));
        }
        Ok(())
    }

    pub fn start_background(
        &self,
        guest: &GuestCommand,
        cancel: Cancel,
    ) -> Result<Process, Failure> {
        self.announce(guest);
        let shell = &self.monitor.shell;
        shell.agent.start(&shell.line(&guest.command), None, cancel)
    }

    pub fn follow_background(
        &self,
        guest: &GuestCommand,
        process: Process,
        last_line: &OnceLock<Duration>,
        record: &mut Step,
        task: Task,
    ) -> Result<(), Failure> {
        let count = self.restarts().count;
        let cancel = &self.until_reset(task.cancel);
        let mut result = command::background(
            &self.monitor.shell,
            guest,
            process,
            last_line,
            record,
            Task { cancel, ..task },
        );
        if result.as_ref().is_err_and(|failure| failure.cause == Cause::Silent)
            && self.may_restart()
            && (task.cancel)().is_ok()
        {
            let now = self.monitor.shell.after(Duration::ZERO);
            if self.await_return(count, &now, task)? == Return::Restarted {
                self.note_cut_short(record);
                result = Ok(());
            }
        }
        let end = (task.cancel)().ok().map(|()| self.monitor.time.latest());
        self.changes().workloads.push(Workload::new(record.start, end));
        result
    }

    pub(super) fn own_command(
        &self,
        command: String,
        expected: &str,
        record: &mut Step,
        task: Task,
    ) -> Result<(), Failure> {
        let guest = GuestCommand { command, ..GuestCommand::default() };
        self.own_guest_command(&guest, expected, record, task)
    }

    fn own_guest_command(
        &self,
        guest: &GuestCommand,
        expected: &str,
        record: &mut Step,
        task: Task,
    ) -> Result<(), Failure> {
        self.prepare(task.cancel)?;
        let result = command::foreground(&self.monitor.shell, guest, record, task);
        expected.clone_into(&mut record.expected);
        result
    }

    fn start_load(
        &self,
        target: &LoadTarget,
        is_fenced: bool,
        record: &mut Step,
        task: Task,
    ) -> Result<(), Failure> {
        let mut command = load::start_command(&self.monitor, self.id, target, task.cancel)?;
        if is_fenced {
            command += " --fenced";
        }
        self.own_command(command, "the workload to start", record, task)?;
        let mut changes = self.changes();
        changes.lost.remove(target);
        changes.running.insert(target.clone());
        changes.workloads.push(Workload::new(self.monitor.time.earliest(), None));
        Ok(())
    }

    fn check_load(
        &self,
        verb: &str,
        target: &LoadTarget,
        record: &mut Step,
        task: Task,
    ) -> Result<(), Failure> {
        self.own_command(
            load::command(verb, target),
            "no I/O error and no verify error",
            record,
            task,
        )
    }

    fn expect_error(
        &self,
        target: &LoadTarget,
        within: Span,
        record: &mut Step,
        cancel: Cancel,
    ) -> Result<(), Failure> {
        record.expected = format!("the workload to meet an I/O error within {within}");
        if self.is_lost(target) {
            return Err(Failure::new(Cause::Unmet, "a restart has ended the workload"));
        }
        self.prepare(cancel)?;
        let end = self.monitor.shell.after(within.0);
        let mut named =
            Vec::from_iter(self.changes().running.iter().filter(|it| target.covers(it)).cloned());
        // A `guest` line may have started it.
        named.extend(named.is_empty().then(|| target.clone()));
        for target in named {
            record.output += &load::expect_error(&self.monitor, &target, &end, cancel)?;
            self.end_workloads(&target);
        }
        Ok(())
    }

    /// Checks the workloads that no step has stopped, whose errors would otherwise go unseen.
    pub fn check_running_loads(&self, task: Task) -> Result<(), Failure> {
        let running = self.changes().running.clone();
        running.iter().try_for_each(|target| {
            let mut record = Step::default();
            let checked = self.check_load("check", target, &mut record, task);
            checked.map_err(|it| Failure::new(it.cause, format!("{it}\n{}", record.output)))
        })
    }
}
