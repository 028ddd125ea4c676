//! The moves that a host makes itself.

use super::timeline::Schedule;
use crate::chaos::cluster::Role;
use crate::chaos::component::Component;
use crate::chaos::host_steps::{alua_dev, map_path};
use crate::chaos::moves::HostMove;
use crate::config::HostId;
use crate::scenario::{Disks, HostAction, SomeDisks};

impl Schedule<'_> {
    pub(super) fn host_move(&mut self, host: HostId, action: HostMove) -> bool {
        let layout = self.layout;
        let step = match action {
            HostMove::Restart { kill } => {
                layout.on_host(host, HostAction::RestartMultipathd { kill })
            }
            HostMove::Reconfigure { all: true } => {
                layout.attempt(host, "multipathd reconfigure all")
            }
            HostMove::Reconfigure { all: false } => layout.attempt(host, "multipathd reconfigure"),
            HostMove::Migrate if self.failed.iter().any(|it| matches!(it, Component::Hba(_))) => {
                return false;
            }
            HostMove::Migrate => layout.on_host(host, HostAction::Migrate { to: None }),
            HostMove::Rescan(port) => {
                // Linux takes a disk that cannot be asked for one with no capacity.
                let nexus = layout.topology.nexus_of(host, port);
                if self.is_in_outage() || !self.working_nexuses().contains(&nexus) {
                    return false;
                }
                let names = vec![layout.topology.port_name(port).to_owned()];
                layout
                    .on_host(host, HostAction::Disks(Disks::Rescan(SomeDisks { lun: None, names })))
            }
            HostMove::Flush { at } => return self.flush(host, at),
            HostMove::Reboot { hard } => return self.reboot(host, hard),
        };
        self.steps.push(step);
        true
    }

    /// A spare's map goes. That of another LUN is held open, so the flush must leave it as it was.
    fn flush(&mut self, host: HostId, at: usize) -> bool {
        let luns = &self.layout.luns;
        let command = match luns.get(at) {
            Some(lun) if lun.hosts.contains(&host) => {
                format!("multipath -f {0} 3<{0}", map_path(lun.id))
            }
            Some(_) => return false,
            None => {
                let slot = self.spares.slots.get(at - luns.len()).filter(|slot| slot.is_mapped);
                let Some(slot) = slot.filter(|it| !self.flushed.contains(&(host, it.id))) else {
                    return false;
                };
                self.flushed.push((host, slot.id));
                format!("multipath -f {}", map_path(slot.id))
            }
        };
        self.steps.push(self.layout.attempt(host, &command));
        true
    }

    /// Has multipathd make the maps that were flushed, unless some event has already.
    pub(super) fn restore_maps(&mut self) {
        for (host, id) in std::mem::take(&mut self.flushed) {
            let Some(slot) = self.spares.mapped().find(|slot| slot.id == id) else { continue };
            let add =
                format!("{} || multipathd add map {}", alua_dev("--map", id), slot.volume.wwid());
            self.steps.push(self.layout.guest(host, &add, Some(self.options.recovery)));
        }
    }

    /// The boot meets the paths that are down, and no fault that is under way.
    fn reboot(&mut self, host: HostId, hard: bool) -> bool {
        if self.is_in_outage() {
            return false;
        }
        self.restore_unavailable();
        let role = self.checks.roles[host.0];
        self.steps.extend(self.checks.no_long_pause([host]));
        self.checks.roles[host.0] = Role::Idle;
        self.steps.push(self.layout.on_host(host, HostAction::Reboot { hard, background: false }));
        self.removed.clone_from(&self.failed);
        self.steps.extend(self.checks.own_setup(host));
        self.assign_roles(&[(host, role)]);
        true
    }

    /// Starts the workloads of hosts that have none. Their pauses count from when they write again.
    pub(super) fn assign_roles(&mut self, roles: &[(HostId, Role)]) {
        let others = self.checks.no_long_pause(self.layout.hosts());
        for &(host, role) in roles {
            self.checks.roles[host.0] = role;
            self.steps.extend(self.checks.start_workload(host));
        }
        if roles.iter().any(|&(_, role)| role == Role::Writes) {
            self.steps.extend(self.checks.io_flows());
            self.steps.extend(others);
            self.steps.push(self.checks.mark());
        }
    }
}
