//! Restarts that a guest makes by itself: `expect reboot`, `allow reboot`, and a `guest` command
//! that asks for one. Only a real restart is ever excused, and never a guest that is just silent.

use std::time::Duration;

use super::guest::Session;
use crate::clock::Deadline;
use crate::failure::{Cause, Failure};
use crate::record::Step;
use crate::scenario::host::steps::command::Task;
use crate::scenario::host::watch::crash::Kind;
use crate::scenario::parse::LoadTarget;
use crate::units::Span;
use crate::wait::{Cancel, TICK, lock, sleep_about};

/// What became of a guest that may have been restarting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Return {
    Restarted,
    PoweredOff,
    /// It has not gone down.
    Stayed,
}

impl Session<'_> {
    /// The guest has been found in a new boot.
    pub(super) fn note_restart(&self, is_asked: bool) {
        let running = self.changes().running.clone();
        self.changes().lost.extend(running);
        self.end_workloads(&LoadTarget::default());
        self.search_console();
        if is_asked {
            return;
        }
        let mut restarts = self.restarts();
        restarts.count += 1;
        restarts.unclaimed += 1;
        drop(restarts);
        if !self.needs.expects_reboot {
            self.judge_unclaimed_restarts();
        }
    }

    /// No `expect reboot` can claim the restarts so far any more.
    pub(super) fn judge_unclaimed_restarts(&self) {
        let (host, mut restarts) = (&self.machine.host, self.restarts());
        let (unclaimed, is_announced) =
            (std::mem::take(&mut restarts.unclaimed), restarts.is_announced);
        drop(restarts);
        if unclaimed == 0 {
            return;
        }
        if self.restarts().is_allowed {
            self.remark(format!("{host} has restarted, as `allow reboot` lets it"));
        } else if is_announced {
            self.remark(format!(
                "{host} has restarted, which a `guest` command seems to ask for; `expect reboot` would check that"
            ));
        } else {
            let text = format!("{host} has restarted, and no step asked for that");
            self.monitor.seen().log.add_unlogged(self.monitor.time.latest(), Kind::Restart, text);
        }
    }

    pub(super) fn may_restart(&self) -> bool {
        let restarts = self.restarts();
        self.needs.expects_reboot || restarts.is_allowed || restarts.is_announced
    }

    /// By QEMU's word: the guest's agent has ended, or the machine has been reset.
    pub(super) fn is_going_down(&self) -> bool {
        self.machine.events() != self.restarts().events
    }

    /// Calls a wait off once QEMU has reset the guest, as the answer will then never come.
    pub(super) fn until_reset(&self, cancel: Cancel) -> impl Fn() -> Result<(), Failure> + Sync {
        let resets = self.machine.events().resets;
        move || match cancel() {
            Ok(()) if self.machine.events().resets != resets => {
                Err(Failure::new(Cause::Silent, format!("{} has restarted", self.machine.host)))
            }
            other => other,
        }
    }

    /// Waits until `down_by` for the guest to go down, and then until the watcher has found more
    /// than `count` restarts and the guest is ready.
    pub(super) fn await_return(
        &self,
        count: u64,
        down_by: &Deadline,
        task: Task,
    ) -> Result<Return, Failure> {
        let mut back_by = None;
        while self.restarts().count <= count {
            if self.machine.events().has_powered_off {
                return Ok(Return::PoweredOff);
            }
            // Without QEMU's monitor, silence is the only sign of a restart.
            let is_down = self.is_going_down()
                || (down_by.has_passed()
                    && self.machine.qmp.is_none()
                    && !self.answers_soon(task.cancel)?);
            if is_down {
                let back_by =
                    back_by.get_or_insert_with(|| self.monitor.shell.after(task.boot_limit.0));
                if back_by.has_passed() {
                    return Err(self.not_back());
                }
            } else if down_by.has_passed()
                && self.has_same_boot(task.cancel)?
                && self.restarts().count <= count
            {
                return Ok(Return::Stayed);
            }
            sleep_about(self.monitor.clock(), TICK, task.cancel)?;
        }
        self.prepare(task.cancel).map(|()| Return::Restarted)
    }

    /// A guest that QEMU's monitor does not tell of may be back before its restart is noticed.
    fn has_same_boot(&self, cancel: Cancel) -> Result<bool, Failure> {
        Ok(self.machine.qmp.is_some() || self.monitor.catch_up(cancel)?.is_some())
    }

    pub(super) fn not_back(&self) -> Failure {
        let (host, console) = (&self.machine.host, self.machine.console_tail());
        Failure::new(Cause::Silent, format!("{host} is not back (--boot-timeout){console}"))
    }

    pub(super) fn expect_reboot(
        &self,
        within: Span,
        record: &mut Step,
        task: Task,
    ) -> Result<(), Failure> {
        record.expected =
            format!("{} to restart within {within}, and come back", self.machine.host);
        let claimed = {
            let restarts = self.restarts();
            restarts.count - restarts.unclaimed
        };
        let seen = match self.await_return(claimed, &self.monitor.shell.after(within.0), task)? {
            Return::Restarted => {
                let mut restarts = self.restarts();
                restarts.unclaimed = restarts.unclaimed.saturating_sub(1);
                return Ok(());
            }
            Return::PoweredOff => "it has powered off",
            Return::Stayed => "no restart",
        };
        Err(Failure::new(Cause::Unmet, seen))
    }

    /// Does `work` again, once the guest is back, each time that a restart which the scenario
    /// permits cuts it short. `work` is told whether that has happened.
    pub(super) fn across_restarts(
        &self,
        task: Task,
        mut work: impl FnMut(Task, bool) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        /// A guest that does nothing but restart must not keep a step going for ever.
        const MAX_RESTARTS: usize = 3;
        if !self.may_restart() {
            return work(task, false);
        }
        let now = || self.monitor.shell.after(Duration::ZERO);
        let mut count = self.restarts().count;
        if self.is_going_down() {
            self.await_return(count, &now(), task)?;
        }
        // The watcher may be giving a guest that has just come back its settings again.
        drop(lock(&self.readiness, self.monitor.clock(), task.cancel)?);
        let mut restarts = 0;
        loop {
            count = self.restarts().count;
            let cancel = &self.until_reset(task.cancel);
            match work(Task { cancel, ..task }, restarts > 0) {
                Err(failure) if restarts < MAX_RESTARTS && (task.cancel)().is_ok() => {
                    // Any other failure is the host's own, and a later restart must not hide it.
                    if failure.cause != Cause::Silent
                        || self.await_return(count, &now(), task)? != Return::Restarted
                    {
                        return Err(failure);
                    }
                }
                result => return result,
            }
            restarts += 1;
        }
    }
}
