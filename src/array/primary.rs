//! The commands by which a host finds and identifies a LUN (SPC-4 6).

use super::Array;
use super::command::{Call, GOOD, Handled, data_in};
use super::management::Function;
use super::table::{self, ROWS};
use crate::config::LunId;
use crate::scsi::alua::{AluaMode, GroupState};
use crate::scsi::block::lun_list;
use crate::scsi::cdb::bad_field;
use crate::scsi::inquiry::{self, Peripheral, Vpd};
use crate::scsi::opcodes;
use crate::scsi::sense::{Asc, Format, Key, Sense};

/// Whatever could make the unit not ready has been checked on the way here.
pub fn test_unit_ready(_: &mut Array, _: &mut Call<'_>) -> Handled {
    GOOD
}

/// Autosense has delivered every command's own sense data, so only what is pending is left.
pub fn request_sense(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let sense = if call.lun == LunId::REPORT_LUNS {
        Sense::new(Key::NO_SENSE, Asc::NO_ADDITIONAL_SENSE)
    } else if !array.sees(call.nexus, call.lun) {
        Sense::illegal(Asc::LOGICAL_UNIT_NOT_SUPPORTED)
    } else if let Some(pending) = array.take_pending_sense(call.nexus, call.lun) {
        pending
    } else if array.luns[call.lun].stopped {
        Sense::not_ready(Asc::INITIALIZING_COMMAND_REQUIRED)
    } else {
        Sense::new(Key::NO_SENSE, Asc::NO_ADDITIONAL_SENSE)
    };
    let format = if call.cdb.bit(1, 0) { Format::Descriptor } else { Format::Fixed };
    data_in(sense.encode(format), call.cdb.length(4, 1))
}

pub fn inquiry(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let peripheral =
        match array.sees(call.nexus, call.lun).then(|| array.acting_state(call.lun, call.nexus)) {
            None if call.lun == LunId::REPORT_LUNS => Peripheral::WellKnown,
            None => Peripheral::Absent,
            Some(GroupState::Unavailable) => Peripheral::Unavailable,
            Some(_) => Peripheral::Disk,
        };
    let (config, topology) = (&array.config, array.topology());
    let port = topology.port_of(call.nexus);
    let controller = topology.controller_of(port);
    let name = format!("{}/{}", topology.controller_name(controller), topology.port_name(port));
    let port = inquiry::Port { relative: port.relative(), name: &name };
    let data = match (call.cdb.bit(1, 0), call.cdb.byte(2), peripheral) {
        (false, 0, _) => inquiry::standard(peripheral, &config.product, config.alua),
        (false, _, _) => return Err(bad_field(2).into()),
        (true, 0, Peripheral::Absent) => inquiry::absent_vpd(),
        (true, _, Peripheral::Absent) => {
            return Err(Sense::illegal(Asc::LOGICAL_UNIT_NOT_SUPPORTED).into());
        }
        (true, code, Peripheral::WellKnown) => {
            inquiry::well_known_vpd(code, &config.product, port).ok_or(bad_field(2))?
        }
        (true, code, _) => {
            let lun = &array.luns[call.lun];
            let vpd = Vpd {
                peripheral,
                product: &config.product,
                wwid: lun.wwid,
                port,
                port_group: (config.alua != AluaMode::None).then(|| controller.group()),
                lun_group: lun.group,
                policies: &config.mode_policies,
                geometry: lun.geometry,
            };
            vpd.page(code).ok_or(bad_field(2))?
        }
    };
    data_in(data, call.cdb.length(3, 2))
}

pub fn report_luns(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let luns = match call.cdb.byte(2) {
        0 => array.luns_seen_by(call.nexus),
        1 => vec![LunId::REPORT_LUNS],
        2 => [array.luns_seen_by(call.nexus), vec![LunId::REPORT_LUNS]].concat(),
        _ => return Err(bad_field(2).into()),
    };
    array.forget_inventory_change(call.nexus);
    data_in(lun_list(luns.into_iter().map(|lun| lun.0)), call.cdb.length(6, 4))
}

pub fn report_opcodes(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let (timeouts, opcode, action) = (call.cdb.bit(2, 7), call.cdb.byte(3), call.cdb.field(4, 2));
    let offered = |row: &&table::Row| row.is_offered(&array.config);
    let mut rows = table::rows_of(opcode).filter(offered).map(table::Row::supported).peekable();
    let has_actions = rows.peek().map(|row| row.service_action.is_some());
    let data = match (call.cdb.byte(2) & 7, has_actions) {
        (0, _) => opcodes::all(ROWS.iter().filter(offered).map(table::Row::supported), timeouts),
        (1, None | Some(false)) => opcodes::one(rows.next(), timeouts),
        (2, None | Some(true)) | (3, _) => opcodes::one(
            rows.find(|row| u64::from(row.service_action.unwrap_or(0)) == action),
            timeouts,
        ),
        _ => return Err(bad_field(2).into()),
    };
    data_in(data, call.cdb.length(6, 4))
}

pub fn report_functions(_: &mut Array, call: &mut Call<'_>) -> Handled {
    let allocation = call.cdb.length(6, 4);
    if allocation < 4 {
        return Err(bad_field(6).into());
    }
    let extension = if call.cdb.bit(2, 7) { 12 } else { 0 };
    let mut data = [Function::SUPPORTED, [0, extension]].concat();
    data.resize(4 + usize::from(extension), 0);
    data_in(data, allocation)
}
