//! Reads the array without changing it: for `status`, expectations, and checks before a verb.

use std::path::PathBuf;

use super::Array;
use super::activity::{Gap, LunActivity};
use super::commands::Command;
use super::lun::{Lun, Medium};
use super::types::events::Events;
use super::types::iscsi::LoginPolicy;
use super::types::status::{
    ControllerStatus, IscsiStatus, LunStatus, NexusStatus, PathGroupStatus, PortStatus,
    RegistrationStatus, ReservationStatus, RuleStatus, Sample, Status,
};
use super::types::{Refusal, Time, TransitionId, seconds};
use crate::config::{LunConfig, LunId, MAX_PATHS, NexusId, Place, check_size};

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
            lagging: self.fabric.lags_until(id).is_some(),
            portal: self.fabric.portal(id),
        };
        let nexus = |id| NexusStatus {
            name: topology.nexus_name(id).into(),
            host: topology.host_name(topology.host_of(id)).into(),
            port: topology.port_name(topology.port_of(id)).into(),
            socket: socket(topology.nexus_name(id)),
            up: self.fabric[id].is_up(),
            link: !self.fabric[id].link_is_down(),
            losses: self.fabric[id].losses(),
            session: self.fabric[id].session(),
            logins: match self.fabric[id].logins {
                LoginPolicy::Accept => None,
                LoginPolicy::Hang => Some("hang".to_owned()),
                LoginPolicy::Refuse => Some("refuse".to_owned()),
                LoginPolicy::Redirect(to) => Some(format!("redirect {}", topology.port_name(to))),
            },
            traffic: self.fabric[id].traffic,
        };
        let names = &self.env.config.iscsi;
        let hosts = || topology.hosts().map(|id| topology.host_name(id).to_owned());
        Status {
            iscsi: self.fabric.has_portals().then(|| IscsiStatus {
                target: names.target.clone(),
                initiators: hosts().zip(names.initiators.iter().cloned()).collect(),
                chap: names.chap.is_some(),
            }),
            time: seconds(self.now()),
            next_event: self.env.outputs.log.next(),
            alua: self.env.config.alua,
            passive: self.env.config.passive,
            hosts: hosts().collect(),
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
        let numbers =
            |host| topology.ports().map(move |port| lun[topology.nexus_of(host, port)].number);
        let hosts = topology.hosts().filter(|&host| numbers(host).any(|it| it.is_some()));
        let is_even = hosts.clone().flat_map(numbers).all(|number| number == Some(id));
        let mapping = |nexus| Some((nexus_name(nexus), lun[nexus].number?));
        let registrations = lun.reservations.registrations.iter().map(|known| RegistrationStatus {
            nexus: nexus_name(known.who.nexus),
            key: key(known.key),
            former_identity: !self.fabric.is_current(known.who),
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
            mappings: (!is_even).then(|| topology.nexuses().filter_map(mapping).collect()),
            segment_size: lun.geometry.segments.map(|it| lun.geometry.bytes(it.size.into())),
            owner: topology.controller_name(lun.access.current.owner).into(),
            home: topology.controller_name(lun.access.home).into(),
            states: lun.reported_states(&self.fabric, topology),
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
            write_cache: Some(lun.cache_mode),
            protection: Some(lun.geometry.protection),
            dirty: topology
                .controllers()
                .map(|id| (id, lun.write_cache.dirty_bytes_on(id)))
                .filter(|(_, bytes)| *bytes != 0)
                .map(|(id, bytes)| (topology.controller_name(id).into(), bytes))
                .collect(),
            late_writes: self.late_writes.count(id),
        }
    }

    pub fn sample(&self) -> Sample {
        let topology = self.topology();
        Sample {
            time: seconds(self.now()),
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

    pub fn rules(&self) -> Vec<RuleStatus> {
        self.faults.status()
    }

    pub fn has_events(&self, since: u64) -> bool {
        self.env.outputs.log.next() > since
    }

    pub fn events(&self, since: u64) -> Events {
        self.env.outputs.log.since(since)
    }

    pub fn is_running(&self, id: TransitionId) -> bool {
        self.luns
            .iter()
            .any(|(_, lun)| lun.access.transition().is_some_and(|running| running.id == id))
    }

    pub fn has_outlived_server(&self, id: NexusId) -> bool {
        self.fabric[id].has_outlived_server()
    }

    /// Whether the nexus's port is offline or its link is down.
    #[cfg(any(test, fuzzing))]
    pub fn is_cut(&self, id: NexusId) -> bool {
        self.fabric[id].is_cut()
    }

    /// Whether the nexus is up, and how often it has been lost.
    pub fn presence(&self, id: NexusId) -> (bool, u64) {
        (self.fabric[id].is_up(), self.fabric[id].losses())
    }

    /// Where in its LUN's store a command will begin, if it gets that far.
    pub fn store_offset(&self, command: &Command) -> Option<u64> {
        command.extent()?.lba.checked_mul(self.luns.get(command.lun)?.geometry.block_size.into())
    }

    /// When a read or write last succeeded in a place, and on which nexus.
    pub fn last_io(
        &self,
        place: Place,
        lun: Option<LunId>,
    ) -> Result<Option<(Time, NexusId)>, Refusal> {
        Ok(self.activity.last_io(&self.topology().nexuses_in(place), self.activity_of(lun)?))
    }

    /// The longest pause in successful I/O since the last mark.
    pub fn longest_gap(&self, place: Place, lun: Option<LunId>) -> Result<Gap, Refusal> {
        Ok(self.activity.longest_gap(place, self.activity_of(lun)?, self.topology(), self.now()))
    }

    fn activity_of(&self, lun: Option<LunId>) -> Result<Option<&LunActivity>, Refusal> {
        lun.map(|lun| Ok(&self.luns[self.check_lun(lun)?].activity)).transpose()
    }

    /// Checks a LUN number that a verb gave.
    pub fn check_lun(&self, id: LunId) -> Result<LunId, Refusal> {
        self.luns.check(id)
    }

    /// Checks a new LUN's number and image before its store is opened. `image` is a canonical path.
    pub fn check_new_lun(
        &self,
        config: &LunConfig,
        image: Option<&std::path::Path>,
    ) -> Result<(), Refusal> {
        let (id, topology) = (config.id, self.topology());
        let limit = MAX_PATHS / topology.nexuses().len();
        let why = if self.luns.get(id).is_some() {
            format!("LUN {id} exists already; remove it first, or choose another number")
        } else if self.luns.len() >= limit {
            format!("this array can have up to {limit} LUNs")
        } else if let Some((image, other)) =
            image.and_then(|it| Some((it, self.luns.of_image(it)?)))
        {
            // Refused even if the file has been replaced, because the WWID and the saved state
            // derive from the path.
            format!(
                "LUN {id}: {} is the image of LUN {other} too; use another file",
                image.display()
            )
        } else {
            let mut mapped = topology.nexuses().filter(|&it| config.is_mapped_on(it, topology));
            let is_free = |nexus| self.luns.check_free(id, (nexus, Some(id)), topology);
            return mapped.try_for_each(is_free).map_err(Refusal::NotNow);
        };
        Err(Refusal::NotNow(why))
    }

    /// Unless it is asked for, refuses a second disk with one WWID, which a host would take for more paths to the first.
    pub fn check_wwid(&self, config: &LunConfig, medium: &Medium) -> Result<(), Refusal> {
        let wwid = config.wwid.unwrap_or(medium.wwid);
        self.luns.of_wwid(wwid).filter(|_| !config.allow_duplicate).map_or(Ok(()), |other| {
            let id = config.id;
            Err(Refusal::NotNow(format!("LUN {id} would have the WWID of LUN {other}, {wwid}; `lun add --allow-duplicate` permits that")))
        })
    }

    /// Checks a new size before the store is changed.
    pub fn check_resize(&self, id: LunId, size: u64) -> Result<(), Refusal> {
        check_size(size, self.luns[self.check_lun(id)?].geometry.block_size)
            .map_err(Refusal::Mistake)
    }
}
