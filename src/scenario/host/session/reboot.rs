//! The `reboot` step.

use std::time::Duration;

use super::guest::{BRIEFLY, Readiness, Session};
use crate::failure::Failure;
use crate::record::Step;
use crate::scenario::host::steps::command::Task;
use crate::scenario::parse::LoadTarget;
use crate::wait::{lock, locked, sleep};

const REBOOT_POLL: Duration = Duration::from_secs(1);
const READ_BOOT_ID: &str = "cat /proc/sys/kernel/random/boot_id";

impl Session<'_> {
    /// Calls `on_begun` once the guest has been told to restart, or has been reset.
    pub fn reboot(
        &self,
        is_hard: bool,

        on_begun: impl FnOnce(),
        record: &mut Step,
        task: Task,
    ) -> Result<(), Failure> {
        let (shell, host, cancel) = (&self.monitor.shell, &self.machine.host, task.cancel);
        let limit = task.boot_limit;
        record.expected = format!("{host} to be back within {limit}");
        let mut readiness = if is_hard && !self.answers_soon(cancel)? {
            // A reset is also the way out of a hang, or of a panic that `allow log` excuses.
            lock(&self.readiness, self.monitor.clock(), cancel)?
        } else {
            self.check_running_loads(task)?;
            let readiness = lock(&self.readiness, self.monitor.clock(), cancel)?;
            self.monitor.catch_up(cancel)?;
            locked(&self.console).note_caught_up();
            readiness
        };
        let old_boot = self.monitor.seen().facts.clone().unwrap_or_default().boot;
        self.end_workloads(&LoadTarget::default());
        self.monitor.detach(None);
        *readiness = Readiness::Rebooting;
        let restart = || {
            if is_hard {
                self.machine.monitor()?.run("system_reset", cancel)?;
            } else {
                // After a pause, in which the agent can still answer.
                let command = "command -v reboot || command -v systemctl || { echo 'no reboot command'; exit 1; }; \
                               (sleep 1; reboot || systemctl reboot) >/dev/null 2>&1 &";
                shell.require("reboot", command, cancel)?;
            }
            on_begun();
            let deadline = shell.after(limit.0);
            while shell.agent.answers(&deadline, cancel)? {
                // The agent of the old boot can end in the middle of this.
                let soon = &shell.after(BRIEFLY);
                let process = shell.agent.start(READ_BOOT_ID, Some(soon), cancel);
                let exit =
                    process.and_then(|process| shell.agent.wait(process, soon, Some(soon), cancel));
                if exit
                    .ok()
                    .flatten()
                    .is_some_and(|exit| exit.succeeded() && exit.output().trim() != old_boot)
                {
                    return Ok(());
                }
                sleep(self.monitor.clock(), REBOOT_POLL, cancel)?;
            }
            Err(self.not_back())
        };
        // What a guest logs after its agent has ended is only on its console.
        restart().inspect_err(|_| self.search_console())?;
        self.prepare_locked(&mut readiness, cancel)
    }
}
