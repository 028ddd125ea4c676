//! The copies of each mode page under its policy, with MODE SENSE and MODE SELECT
//! (T10/03-316r3; T10/02-232r0 7.7).

use std::collections::BTreeMap;

use super::Array;
use super::command::{Call, GOOD, Handled, data_in, on_store};
use super::events::EventKind;
use crate::config::{LunId, NexusId, Place};
use crate::scsi::cdb::{Cdb, bad_field};
use crate::scsi::mode::{self, BlockDescriptor, Flag, Form, Page, Policy};
use crate::scsi::sense::Asc;
use crate::store::Op;

/// Pages that differ from what lies beneath them, each under the nexuses that share it.
pub type Values = BTreeMap<(Page, Place), Vec<u8>>;

/// Current values lie over saved ones, and those over the defaults. Reverting is forgetting.
#[derive(Debug, Default, Clone)]
pub struct Copies {
    current: Values,
    pub saved: Values,
}

/// The bits that commands on a path consult, kept ready for them.
#[derive(Debug, Clone, Copy)]
pub struct Modes {
    pub write_cache: bool,
    pub descriptor_sense: bool,
    pub write_protect: bool,
}

impl Default for Modes {
    fn default() -> Self {
        Self { write_cache: true, descriptor_sense: false, write_protect: false }
    }
}

fn form(cdb: &Cdb) -> (Form, usize) {
    if cdb.size() == 6 { (Form::Six, cdb.length(4, 1)) } else { (Form::Ten, cdb.length(7, 2)) }
}

pub fn sense(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let pages = Page::requested(call.cdb.byte(2) & 0x3f, call.cdb.byte(3));
    if pages.is_empty() {
        return Err(bad_field(2).into());
    }
    let values = |page: Page| match call.cdb.byte(2) >> 6 {
        0 => array.current_page(call.lun, call.nexus, page),
        1 => page.changeable(array.config.alua),
        2 => page.default_values(array.config.alua),
        _ => array.saved_page(call.lun, (page, array.sharers(page, call.nexus))),
    };
    let pages: Vec<u8> = pages.into_iter().flat_map(values).collect();
    let geometry = array.reported_geometry(call.nexus, call.lun);
    let descriptor = match (call.cdb.bit(1, 3), call.cdb.bit(1, 4)) {
        (true, _) => BlockDescriptor::None,
        (false, false) => BlockDescriptor::Short(geometry),
        (false, true) => BlockDescriptor::Long(geometry),
    };
    let lun = &array.luns[call.lun];
    let (form, allocation) = form(&call.cdb);
    data_in(
        mode::sense_list(
            form,
            lun.read_only || lun[call.nexus].modes.write_protect,
            descriptor,
            &pages,
        ),
        allocation,
    )
}

pub fn select(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let (page_format, save) = (call.cdb.bit(1, 4), call.cdb.bit(1, 0));
    let (nexus, lun, alua) = (call.nexus, call.lun, array.config.alua);
    let (form, len) = form(&call.cdb);
    let sent = match call.parameters(len)? {
        list if list.is_empty() => Vec::new(),
        list => mode::parse_select_list(form, &list, array.luns[lun].geometry.block_size, alua)?,
    };
    // Without PF, what follows the block descriptor is vendor specific, and we have nothing such.
    if !page_format && !sent.is_empty() {
        return Err(bad_field(1).into());
    }
    let before = Page::ALL.map(|page| array.current_page(lun, nexus, page));
    let mut after = before.clone();
    sent.into_iter().for_each(|(page, values)| after[page as usize] = values);

    if save {
        let (mut own, mut shared) =
            (array.luns[lun].pages.saved.clone(), array.port_pages.saved.clone());
        for (page, values) in Page::ALL.into_iter().zip(&after) {
            let (saved, key) = (
                if page.shared_by_luns() { &mut shared } else { &mut own },
                (page, array.sharers(page, nexus)),
            );
            if *values == page.default_values(alua) {
                saved.remove(&key);
            } else {
                saved.insert(key, values.clone());
            }
        }
        array.save_pages(nexus, lun, own, shared)?;
    }
    for (page, values) in Page::ALL.into_iter().zip(after) {
        let changed = values != before[page as usize];
        let place = array.sharers(page, nexus);
        if changed || save {
            array.copies_mut(lun, page).current.insert((page, place), values);
        }
        if changed {
            array.tell_page_changed(lun, page, place, Some(nexus));
            array.record_on_path(
                EventKind::Setting,
                nexus,
                lun,
                format!("the {page} mode page is changed"),
            );
        }
    }
    array.refresh_modes(lun);
    // A host that has cleared WCE stops flushing, and one that has set SWP may expect the medium
    // not to change any more (SPC-4 7.5.8).
    let was_set = |flag: Flag| flag.is_set(&before[flag.page as usize]);
    let modes = array.luns[lun][nexus].modes;
    if was_set(Flag::WCE) && !modes.write_cache || !was_set(Flag::SWP) && modes.write_protect {
        return on_store(Op::Flush);
    }
    GOOD
}

impl Array {
    /// The nexuses that share a page's copy with this one.
    fn sharers(&self, page: Page, nexus: NexusId) -> Place {
        match self.config.mode_policies[page as usize] {
            Policy::Shared => Place::Everywhere,
            Policy::PerPort => Place::Port(self.topology().port_of(nexus)),
            Policy::PerHost => self.config.initiator_port(nexus),
            Policy::PerNexus => Place::Nexus(nexus),
        }
    }

    fn copies(&self, lun: LunId, page: Page) -> &Copies {
        if page.shared_by_luns() { &self.port_pages } else { &self.luns[lun].pages }
    }

    fn copies_mut(&mut self, lun: LunId, page: Page) -> &mut Copies {
        if page.shared_by_luns() { &mut self.port_pages } else { &mut self.luns[lun].pages }
    }

    fn saved_page(&self, lun: LunId, key: (Page, Place)) -> Vec<u8> {
        self.copies(lun, key.0)
            .saved
            .get(&key)
            .cloned()
            .unwrap_or_else(|| key.0.default_values(self.config.alua))
    }

    fn current_page(&self, lun: LunId, nexus: NexusId, page: Page) -> Vec<u8> {
        let key = (page, self.sharers(page, nexus));
        self.copies(lun, page)
            .current
            .get(&key)
            .cloned()
            .unwrap_or_else(|| self.saved_page(lun, key))
    }

    fn flag(&self, lun: LunId, nexus: NexusId, flag: Flag) -> bool {
        flag.is_set(&self.current_page(lun, nexus, flag.page))
    }

    /// The page is always shared, so any nexus can be asked.
    pub(super) fn ialuae(&self, lun: LunId) -> bool {
        self.flag(lun, NexusId(0), Flag::IALUAE)
    }

    pub(super) fn refresh_modes(&mut self, lun: LunId) {
        for nexus in self.topology().nexuses() {
            self.luns[lun][nexus].modes = Modes {
                write_cache: self.flag(lun, nexus, Flag::WCE),
                descriptor_sense: self.flag(lun, nexus, Flag::D_SENSE),
                write_protect: self.flag(lun, nexus, Flag::SWP),
            };
        }
    }

    /// 2A/01 goes to exactly those who share the copy, but for the nexus that changed it.
    fn tell_page_changed(
        &mut self,
        lun: LunId,
        page: Page,
        place: Place,
        changer: Option<NexusId>,
    ) {
        let sharers = self.topology().nexuses_in(place);
        let wanted = |nexus| Some(nexus) != changer && sharers.binary_search(&nexus).is_ok();
        if page.shared_by_luns() {
            self.raise_on_all_luns(Asc::MODE_PARAMETERS_CHANGED, wanted);
        } else {
            self.raise(lun, Asc::MODE_PARAMETERS_CHANGED, wanted);
        }
    }

    /// After a reset of `luns`, every copy reverts. After the loss of a nexus, its own copies
    /// do, and its host's if that has no nexus left.
    pub(super) fn revert_pages(&mut self, lost: Option<NexusId>, luns: &[LunId]) {
        let gone = lost.map(|nexus| {
            let host = Place::Host(self.topology().host_of(nexus));
            let last =
                self.topology().nexuses_in(host).into_iter().all(|other| !self.fabric[other].up);
            [Some(Place::Nexus(nexus)), last.then_some(host)]
        });
        for &lun in luns {
            let current = &mut self.luns[lun].pages.current;
            let count = current.len();
            current.retain(|&(_, place), _| gone.is_some_and(|gone| !gone.contains(&Some(place))));
            if current.len() != count {
                self.refresh_modes(lun);
            }
        }
        if lost.is_some() {
            return;
        }
        // The LUNs that were not reset show the same copy, and learn of it this way.
        for (key, values) in std::mem::take(&mut self.port_pages.current) {
            let sharers = self.topology().nexuses_in(key.1);
            for other in
                self.luns.ids().into_iter().filter(|other| luns.binary_search(other).is_err())
            {
                if values != self.saved_page(other, key) {
                    self.raise(other, Asc::MODE_PARAMETERS_CHANGED, |nexus| {
                        sharers.binary_search(&nexus).is_ok()
                    });
                }
            }
        }
    }
}
