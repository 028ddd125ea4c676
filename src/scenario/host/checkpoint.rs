//! What a guest does before it is saved in a checkpoint, and after it is restored from one.

use std::time::UNIX_EPOCH;

use super::shell::{Shell, installed};
use super::steps::iscsi;
use crate::clock::Deadline;
use crate::config::{HostId, IscsiConfig, Topology};
use crate::failure::Failure;
use crate::qemu::Agent;
use crate::wait::Cancel;

/// Waits for the rest of the boot, in which the guest finds `disks` paths, and installs the runner's
/// scripts, so that no later scenario has to. Fails for a boot that has not ended by
/// `deadline`, as every later run would start in the middle of it. With `iscsi`, it logs in first.
pub fn settle(
    host: &str,
    agent: &Agent,
    topology: &Topology,
    (disks, iscsi): (usize, Option<(HostId, &IscsiConfig)>),
    deadline: &Deadline,
    cancel: Cancel,
) -> Result<(), Failure> {
    let is_quiet = "{ [ ! -d /run/systemd/system ] || { timeout 20 systemctl is-system-running --wait; [ $? != 124 ]; }; } && \
                { [ ! -d /run/udev ] || udevadm settle --timeout=20; [ $? != 1 ]; }";
    let shell = Shell::new(host, agent, topology);
    let await_quiet = || {
        while !shell.run(is_quiet, cancel)?.succeeded() {
            if deadline.has_passed() {
                return Err(Failure::unfit(format!("systemd or udev is still busy on {host}")));
            }
        }
        Ok(())
    };
    await_quiet()?;
    shell.install(cancel)?;
    let ports = topology.ports().map(|port| (port, true));
    iscsi.map(|names| iscsi::begin(&shell, names, ports, cancel)).transpose()?;
    let driver =
        if iscsi.is_some() { "class/iscsi_host" } else { "bus/virtio/drivers/virtio_scsi" };
    let scan = format!(
        "tries=30; while [ -d /sys/{driver} ] && [ $(ls /sys/class/scsi_disk | wc -l) -lt {disks} ]; \
         do [ $((tries -= 1)) != 0 ] || exit 1; sleep 1; done"
    );
    shell.require(&format!("find {disks} disks"), &scan, cancel)?;
    iscsi.map(|_| iscsi::settle(&shell, cancel)).transpose()?;
    await_quiet()?;
    // This leaves the programs that it runs in the guest's page cache.
    shell.run(&installed("snapshot", &[]), cancel).map(drop)
}

pub fn set_clock(
    host: &str,
    agent: &Agent,
    topology: &Topology,
    cancel: Cancel,
) -> Result<(), Failure> {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64().round();
    Shell::new(host, agent, topology)
        .require("set the clock", &format!("exec date -s @{now}"), cancel)
        .map(drop)
}
