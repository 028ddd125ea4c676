//! Begins and ends a LUN's transitions, with their unit attentions and events, and reports its
//! access states (T10/06-390r1 5.8.2.5, 6.24).

use indexmap::IndexMap;

use super::access::{Plan, Transition};
use super::unit::Lun;
use crate::array::context::Context;
use crate::array::fabric::Fabric;
use crate::array::types::events::{About, EventKind};
use crate::array::types::{Effect, TransitionId, WaitKey};
use crate::config::{ControllerId, PortId, Topology};
use crate::scsi::alua::{Group, GroupState, Groups};
use crate::scsi::sense::Asc;

impl Lun {
    /// Begins a transition. One that is running is completed first.
    pub fn begin_transition(
        &mut self,
        id: TransitionId,
        plan: Plan,
        fabric: &Fabric,
        cx: &mut Context<'_>,
    ) {
        self.end_transition(fabric, cx);
        let ends = cx.now + plan.spec.over;
        self.access.begin(Transition { id, plan, ends, cause: cx.cause() });
        if cx.is_due(ends) {
            self.end_transition(fabric, cx);
        } else {
            self.record_states("", fabric, cx);
        }
    }

    pub fn end_transition_if_due(&mut self, fabric: &Fabric, cx: &mut Context<'_>) {
        if self.access.transition().is_some_and(|transition| cx.is_due(transition.ends)) {
            self.end_transition(fabric, cx);
        }
    }

    /// Completes the running transition, if there is one, under the cause that began it.
    pub fn end_transition(&mut self, fabric: &Fabric, cx: &mut Context<'_>) {
        let Some((Transition { id, plan, cause, .. }, changed)) = self.access.finish() else {
            return;
        };
        let cx = &mut cx.with_cause(cause);
        if !plan.spec.silent {
            if plan.spec.fail && plan.requester.is_none() {
                self.raise(Asc::IMPLICIT_TRANSITION_FAILED, |_| true, cx);
            }
            if changed {
                self.raise(Asc::ACCESS_STATE_CHANGED, |nexus| Some(nexus) != plan.requester, cx);
            }
        }
        if plan.requester.is_some() {
            cx.emit(Effect::Release(WaitKey::Transition(id)));
        }
        self.record_states(if plan.spec.fail { "; the transition failed" } else { "" }, fabric, cx);
    }

    /// By controller name.
    pub fn reported_states(
        &self,
        fabric: &Fabric,
        topology: &Topology,
    ) -> IndexMap<String, GroupState> {
        let state = |id| self.access.reported_state(id, fabric);
        topology
            .controllers()
            .map(|id| (topology.controller_name(id).to_owned(), state(id)))
            .collect()
    }

    pub fn record_states(&self, remark: &str, fabric: &Fabric, cx: &mut Context<'_>) {
        let (lun, states) = (self.id, self.reported_states(fabric, cx.topology()));
        let owner = cx.topology().controller_name(self.access.current.owner).to_owned();
        let list: Vec<_> = states.iter().map(|(name, state)| format!("{name} {state}")).collect();
        let message = format!("LUN {lun}: {}; owner {owner}{remark}", list.join(", "));
        cx.record(
            EventKind::State,
            message,
            About {
                owner: Some(owner),
                states: Some(Box::new(states)),
                ..cx.about(None, Some(lun))
            },
        );
    }

    /// The data of REPORT TARGET PORT GROUPS.
    pub fn port_groups(&self, fabric: &Fabric, topology: &Topology) -> Groups {
        let group = |id: ControllerId| Group {
            id: id.group(),
            state: self.access.reported_state(id, fabric),
            preferred: self.access.preferred[id.0],
            status: self.access.status[id.0],
            ports: topology.ports_of(id).map(PortId::relative).collect(),
        };
        Groups {
            primary: topology.controllers().map(group).collect(),
            offline_ports: topology
                .ports()
                .filter(|&port| fabric.is_offline(port))
                .map(PortId::relative)
                .collect(),
            offline_status: fabric.offline_status(),
            has_referrals: self.geometry.segments.is_some(),
        }
    }
}
