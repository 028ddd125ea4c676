//! The state of one logical unit, and the set of them.

use std::collections::HashMap;
use std::ops::{Index, IndexMut};
use std::path::PathBuf;

use super::access::Access;
use super::activity::LunActivity;
use super::attention::Pending;
use super::mode_pages::{Copies, Modes};
use super::pathing::Pathing;
use super::persistent::Reservations;
use super::saved::SavedLun;
use super::{Array, Refusal};
use crate::config::{LunId, NexusId};
use crate::scsi::block::Geometry;
use crate::scsi::inquiry::Wwid;
use crate::scsi::log::Counters;

#[derive(Debug)]
pub struct Lun {
    pub geometry: Geometry,
    pub wwid: Wwid,
    pub image: Option<PathBuf>,
    pub read_only: bool,
    pub group: Option<u16>,
    pub stopped: bool,
    pub access: Access,
    /// By nexus.
    pub paths: Vec<Path>,
    pub pages: Copies,
    /// The holder of a RESERVE.
    pub reserved_by: Option<NexusId>,
    pub reservations: Reservations,
    pub pathing: Pathing,
    pub counters: Counters,
    pub activity: LunActivity,
    /// Background work that began under another number has been aborted.
    pub background: u64,
    pub background_jobs: usize,
    /// What non-volatile memory holds.
    pub saved: SavedLun,
}

/// What a LUN keeps for one nexus: an I_T_L nexus.
#[derive(Debug, Default)]
pub struct Path {
    /// False where the LUN is masked from the host.
    pub mapped: bool,
    pub pending: Pending,
    pub modes: Modes,
}

impl Index<NexusId> for Lun {
    type Output = Path;

    fn index(&self, nexus: NexusId) -> &Path {
        &self.paths[nexus.0]
    }
}

impl IndexMut<NexusId> for Lun {
    fn index_mut(&mut self, nexus: NexusId) -> &mut Path {
        &mut self.paths[nexus.0]
    }
}

/// Indexing takes a LUN that is known to exist.
#[derive(Debug, Default)]
pub struct Luns {
    by_number: Vec<Option<Box<Lun>>>,
    groups: HashMap<u16, Vec<LunId>>,
    by_wwid: HashMap<Wwid, LunId>,
    by_image: HashMap<PathBuf, LunId>,
}

impl Luns {
    pub fn len(&self) -> usize {
        self.by_wwid.len()
    }

    pub fn of_wwid(&self, wwid: Wwid) -> Option<LunId> {
        self.by_wwid.get(&wwid).copied()
    }

    pub fn of_image(&self, image: &std::path::Path) -> Option<LunId> {
        self.by_image.get(image).copied()
    }

    pub fn get(&self, id: LunId) -> Option<&Lun> {
        self.by_number.get(usize::from(id.0))?.as_deref()
    }

    pub fn get_mut(&mut self, id: LunId) -> Option<&mut Lun> {
        self.by_number.get_mut(usize::from(id.0))?.as_deref_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (LunId, &Lun)> {
        (0..).zip(&self.by_number).filter_map(|(id, lun)| Some((LunId(id), lun.as_deref()?)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Lun> {
        self.by_number.iter_mut().filter_map(|lun| lun.as_deref_mut())
    }

    pub fn ids(&self) -> Vec<LunId> {
        self.iter().map(|(id, _)| id).collect()
    }

    /// The LUNs that change state together with `id`, itself included.
    pub fn members(&self, id: LunId) -> Vec<LunId> {
        self[id].group.map_or_else(|| vec![id], |group| self.groups[&group].clone())
    }

    /// The first LUN of the group of `id`, which may be `id`.
    pub fn leader(&self, id: LunId) -> LunId {
        self[id].group.map_or(id, |group| self.groups[&group][0])
    }

    /// The caller has checked that the number, the WWID and the image are new.
    pub fn insert(&mut self, id: LunId, lun: Lun) {
        let index = usize::from(id.0);
        if self.by_number.len() <= index {
            self.by_number.resize_with(index + 1, || None);
        }
        if let Some(group) = lun.group {
            self.groups.entry(group).or_default().push(id);
        }
        self.by_wwid.insert(lun.wwid, id);
        self.by_image.extend(lun.image.clone().map(|image| (image, id)));
        self.by_number[index] = Some(Box::new(lun));
    }

    pub fn remove(&mut self, id: LunId) {
        let Some(lun) = self.by_number[usize::from(id.0)].take() else { return };
        if let Some(members) = lun.group.and_then(|group| self.groups.get_mut(&group)) {
            members.retain(|&member| member != id);
        }
        self.by_wwid.remove(&lun.wwid);
        if let Some(image) = &lun.image {
            self.by_image.remove(image);
        }
    }
}

impl Index<LunId> for Luns {
    type Output = Lun;

    fn index(&self, id: LunId) -> &Lun {
        self.get(id).expect("the LUN was looked up before")
    }
}

impl IndexMut<LunId> for Luns {
    fn index_mut(&mut self, id: LunId) -> &mut Lun {
        self.get_mut(id).expect("the LUN was looked up before")
    }
}

impl Array {
    /// Whether the LUN exists for this nexus. A guest that outlived an earlier server must not
    /// take a new memory LUN for the disk that it knew.
    pub(super) fn sees(&self, nexus: NexusId, id: LunId) -> bool {
        self.luns.get(id).is_some_and(|lun| {
            lun[nexus].mapped && (lun.image.is_some() || !self.fabric[nexus].outlived_server)
        })
    }

    pub(super) fn luns_seen_by(&self, nexus: NexusId) -> Vec<LunId> {
        self.luns.iter().map(|(id, _)| id).filter(|&id| self.sees(nexus, id)).collect()
    }

    /// Checks a LUN number that a verb gave.
    pub fn check_lun(&self, id: LunId) -> Result<LunId, Refusal> {
        const SHOWN: usize = 32;
        if self.luns.get(id).is_some() {
            return Ok(id);
        }
        let mut valid: Vec<_> =
            self.luns.iter().take(SHOWN).map(|(id, _)| id.to_string()).collect();
        if self.luns.len() > SHOWN {
            valid.push(format!("and {} more", self.luns.len() - SHOWN));
        }
        let choice = if valid.is_empty() {
            "the array has none".into()
        } else {
            format!("choose from: {}", valid.join(", "))
        };
        Err(Refusal::Mistake(format!("there is no LUN {id}; {choice}")))
    }

    /// The LUN that a verb gave, or all of them.
    pub(super) fn chosen_luns(&self, id: Option<LunId>) -> Result<Vec<LunId>, Refusal> {
        id.map_or_else(|| Ok(self.luns.ids()), |id| Ok(vec![self.check_lun(id)?]))
    }

    /// As [`Self::chosen_luns`], with the rest of the LUN's group.
    pub(super) fn chosen_groups(&self, id: Option<LunId>) -> Result<Vec<LunId>, Refusal> {
        id.map_or_else(|| Ok(self.luns.ids()), |id| Ok(self.luns.members(self.check_lun(id)?)))
    }
}
