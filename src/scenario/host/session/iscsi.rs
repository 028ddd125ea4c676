//! A guest's iSCSI sessions: the logins after each boot, and the steps that log in and out.

use std::time::Duration;

use super::guest::Session;
use crate::config::{IscsiConfig, PortId};
use crate::control::{Client, NexusStatus, Reset, Verb};
use crate::failure::Failure;
use crate::record::Step;
use crate::scenario::host::steps::command::Task;
use crate::scenario::host::steps::{iscsi, paths};
use crate::scenario::host::watch::snapshot::Disk;
use crate::units::Span;
use crate::wait::{Cancel, sleep};

const RECOVERY_LIMIT: Span = Span(Duration::from_secs(120));
const RETRY: Duration = Duration::from_millis(100);

impl Session<'_> {
    /// Logs a guest in to every port, but for those that a step has logged it out of. `meanwhile` runs while
    /// it finds their disks.
    pub(super) fn log_in(
        &self,
        (config, has_restarted): (&IscsiConfig, bool),
        meanwhile: impl FnOnce() -> Result<(), Failure>,
        cancel: Cancel,
    ) -> Result<(), Failure> {
        let (shell, topology) = (&self.monitor.shell, self.context.topology);
        let mut client = Client::connect(self.context.dir)?;
        let status = client.status()?;
        // A guest that restarts may leave its connections open, and the array would count those as paths.
        let is_stale = |it: &&NexusStatus| has_restarted && it.up && it.host == self.machine.host;
        for nexus in status.nexuses.iter().filter(is_stale).map(|it| it.name.clone()) {
            client.call(&Verb::Reset(Reset::Nexus { nexus, new_identity: false }))?;
        }
        let logged_out = self.changes().logged_out.clone();
        let ports = topology.ports().filter(|port| !logged_out.contains(port)).map(|port| {
            let nexus = &status.nexuses[topology.nexus_of(self.id, port).0];
            (port, status.ports[port.0].online && nexus.link && nexus.logins.is_none())
        });
        if !iscsi::begin(shell, (self.id, config), ports, cancel)? {
            return self.await_recovery(cancel).and_then(|()| meanwhile());
        }
        meanwhile()?;
        paths::await_scan(&self.monitor, cancel)?;
        iscsi::settle(shell, cancel)
    }

    /// A checkpoint has the guest's sessions and disks, but not our end of their connections. So the guest
    /// finds them reset, and logs in again by itself.
    fn await_recovery(&self, cancel: Cancel) -> Result<(), Failure> {
        let (mut client, host) = (Client::connect(self.context.dir)?, &self.machine.host);
        let end = self.monitor.shell.after(RECOVERY_LIMIT.0);
        let works = |Disk { belief, .. }: &Disk| {
            belief.device_state.as_deref() == Some("running")
                && belief.dm_state.as_deref() != Some("failed")
                && matches!(belief.checker_state.as_deref(), None | Some("ready" | "ghost"))
        };
        while !(client.status()?.nexuses.iter().all(|it| it.up || it.host != *host)
            && self.monitor.snapshot(cancel)?.is_some_and(|it| it.disks.iter().all(works)))
        {
            if end.has_passed() {
                return Err(Failure::unfit(format!(
                    "{host} has not got its paths back within {RECOVERY_LIMIT} of its checkpoint; try --cold-boot"
                )));
            }
            sleep(self.monitor.clock(), RETRY, cancel)?;
        }
        Ok(())
    }

    /// The steps `iscsi-login` and `iscsi-logout`.
    pub(super) fn set_logins(
        &self,
        ports: &[PortId],
        logs_in: bool,
        record: &mut Step,
        task: Task,
    ) -> Result<(), Failure> {
        let needs_iscsi = || Failure::mistake("this step needs --transport iscsi");
        let command =
            iscsi::login_command(self.context.iscsi.ok_or_else(needs_iscsi)?, ports, logs_in);
        let expected = if logs_in { "the host to log in" } else { "the host to log out" };
        self.own_command(command, expected, record, task)?;
        let logged_out = &mut self.changes().logged_out;
        logged_out.retain(|port| !ports.contains(port));
        logged_out.extend(ports.iter().filter(|_| !logs_in));
        Ok(())
    }
}
