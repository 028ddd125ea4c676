//! The five pathing commands (X3T9.2, 1991). `lun::pathing` has their rules.

use super::call::{Call, GOOD, Handled, data_in};
use crate::array::fabric::Fabric;
use crate::array::lun::{Lun, Luns, Pathing};
use crate::array::types::Outcome;
use crate::array::types::events::EventKind;
use crate::config::NexusId;
use crate::scsi::cdb::bad_field;
use crate::scsi::pathing::{Control, Icid, LIST_SIZE, PathStatus, set_icid_function};

/// Makes a change on a copy, which is kept only if the change succeeds.
fn change(
    lun: &mut Lun,
    call: &mut Call<'_>,
    make: impl FnOnce(&mut Pathing, NexusId) -> Result<(), Outcome>,
) -> Handled {
    let mut pathing = lun.pathing.clone();
    make(&mut pathing, call.nexus)?;
    pathing.drop_stale();
    let assigned = call.cx.topology().nexuses().filter(|&nexus| pathing.is_assigned(nexus)).count();
    let message = format!("path groups: {}; assigned paths: {assigned}", pathing.groups().len());
    lun.pathing = pathing;
    call.cx.record_on_path(EventKind::Reservation, call.nexus, call.lun, message);
    GOOD
}

fn list(call: &mut Call<'_>) -> Result<Vec<u8>, Outcome> {
    if call.cdb.length(7, 2) == LIST_SIZE {
        call.parameters(LIST_SIZE)
    } else {
        Err(bad_field(7).into())
    }
}

/// ASSIGN and UNASSIGN name another group, or with no list mean the sender's own.
fn optional_name(call: &mut Call<'_>) -> Result<Option<Icid>, Outcome> {
    if call.cdb.length(7, 2) == 0 { Ok(None) } else { Ok(Some(Icid::parse(&list(call)?)?)) }
}

pub fn set_icid(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let (name_path, grouping) = set_icid_function(&call.cdb)?;
    let name = Icid::parse(&list(call)?)?;
    change(lun, call, |pathing, nexus| pathing.set_icid(nexus, name, name_path, grouping))
}

pub fn report_status(luns: &mut Luns, _: &Fabric, call: &mut Call<'_>) -> Handled {
    let status = luns[call.lun].pathing.status_of(call.nexus).unwrap_or_else(|| {
        let elsewhere = luns.iter().find_map(|(_, lun)| lun.pathing.name_of(call.nexus));
        elsewhere.map_or(PathStatus::Implicit, PathStatus::NamedForOtherLun)
    });
    data_in(status.encode(), LIST_SIZE)
}

pub fn assign(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let name = optional_name(call)?;
    change(lun, call, |pathing, nexus| pathing.assign(nexus, name))
}

pub fn unassign(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let name = optional_name(call)?;
    change(lun, call, |pathing, nexus| pathing.unassign(nexus, name))
}

pub fn control_access(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let list = list(call)?;
    let (control, password) = (Control::parse(&list)?, Icid::parse(&list)?);
    change(lun, call, |pathing, nexus| pathing.control_access(nexus, control, password))
}
