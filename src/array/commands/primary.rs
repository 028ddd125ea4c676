//! The commands by which a host finds and identifies a LUN (SPC-4 6).

use super::call::{Call, GOOD, Handled, data_in};
use crate::array::fabric::Fabric;
use crate::array::lun::{Lun, Luns};
use crate::array::types::Function;

use crate::config::{ControllerId, LunId, Topology};
use crate::scsi::alua::{AluaMode, GroupState};
use crate::scsi::block::lun_list;
use crate::scsi::cdb::bad_field;
use crate::scsi::inquiry::{self, Peripheral, Vpd};
use crate::scsi::protection::Protection;

use crate::scsi::sense::{Asc, Format, Key, Sense};
use crate::scsi::vendor::{self, View};

/// `dispatch` has already checked everything that could make the unit not ready.
pub fn test_unit_ready(_: &mut Call<'_>) -> Handled {
    GOOD
}

/// Reports a pending unit attention or deferred error. The sense data of a failed command went with
/// its status, and is not kept.
pub fn request_sense(luns: &mut Luns, fabric: &Fabric, call: &mut Call<'_>) -> Handled {
    let sense = if call.lun == LunId::REPORT_LUNS {
        Sense::new(Key::NO_SENSE, Asc::NO_ADDITIONAL_SENSE)
    } else if luns.visible(call.lun, &fabric[call.nexus]).is_none() {
        Sense::illegal(Asc::LOGICAL_UNIT_NOT_SUPPORTED)
    } else if let Some(pending) = luns.take_pending_sense(call.nexus, call.lun, &mut call.cx) {
        pending
    } else if luns[call.lun].stopped {
        Sense::not_ready(Asc::INITIALIZING_COMMAND_REQUIRED)
    } else {
        Sense::new(Key::NO_SENSE, Asc::NO_ADDITIONAL_SENSE)
    };
    let format = if call.cdb.bit(1, 0) { Format::Descriptor } else { Format::Fixed };
    data_in(sense.encode(format), call.cdb.length(4, 1))
}

pub fn inquiry(luns: &mut Luns, fabric: &Fabric, call: &mut Call<'_>) -> Handled {
    let nexus = &fabric[call.nexus];
    let state =
        luns.visible(call.lun, nexus).map(|lun| lun.access.effective_state(nexus.controller));
    let peripheral = match state {
        None if call.lun == LunId::REPORT_LUNS => Peripheral::WellKnown,
        None => Peripheral::Absent,
        Some(GroupState::Unavailable) => Peripheral::Unavailable,
        Some(_) => Peripheral::Disk,
    };
    let (config, topology) = (call.cx.config, call.cx.topology());
    let (port, controller) = (nexus.port, nexus.controller);
    let name = format!("{}/{}", topology.controller_name(controller), topology.port_name(port));
    let iscsi_target = nexus.has_session().then_some(config.iscsi.target.as_str());
    let port = inquiry::Port { relative: port.relative(), name: &name, iscsi_target };
    let data = match (call.cdb.bit(1, 0), call.cdb.byte(2), peripheral) {
        (false, 0, _) => {
            let protection = state.map_or(Protection::None, |_| luns.protection(call.lun));
            inquiry::standard(peripheral, &config.product, config.alua, protection, port)
        }
        (false, _, _) => return Err(bad_field(2).into()),
        (true, 0, Peripheral::Absent) => inquiry::absent_vpd(),
        (true, _, Peripheral::Absent) => {
            return Err(Sense::illegal(Asc::LOGICAL_UNIT_NOT_SUPPORTED).into());
        }
        (true, code, Peripheral::WellKnown) => {
            inquiry::well_known_vpd(code, &config.product, port).ok_or(bad_field(2))?
        }
        (true, code, _) => {
            let lun = &luns[call.lun];
            let vpd = Vpd {
                peripheral,
                product: &config.product,
                wwid: lun.wwid,
                port,
                port_group: (config.alua != AluaMode::None).then(|| controller.group()),
                lun_group: lun.group,
                policies: &config.mode_policies,
                geometry: lun.geometry,
                view: vendor_view(lun, controller, fabric, topology),
            };
            vpd.page(code).ok_or(bad_field(2))?
        }
    };
    data_in(data, call.cdb.length(3, 2))
}

fn vendor_view(lun: &Lun, controller: ControllerId, fabric: &Fabric, topology: &Topology) -> View {
    let next = ControllerId((controller.0 + 1) % topology.controllers().len());
    View {
        lun: lun.id.0,
        controller: controller.0 as u8,
        home: lun.access.home.0 as u8,
        state: lun.access.reported_state(controller, fabric),
        other_state: lun.access.reported_state(next, fabric),
    }
}

pub fn ontap_attributes(call: &mut Call<'_>) -> Handled {
    data_in(vendor::ontap_attributes(), call.cdb.length(7, 1))
}

pub fn report_luns(luns: &mut Luns, fabric: &Fabric, call: &mut Call<'_>) -> Handled {
    let listed = match call.cdb.byte(2) {
        0 => luns.numbers_of(&fabric[call.nexus]),
        1 => vec![LunId::REPORT_LUNS],
        2 => [luns.numbers_of(&fabric[call.nexus]), vec![LunId::REPORT_LUNS]].concat(),
        _ => return Err(bad_field(2).into()),
    };
    luns.forget_inventory_change(call.nexus);
    data_in(lun_list(listed.into_iter().map(|lun| lun.0)), call.cdb.length(6, 4))
}

pub fn report_functions(call: &mut Call<'_>) -> Handled {
    let allocation = call.cdb.length(6, 4);
    if allocation < 4 {
        return Err(bad_field(6).into());
    }
    let extension = if call.cdb.bit(2, 7) { 12 } else { 0 };
    let mut data = [Function::SUPPORTED, [0, extension]].concat();
    if call.initiator.isid.is_some() {
        data[0] |= Function::TARGET_RESET_SUPPORTED;
    }
    data.resize(4 + usize::from(extension), 0);
    data_in(data, allocation)
}
