//! Fills in the types of [`super::status`].

use std::path::PathBuf;

use super::lun::Lun;
use super::status::{
    ControllerStatus, LunStatus, NexusStatus, PathGroupStatus, PortStatus, RegistrationStatus,
    ReservationStatus, Sample, Status,
};
use super::{Array, seconds};
use crate::config::{LunId, NexusId, PortId};

impl Array {
    /// `socket` gives the path for a nexus's name.
    pub fn status(&self, socket: impl Fn(&str) -> PathBuf) -> Status {
        let topology = self.topology();
        let controller = |id| ControllerStatus {
            name: topology.controller_name(id).into(),
            id: id.group(),
            up: !self.fabric.is_down(id),
        };
        let port = |id| PortStatus {
            name: topology.port_name(id).into(),
            id: id.relative(),
            controller: topology.controller_name(topology.controller_of(id)).into(),
            online: !self.fabric.is_offline(id),
            lagging: self.lags.has(id),
        };
        let nexus = |id| NexusStatus {
            name: topology.nexus_name(id).into(),
            host: topology.host_name(topology.host_of(id)).into(),
            port: topology.port_name(topology.port_of(id)).into(),
            socket: socket(topology.nexus_name(id)),
            up: self.fabric[id].up,
            link: !self.fabric[id].link_down,
            losses: self.fabric[id].losses,
            traffic: self.fabric[id].traffic,
        };
        Status {
            time: seconds(self.now),
            next_event: self.log.next(),
            alua: self.config.alua,
            passive: self.config.passive,
            hosts: topology.hosts().map(|id| topology.host_name(id).into()).collect(),
            controllers: topology.controllers().map(controller).collect(),
            ports: topology.ports().map(port).collect(),
            luns: self.luns.iter().map(|(id, lun)| self.lun_status(id, lun)).collect(),
            nexuses: topology.nexuses().map(nexus).collect(),
            faults: self.rules(),
        }
    }

    fn lun_status(&self, id: LunId, lun: &Lun) -> LunStatus {
        let topology = self.topology();
        let nexus_name = |nexus: NexusId| topology.nexus_name(nexus).to_owned();
        let key = |key: u64| format!("{key:#x}");
        let hosts = topology.hosts().filter(|&host| lun[topology.nexus_of(host, PortId(0))].mapped);
        let registrations = lun.reservations.registrations.iter().map(|known| RegistrationStatus {
            nexus: nexus_name(known.who.nexus),
            key: key(known.key),
            former_identity: self.fabric.initiator(known.who.nexus) != known.who,
        });
        let path_groups =
            lun.pathing.groups().into_iter().map(|(name, assigned)| PathGroupStatus {
                name: name.text(),
                nexuses: lun.pathing.members(name).map(nexus_name).collect(),
                assigned,
            });
        LunStatus {
            id,
            size: lun.geometry.bytes(lun.geometry.blocks),
            block_size: lun.geometry.block_size,
            read_only: lun.read_only,
            wwid: lun.wwid.to_string(),
            // JSON has no way to carry a name that is not UTF-8.
            image: lun.image.as_ref().map(|path| path.to_string_lossy().into_owned().into()),
            group: lun.group,
            hosts: hosts.map(|host| topology.host_name(host).into()).collect(),
            owner: topology.controller_name(lun.access.layout.owner).into(),
            home: topology.controller_name(lun.access.home).into(),
            states: self.reported_states(id),
            preferred: topology
                .controllers()
                .filter(|id| lun.access.preferred[id.0])
                .map(|id| topology.controller_name(id).into())
                .collect(),
            reserved_by: lun.reserved_by.map(nexus_name),
            registrations: registrations.collect(),
            reservation: lun.reservations.reservation.map(|held| ReservationStatus {
                kind: held.kind.to_string(),
                holder: held.holder.map(|holder| nexus_name(holder.nexus)),
                key: held.holder.and_then(|holder| lun.reservations.key_of(holder)).map(key),
            }),
            path_groups: path_groups.collect(),
            assigned: topology
                .nexuses()
                .filter(|&nexus| lun.pathing.is_assigned(nexus))
                .map(nexus_name)
                .collect(),
        }
    }

    pub fn sample(&self) -> Sample {
        let topology = self.topology();
        Sample {
            time: seconds(self.now),
            nexuses: topology
                .nexuses()
                .map(|id| (topology.nexus_name(id).into(), self.fabric[id].traffic))
                .collect(),
            hosts: topology
                .hosts()
                .map(|id| (topology.host_name(id).into(), self.activity.of_host(topology, id)))
                .collect(),
        }
    }
}
