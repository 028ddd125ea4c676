//! The history of what a host believed of its paths. Snapshots give the whole belief, and the
//! logs the exact time of some changes and those too brief for a snapshot to catch.

use std::collections::{BTreeMap, HashMap};

use super::snapshot::{Disk, Multipathd, Snapshot};
use crate::config::{HostId, LunId, PortId, Topology};
use crate::record::{CommandTimeout, PathBelief, PathChange};

const MAX_CHANGES: usize = 100_000;

#[derive(Debug, Clone)]
pub struct Beliefs {
    /// The host whose nexuses the guest is on.
    pub host: HostId,
    /// For each port: this host's nexus, and the target port group.
    ports: Vec<(String, u16)>,
    current: BTreeMap<(LunId, PortId), Disk>,
    /// Each word that the logs use for a disk: its address, name and device number.
    names: HashMap<String, (LunId, PortId)>,
    pub changes: Vec<PathChange>,
    pub timeouts: Vec<CommandTimeout>,
}

impl Beliefs {
    pub fn new(host: HostId, topology: &Topology) -> Self {
        let port = |port| {
            (
                topology.nexus_name(topology.nexus_of(host, port)).to_owned(),
                topology.controller_of(port).group(),
            )
        };
        Self {
            host,
            ports: topology.ports().map(port).collect(),
            current: BTreeMap::new(),
            names: HashMap::new(),
            changes: Vec::new(),
            timeouts: Vec::new(),
        }
    }

    /// The guest has migrated, and its disks are on another host's nexuses now.
    pub fn note_move(&mut self, time: f64, host: HostId, topology: &Topology) {
        let disks: Vec<_> = self.current.values().cloned().collect();
        disks.iter().for_each(|disk| self.record(time, disk, None));
        (self.host, self.ports) = (host, Self::new(host, topology).ports);
        disks.iter().for_each(|disk| self.record(time, disk, Some(disk.belief.clone())));
    }

    /// Makes the disks' names known before the log lines that came just ahead of the snapshot.
    pub fn learn_names(&mut self, snapshot: &Snapshot) {
        for disk in &snapshot.disks {
            disk.names().iter().for_each(|&name| _ = self.names.remove(name));
        }
        for disk in one_for_each_path(snapshot) {
            self.names.extend(disk.names().map(|name| (name.clone(), (disk.lun, disk.port))));
        }
    }

    pub fn add_snapshot(&mut self, time: f64, snapshot: &Snapshot) {
        let mut before = std::mem::take(&mut self.current);
        for mut disk in one_for_each_path(snapshot).cloned() {
            let old = before.remove(&(disk.lun, disk.port));
            // A multipathd that is busy has not changed its mind.
            if let Some(old) = old.as_ref().filter(|_| snapshot.multipathd == Multipathd::Silent) {
                let PathBelief { device_state, session_state, access_state, .. } = disk.belief;
                disk.belief =
                    PathBelief { device_state, session_state, access_state, ..old.belief.clone() };
            }
            if old.is_none_or(|old| old.belief != disk.belief || old.name != disk.name) {
                self.record(time, &disk, Some(disk.belief.clone()));
            }
            self.current.insert((disk.lun, disk.port), disk);
        }
        before.values().for_each(|gone| self.record(time, gone, None));
    }

    /// Every disk has gone with the guest's restart.
    pub fn note_restart(&mut self, time: f64) {
        std::mem::take(&mut self.current).values().for_each(|gone| self.record(time, gone, None));
        self.names.clear();
    }

    /// Takes in a log line, and gives the nexus that it is about.
    pub fn add_line(&mut self, time: f64, text: &str) -> Option<String> {
        // A whole table of a map names many disks, and is about none of them.
        let mut words =
            text.split(' ').take(7).map(|word| word.trim_matches([':', '.', ',', '[', ']']));
        let (lun, port) = *words.find_map(|word| self.names.get(word))?;
        let nexus = self.ports[port.0].0.clone();
        // virtio_scsi logs just this word when the mid layer has timed a command out.
        if text.ends_with(" abort") && text.contains(" tag#") && self.timeouts.len() < MAX_CHANGES {
            self.timeouts.push(CommandTimeout { time, nexus: nexus.clone(), lun });
        }
        // One path asks for its whole group's state.
        let group = group_state(text).map(|(group, _)| group);
        let is_meant = |at: usize| group.map_or(at == port.0, |group| self.ports[at].1 == group);
        for at in Vec::from_iter((0..self.ports.len()).filter(|&at| is_meant(at))) {
            let Some(mut disk) = self.current.remove(&(lun, PortId(at))) else { continue };
            let belief = revised(&disk.belief, text);
            if belief != disk.belief {
                self.record(time, &disk, Some(belief.clone()));
                disk.belief = belief;
            }
            self.current.insert((lun, PortId(at)), disk);
        }
        Some(nexus)
    }

    fn record(&mut self, time: f64, disk: &Disk, belief: Option<PathBelief>) {
        if self.changes.len() < MAX_CHANGES {
            let time = self.changes.last().map_or(time, |last| time.max(last.time));
            let nexus = self.ports[disk.port.0].0.clone();
            self.changes.push(PathChange {
                time,
                nexus,
                lun: disk.lun,
                disk: disk.name.clone(),
                belief,
            });
        }
    }
}

/// A host can have two disks of a LUN on a port, if that has a new number there. The one that is not failed counts.
fn one_for_each_path(snapshot: &Snapshot) -> impl Iterator<Item = &Disk> {
    let paths = snapshot.disks.chunk_by(|a, b| (a.lun, a.port) == (b.lun, b.port));
    paths.filter_map(|disks| {
        disks.iter().max_by_key(|it| it.belief.dm_state.as_deref() != Some("failed"))
    })
}

/// A path's belief after a log line about it.
fn revised(belief: &PathBelief, text: &str) -> PathBelief {
    let mut belief = belief.clone();
    if text.contains(": Failing path ") {
        (belief.dm_state, belief.in_use) = (Some("failed".to_owned()), Some(false));
    } else if text.contains(": Reinstating path ") {
        belief.dm_state = Some("active".to_owned());
    } else if text.contains(": Device offlined ") {
        belief.device_state = Some("offline".to_owned());
    } else if let Some((_, state)) = group_state(text) {
        belief.access_state = Some(state.to_owned());
    } else if text.contains("checker failed path ")
        || text.ends_with("checker reports path is down")
    {
        belief.checker_state = Some("faulty".to_owned());
    } else if text.ends_with("checker reports path is up") {
        belief.checker_state = Some("ready".to_owned());
    } else if text.ends_with("checker reports path is in standby state") {
        belief.checker_state = Some("ghost".to_owned());
    }
    belief
}

/// The group and its state in sysfs's words, from `alua: port group 01 state A non-preferred …`.
fn group_state(text: &str) -> Option<(u16, &'static str)> {
    let (group, rest) = text.split_once("alua: port group ")?.1.split_once(" state ")?;
    let state = match rest.chars().next()? {
        'A' => "active/optimized",
        'N' => "active/non-optimized",
        'S' => "standby",
        'U' => "unavailable",
        'L' => "lba-dependent",
        'O' => "offline",
        'T' => "transitioning",
        _ => return None,
    };
    Some((u16::from_str_radix(group, 16).ok()?, state))
}
