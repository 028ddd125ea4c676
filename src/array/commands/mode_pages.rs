//! MODE SENSE and MODE SELECT (SPC-4 6).

use super::call::{Call, GOOD, Handled, data_in, on_store};
use crate::array::fabric::Fabric;
use crate::array::lun::{Luns, sharers};
use crate::config::CacheMode;
use crate::scsi::cdb::{Cdb, bad_field};
use crate::scsi::mode::{self, BlockDescriptor, Flag, Form, Page};
use crate::scsi::sense::{Asc, Sense};
use crate::store::Op;

fn form(cdb: &Cdb) -> (Form, usize) {
    if cdb.size() == 6 { (Form::Six, cdb.length(4, 1)) } else { (Form::Ten, cdb.length(7, 2)) }
}

pub fn sense(luns: &mut Luns, _: &Fabric, call: &mut Call<'_>) -> Handled {
    let pages = Page::requested(call.cdb.byte(2) & 0x3f, call.cdb.byte(3));
    if pages.is_empty() {
        return Err(bad_field(2).into());
    }
    let (config, copies) = (call.cx.config, luns.pages(call.lun, call.cx.config));
    let values = |page: Page| match call.cdb.byte(2) >> 6 {
        0 => copies.current(page, call.nexus),
        1 => page.changeable(config.alua),
        2 => page.default_values(config.alua),
        _ => copies.saved(page, sharers(page, call.nexus, config)),
    };
    let shown = |page: Page| {
        let mut values = values(page);
        if page == Flag::WCE.page && luns[call.lun].cache_mode == CacheMode::Unreported {
            Flag::WCE.set(&mut values, false);
        }
        if page.shows_ato(luns[call.lun].geometry) && call.cdb.byte(2) >> 6 != 1 {
            Flag::ATO.set(&mut values, true);
        }
        values
    };
    let pages: Vec<u8> = pages.into_iter().flat_map(shown).collect();
    let geometry = luns[call.lun].reported_geometry(call.port);
    let descriptor = match (call.cdb.bit(1, 3), call.cdb.bit(1, 4)) {
        (true, _) => BlockDescriptor::None,
        (false, false) => BlockDescriptor::Short(geometry),
        (false, true) => BlockDescriptor::Long(geometry),
    };
    let lun = &luns[call.lun];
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

pub fn select(luns: &mut Luns, _: &Fabric, call: &mut Call<'_>) -> Handled {
    let (page_format, save) = (call.cdb.bit(1, 4), call.cdb.bit(1, 0));
    let (nexus, lun, alua) = (call.nexus, call.lun, call.cx.config.alua);
    let (form, len) = form(&call.cdb);
    let mut sent = match call.parameters(len)? {
        list if list.is_empty() => Vec::new(),
        list => mode::parse_select_list(form, &list, luns[lun].geometry, alua)?,
    };
    // Without PF, what follows the block descriptor is vendor specific, and we have nothing such.
    if !page_format && !sent.is_empty() {
        return Err(bad_field(1).into());
    }
    // Where the cache is unreported, WCE is clear for the host, and cannot be changed.
    if luns[lun].cache_mode == CacheMode::Unreported {
        for (_, values) in sent.iter_mut().filter(|(page, _)| *page == Flag::WCE.page) {
            if Flag::WCE.is_set(values) {
                return Err(Sense::illegal(Asc::INVALID_FIELD_IN_PARAMETER_LIST).into());
            }
            Flag::WCE.set(values, true);
        }
    }
    let before = luns[lun][nexus].modes;
    luns.select_pages(nexus, lun, sent, save, &mut call.cx)
        .map_err(|why| call.unsaved(why, Asc::INTERNAL_TARGET_FAILURE))?;
    // A host that has cleared WCE stops flushing, and one that has set SWP may expect the medium
    // not to change any more (SPC-4 7.5.8).
    let after = luns[lun][nexus].modes;
    if before.write_cache && !after.write_cache || !before.write_protect && after.write_protect {
        return on_store(Op::Flush);
    }
    GOOD
}
