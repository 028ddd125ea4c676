//! The `migrate` step: moving a running guest to a new QEMU.

use std::sync::atomic::Ordering;

use super::testbed::Testbed;
use crate::config::HostId;
use crate::failure::Failure;
use crate::qemu::Machine;
use crate::wait::Cancel;

impl Testbed {
    /// Moves `guest` from the nexuses of one host to those of another, or of the same. Gives the
    /// bytes that were sent.
    pub(super) fn migrate(
        &self,
        guest: HostId,
        [from, to]: [HostId; 2],
        cancel: Cancel,
    ) -> Result<u64, Failure> {
        let (private, machine) = (self.private()?, &self.machines[guest.0]);
        let Machine { host, agent: Some(agent), console: Some(console), .. } = machine else {
            return Err(Failure::mistake("`migrate` needs a guest that `run` has started"));
        };
        let mut source = machine.monitor()?;
        let hbas = self.initial.nexuses.iter().filter(|_| private.iscsi.is_none());
        for nexus in hbas.filter(|it| it.host == self.topology.host_name(from)) {
            if !source.is_plugged(nexus, cancel)? {
                return Err(Failure::machinery(format!(
                    "{host} can migrate only with all its HBAs; `plug {}` first",
                    nexus.name
                )));
            }
        }
        self.needs_new_guests.fetch_or(from != to, Ordering::Relaxed);
        let qemu = private.start_qemu(guest.0, self.topology.host_name(to), true, console)?;
        let limit = self.limits.boot_timeout;
        let (mut destination, _) = private.connect(&qemu, limit, cancel)?;
        let [agent_socket, socket] =
            ["agent", "state"].map(|kind| private.socket(qemu.number, kind));
        let bytes = agent.move_to(
            &agent_socket,
            || source.migrate(&mut destination, &socket, limit, cancel),
            cancel,
        )?;
        let mut old = std::mem::replace(&mut *source, destination);
        // QEMU may be gone before it has answered.
        private.processes.end_others(qemu.number, host, || drop(old.run("quit", cancel)));
        Ok(bytes)
    }
}
