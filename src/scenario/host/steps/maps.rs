//! `expect maps`: whether a host's multipath devices agree with the array as it is now.

use super::claims::{is_up, table};
use super::paths::wait_for;
use super::priorities::{self, PREFERRED, Prioritizer};
use crate::config::{HostId, LunId, PortId, Topology};
use crate::control::{Client, GroupState, LunStatus, NexusStatus, Status};
use crate::failure::{Cause, Disagreement, Failure};
use crate::record::Step;
use crate::scenario::host::watch::monitor::Monitor;
use crate::scenario::host::watch::snapshot::{Disk, Snapshot};
use crate::scsi::alua::{AccessState, AluaMode};
use crate::units::{Size, Span};
use crate::wait::Cancel;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{kind}: LUN {lun} {detail}")]
pub struct Mismatch {
    pub kind: Disagreement,
    pub lun: LunId,
    pub detail: String,
}

pub fn expect(
    monitor: &Monitor,
    within: Span,
    record: &mut Step,
    cancel: Cancel,
) -> Result<(), Failure> {
    record.expected = format!("the maps to agree with the array within {within}");
    let (host, topology) = (monitor.seen().beliefs.host, monitor.topology);
    let (mut client, mut prioritizer) = (Client::connect(monitor.dir)?, Prioritizer::default());
    // The array's own failure ends the wait, and is not the host's.
    wait_for(monitor, within, cancel, |snapshot| {
        let asked = prioritizer.follows_states(monitor, snapshot, cancel);
        let (status, has_priorities) = match asked.and_then(|it| Ok((client.status()?, it))) {
            Ok(both) => both,
            Err(failure) => return Ok(Err(failure)),
        };
        let views = Views { snapshot, status: &status, topology, host, has_priorities };
        let Err(found) = views.compare() else {
            record.output.clear();
            return Ok(Ok(()));
        };
        record.output = table(snapshot, found.lun, topology);
        Err(Failure::new(Cause::Maps(found.kind), found))
    })?
}

/// The host's view and the array's.
pub struct Views<'a> {
    pub snapshot: &'a Snapshot,
    pub status: &'a Status,
    pub topology: &'a Topology,
    pub host: HostId,
    /// Whether the host's prioritizer follows the access states.
    pub has_priorities: bool,
}

impl Views<'_> {
    /// Gives the gravest disagreement.
    pub fn compare(&self) -> Result<(), Mismatch> {
        let disks = &self.snapshot.disks;
        disks.iter().try_for_each(|disk| self.check_identity(disk))?;
        disks.iter().try_for_each(|disk| self.check_reachable(disk))?;
        for lun in self.status.luns.iter().filter(|lun| self.is_mapped(lun)) {
            self.topology.ports().try_for_each(|port| self.check_path(lun, port))?;
        }
        Ok(())
    }

    /// A change of a path that the host's path checker has yet to see.
    pub fn unnoticed(&self) -> Option<Mismatch> {
        let dead = self.snapshot.disks.iter().filter_map(|disk| self.check_reachable(disk).err());
        // A rule can keep a working path failed, and Linux never takes an offline disk back.
        let checked =
            self.snapshot.disks.iter().filter(|disk| !self.has_rules() && !disk.is_offline());
        let working =
            checked.filter_map(|disk| self.check_path(self.behind(disk)?, disk.port).err());
        let is_seen_by_checker =
            |it: &Mismatch| matches!(it.kind, Disagreement::NotUp | Disagreement::Priority);
        dead.chain(working.filter(is_seen_by_checker)).next()
    }

    /// Whether the host has no disk on a path that is connected. Linux does not look for one by itself.
    pub fn lacks_disk(&self) -> bool {
        let ports = || self.topology.ports().filter(|&port| self.is_connected(port));
        let mut luns = self.status.luns.iter().filter(|lun| self.is_mapped(lun));
        luns.any(|lun| {
            ports().any(|port| self.number(lun, port).is_some() && self.disk(lun, port).is_none())
        })
    }

    /// Whether the array answers all that the host sends, at once and as the standard has it.
    pub fn is_undisturbed(&self) -> bool {
        let host = self.topology.host_name(self.host);
        let is_holding =
            self.status.nexuses.iter().any(|it| it.host == host && it.traffic.held > 0);
        !is_holding && !self.has_rules()
    }

    /// Whether the host has a disk through which it could read and write that LUN, or else each LUN.
    pub fn can_serve(&self, only: Option<LunId>) -> bool {
        let serves = |disk: &Disk| {
            let state = self.behind(disk).and_then(|lun| self.state(lun, disk.port));
            !disk.is_offline() && state.is_some_and(GroupState::is_active)
        };
        let is_served = |lun| self.snapshot.disks_of(lun).any(serves);
        let mut luns = self.status.luns.iter().filter(|lun| self.is_mapped(lun));
        self.is_undisturbed() && only.map_or_else(|| luns.all(|lun| is_served(lun.id)), is_served)
    }

    fn has_rules(&self) -> bool {
        self.status.faults.iter().any(|rule| rule.active)
    }

    /// `None` for a dead path.
    fn state(&self, lun: &LunStatus, port: PortId) -> Option<GroupState> {
        let controller = self.topology.controller_name(self.topology.controller_of(port));
        lun.states.get(controller).copied().filter(|_| self.is_connected(port))
    }

    fn is_mapped(&self, lun: &LunStatus) -> bool {
        lun.hosts.iter().any(|name| name == self.topology.host_name(self.host))
    }

    fn number(&self, lun: &LunStatus, port: PortId) -> Option<LunId> {
        lun.number_on(self.topology.nexus_of(self.host, port), self.topology)
    }

    /// The LUN that a disk's commands reach, whichever the host takes it for.
    fn behind(&self, disk: &Disk) -> Option<&LunStatus> {
        let may_have_it = |lun: &&LunStatus| lun.id == disk.lun_number || lun.mappings.is_some();
        let mut luns = self.status.luns.iter().filter(may_have_it);
        luns.find(|lun| self.number(lun, disk.port) == Some(disk.lun_number))
    }

    /// The host's disk whose commands reach the LUN on that port.
    fn disk(&self, lun: &LunStatus, port: PortId) -> Option<&Disk> {
        let number = self.number(lun, port)?;
        self.snapshot.disks.iter().find(|disk| (disk.lun_number, disk.port) == (number, port))
    }

    fn nexus(&self, port: PortId) -> &str {
        self.topology.nexus_name(self.topology.nexus_of(self.host, port))
    }

    fn is_connected(&self, port: PortId) -> bool {
        let (name, nexus) = (self.topology.port_name(port), self.nexus(port));
        // An iSCSI host that still has its disks has not logged out, so it is to log in again when it can.
        let has_session = |disk: &Disk| disk.port == port && disk.belief.session_state.is_some();
        let may_return = self.snapshot.disks.iter().any(has_session);
        let works = |it: &NexusStatus| it.link && (it.up || may_return && it.logins.is_none());
        self.status.ports.iter().any(|it| it.name == name && it.online)
            && self.status.nexuses.iter().any(|it| it.name == nexus && works(it))
    }

    fn at(&self, lun: LunId, port: PortId, kind: Disagreement, what: &str) -> Mismatch {
        Mismatch { kind, lun, detail: format!("on {}{what}", self.topology.port_name(port)) }
    }

    /// A path that can take a map's I/O must lead to that map's LUN, and to no twin of it.
    fn check_identity(&self, disk: &Disk) -> Result<(), Mismatch> {
        let takes_io = |disk: &Disk| disk.belief.dm_state.as_deref() == Some("active");
        let (Some(map), Some(lun), true) =
            (self.snapshot.map_of(disk), self.behind(disk), takes_io(disk))
        else {
            return Ok(());
        };
        let others = self.snapshot.disks.iter().filter(|it| it.map == disk.map && takes_io(it));
        let what = match others.filter_map(|it| self.behind(it)).find(|other| other.id != lun.id) {
            Some(other) => format!(" shares a map with LUN {}", other.id),
            None if map.wwid != lun.wwid => {
                format!(" is {}, and is in the map of {}", lun.wwid, map.wwid)
            }
            None => return Ok(()),
        };
        Err(self.at(lun.id, disk.port, Disagreement::MixedLuns, &what))
    }

    fn check_reachable(&self, disk: &Disk) -> Result<(), Mismatch> {
        match is_up(disk) && (self.behind(disk).is_none() || !self.is_connected(disk.port)) {
            true => Err(self.at(disk.lun, disk.port, Disagreement::DeadPathUp, "")),
            false => Ok(()),
        }
    }

    /// A path that works must be up in a map, as the array describes it.
    fn check_path(&self, lun: &LunStatus, port: PortId) -> Result<(), Mismatch> {
        let controller = self.topology.controller_name(self.topology.controller_of(port));
        let priority =
            priorities::of_state(match self.number(lun, port).and(self.state(lun, port)) {
                Some(GroupState::Optimized) => AccessState::Optimized,
                Some(GroupState::NonOptimized) => AccessState::NonOptimized,
                Some(GroupState::LbaDependent) => AccessState::LbaDependent,
                Some(GroupState::Standby) => AccessState::Standby,
                _ => return Ok(()),
            });
        let wrong = |kind, what: &str| Err(self.at(lun.id, port, kind, what));
        let Some(disk) = self.disk(lun, port) else {
            return match self.snapshot.nameless.first() {
                Some(name) => wrong(
                    Disagreement::NoDisk,
                    &format!(", unless it is {name}, whose WWID the kernel lacks"),
                ),
                None => wrong(Disagreement::NoDisk, ""),
            };
        };
        let Some(map) = self.snapshot.map_of(disk) else {
            return wrong(Disagreement::NoMap, "");
        };
        let believed = disk.belief.priority.unwrap_or_default();
        let is_preferred = lun.preferred.iter().any(|name| name == controller);
        let has_priority = self.status.alua == AluaMode::None
            || !self.has_priorities
            || believed == priority
            || (is_preferred && believed == priority + PREFERRED);
        let is_registered = |port| {
            lun.registrations.iter().any(|it| it.nexus == self.nexus(port) && !it.former_identity)
        };
        let is_logged_in =
            self.status.nexuses.iter().any(|it| it.name == self.nexus(port) && it.up);
        if !is_up(disk) {
            wrong(Disagreement::NotUp, "")
        } else if !is_logged_in {
            wrong(Disagreement::NotUp, " has no session")
        } else if !has_priority {
            wrong(Disagreement::Priority, &format!(" has {believed}, not {priority}"))
        } else if map.size != lun.size {
            let sizes = format!(" is in a map of {}, not {}", Size(map.size), Size(lun.size));
            wrong(Disagreement::Size, &sizes)
        } else if !is_registered(port) && self.topology.ports().any(is_registered) {
            wrong(Disagreement::MissingKey, "")
        } else {
            Ok(())
        }
    }
}
