//! The access states of a LUN, and the transitions between them (T10/06-390r1 5.8.2).

use std::sync::Arc;

use indexmap::IndexMap;

use super::command::{Effect, WaitKey};
use super::events::{About, EventKind};
use super::transition_spec::{During, TransitionSpec};
use super::{Array, Time};
use crate::config::{Config, ControllerId, LunId, NexusId};
use crate::scsi::alua::{AccessState, GroupState, StatusCode};
use crate::scsi::sense::Asc;

/// Names the transitions that one verb or command began.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TransitionId(pub(super) u64);

/// Who owns a LUN, and each controller's state for it. A controller that is down shows as
/// unavailable whatever stands here.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Layout {
    pub owner: ControllerId,
    pub states: Vec<AccessState>,
}

impl Layout {
    /// The owner optimized, and the others passive.
    pub fn owned_by(owner: ControllerId, config: &Config) -> Self {
        let state = |id| if id == owner { AccessState::Optimized } else { config.passive };
        Self { owner, states: config.topology.controllers().map(state).collect() }
    }

    pub fn with(mut self, controller: ControllerId, state: AccessState) -> Self {
        self.states[controller.0] = state;
        self
    }
}

/// A change of layout.
#[derive(Debug, Clone)]
pub struct Plan {
    pub to: Layout,
    /// The controller that the change is about. It is in transition even if its state stays,
    /// and it is the one that fails.
    pub subject: ControllerId,
    pub spec: TransitionSpec,
    /// The nexus that asked, if the change is explicit.
    pub asker: Option<NexusId>,
}

impl Plan {
    pub fn outcome(&self, from: &Layout) -> Layout {
        if self.spec.fail {
            from.clone().with(self.subject, AccessState::Unavailable)
        } else {
            self.to.clone()
        }
    }
}

#[derive(Debug)]
struct Transition {
    id: TransitionId,
    plan: Plan,
    ends: Time,
    cause: Arc<str>,
}

#[derive(Debug)]
pub struct Access {
    /// The configured owner.
    pub home: ControllerId,
    pub layout: Layout,
    /// By controller, as is `status`.
    pub preferred: Vec<bool>,
    pub status: Vec<StatusCode>,
    pub next_stpg: Option<TransitionSpec>,
    transition: Option<Box<Transition>>,
}

impl Access {
    pub fn new(home: ControllerId, config: &Config) -> Self {
        let controllers = config.topology.controllers();
        Self {
            home,
            layout: Layout::owned_by(home, config),
            preferred: controllers.clone().map(|id| config.prefer_owner && id == home).collect(),
            status: vec![StatusCode::None; controllers.len()],
            next_stpg: None,
            transition: None,
        }
    }

    /// How commands are answered, while a transition runs.
    pub fn during(&self) -> Option<During> {
        self.transition.as_ref().map(|transition| transition.plan.spec.during)
    }

    /// The layout once any running transition has ended.
    pub fn settled(&self) -> Layout {
        self.transition
            .as_ref()
            .map_or_else(|| self.layout.clone(), |transition| transition.plan.outcome(&self.layout))
    }

    /// The running plan, if it has this controller in transition.
    fn moving(&self, controller: ControllerId) -> Option<&Plan> {
        let plan = &self.transition.as_ref()?.plan;
        (controller == plan.subject
            || plan.to.states[controller.0] != self.layout.states[controller.0])
            .then_some(plan)
    }
}

impl Array {
    /// The state that REPORT TARGET PORT GROUPS and `status` show.
    pub(super) fn reported_state(&self, lun: LunId, controller: ControllerId) -> GroupState {
        let access = &self.luns[lun].access;
        match access.moving(controller) {
            _ if self.fabric.is_down(controller) => GroupState::Unavailable,
            Some(_) => GroupState::Transitioning,
            None => access.layout.states[controller.0].into(),
        }
    }

    /// The state by which commands on a nexus are answered.
    pub(super) fn acting_state(&self, lun: LunId, nexus: NexusId) -> GroupState {
        let (access, controller) = (&self.luns[lun].access, self.fabric[nexus].controller);
        match access.moving(controller) {
            Some(plan) if plan.spec.during == During::New => plan.to.states[controller.0].into(),
            Some(plan) if plan.spec.during != During::Old => GroupState::Transitioning,
            _ => access.layout.states[controller.0].into(),
        }
    }

    pub(super) fn new_transition(&mut self) -> TransitionId {
        TransitionId(self.next_serial())
    }

    pub fn is_running(&self, id: TransitionId) -> bool {
        self.luns.iter().any(|(_, lun)| {
            lun.access.transition.as_ref().is_some_and(|transition| transition.id == id)
        })
    }

    /// Begins a transition. One that is running ends first, at once, as it was going to.
    pub(super) fn begin_transition(&mut self, lun: LunId, id: TransitionId, plan: Plan) {
        self.end_transition(lun);
        let ends = self.now + plan.spec.over;
        self.luns[lun].access.transition =
            Some(Box::new(Transition { id, plan, ends, cause: Arc::clone(&self.cause) }));
        if self.is_due(ends) {
            self.end_transition(lun);
        } else {
            self.record_states(lun, "");
        }
    }

    pub(super) fn end_due_transitions(&mut self) {
        for lun in self.luns.ids() {
            let ends = self.luns[lun].access.transition.as_ref().map(|transition| transition.ends);
            if ends.is_some_and(|ends| self.is_due(ends)) {
                self.end_transition(lun);
            }
        }
    }

    /// Ends the running transition, if there is one, with the attentions of T10/06-390r1 5.8.2.5.
    pub(super) fn end_transition(&mut self, lun: LunId) {
        let access = &mut self.luns[lun].access;
        let Some(transition) = access.transition.take() else { return };
        let Transition { id, plan, cause, .. } = *transition;
        let after = plan.outcome(&access.layout);
        let before = std::mem::replace(&mut access.layout, after);
        // A host may have read "transitioning", and must be told that it is over.
        let mut changed = !plan.spec.over.is_zero();
        for (index, status) in access.status.iter_mut().enumerate() {
            if before.states[index] != access.layout.states[index] {
                *status =
                    if plan.asker.is_some() { StatusCode::Explicit } else { StatusCode::Implicit };
                changed = true;
            }
        }

        let interrupted = std::mem::replace(&mut self.cause, cause);
        if !plan.spec.silent {
            if plan.spec.fail && plan.asker.is_none() {
                self.raise(lun, Asc::IMPLICIT_TRANSITION_FAILED, |_| true);
            }
            if changed {
                self.raise(lun, Asc::ACCESS_STATE_CHANGED, |nexus| Some(nexus) != plan.asker);
            }
        }
        if plan.asker.is_some() {
            self.effects.push_back(Effect::Release(WaitKey::Transition(id)));
        }
        self.record_states(lun, if plan.spec.fail { "; the transition failed" } else { "" });
        self.cause = interrupted;
    }

    pub(super) fn reported_states(&self, lun: LunId) -> IndexMap<String, GroupState> {
        let topology = self.topology();
        topology
            .controllers()
            .map(|id| (topology.controller_name(id).to_owned(), self.reported_state(lun, id)))
            .collect()
    }

    pub(super) fn record_states(&mut self, lun: LunId, remark: &str) {
        let states = self.reported_states(lun);
        let owner = self.topology().controller_name(self.luns[lun].access.layout.owner).to_owned();
        let list: Vec<_> = states.iter().map(|(name, state)| format!("{name} {state}")).collect();
        let message = format!("LUN {lun}: {}; owner {owner}{remark}", list.join(", "));
        self.record(
            EventKind::State,
            message,
            About {
                owner: Some(owner),
                states: Some(Box::new(states)),
                ..self.about(None, Some(lun))
            },
        );
    }
}
