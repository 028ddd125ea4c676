//! REPORT and SET TARGET PORT GROUPS (T10/06-390r1 6.24, 6.32).

use super::Array;
use super::access::{Layout, Plan};
use super::command::{Call, GOOD, Handled, Stage, Step, Wait, WaitKey, data_in};
use super::fabric::Outage;
use super::transition_spec::During;
use crate::config::{ControllerId, LunId, PortId};
use crate::scsi::alua::{AccessState, Group, Groups, SetDescriptor, parse_set_list};
use crate::scsi::cdb::{bad_field, bad_parameter};
use crate::scsi::sense::{Asc, Key, Sense};

pub fn report(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let extended = call.cdb.bit(1, 5).then_some(array.config.transition_time);
    let data = match array.stale_view(call.nexus, call.lun) {
        Some(view) => view.groups.encode(extended),
        None => array.port_groups(call.lun).encode(extended),
    };
    data_in(data, call.cdb.length(6, 4))
}

pub fn set(array: &mut Array, call: &mut Call<'_>) -> Handled {
    // Far more than one descriptor for each group and port.
    const MAX_LIST: usize = 4096;
    let len = call.cdb.length(6, 4);
    if !len.is_multiple_of(4) || len > MAX_LIST {
        return Err(bad_field(6).into());
    }
    let (groups, mut offline) = array.resolve(&call.parameters(len)?)?;

    let mut step = GOOD;
    if !groups.is_empty() {
        let access = &array.luns[call.lun].access;
        // 6.32: a target should not process two of these at once.
        if access.during().is_some() {
            return Err(Sense::not_ready(Asc::ACCESS_STATE_TRANSITION).into());
        }
        let (to, subject) = array.requested_layout(&access.layout, &groups);
        let plan = Plan {
            to,
            subject,
            spec: access.next_stpg.unwrap_or_default(),
            asker: Some(call.nexus),
        };
        let (spec, outcome) = (plan.spec, plan.outcome(&access.layout));
        let members = array.luns.members(call.lun);
        let failed = Sense::new(Key::HARDWARE_ERROR, Asc::SET_TARGET_PORT_GROUPS_FAILED);
        array.save_layout(call.nexus, &members, &outcome).map_err(|_| failed)?;

        let id = array.new_transition();
        for lun in members {
            array.luns[lun].access.next_stpg = None;
            array.begin_transition(lun, id, plan.clone());
        }
        if spec.fail {
            offline.clear();
        }
        // The command may end before a transition that lets other commands through, but not
        // before one that is indivisible or that it must report as failed.
        if !spec.over.is_zero()
            && (spec.fail || matches!(spec.during, During::Inaccessible | During::Busy))
        {
            call.command.stage = Stage::InTransition { fails: spec.fail };
            step = Ok(Step::Wait(Wait {
                key: WaitKey::Transition(id),
                until: Some(array.now + spec.over),
            }));
        } else if spec.fail {
            step = Err(failed.into());
        }
    }
    for port in offline {
        array.set_port(port, Some(Outage::default()), Some(call.nexus));
    }
    step
}

/// The states that a list asks for, and the ports that it takes offline.
type Request = (Vec<(ControllerId, AccessState)>, Vec<PortId>);

impl Array {
    pub(super) fn port_groups(&self, lun: LunId) -> Groups {
        let (topology, access) = (self.topology(), &self.luns[lun].access);
        let group = |id: ControllerId| Group {
            id: id.group(),
            state: self.reported_state(lun, id),
            preferred: access.preferred[id.0],
            status: access.status[id.0],
            ports: topology.ports_of(id).map(PortId::relative).collect(),
        };
        Groups {
            primary: topology.controllers().map(group).collect(),
            offline_ports: topology
                .ports()
                .filter(|&port| self.fabric.is_offline(port))
                .map(PortId::relative)
                .collect(),
            offline_status: self.fabric.offline_status,
        }
    }

    /// Checks a whole parameter list before any of it is applied.
    fn resolve(&self, list: &[u8]) -> Result<Request, Sense> {
        let (mut groups, mut offline, mut named) = (Vec::new(), Vec::new(), Vec::new());
        for (at, descriptor) in parse_set_list(list)? {
            match descriptor {
                SetDescriptor::Offline { port } => {
                    offline.push(
                        self.topology()
                            .ports()
                            .find(|id| id.relative() == port)
                            .ok_or(bad_parameter(at + 2))?,
                    );
                }
                SetDescriptor::Group { id, state } => {
                    let controller = self
                        .topology()
                        .controllers()
                        .find(|known| known.group() == id && !named.contains(&id));
                    let controller = controller.ok_or(bad_parameter(at + 2))?;
                    named.push(id);
                    match (self.fabric.is_down(controller), state) {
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
    fn requested_layout(
        &self,
        from: &Layout,
        groups: &[(ControllerId, AccessState)],
    ) -> (Layout, ControllerId) {
        let mut to = from.clone();
        let optimized = || {
            groups.iter().filter(|(_, state)| *state == AccessState::Optimized).map(|(id, _)| *id)
        };
        if let Some(first) = optimized().next() {
            to.owner = optimized().find(|&id| id == from.owner).unwrap_or(first);
            to.states
                .iter_mut()
                .filter(|state| **state == AccessState::Optimized)
                .for_each(|state| *state = self.config.passive);
        }
        for &(id, state) in groups {
            to.states[id.0] = state;
        }
        let changed =
            || groups.iter().map(|(id, _)| *id).filter(|id| to.states[id.0] != from.states[id.0]);
        let subject = changed().min_by_key(|id| to.states[id.0] as u8).unwrap_or(groups[0].0);
        (to, subject)
    }
}
