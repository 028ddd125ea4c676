//! Implicit changes of state: the verbs that move ownership, controllers that go down and up,
//! and ownership that follows the I/O (T10/06-390r1 5.8.2.7).

use std::collections::HashMap;
use std::time::Duration;

use super::access::{Access, Layout, Plan, TransitionId};
use super::events::{About, EventKind};
use super::fabric::Outage;
use super::transition_spec::TransitionSpec;
use super::{Array, Refusal};
use crate::config::{ControllerId, LunId};
use crate::scsi::alua::{AccessState, AluaMode, StatusCode};
use crate::scsi::sense::Asc;

impl Array {
    /// The `state` verb.
    pub fn set_state(
        &mut self,
        controller: ControllerId,
        state: AccessState,
        lun: Option<LunId>,
        spec: TransitionSpec,
    ) -> Result<TransitionId, Refusal> {
        self.check_live(controller)?;
        self.change(lun, spec, |_, _, from| Ok(Some((from.with(controller, state), controller))))
    }

    pub fn failover(
        &mut self,
        to: Option<ControllerId>,
        lun: Option<LunId>,
        spec: TransitionSpec,
    ) -> Result<TransitionId, Refusal> {
        self.change(lun, spec, |array, id, from| match to.or_else(|| array.next_live(from.owner)) {
            Some(owner) => array.hand_over(owner, &from),
            None => Err(Refusal::NotNow(format!(
                "LUN {id} cannot fail over: no other controller is up"
            ))),
        })
    }

    pub fn failback(
        &mut self,
        lun: Option<LunId>,
        spec: TransitionSpec,
    ) -> Result<TransitionId, Refusal> {
        self.change(lun, spec, |array, id, from| array.hand_over(array.luns[id].access.home, &from))
    }

    /// A LUN that is already where it should go is left in peace.
    fn hand_over(
        &self,
        owner: ControllerId,
        from: &Layout,
    ) -> Result<Option<(Layout, ControllerId)>, Refusal> {
        self.check_live(owner)?;
        let to = Layout::owned_by(owner, &self.config);
        Ok((to != *from).then_some((to, owner)))
    }

    /// Plans a change for each LUN, and begins them only if all can be made.
    fn change(
        &mut self,
        lun: Option<LunId>,
        spec: TransitionSpec,
        plan: impl Fn(&Self, LunId, Layout) -> Result<Option<(Layout, ControllerId)>, Refusal>,
    ) -> Result<TransitionId, Refusal> {
        let luns = self.chosen_groups(lun)?;
        self.check_implicit(&luns)?;
        let plans = luns
            .iter()
            .map(|&id| plan(self, id, self.luns[id].access.settled()))
            .collect::<Result<Vec<_>, _>>()?;
        let id = self.new_transition();
        for (lun, plan) in luns.into_iter().zip(plans) {
            match plan {
                Some((to, subject)) => {
                    self.begin_transition(lun, id, Plan { to, subject, spec, asker: None })
                }
                None => self.end_transition(lun),
            }
        }
        Ok(id)
    }

    fn check_implicit(&self, luns: &[LunId]) -> Result<(), Refusal> {
        let why = match self.config.alua {
            AluaMode::None => "it has no access states (alua = \"none\")".to_owned(),
            AluaMode::Explicit => {
                "only a host may change them, by SET TARGET PORT GROUPS (alua = \"explicit\")"
                    .to_owned()
            }
            AluaMode::Implicit | AluaMode::Both => {
                match luns.iter().find(|&&lun| !self.ialuae(lun)) {
                    Some(lun) => format!(
                        "a host has cleared IALUAE in the control extension mode page of LUN {lun}"
                    ),
                    None => return Ok(()),
                }
            }
        };
        Err(Refusal::NotNow(format!("the array cannot make an implicit change of states: {why}")))
    }

    /// The LUNs whose states the array may change by itself. One member can forbid it for a group.
    pub(super) fn implicit_luns(&self) -> Vec<LunId> {
        let mut groups = HashMap::new();
        let mut allowed = |lun| {
            *groups
                .entry(self.luns.leader(lun))
                .or_insert_with(|| self.check_implicit(&self.luns.members(lun)).is_ok())
        };
        self.luns.ids().into_iter().filter(|&lun| allowed(lun)).collect()
    }

    pub(super) fn check_live(&self, controller: ControllerId) -> Result<(), Refusal> {
        if self.fabric.is_down(controller) {
            let name = self.topology().controller_name(controller);
            return Err(Refusal::NotNow(format!(
                "controller {name} is down; bring it back with `controller {name} up`"
            )));
        }
        Ok(())
    }

    /// The first controller after this one that is up.
    fn next_live(&self, after: ControllerId) -> Option<ControllerId> {
        let count = self.topology().controllers().len();
        (1..count)
            .map(|step| ControllerId((after.0 + step) % count))
            .find(|&id| !self.fabric.is_down(id))
    }

    /// The configured states, with a stand-in for an owner that is down.
    pub(super) fn configured_access(&self, home: ControllerId) -> Access {
        let mut access = Access::new(home, &self.config);
        if self.config.alua.implicit() && self.fabric.is_down(home) {
            access.layout = Layout::owned_by(self.next_live(home).unwrap_or(home), &self.config);
        }
        access
    }

    pub fn next_stpg(&mut self, lun: Option<LunId>, spec: TransitionSpec) -> Result<(), Refusal> {
        let luns = self.chosen_groups(lun)?;
        if !self.config.alua.explicit() {
            let alua = self.config.alua;
            return Err(Refusal::NotNow(format!(
                "SET TARGET PORT GROUPS needs alua = \"explicit\" or \"both\", not \"{alua}\""
            )));
        }
        luns.into_iter().for_each(|lun| self.luns[lun].access.next_stpg = Some(spec));
        self.record(
            EventKind::Setting,
            "the next SET TARGET PORT GROUPS is scripted".into(),
            self.about(None, lun),
        );
        Ok(())
    }

    pub fn prefer(
        &mut self,
        controller: ControllerId,
        lun: Option<LunId>,
        on: bool,
    ) -> Result<(), Refusal> {
        let luns = self.chosen_groups(lun)?;
        if self.config.alua == AluaMode::None {
            return Err(Refusal::NotNow(
                "the array has no port groups to prefer (alua = \"none\")".into(),
            ));
        }
        for lun in luns {
            if std::mem::replace(&mut self.luns[lun].access.preferred[controller.0], on) != on {
                self.raise(lun, Asc::ACCESS_STATE_CHANGED, |_| true);
                let name = self.topology().controller_name(controller).to_owned();
                let message =
                    format!("LUN {lun}: {name} is {}preferred", if on { "" } else { "not " });
                self.record(
                    EventKind::Setting,
                    message,
                    About { controller: Some(name), ..self.about(None, Some(lun)) },
                );
            }
        }
        Ok(())
    }

    /// Takes a controller down or brings it up, with all its ports, and moves ownership where it may.
    pub fn power_controller(
        &mut self,
        controller: ControllerId,
        up: bool,
        over: Duration,
    ) -> TransitionId {
        let id = self.new_transition();
        let ports: Vec<_> = self.topology().ports_of(controller).collect();
        let changes = self.fabric.is_down(controller) == up;
        if changes {
            self.luns.ids().into_iter().for_each(|lun| self.end_transition(lun));
            self.fabric.set_down(controller, !up);
            self.tell_states_changed(|_| true);
            let name = self.topology().controller_name(controller).to_owned();
            let message = format!("controller {name} is {}", if up { "up" } else { "down" });
            self.record(
                EventKind::Controller,
                message,
                About { controller: Some(name), up: Some(up), ..About::default() },
            );
        }
        for port in ports {
            self.set_port(port, (!up).then(Outage::default), None);
        }
        if !changes {
            return id;
        }

        let implicit = self.implicit_luns();
        let spec = TransitionSpec { over, ..TransitionSpec::default() };
        for lun in self.luns.ids() {
            self.luns[lun].access.status[controller.0] = StatusCode::Implicit;
            let from = self.luns[lun].access.layout.clone();
            let orphan = from.owner == controller || self.fabric.is_down(from.owner);
            let heir =
                if up { Some(controller) } else { self.next_live(controller) }.filter(|_| orphan);
            let plan = match heir {
                Some(owner) => Some((
                    Layout { owner, ..from.clone() }
                        .with(from.owner, self.config.passive)
                        .with(owner, AccessState::Optimized),
                    owner,
                )),
                None => up.then(|| (from.with(controller, self.config.passive), controller)),
            };
            match plan.filter(|_| implicit.binary_search(&lun).is_ok()) {
                Some((to, subject)) => {
                    self.begin_transition(lun, id, Plan { to, subject, spec, asker: None })
                }
                None => self.record_states(lun, ""),
            }
        }
        id
    }

    /// Looks at the traffic twice in each `follow_io` period, and moves a LUN to the controller
    /// that carried most of it both times. One stray read is not enough.
    pub(super) fn follow_io(&mut self) {
        let (Some(at), Some(period)) = (self.follow_at, self.config.follow_io) else { return };
        if !self.is_due(at) {
            return;
        }
        self.follow_at = None;
        self.because("follow_io");
        for lun in self.luns.ids() {
            let Some((busiest, again)) = self.luns[lun].activity.take_busiest() else { continue };
            self.follow_at = Some(self.wake_at(self.now + period / 2));
            let access = &self.luns[lun].access;
            if again && busiest != access.layout.owner && access.during().is_none() {
                // Where a host has forbidden implicit changes, or the controller went down, the LUN stays.
                self.failover(Some(busiest), Some(lun), TransitionSpec::default()).ok();
            }
        }
    }
}
