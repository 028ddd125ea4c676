//! Changing and reverting mode pages. One page is shared by all LUNs, so these work on the set.

use super::mode_pages::sharers;
use super::saving::Unsaved;
use super::set::Luns;
use crate::array::context::Context;
use crate::array::fabric::Fabric;
use crate::array::types::events::EventKind;
use crate::config::{LunId, NexusId, Place};
use crate::scsi::mode::Page;
use crate::scsi::sense::Asc;

impl Luns {
    /// Makes `sent` the current values for a nexus. With `save`, every page is saved first.
    pub fn select_pages(
        &mut self,
        nexus: NexusId,
        lun: LunId,
        sent: Vec<(Page, Vec<u8>)>,
        save: bool,
        cx: &mut Context<'_>,
    ) -> Result<(), Unsaved> {
        let config = cx.config;
        let before = Page::ALL.map(|page| self.pages(lun, config).current(page, nexus));
        let mut after = before.clone();
        sent.into_iter().for_each(|(page, values)| after[page as usize] = values);

        if save {
            let (mut own, mut shared) =
                (self[lun].pages.saved.clone(), self.shared_pages.saved.clone());
            for (page, values) in Page::ALL.into_iter().zip(&after) {
                let (saved, key) = (
                    if page.shared_by_luns() { &mut shared } else { &mut own },
                    (page, sharers(page, nexus, config)),
                );
                if *values == page.default_values(config.alua) {
                    saved.remove(&key);
                } else {
                    saved.insert(key, values.clone());
                }
            }
            self.save_pages(nexus, lun, own, shared, cx)?;
        }
        for (page, values) in Page::ALL.into_iter().zip(after) {
            let changed = values != before[page as usize];
            let place = sharers(page, nexus, config);
            if changed || save {
                self.copies_mut(lun, page).current.insert((page, place), values);
            }
            if changed {
                self.announce_page_change(lun, page, place, nexus, cx);
                cx.record_on_path(
                    EventKind::Setting,
                    nexus,
                    lun,
                    format!("the {page} mode page is changed"),
                );
            }
        }
        self.refresh_modes(lun, config);
        Ok(())
    }

    /// Raises 2A/01 for the nexuses that share the copy, except the one that changed it.
    fn announce_page_change(
        &mut self,
        lun: LunId,
        page: Page,
        place: Place,
        sender: NexusId,
        cx: &Context<'_>,
    ) {
        let sharers = cx.topology().nexuses_in(place);
        let wanted = |nexus| nexus != sender && sharers.binary_search(&nexus).is_ok();
        if page.shared_by_luns() {
            self.raise_on_all(Asc::MODE_PARAMETERS_CHANGED, wanted, cx);
        } else {
            self[lun].raise(Asc::MODE_PARAMETERS_CHANGED, wanted, cx);
        }
    }

    /// After a reset of `luns`, every copy reverts. After the loss of a nexus, its own copies
    /// do, and its host's if that has no nexus left.
    pub fn revert_pages(
        &mut self,
        lost: Option<NexusId>,
        luns: &[LunId],
        fabric: &Fabric,
        cx: &Context<'_>,
    ) {
        let gone = lost.map(|nexus| {
            let host = Place::Host(cx.topology().host_of(nexus));
            let last =
                cx.topology().nexuses_in(host).into_iter().all(|other| !fabric[other].is_up());
            [Some(Place::Nexus(nexus)), last.then_some(host)]
        });
        for &lun in luns {
            let current = &mut self[lun].pages.current;
            let count = current.len();
            current.retain(|&(_, place), _| gone.is_some_and(|gone| !gone.contains(&Some(place))));
            if current.len() != count {
                self.refresh_modes(lun, cx.config);
            }
        }
        if lost.is_some() {
            return;
        }
        // The shared pages revert for the LUNs that were not reset too, so those raise 2A/01.
        for ((page, place), values) in std::mem::take(&mut self.shared_pages.current) {
            let sharers = cx.topology().nexuses_in(place);
            for other in self.ids().into_iter().filter(|other| luns.binary_search(other).is_err()) {
                if values != self.pages(other, cx.config).saved(page, place) {
                    let shares = |nexus| sharers.binary_search(&nexus).is_ok();
                    self[other].raise(Asc::MODE_PARAMETERS_CHANGED, shares, cx);
                }
            }
        }
    }
}
