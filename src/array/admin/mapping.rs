//! `lun map` and `lun unmap`, and how hosts learn that their LUNs are others.

use super::Admin;
use crate::array::lun::{Mapping, Unsaved};
use crate::array::types::events::{About, EventKind};
use crate::array::types::{AbortReason, Effect, LunChange, Refusal, Scope};
use crate::config::{LunId, NexusId};
use crate::scsi::sense::Asc;

impl Admin<'_> {
    /// Gives those nexuses the LUN under `number`. They are sorted. The result is false, and nothing has changed,
    /// while that is being saved; the call is then to be repeated as soon as a save has ended.
    pub fn map_lun(
        &mut self,
        id: LunId,
        nexuses: &[NexusId],
        number: LunId,
        silent: bool,
    ) -> Result<bool, Refusal> {
        self.luns.check(id)?;
        let changes = Vec::from_iter(nexuses.iter().map(|&nexus| (nexus, Some(number))));
        for &change in &changes {
            self.luns.check_free(id, change, self.topology()).map_err(Refusal::NotNow)?;
        }
        self.remap(id, changes, silent)
    }

    /// As [`Self::map_lun`]. With `only`, it passes over the nexuses that have the LUN under another number.
    pub fn unmap_lun(
        &mut self,
        id: LunId,
        nexuses: &[NexusId],
        only: Option<LunId>,
        silent: bool,
    ) -> Result<bool, Refusal> {
        let lun = &self.luns[self.luns.check(id)?];
        let named = nexuses.iter().filter(|&&nexus| only.is_none() || lun[nexus].number == only);
        let changes = Vec::from_iter(named.map(|&nexus| (nexus, None)));
        match only.filter(|_| changes.is_empty()) {
            Some(number) => {
                Err(Refusal::NotNow(format!("LUN {id} is number {number} on none of those paths")))
            }
            None => self.remap(id, changes, silent),
        }
    }

    fn remap(
        &mut self,
        id: LunId,
        mut changes: Vec<Mapping>,
        silent: bool,
    ) -> Result<bool, Refusal> {
        changes.retain(|&(nexus, number)| self.luns[id][nexus].number != number);
        match self.luns.save_mappings(id, &changes, &mut self.cx) {
            Ok(()) => {}
            Err(Unsaved::Pending) => return Ok(false),
            Err(Unsaved::Failed(why)) => return Err(Refusal::NotNow(why)),
        }
        let mut news = Vec::new();
        for (nexus, number) in changes {
            let before = self.luns.set_number(id, (nexus, number));
            // This also ends the commands that wait for a LUN which was not there when they came.
            let scope = Scope { nexus: Some(nexus), lun: Some(id), ..Scope::default() };
            self.cx.emit(Effect::Abort(scope, AbortReason::LunRemoved));
            self.record_mapping(id, nexus);
            if !silent && self.luns[id].exists_for(&self.fabric[nexus]) {
                news.extend(before.map(|number| (nexus, LunChange::Removed(number))));
                news.extend(number.map(|number| (nexus, LunChange::Rescan(number))));
                self.luns[id].raise(Asc::POWER_ON_OCCURRED, |it| it == nexus, &self.cx);
            }
        }
        self.announce_inventory_change(id, news);
        Ok(true)
    }

    pub(super) fn record_mapping(&mut self, id: LunId, nexus: NexusId) {
        let number = self.luns[id][nexus].number;
        let what = number.map_or("is unmapped".to_owned(), |it| format!("is mapped as {it}"));
        let about =
            About { up: Some(number.is_some()), number, ..self.cx.about(Some(nexus), Some(id)) };
        self.cx.record(EventKind::Lun, format!("{} {what}", self.cx.path_name(nexus, id)), about);
    }

    /// Tells each nexus of its change to LUN `id`, by an event and by 3F/0E on its other LUNs. `news` is sorted.
    pub(super) fn announce_inventory_change(&mut self, id: LunId, news: Vec<(NexusId, LunChange)>) {
        let is_told = |nexus| news.binary_search_by_key(&nexus, |it| it.0).is_ok();
        for other in self.luns.iter_mut().filter(|other| other.id != id) {
            other.raise(Asc::REPORTED_LUNS_DATA_HAS_CHANGED, is_told, &self.cx);
        }
        news.into_iter()
            .for_each(|(nexus, change)| self.fabric[nexus].notify(change, &mut self.cx));
    }
}
