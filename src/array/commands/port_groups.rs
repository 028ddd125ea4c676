//! REPORT and SET TARGET PORT GROUPS (T10/06-390r1 6.24, 6.32), and REPORT REFERRALS (SBC-3).

use super::call::{Call, CommandState, GOOD, Handled, data_in};
use crate::array::disruption::fail_port;
use crate::array::fabric::Fabric;
use crate::array::lun::{AccessStates, Lun, Luns, Plan};
use crate::array::types::transition_spec::During;
use crate::array::types::{Step, Wait, WaitKey};
use crate::config::{ControllerId, PortId, Topology};
use crate::scsi::alua::{AccessState, SetDescriptor, parse_set_list};
use crate::scsi::block::Extent;
use crate::scsi::cdb::{bad_field, bad_parameter};
use crate::scsi::referrals;
use crate::scsi::sense::{Asc, Key, Sense};

pub fn report(luns: &mut Luns, fabric: &Fabric, call: &mut Call<'_>) -> Handled {
    let extended = call.cdb.bit(1, 5).then_some(call.cx.config.transition_time);
    let lun = &luns[call.lun];
    let mut groups = match lun.stale_views.get(&call.port) {
        Some(view) => view.groups.clone(),
        None => lun.port_groups(fabric, call.cx.topology()),
    };
    let mapped = Vec::from_iter(mapped_ports(lun, call).into_iter().map(PortId::relative));
    groups.retain_ports(|port| mapped.contains(port));
    data_in(groups.encode(extended), call.cdb.length(6, 4))
}

/// The ports on which the sender's host has the LUN. It is told of no others.
fn mapped_ports(lun: &Lun, call: &Call<'_>) -> Vec<PortId> {
    let topology = call.cx.topology();
    let host = topology.host_of(call.nexus);
    topology.ports().filter(|&port| lun[topology.nexus_of(host, port)].number.is_some()).collect()
}

pub fn set(luns: &mut Luns, fabric: &mut Fabric, call: &mut Call<'_>) -> Handled {
    // Far more than one descriptor for each group and port.
    const MAX_LIST: usize = 4096;
    let len = call.cdb.length(6, 4);
    if !len.is_multiple_of(4) || len > MAX_LIST {
        return Err(bad_field(6).into());
    }
    let ports = mapped_ports(&luns[call.lun], call);
    let (groups, mut offline) =
        resolve(&call.parameters(len)?, &ports, fabric, call.cx.topology())?;

    let mut step = GOOD;
    if !groups.is_empty() {
        let access = &luns[call.lun].access;
        // 6.32: a target should not process two of these at once.
        if access.during().is_some() {
            return Err(Sense::not_ready(Asc::ACCESS_STATE_TRANSITION).into());
        }
        let (to, subject) = requested_states(&access.current, &groups, call.cx.config.passive);
        let plan = Plan {
            to,
            subject,
            spec: access.next_stpg.unwrap_or_default(),
            requester: Some(call.nexus),
        };
        let (spec, outcome) = (plan.spec, plan.outcome(&access.current));
        let members = luns.members(call.lun);
        let failed = Sense::new(Key::HARDWARE_ERROR, Asc::SET_TARGET_PORT_GROUPS_FAILED);
        luns.save_access_states(call.nexus, &members, &outcome, &mut call.cx)
            .map_err(|why| call.unsaved(why, failed.asc))?;

        let id = luns.new_transition();
        for lun in members {
            luns[lun].access.next_stpg = None;
            luns[lun].begin_transition(id, plan.clone(), fabric, &mut call.cx);
        }
        if spec.fail {
            offline.clear();
        }
        // The command completes at once, unless its transition admits no other commands or is to
        // fail. Then it waits for the end of the transition.
        if !spec.over.is_zero()
            && (spec.fail || matches!(spec.during, During::Inaccessible | During::Busy))
        {
            call.progress.state = CommandState::InTransition { fails: spec.fail };
            step = Ok(Step::Wait(Wait {
                key: WaitKey::Transition(id),
                until: Some(call.cx.now + spec.over),
            }));
        } else if spec.fail {
            step = Err(failed.into());
        }
    }
    for port in offline {
        fail_port(port, Some(call.nexus), luns, fabric, &mut call.cx);
    }
    step
}

/// The states that a list asks for, and the ports that it takes offline.
type Request = (Vec<(ControllerId, AccessState)>, Vec<PortId>);

/// Checks a whole parameter list before any of it is applied.
fn resolve(
    list: &[u8],
    ports: &[PortId],
    fabric: &Fabric,
    topology: &Topology,
) -> Result<Request, Sense> {
    let (mut groups, mut offline, mut named) = (Vec::new(), Vec::new(), Vec::new());
    for (at, descriptor) in parse_set_list(list)? {
        match descriptor {
            SetDescriptor::Offline { port } => {
                offline.push(
                    ports
                        .iter()
                        .copied()
                        .find(|id| id.relative() == port)
                        .ok_or(bad_parameter(at + 2))?,
                );
            }
            SetDescriptor::Group { id, state } => {
                let controller = (ports.iter().map(|&port| topology.controller_of(port)))
                    .find(|known| known.group() == id && !named.contains(&id));
                let controller = controller.ok_or(bad_parameter(at + 2))?;
                named.push(id);
                match (fabric.is_down(controller), state) {
                    (false, _) => groups.push((controller, state)),
                    (true, AccessState::Unavailable) => {}
                    (true, _) => return Err(bad_parameter(at)),
                }
            }
        }
    }
    Ok((groups, offline))
}

/// Making a group optimized gives it the LUN, unless the list keeps the owner optimized too.
/// Optimized groups that the list leaves out then become passive.
fn requested_states(
    from: &AccessStates,
    groups: &[(ControllerId, AccessState)],
    passive: AccessState,
) -> (AccessStates, ControllerId) {
    let mut to = from.clone();
    let optimized =
        || groups.iter().filter(|(_, state)| *state == AccessState::Optimized).map(|(id, _)| *id);
    if let Some(first) = optimized().next() {
        to.owner = optimized().find(|&id| id == from.owner).unwrap_or(first);
        to.states
            .iter_mut()
            .filter(|state| **state == AccessState::Optimized)
            .for_each(|state| *state = passive);
    }
    for &(id, state) in groups {
        to.states[id.0] = state;
    }
    let changed =
        || groups.iter().map(|(id, _)| *id).filter(|id| to.states[id.0] != from.states[id.0]);
    let subject = changed().min_by_key(|id| to.states[id.0] as u8).unwrap_or(groups[0].0);
    (to, subject)
}

pub fn report_referrals(luns: &mut Luns, fabric: &Fabric, call: &mut Call<'_>) -> Handled {
    let lun = &luns[call.lun];
    let segments = lun.geometry.segments.ok_or(bad_field(1))?;
    let (lba, is_one_segment) = (call.cdb.field(2, 8), call.cdb.bit(14, 0));
    lun.geometry.check(Extent { lba, blocks: 1 })?;
    let extent = Extent { lba, blocks: if is_one_segment { 1 } else { u64::MAX } };
    let descriptors = lun.referrals(segments, extent, fabric, call.cx.config);
    data_in(referrals::report(&descriptors), call.cdb.length(10, 4))
}
