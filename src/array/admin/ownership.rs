//! Implicit changes of state: the verbs that move ownership, controllers that go down and up,
//! and ownership that follows the I/O (T10/06-390r1 5.8.2.7).

use std::time::Duration;

use super::Admin;
use crate::array::disruption::{fail_caches, fail_port, set_port};
use crate::array::lun::{AccessStates, Plan};
use crate::array::types::events::{About, EventKind};
use crate::array::types::transition_spec::TransitionSpec;
use crate::array::types::{Keep, Outage, Refusal, TransitionId};
use crate::config::{ControllerId, LunId};
use crate::scsi::alua::{AccessState, AluaMode, StatusCode};
use crate::scsi::sense::Asc;

impl Admin<'_> {
    /// The `state` verb.
    pub fn set_state(
        &mut self,
        controller: ControllerId,
        state: AccessState,
        lun: Option<LunId>,
        spec: TransitionSpec,
    ) -> Result<TransitionId, Refusal> {
        self.fabric.check_up(controller, self.cx.topology())?;
        self.change(lun, spec, |admin, id, from| {
            if state == AccessState::LbaDependent && admin.luns[id].geometry.segments.is_none() {
                return Err(Refusal::NotNow(format!(
                    "LUN {id} cannot be lba-dependent; give it `segment_size` in the config"
                )));
            }
            Ok(Some((from.with(controller, state), controller)))
        })
    }

    pub fn failover(
        &mut self,
        to: Option<ControllerId>,
        lun: Option<LunId>,
        spec: TransitionSpec,
    ) -> Result<TransitionId, Refusal> {
        self.change(lun, spec, |admin, id, from| {
            match to.or_else(|| admin.fabric.next_up(from.owner)) {
                Some(owner) => admin.move_to(AccessStates::owned_by(owner, admin.cx.config), &from),
                None => Err(Refusal::NotNow(format!(
                    "LUN {id} cannot fail over: no other controller is up"
                ))),
            }
        })
    }

    pub fn failback(
        &mut self,
        lun: Option<LunId>,
        spec: TransitionSpec,
    ) -> Result<TransitionId, Refusal> {
        self.change(lun, spec, |admin, id, from| {
            let (lun, config) = (&admin.luns[id], admin.cx.config);
            admin.move_to(
                AccessStates::at_home(lun.access.home, lun.geometry.segments.is_some(), config),
                &from,
            )
        })
    }

    /// Those states and their owner, or `None` if the LUN has them already and needs no transition.
    fn move_to(
        &self,
        to: AccessStates,
        from: &AccessStates,
    ) -> Result<Option<(AccessStates, ControllerId)>, Refusal> {
        let owner = to.owner;
        self.fabric.check_up(owner, self.cx.topology())?;
        Ok((to != *from).then_some((to, owner)))
    }

    /// Plans a change for each LUN, and begins them only if all can be made.
    fn change(
        &mut self,
        lun: Option<LunId>,
        spec: TransitionSpec,
        plan: impl Fn(
            &Self,
            LunId,
            AccessStates,
        ) -> Result<Option<(AccessStates, ControllerId)>, Refusal>,
    ) -> Result<TransitionId, Refusal> {
        let luns = self.luns.chosen_groups(lun)?;
        self.luns.check_implicit(&luns, self.cx.config)?;
        let plans = luns
            .iter()
            .map(|&id| plan(self, id, self.luns[id].access.settled()))
            .collect::<Result<Vec<_>, _>>()?;
        let id = self.luns.new_transition();
        for (lun, plan) in luns.into_iter().zip(plans) {
            match plan {
                Some((to, subject)) => self.luns[lun].begin_transition(
                    id,
                    Plan { to, subject, spec, requester: None },
                    self.fabric,
                    &mut self.cx,
                ),
                None => self.luns[lun].end_transition(self.fabric, &mut self.cx),
            }
        }
        Ok(id)
    }

    pub fn next_stpg(&mut self, lun: Option<LunId>, spec: TransitionSpec) -> Result<(), Refusal> {
        let luns = self.luns.chosen_groups(lun)?;
        if !self.cx.config.alua.explicit() {
            let alua = self.cx.config.alua;
            return Err(Refusal::NotNow(format!(
                "SET TARGET PORT GROUPS needs alua = \"explicit\" or \"both\", not \"{alua}\""
            )));
        }
        luns.into_iter().for_each(|lun| self.luns[lun].access.next_stpg = Some(spec));
        self.cx.record(
            EventKind::Setting,
            "the next SET TARGET PORT GROUPS is scripted".into(),
            self.cx.about(None, lun),
        );
        Ok(())
    }

    pub fn prefer(
        &mut self,
        controller: ControllerId,
        lun: Option<LunId>,
        on: bool,
    ) -> Result<(), Refusal> {
        let luns = self.luns.chosen_groups(lun)?;
        if self.cx.config.alua == AluaMode::None {
            return Err(Refusal::NotNow(
                "the array has no port groups to prefer (alua = \"none\")".into(),
            ));
        }
        for lun in luns {
            if std::mem::replace(&mut self.luns[lun].access.preferred[controller.0], on) != on {
                self.luns[lun].raise(Asc::ACCESS_STATE_CHANGED, |_| true, &self.cx);
                let name = self.cx.topology().controller_name(controller).to_owned();
                let message =
                    format!("LUN {lun}: {name} is {}preferred", if on { "" } else { "not " });
                self.cx.record(
                    EventKind::Setting,
                    message,
                    About { controller: Some(name), ..self.cx.about(None, Some(lun)) },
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
        stall: Option<Duration>,
        keep: Keep,
    ) -> TransitionId {
        let id = self.luns.new_transition();
        let ports: Vec<_> = self.cx.topology().ports_of(controller).collect();
        let changes = self.fabric.is_down(controller) == up;
        if changes {
            self.luns.iter_mut().for_each(|lun| lun.end_transition(self.fabric, &mut self.cx));
            self.fabric.set_down(controller, !up, &mut self.cx);
            self.luns.announce_state_change(|_| true, &self.cx);
        }
        for port in ports {
            match stall.map(|stall| Outage { stall, remove_after: None }) {
                None if !up => fail_port(port, None, self.luns, self.fabric, &mut self.cx),
                outage => set_port(port, outage, None, self.luns, self.fabric, &mut self.cx),
            }
        }
        if !changes {
            return id;
        }
        if !up {
            fail_caches(Some(controller), keep, self.luns, &mut self.cx);
        }

        let implicit = self.luns.implicit_luns(self.cx.config);
        let spec = TransitionSpec { over, ..TransitionSpec::default() };
        for lun in self.luns.ids() {
            self.luns[lun].access.status[controller.0] = StatusCode::Implicit;
            let from = self.luns[lun].access.current.clone();
            let needs_owner = from.owner == controller || self.fabric.is_down(from.owner);
            let new_owner = if up { Some(controller) } else { self.fabric.next_up(controller) }
                .filter(|_| needs_owner);
            let plan = match new_owner {
                Some(owner) => Some((
                    AccessStates { owner, ..from.clone() }
                        .with(from.owner, self.cx.config.passive)
                        .with(owner, AccessState::Optimized),
                    owner,
                )),
                None => up.then(|| (from.with(controller, self.cx.config.passive), controller)),
            };
            match plan.filter(|_| implicit.binary_search(&lun).is_ok()) {
                Some((to, subject)) => self.luns[lun].begin_transition(
                    id,
                    Plan { to, subject, spec, requester: None },
                    self.fabric,
                    &mut self.cx,
                ),
                None => self.luns[lun].record_states("", self.fabric, &mut self.cx),
            }
        }
        id
    }

    /// Checks the traffic twice in each `follow_io` period, and moves a LUN to the controller that
    /// carried most of it both times. Two checks keep a single stray read from moving the LUN.
    pub(in crate::array) fn follow_io(&mut self) {
        let Some(period) = self.cx.config.follow_io else { return };
        if !self.activity.follow_timer_expired(&mut self.cx) {
            return;
        }

        for lun in self.luns.ids() {
            let Some((busiest, again)) = self.luns[lun].activity.take_busiest() else { continue };
            self.activity.start_follow_timer(period, &mut self.cx);
            let access = &self.luns[lun].access;
            if again && busiest != access.current.owner && access.during().is_none() {
                // Where a host has forbidden implicit changes, or the controller went down, the LUN stays.
                self.failover(Some(busiest), Some(lun), TransitionSpec::default()).ok();
            }
        }
    }
}
