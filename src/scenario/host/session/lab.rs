//! What a session does only in a lab, where lines come one call at a time, and go on after a failure.

use std::time::Duration;

use super::guest::Session;
use crate::failure::Failure;
use crate::lab::Terminal;
use crate::scenario::host::shell::installed;
use crate::scenario::parse::Needs;
use crate::wait::{Cancel, sleep_about, time_limit};

/// A call for the array must not wait long for a guest that has hung.
const GLANCE_LIMIT: Duration = Duration::from_secs(3);
const SHELL_POLL: Duration = Duration::from_millis(250);

impl Session<'_> {
    /// Adds the `allow` steps of a call, which hold from here on.
    pub fn allow(&self, more: Needs) {
        self.monitor.seen().log.allowed.extend(more.allowed);
        self.restarts().is_allowed |= more.allows_reboot;
    }

    /// Reads what the guest has logged up to now, if it answers at once.
    pub fn glance(&self, cancel: Cancel) {
        let limit = time_limit(GLANCE_LIMIT);
        if !self.is_going_down() && !self.monitor.seen().is_root_withheld() {
            let _silent = self.monitor.catch_up(&|| cancel().and_then(|()| limit()));
        }
    }

    /// The first crash report that has failed no call yet. None so far will fail another.
    pub fn take_report(&self) -> Option<Failure> {
        let report = self.check_log(true).err()?;
        let mut seen = self.monitor.seen();
        seen.log.note_reports_told();
        seen.reported_at = None;
        Some(report)
    }

    /// Runs root's shell on the client's terminal, and gives its exit status.
    pub fn interact(&self, terminal: &Terminal, cancel: Cancel) -> Result<Option<i64>, Failure> {
        let (shell, cancel) = (&self.monitor.shell, &self.until_reset(cancel));
        self.prepare(cancel)?;
        let known = shell.require("list the consoles", &installed("terminal", &[]), cancel)?;
        self.machine.monitor()?.add_terminal(&terminal.socket, cancel)?;
        let [rows, columns] = [terminal.rows, terminal.columns].map(|it| it.to_string());
        let command = installed("terminal", &[&known, &terminal.kind, &rows, &columns]);
        let exit = shell.agent.start(&shell.line(&command), None, cancel).and_then(|process| {
            loop {
                sleep_about(self.monitor.clock(), SHELL_POLL, cancel)?;
                // The guest may be silent for long, as in a debugger, and the shell still be there.
                if let Ok(Some(exit)) = shell.agent.poll(process, None, cancel) {
                    return Ok(exit);
                }
            }
        });
        // A shell that still runs is hung up on.
        let exit = self.machine.monitor()?.remove_terminal().and(exit)?;
        exit.line_labelled("unfit").map_or(Ok(exit.status()), |why| Err(Failure::unfit(why)))
    }
}
