//! The commands by which a guest starts open-iscsi, and logs in and out.

use crate::config::{Credentials, HostId, IscsiConfig, PortId};
use crate::failure::Failure;
use crate::iscsi::{guest_address, guest_portal};
use crate::qemu::portal_card_mac;
use crate::scenario::host::shell::{Shell, installed};
use crate::wait::Cancel;

/// Sets up the guest's card and iscsid, and logs in to `ports`, without waiting for those that cannot
/// answer now. Returns false, having done nothing, if that was done before a checkpoint.
pub fn begin(
    shell: &Shell,
    (host, config): (HostId, &IscsiConfig),
    ports: impl Iterator<Item = (PortId, bool)>,
    cancel: Cancel,
) -> Result<bool, Failure> {
    let (mac, address) = (portal_card_mac(host), guest_address(host).to_string());
    let start = installed("iscsi", &["start", &mac, &address, &config.initiators[host.0]]);
    let exit = shell.run_with(&start, settings(config).as_bytes(), cancel)?;
    shell.output("start iSCSI", &exit)?;
    if exit.line_labelled("started").is_some() {
        return Ok(false);
    }
    let portals = ports.map(|(port, answers)| portal(port) + if answers { "" } else { "&" });
    shell.require("log in to the array", &command("login", config, portals), cancel).map(|_| true)
}

/// To be called when the disks of those logins are there.
pub fn settle(shell: &Shell, cancel: Cancel) -> Result<(), Failure> {
    shell.require("take in the array's disks", &installed("iscsi", &["settle"]), cancel).map(drop)
}

pub fn login_command(config: &IscsiConfig, ports: &[PortId], logs_in: bool) -> String {
    command(
        if logs_in { "login" } else { "logout" },
        config,
        ports.iter().map(|&port| portal(port)),
    )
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
