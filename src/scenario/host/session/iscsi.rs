//! A guest's iSCSI sessions: the logins after each boot, and the steps that log in and out.

use super::guest::Session;
use crate::config::{Credentials, IscsiConfig, PortId};
use crate::control::Client;
use crate::failure::Failure;
use crate::iscsi::{guest_address, guest_portal};
use crate::qemu::portal_card_mac;
use crate::record::Step;
use crate::scenario::host::shell::installed;
use crate::scenario::host::steps::command::Task;
use crate::scenario::host::steps::paths;
use crate::wait::Cancel;

impl Session<'_> {
    /// Logs a guest that has booted in to every port, but for those that a step has logged it out of.
    pub(super) fn begin_logins(&self, config: &IscsiConfig, cancel: Cancel) -> Result<(), Failure> {
        let (shell, topology) = (&self.monitor.shell, self.context.topology);
        let (mac, address) = (portal_card_mac(self.id), guest_address(self.id).to_string());
        let start = installed("iscsi", &["start", &mac, &address, &config.initiators[self.id.0]]);
        shell
            .output("start iSCSI", &shell.run_with(&start, settings(config).as_bytes(), cancel)?)?;

        let status = Client::connect(self.context.dir)?.status()?;
        let logged_out = self.changes().logged_out.clone();
        let portals = topology.ports().filter(|port| !logged_out.contains(port)).map(|port| {
            let nexus = &status.nexuses[topology.nexus_of(self.id, port).0];
            let answers = status.ports[port.0].online && nexus.link && nexus.logins.is_none();
            portal(port) + if answers { "" } else { "&" }
        });
        shell.require("log in to the array", &command("login", config, portals), cancel).map(drop)
    }

    /// Waits for the disks of those logins, and for udev.
    pub(super) fn end_logins(&self, cancel: Cancel) -> Result<(), Failure> {
        paths::await_scan(&self.monitor, cancel)?;
        let command = installed("iscsi", &["settle"]);
        self.monitor.shell.require("take in the array's disks", &command, cancel).map(drop)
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
        let config = self.context.iscsi.ok_or_else(needs_iscsi)?;
        let (action, expected) = if logs_in {
            ("login", "the host to log in")
        } else {
            ("logout", "the host to log out")
        };
        let portals = ports.iter().map(|&port| portal(port));
        self.own_command(command(action, config, portals), expected, record, task)?;
        let logged_out = &mut self.changes().logged_out;
        logged_out.retain(|port| !ports.contains(port));
        logged_out.extend(ports.iter().filter(|_| !logs_in));
        Ok(())
    }
}

/// As `iscsiadm` takes it, with its group's tag.
fn portal(port: PortId) -> String {
    format!("{},{}", guest_portal(port), port.relative())
}

fn command(action: &str, config: &IscsiConfig, portals: impl Iterator<Item = String>) -> String {
    let portals = Vec::from_iter(portals);
    let words = [action, &config.target].into_iter().chain(portals.iter().map(String::as_str));
    installed("iscsi", &Vec::from_iter(words))
}

/// The lines of iscsid.conf for CHAP. They go in on standard input, which no log or process list has.
fn settings(config: &IscsiConfig) -> String {
    let mut lines = String::from("\n");
    for kind in ["node.session", "discovery.sendtargets"] {
        let method = if config.chap.is_some() { "CHAP" } else { "None" };
        lines += &format!("{kind}.auth.authmethod = {method}\n");
        for (credentials, suffix) in [(&config.chap, ""), (&config.target_chap, "_in")] {
            if let Some(Credentials { user, secret }) = credentials {
                lines += &format!("{kind}.auth.username{suffix} = {user}\n");
                lines += &format!("{kind}.auth.password{suffix} = {secret}\n");
            }
        }
    }
    lines
}
