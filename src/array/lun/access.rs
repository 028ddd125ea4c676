//! The access states of one LUN, and the transition that is changing them (T10/06-390r1 5.8.2).

use std::sync::Arc;

use crate::array::fabric::Fabric;
use crate::array::types::transition_spec::{During, TransitionSpec};
use crate::array::types::{Time, TransitionId};
use crate::config::{Config, ControllerId, NexusId};
use crate::scsi::alua::{AccessState, GroupState, StatusCode};

/// A LUN's owner, and each controller's state for it. A controller that is down is reported as
/// unavailable, whatever its state here.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AccessStates {
    pub owner: ControllerId,
    pub states: Vec<AccessState>,
}

impl AccessStates {
    /// The owner optimized, and the others passive.
    pub fn owned_by(owner: ControllerId, config: &Config) -> Self {
        let state = |id| if id == owner { AccessState::Optimized } else { config.passive };
        Self { owner, states: config.topology.controllers().map(state).collect() }
    }

    /// Those of a LUN that `owner` has in the normal way. All controllers share one that has segments.
    pub fn at_home(owner: ControllerId, has_segments: bool, config: &Config) -> Self {
        let mut states = Self::owned_by(owner, config);
        if has_segments {
            states.states.fill(AccessState::LbaDependent);
        }
        states
    }

    pub fn with(mut self, controller: ControllerId, state: AccessState) -> Self {
        self.states[controller.0] = state;
        self
    }
}

/// A change of access states.
#[derive(Debug, Clone)]
pub struct Plan {
    pub to: AccessStates,
    /// The controller that the verb or command names. It is in transition even if its state does
    /// not change, and it becomes unavailable if the transition fails.
    pub subject: ControllerId,
    pub spec: TransitionSpec,
    /// The nexus that asked, if the change is explicit.
    pub requester: Option<NexusId>,
}

impl Plan {
    pub fn outcome(&self, from: &AccessStates) -> AccessStates {
        if self.spec.fail {
            from.clone().with(self.subject, AccessState::Unavailable)
        } else {
            self.to.clone()
        }
    }
}

#[derive(Debug, Clone)]
pub struct Transition {
    pub id: TransitionId,
    pub plan: Plan,
    pub ends: Time,
    pub cause: Arc<str>,
}

#[derive(Debug, Clone)]
pub struct Access {
    /// The configured owner.
    pub home: ControllerId,
    pub current: AccessStates,
    /// By controller, as is `status`.
    pub preferred: Vec<bool>,
    pub status: Vec<StatusCode>,
    pub next_stpg: Option<TransitionSpec>,
    transition: Option<Box<Transition>>,
}

impl Access {
    /// The configured states. If `home` is down, the next controller that is up owns the LUN.
    pub fn configured(
        home: ControllerId,
        has_segments: bool,
        fabric: &Fabric,
        config: &Config,
    ) -> Self {
        let stand_in =
            (config.alua.implicit() && fabric.is_down(home)).then(|| fabric.next_up(home));
        let controllers = config.topology.controllers();
        Self {
            home,
            current: AccessStates::at_home(
                stand_in.flatten().unwrap_or(home),
                has_segments,
                config,
            ),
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

    /// The states after the running transition, if there is one.
    pub fn settled(&self) -> AccessStates {
        self.transition.as_ref().map_or_else(
            || self.current.clone(),
            |transition| transition.plan.outcome(&self.current),
        )
    }

    /// The running plan, if it has this controller in transition.
    fn plan_for(&self, controller: ControllerId) -> Option<&Plan> {
        let plan = &self.transition.as_ref()?.plan;
        (controller == plan.subject
            || plan.to.states[controller.0] != self.current.states[controller.0])
            .then_some(plan)
    }

    /// The state that REPORT TARGET PORT GROUPS and `status` show.
    pub fn reported_state(&self, controller: ControllerId, fabric: &Fabric) -> GroupState {
        match self.plan_for(controller) {
            _ if fabric.is_down(controller) => GroupState::Unavailable,
            Some(_) => GroupState::Transitioning,
            None => self.current.states[controller.0].into(),
        }
    }

    /// The state by which commands through a controller are answered.
    pub fn effective_state(&self, controller: ControllerId) -> GroupState {
        match self.plan_for(controller) {
            Some(plan) if plan.spec.during == During::New => plan.to.states[controller.0].into(),
            Some(plan) if plan.spec.during != During::Old => GroupState::Transitioning,
            _ => self.current.states[controller.0].into(),
        }
    }

    pub fn transition(&self) -> Option<&Transition> {
        self.transition.as_deref()
    }

    /// The caller has ended any transition that was running.
    pub(super) fn begin(&mut self, transition: Transition) {
        self.transition = Some(Box::new(transition));
    }

    /// Applies the running transition. Returns it, and whether hosts may have seen a change.
    pub(super) fn finish(&mut self) -> Option<(Transition, bool)> {
        let transition = *self.transition.take()?;
        let plan = &transition.plan;
        let after = plan.outcome(&self.current);
        let before = std::mem::replace(&mut self.current, after);
        // A host may have read "transitioning" meanwhile, and needs 2A/06 to read the states again.
        let mut changed = !plan.spec.over.is_zero();
        for (index, status) in self.status.iter_mut().enumerate() {
            if before.states[index] != self.current.states[index] {
                *status = if plan.requester.is_some() {
                    StatusCode::Explicit
                } else {
                    StatusCode::Implicit
                };
                changed = true;
            }
        }
        Some((transition, changed))
    }
}
