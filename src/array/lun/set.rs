//! The set of LUNs: finding them, their groups, and the unit attentions that span them.

use std::collections::{BTreeSet, HashMap};
use std::ops::{Index, IndexMut};
use std::path::PathBuf;

use super::attention::Attention;
use super::mode_pages::{Copies, Pages};
use super::save_job::Saves;
use super::unit::Lun;
use crate::array::context::Context;
use crate::array::fabric::{Fabric, Nexus};
use crate::array::types::events::{About, EventKind};
use crate::array::types::{LunChange, Refusal, TransitionId};
use crate::config::{Config, LunId, NexusId};
use crate::scsi::alua::AluaMode;
use crate::scsi::inquiry::Wwid;
use crate::scsi::mode::{Flag, Page};
use crate::scsi::protection::Protection;
use crate::scsi::sense::{Asc, Key, Sense};

/// Indexing panics for a LUN that does not exist, so look it up first.
#[derive(Clone, Default)]
pub struct Luns {
    by_number: Vec<Option<Box<Lun>>>,
    groups: HashMap<u16, Vec<LunId>>,
    /// Ordered by WWID, which LUNs can be asked to share.
    by_wwid: BTreeSet<(Wwid, LunId)>,
    by_image: HashMap<PathBuf, LunId>,
    /// The LUN behind each number of a nexus that is not that LUN's own.
    pub(super) renumbered: HashMap<(NexusId, LunId), LunId>,
    /// The mode pages that all LUNs share.
    pub(super) shared_pages: Copies,
    pub(super) saves: Saves,
    /// Numbers transitions, and generations of background work.
    serial: u64,
}

impl Luns {
    pub fn len(&self) -> usize {
        self.by_wwid.len()
    }

    pub fn of_wwid(&self, wwid: Wwid) -> Option<LunId> {
        self.all_of_wwid(wwid).next()
    }

    pub fn all_of_wwid(&self, wwid: Wwid) -> impl Iterator<Item = LunId> {
        self.by_wwid.range((wwid, LunId(0))..=(wwid, LunId(LunId::MAX))).map(|it| it.1)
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

    /// The caller has checked that the number and the image are new.
    pub(super) fn insert(&mut self, lun: Lun) {
        let (id, index) = (lun.id, usize::from(lun.id.0));
        if self.by_number.len() <= index {
            self.by_number.resize_with(index + 1, || None);
        }
        if let Some(group) = lun.group {
            self.groups.entry(group).or_default().push(id);
        }
        self.by_wwid.insert((lun.wwid, id));
        self.by_image.extend(lun.image.clone().map(|image| (image, id)));
        self.by_number[index] = Some(Box::new(lun));
    }

    pub fn remove(&mut self, id: LunId) {
        let Some(lun) = self.by_number[usize::from(id.0)].take() else { return };
        if let Some(members) = lun.group.and_then(|group| self.groups.get_mut(&group)) {
            members.retain(|&member| member != id);
        }
        self.by_wwid.remove(&(lun.wwid, id));
        self.renumbered.retain(|_, behind| *behind != id);
        if let Some(image) = &lun.image {
            self.by_image.remove(image);
        }
    }

    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub fn new_transition(&mut self) -> TransitionId {
        TransitionId(self.next_serial())
    }

    /// The LUN, if it exists for this nexus.
    pub fn visible(&self, id: LunId, nexus: &Nexus) -> Option<&Lun> {
        self.get(id).filter(|lun| lun.is_visible_to(nexus))
    }

    /// None for a LUN that does not exist.
    pub fn protection(&self, id: LunId) -> Protection {
        self.get(id).map_or(Protection::None, |lun| lun.geometry.protection)
    }

    pub fn visible_to(&self, nexus: &Nexus) -> Vec<LunId> {
        self.iter().filter(|(_, lun)| lun.is_visible_to(nexus)).map(|(id, _)| id).collect()
    }

    /// Checks a LUN number that a verb gave.
    pub fn check(&self, id: LunId) -> Result<LunId, Refusal> {
        const SHOWN: usize = 32;
        if self.get(id).is_some() {
            return Ok(id);
        }
        let mut valid: Vec<_> = self.iter().take(SHOWN).map(|(id, _)| id.to_string()).collect();
        if self.len() > SHOWN {
            valid.push(format!("and {} more", self.len() - SHOWN));
        }
        let choice = if valid.is_empty() {
            "the array has none".into()
        } else {
            format!("choose from: {}", valid.join(", "))
        };
        Err(Refusal::Mistake(format!("there is no LUN {id}; {choice}")))
    }

    /// The LUN that a verb gave, or all of them.
    pub fn chosen(&self, id: Option<LunId>) -> Result<Vec<LunId>, Refusal> {
        id.map_or_else(|| Ok(self.ids()), |id| Ok(vec![self.check(id)?]))
    }

    /// As [`Self::chosen`], with the rest of the LUN's group.
    pub fn chosen_groups(&self, id: Option<LunId>) -> Result<Vec<LunId>, Refusal> {
        id.map_or_else(|| Ok(self.ids()), |id| Ok(self.members(self.check(id)?)))
    }

    /// Refuses an implicit change of these LUNs' states where none is allowed.
    pub fn check_implicit(&self, luns: &[LunId], config: &Config) -> Result<(), Refusal> {
        let why = match config.alua {
            AluaMode::None => "it has no access states (alua = \"none\")".to_owned(),
            AluaMode::Explicit => {
                "only a host may change them, by SET TARGET PORT GROUPS (alua = \"explicit\")"
                    .to_owned()
            }
            AluaMode::Implicit | AluaMode::Both => {
                // The page of IALUAE is always shared, so any nexus can be asked.
                let allows = |lun| self.pages(lun, config).flag(Flag::IALUAE, NexusId(0));
                match luns.iter().find(|&&lun| !allows(lun)) {
                    Some(lun) => format!(
                        "a host has cleared IALUAE in the control extension mode page of LUN {lun}"
                    ),
                    None => return Ok(()),
                }
            }
        };
        Err(Refusal::NotNow(format!("the array cannot make an implicit change of states: {why}")))
    }

    /// The LUNs whose states the array may change by itself. One member can forbid it for a group.
    pub fn implicit_luns(&self, config: &Config) -> Vec<LunId> {
        let mut groups = HashMap::new();
        let mut allowed = |lun| {
            *groups
                .entry(self.leader(lun))
                .or_insert_with(|| self.check_implicit(&self.members(lun), config).is_ok())
        };
        self.ids().into_iter().filter(|&lun| allowed(lun)).collect()
    }

    pub fn pages<'a>(&'a self, id: LunId, config: &'a Config) -> Pages<'a> {
        Pages { own: &self[id].pages, shared: &self.shared_pages, config }
    }

    pub(super) fn copies_mut(&mut self, id: LunId, page: Page) -> &mut Copies {
        if page.shared_by_luns() { &mut self.shared_pages } else { &mut self[id].pages }
    }

    /// To be called when a LUN's own mode pages have changed.
    pub(super) fn refresh_modes(&mut self, id: LunId, config: &Config) {
        for nexus in config.topology.nexuses() {
            self[id][nexus].modes = self.pages(id, config).modes(nexus);
        }
    }

    pub fn raise_on_all(&mut self, asc: Asc, wanted: impl Fn(NexusId) -> bool, cx: &Context<'_>) {
        self.iter_mut().for_each(|lun| lun.raise(asc, &wanted, cx));
    }

    /// Raises 2A/06 on every LUN, without which Linux does not read the access states again.
    pub fn announce_state_change(&mut self, wanted: impl Fn(NexusId) -> bool, cx: &Context<'_>) {
        if cx.config.alua != AluaMode::None {
            self.raise_on_all(Asc::ACCESS_STATE_CHANGED, wanted, cx);
        }
    }

    /// Raises 2A/09, and tells the guests' drivers. `nexuses` is sorted.
    pub fn announce_capacity_change(
        &mut self,
        id: LunId,
        nexuses: &[NexusId],
        fabric: &mut Fabric,
        cx: &mut Context<'_>,
    ) {
        let lun = &mut self[id];
        lun.raise(
            Asc::CAPACITY_DATA_HAS_CHANGED,
            |nexus| nexuses.binary_search(&nexus).is_ok(),
            cx,
        );
        for &nexus in nexuses {
            if let Some(number) = lun.number_for(&fabric[nexus]) {
                fabric[nexus].notify(LunChange::CapacityChanged(number), cx);
            }
        }
    }

    /// Takes the next attention, or else a deferred error, to be reported.
    pub fn take_pending_sense(
        &mut self,
        nexus: NexusId,
        lun: LunId,
        cx: &mut Context<'_>,
    ) -> Option<Sense> {
        let pending = &mut self[lun][nexus].pending;
        let Some(Attention { asc, cause }) = pending.take() else {
            return pending.take_deferred();
        };
        if asc == Asc::REPORTED_LUNS_DATA_HAS_CHANGED {
            self.forget_inventory_change(nexus);
        }
        let cx = &mut cx.with_cause(cause);
        let message = format!("{}: unit attention {}", cx.path_name(nexus, lun), asc.describe());
        cx.record(
            EventKind::Attention,
            message,
            About { code: Some(asc.to_string()), ..cx.about(Some(nexus), Some(lun)) },
        );
        Some(Sense::new(Key::UNIT_ATTENTION, asc))
    }

    /// Clears 3F/0E on every LUN, because a nexus is told of a changed inventory only once (SPC-4,
    /// LUICLR).
    pub fn forget_inventory_change(&mut self, nexus: NexusId) {
        self.iter_mut()
            .for_each(|lun| lun[nexus].pending.forget(Asc::REPORTED_LUNS_DATA_HAS_CHANGED));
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
