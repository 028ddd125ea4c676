//! The array's LUNs, past and present, and the numbers under which a host may have disks of them.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::snapshot::{Disk, Snapshot};
use crate::config::LunId;
use crate::control::Status;

#[derive(Debug, Clone, Default)]
pub struct KnownLuns {
    /// For each WWID: the LUN that has been behind each number.
    by_wwid: HashMap<String, BTreeMap<LunId, LunId>>,
    /// The LUN that each number was last given to, other than as its own.
    renumbered: HashMap<LunId, LunId>,
}

impl KnownLuns {
    pub fn learn(&mut self, status: &Status) {
        for lun in &status.luns {
            let numbers = self.by_wwid.entry(lun.wwid.clone()).or_default();
            numbers.insert(lun.id, lun.id);
            for &number in lun.mappings.iter().flat_map(|it| it.values()) {
                numbers.insert(number, lun.id);
                self.renumbered.extend((number != lun.id).then_some((number, lun.id)));
            }
        }
    }

    /// The LUN that the host takes a disk for.
    pub fn of(&self, disk: &Disk) -> Option<LunId> {
        self.by_wwid.get(&disk.wwid)?.get(&disk.lun_number).copied()
    }

    /// Names the LUN of each disk, and drops the disks of other arrays, whose ports can have the same names.
    pub fn apply(&self, snapshot: &mut Snapshot) {
        let ours = snapshot.disks.iter().filter(|disk| self.by_wwid.contains_key(&disk.wwid));
        let hbas: HashSet<_> = ours.map(|disk| disk.hba().to_owned()).collect();
        snapshot.disks.retain(|disk| hbas.contains(disk.hba()));
        for disk in &mut snapshot.disks {
            disk.lun = self.of(disk).unwrap_or(disk.lun_number);
        }
        snapshot.disks.sort_by_key(|disk| (disk.lun, disk.port));
    }

    /// The LUN that a step's `--lun` means: the array's of that number, or else the one mapped as that.
    pub fn named(&self, number: LunId, status: &Status) -> LunId {
        let is_own = status.luns.iter().any(|lun| lun.id == number);
        self.renumbered.get(&number).copied().filter(|_| !is_own).unwrap_or(number)
    }

    /// The WWIDs that a LUN has had, or any LUN.
    pub fn wwids(&self, lun: Option<LunId>) -> impl Iterator<Item = &str> {
        let is_meant = move |numbers: &BTreeMap<_, LunId>| {
            lun.is_none_or(|lun| numbers.values().any(|&it| it == lun))
        };
        self.by_wwid.iter().filter(move |(_, it)| is_meant(it)).map(|(wwid, _)| wwid.as_str())
    }
}
