//! Ports that go offline and links that go down, and their return.

use super::resets::lose_nexus;
use crate::array::context::Context;
use crate::array::fabric::{Break, Fabric};
use crate::array::lun::Luns;
use crate::array::types::iscsi::Signal;
use crate::array::types::{Effect, Outage};
use crate::config::{NexusId, Place, PortId};
use crate::scsi::alua::StatusCode;

/// Takes a port offline, or with no outage brings it online (T10/06-390r1 5.8.2.4.6). `requester` is
/// the nexus whose SET TARGET PORT GROUPS does it.
pub fn set_port(
    port: PortId,
    outage: Option<Outage>,
    requester: Option<NexusId>,
    luns: &mut Luns,
    fabric: &mut Fabric,
    cx: &mut Context<'_>,
) {
    let status = if requester.is_some() { StatusCode::Explicit } else { StatusCode::Implicit };
    if fabric.set_offline(port, outage.is_some(), status, cx) {
        luns.announce_state_change(|nexus| Some(nexus) != requester, cx);
    }
    for nexus in cx.topology().nexuses_in(Place::Port(port)) {
        update_nexus(nexus, Break::Port, outage, luns, fabric, cx);
    }
}

/// Takes a port offline with no timers. One that is offline already keeps those that it has.
pub fn fail_port(
    port: PortId,
    requester: Option<NexusId>,
    luns: &mut Luns,
    fabric: &mut Fabric,
    cx: &mut Context<'_>,
) {
    if !fabric.is_offline(port) {
        set_port(port, Some(Outage::default()), requester, luns, fabric, cx);
    }
}

/// Takes a link down, or with no outage brings it up.
pub fn set_link(
    id: NexusId,
    outage: Option<Outage>,
    luns: &mut Luns,
    fabric: &mut Fabric,
    cx: &mut Context<'_>,
) {
    fabric[id].set_link_down(outage.is_some(), cx);
    update_nexus(id, Break::Link, outage, luns, fabric, cx);
}

/// Brings a nexus in line with its port and link, one of which has just been set.
fn update_nexus(
    id: NexusId,
    at: Break,
    outage: Option<Outage>,
    luns: &mut Luns,
    fabric: &mut Fabric,
    cx: &mut Context<'_>,
) {
    let was_cut = fabric.update_cut(id);
    if fabric.has_portals() {
        cx.emit(Effect::Signal(id, Signal::Changed));
    }
    if let Some(outage) = outage {
        // An iSCSI session outlasts the outage of its link, unless the host gives up on it.
        let is_lost = if fabric[id].has_session() { matches!(at, Break::Port) } else { !was_cut };
        if is_lost {
            lose_nexus(id, luns, fabric, cx);
        }
        fabric[id].begin_outage(at, outage, |nexus| luns.numbers_of(nexus), cx);
    } else if was_cut && !fabric[id].is_cut() {
        fabric[id].end_outage(|nexus| luns.numbers_of(nexus), cx);
    }
}

/// Removes the disks of each nexus whose `--remove-after` has expired.
pub fn remove_due_disks(luns: &Luns, fabric: &mut Fabric, cx: &mut Context<'_>) {
    for id in cx.topology().nexuses() {
        fabric[id].remove_disks_if_due(|nexus| luns.numbers_of(nexus), cx);
    }
}
