//! The moves that take paths away, change their states or disturb their commands, and the repairs.

use std::time::Duration;

use super::timeline::Schedule;
use crate::array::fault_spec::{FaultAction, OpFilter};
use crate::chaos::checks::COMMAND_TIMEOUT;
use crate::chaos::component::{Component, FailureMode};
use crate::chaos::moves::{Reset, Rule};
use crate::config::{ControllerId, LunId, Place};
use crate::control::{self, Change, During, Fault, FaultRule, Verb, Where};
use crate::units::Span;

impl Schedule<'_> {
    pub(super) fn add_rule(&mut self, on: Place, lasts: Duration, rule: Rule) -> bool {
        let Rule { op, count, chance, effect } = rule;
        let at = Where { on: self.layout.topology.place_name(on).map(str::to_owned), lun: None };
        let duration = Some(Span(lasts));
        let rule = FaultRule {
            at,
            op,
            lba: None,
            transfer_length: None,
            page: None,
            after: None,
            count,
            duration,
            retries: false,
            absent: false,
            chance,
            seed: None,
            effect: effect.clone(),
        };
        self.push(Verb::Fault(Fault::Add(rule)));
        self.disrupt_for(lasts);
        if *effect == FaultAction::LostReply {
            self.replies_lost_until = self.replies_lost_until.max(self.clock + lasts);
        }
        !lasts.is_zero()
    }

    pub(super) fn silence(
        &mut self,
        on: Place,
        lasts: Duration,
        rule: Rule,
        rejected: Option<OpFilter>,
    ) -> bool {
        if let Some(op) = rejected {
            self.add_rule(on, lasts, Rule::reject(op));
        }
        self.add_rule(on, lasts, rule) && lasts > Duration::from_secs(COMMAND_TIMEOUT.into())
    }

    /// The indices in `owners` of `lun`, or of every LUN.
    fn indices(&self, lun: Option<LunId>) -> Vec<usize> {
        let luns = &self.layout.luns;
        (0..luns.len()).filter(|&at| lun.is_none_or(|id| luns[at].id == id)).collect()
    }

    pub(super) fn failover(
        &mut self,
        to: Option<ControllerId>,
        lun: Option<LunId>,
        over: Duration,
        during: During,
    ) -> bool {
        let new_owners: Vec<_> = (self.indices(lun).into_iter())
            .map(|at| (at, to.unwrap_or(self.layout.luns[at].home)))
            .collect();
        if !self.layout.alua.implicit()
            || new_owners.iter().any(|&(_, to)| !self.is_up(to))
            || new_owners.iter().all(|&(at, to)| self.owners[at] == to)
        {
            return false;
        }
        self.restore_unavailable();
        let mut change = Change { lun, ..Change::default() };
        if !over.is_zero() {
            (change.over, change.during) = (Some(Span(over)), Some(during));
        }
        self.push(match to {
            Some(to) => Verb::Failover { to: Some(self.controller_name(to)), change },
            None => Verb::Failback(change),
        });
        self.disrupt_for(over);
        for (at, to) in new_owners {
            self.owners[at] = to;
        }
        true
    }

    pub(super) fn failed_failover(
        &mut self,
        to: ControllerId,
        lun: Option<LunId>,
        over: Duration,
    ) -> bool {
        // A failed transition leaves the other controllers in their earlier states. Those are not
        // known during an outage, or where a host can move ownership.
        if !self.layout.alua.implicit()
            || self.layout.owner_is_unpredictable
            || self.is_in_outage()
            || !self.is_up(to)
            || self.indices(lun).iter().any(|&at| self.owners[at] == to)
        {
            return false;
        }
        self.restore_unavailable();
        let change =
            Change { lun, over: Some(Span(over)), fail: true, wait: true, ..Change::default() };
        self.push(Verb::Failover { to: Some(self.controller_name(to)), change });
        self.disrupt_for(over);
        self.unavailable = Some((to, lun));
        true
    }

    /// Returns the controller of a failed transition to the passive state.
    pub(super) fn restore_unavailable(&mut self) {
        if let Some((controller, lun)) = self.unavailable.take() {
            self.push(Verb::State {
                controller: self.controller_name(controller),
                state: self.layout.passive,
                change: Change { lun, ..Change::default() },
            });
        }
    }

    pub(super) fn fail(&mut self, component: Component, mode: FailureMode) -> bool {
        // Two failed components never share a nexus, because the repair of one can bring back the
        // other too, as a controller does its ports.
        let topology = &self.layout.topology;
        let shares_a_nexus = |other: &Component| {
            (topology.nexuses())
                .any(|it| component.carries(it, topology) && other.carries(it, topology))
        };
        // An iSCSI target cannot remove a host's disks.
        if self.failed.iter().any(shares_a_nexus)
            || self.layout.is_iscsi && mode == FailureMode::Removed
        {
            return false;
        }
        if let FailureMode::Timed(duration) | FailureMode::Stalled(duration) = mode {
            self.disrupt_for(duration);
        }
        self.failed.push(component);
        if mode == FailureMode::Removed || matches!(component, Component::Hba(_)) {
            self.removed.push(component);
        }
        if let Component::Controller(_) = component {
            self.restore_unavailable();
            self.reassign_owners();
        }
        self.steps.extend(component.failure_steps(mode, self.layout));
        true
    }

    pub(super) fn repair(&mut self, component: Component) -> bool {
        let Some(at) = self.failed.iter().position(|&it| it == component) else { return false };
        self.failed.remove(at);
        self.removed.retain(|&it| it != component);
        self.steps.extend(component.repair_steps(self.layout));
        self.reassign_owners();
        true
    }

    /// The repairs that wait for a guest come last, because they would delay the others.
    pub(super) fn repair_all(&mut self) {
        self.restore_unavailable();
        let (mut failed, removed) = (self.failed.clone(), self.removed.clone());
        failed.sort_by_key(|component| component.waits_for_guest());
        for component in failed {
            self.repair(component);
        }
        if !self.options.during_scans {
            self.await_disks(&removed);
        }
    }

    /// Keeps the next fault away from the scan of `repaired`. Nothing tells a host to repeat a scan
    /// that has failed, so it would lose the path for good.
    pub(super) fn await_disks(&mut self, repaired: &[Component]) {
        let topology = &self.layout.topology;
        for nexus in topology.nexuses() {
            if repaired.iter().any(|component| component.carries(nexus, topology)) {
                let spares = self.spares.mapped().map(|slot| slot.id);
                self.steps.extend(self.checks.has_disks(nexus, spares));
            }
        }
    }

    /// Gives each LUN whose owner is down to the next controller that is up, as the array does.
    fn reassign_owners(&mut self) {
        let count = self.layout.topology.controllers().len();
        for at in (0..self.owners.len()).filter(|_| self.layout.alua.implicit()) {
            let owner = self.owners[at];
            let mut candidates = (0..count).map(|step| ControllerId((owner.0 + step) % count));
            self.owners[at] = candidates.find(|&it| self.is_up(it)).unwrap_or(owner);
        }
    }

    pub(super) fn reset(&mut self, reset: Reset) -> bool {
        let reset = match reset {
            Reset::Nexus(nexus) => {
                let nexus = self.layout.topology.nexus_name(nexus).to_owned();
                control::Reset::Nexus { nexus, new_identity: false }
            }
            Reset::Lun(lun) => control::Reset::Lun { lun },
            Reset::Hard => control::Reset::Hard,
            // A power cycle drops the registrations, since none is made with APTPL.
            Reset::Power if self.failed.is_empty() && self.cluster.is_none() => {
                self.owners = self.layout.homes();
                self.unavailable = None;
                control::Reset::Power(Default::default())
            }
            Reset::Power => return false,
        };
        self.push(Verb::Reset(reset));
        true
    }
}
