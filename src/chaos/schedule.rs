//! Turns moves into steps, and tracks what they do to the array. A move that the array's state
//! does not allow is left out, and repairs are put in before an outage passes `--max-outage`.

use std::time::Duration;

use super::checks::Checks;
use super::component::{Component, FailureMode};
use super::layout::Layout;
use super::moves::{Action, Move, Reset, Rule};
use super::options::ScenarioOptions;
use crate::config::{ControllerId, HostId, LunId, Place};
use crate::control::{self, Change, During, Fault, FaultRule, Verb, Where};
use crate::scenario::Step;
use crate::units::Span;

#[derive(Clone)]
pub struct Schedule<'a> {
    layout: &'a Layout,
    options: &'a ScenarioOptions,
    checks: Checks<'a>,
    pub steps: Vec<Step>,
    /// The sum of the waits so far. At least this much real time has passed.
    clock: Duration,
    /// The owner of each of the layout's LUNs, once any transition has ended.
    pub owners: Vec<ControllerId>,
    pub failed: Vec<Component>,
    /// The failed components whose disks the guest has lost, and must scan for.
    removed: Vec<Component>,
    /// The controller that a failed transition has left unavailable, for one LUN or for all.
    unavailable: Option<(ControllerId, Option<LunId>)>,
    /// Until this time a transition, stall or rule may hold up I/O, even with every path up.
    disrupted_until: Duration,
    /// When the present outage began.
    outage_since: Option<Duration>,
}

impl<'a> Schedule<'a> {
    pub fn new(layout: &'a Layout, options: &'a ScenarioOptions) -> Self {
        Self {
            layout,
            options,
            checks: Checks { layout, options },
            steps: Vec::new(),
            clock: Duration::ZERO,
            owners: layout.homes(),
            failed: Vec::new(),
            removed: Vec::new(),
            unavailable: None,
            disrupted_until: Duration::ZERO,
            outage_since: None,
        }
    }

    /// Adds a move and returns true, or changes nothing if the move is not allowed at this point.
    pub fn try_add(&mut self, next: &Move) -> bool {
        let steps = std::mem::take(&mut self.steps);
        let before = self.clone();
        let was_in_outage = self.is_in_outage();
        let is_possible = self.apply(&next.action);
        let since = self.outage_since.unwrap_or(self.clock);
        let limit = since + self.options.max_outage.0;
        // An unplug waits for the guest, so it could make an outage last for any time.
        let is_unplug = matches!(next.action, Action::Fail { component: Component::Hba(_), .. });
        let is_allowed = is_possible
            && self.disrupted_until <= limit
            && !(self.is_in_outage() && self.clock >= limit)
            && !(is_unplug && (was_in_outage || self.is_in_outage()));
        if !is_allowed {
            *self = Self { steps, ..before };
            return false;
        }
        let added = std::mem::replace(&mut self.steps, steps);
        self.steps.extend(added);
        if self.is_in_outage() {
            self.outage_since = Some(since);
        }
        if let Action::FailedFailover { over, .. } = next.action {
            self.clock += over;
        }
        self.wait(next.wait);
        true
    }

    /// Lengthens the wait of the `last` move until every timed effect has ended. Returns false if
    /// all had ended already.
    pub fn extend_wait(&mut self, last: &mut Move) -> bool {
        let left = self.disrupted_until.saturating_sub(self.clock);
        last.wait += left;
        self.wait(left);
        !left.is_zero()
    }

    /// Brings back every path and checks that I/O resumes. Ownership stays where it is.
    pub fn finish(&mut self) {
        self.sleep(self.disrupted_until.saturating_sub(self.clock));
        self.repair_all();
        if self.outage_since.is_some() || !self.steps.ends_with(&self.checks.io_flows()) {
            self.expect_io();
        }
    }

    fn wait(&mut self, duration: Duration) {
        let mut left = duration;
        if let Some(since) = self.outage_since.filter(|_| !self.has_paths()) {
            let allowed = (since + self.options.max_outage.0).saturating_sub(self.clock);
            if left >= allowed {
                self.sleep(allowed);
                self.repair_all();
                left -= allowed;
            }
        }
        self.sleep(left);
        // Without this, two outages and the host's recovery between them could be one long pause.
        if !self.is_in_outage() && (self.outage_since.is_some() || !duration.is_zero()) {
            self.expect_io();
        }
    }

    fn expect_io(&mut self) {
        if self.outage_since.take().is_some() {
            self.steps.extend(self.checks.no_io_errors());
        }
        self.steps.extend(self.checks.io_flows());
    }

    fn sleep(&mut self, duration: Duration) {
        if duration.is_zero() {
            return;
        }
        match self.steps.last_mut() {
            Some(Step::Sleep { duration: earlier }) => earlier.0 += duration,
            _ => self.steps.push(Step::Sleep { duration: Span(duration) }),
        }
        self.clock += duration;
    }

    fn push(&mut self, verb: Verb) {
        self.steps.push(Step::Array(verb));
    }

    fn disrupt_for(&mut self, duration: Duration) {
        self.disrupted_until = self.disrupted_until.max(self.clock + duration);
    }

    /// Returns false if the action is impossible or would change nothing. The caller then rolls back.
    fn apply(&mut self, action: &Action) -> bool {
        match *action {
            Action::Failover { to, lun, over, during } => self.failover(to, lun, over, during),
            Action::FailedFailover { to, lun, over } => self.failed_failover(to, lun, over),
            Action::Fail { component, mode } => self.fail(component, mode),
            Action::Repair(component)
                if self.removed.contains(&component) && !self.options.during_scans =>
            {
                self.restore_unavailable();
                self.repair(component);
                self.await_disks(&[component]);
                !self.is_in_outage()
            }
            Action::Repair(component) => self.repair(component),
            Action::Reset(reset) => self.reset(reset),
            Action::Rule { on, lasts, rule } => self.add_rule(on, lasts, rule),
        }
    }

    fn add_rule(&mut self, on: Place, lasts: Duration, rule: Rule) -> bool {
        let Rule { op, count, chance, effect } = rule;
        let at = Where { on: self.layout.topology.place_name(on).map(str::to_owned), lun: None };
        let duration = Some(Span(lasts));
        let rule = FaultRule {
            at,
            op,
            lba: None,
            page: None,
            after: None,
            count,
            duration,
            chance,
            seed: None,
            effect: effect.clone(),
        };
        self.push(Verb::Fault(Fault::Add(rule)));
        self.disrupt_for(lasts);
        !lasts.is_zero()
    }

    /// The indices in `owners` of `lun`, or of every LUN.
    fn indices(&self, lun: Option<LunId>) -> Vec<usize> {
        let luns = &self.layout.luns;
        (0..luns.len()).filter(|&at| lun.is_none_or(|id| luns[at].id == id)).collect()
    }

    fn failover(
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

    fn failed_failover(&mut self, to: ControllerId, lun: Option<LunId>, over: Duration) -> bool {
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
    fn restore_unavailable(&mut self) {
        if let Some((controller, lun)) = self.unavailable.take() {
            self.push(Verb::State {
                controller: self.controller_name(controller),
                state: self.layout.passive,
                change: Change { lun, ..Change::default() },
            });
        }
    }

    fn fail(&mut self, component: Component, mode: FailureMode) -> bool {
        // Two failed components never share a nexus, because the repair of one can bring back the
        // other too, as a controller does its ports.
        let topology = &self.layout.topology;
        let shares_a_nexus = |other: &Component| {
            (topology.nexuses())
                .any(|it| component.carries(it, topology) && other.carries(it, topology))
        };
        if self.failed.iter().any(shares_a_nexus) {
            return false;
        }
        if let FailureMode::Timed(duration) = mode {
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
        self.steps.push(component.failure_step(mode, topology));
        true
    }

    fn repair(&mut self, component: Component) -> bool {
        let Some(at) = self.failed.iter().position(|&it| it == component) else { return false };
        self.failed.remove(at);
        self.removed.retain(|&it| it != component);
        self.steps.extend(component.repair_steps(&self.layout.topology));
        self.reassign_owners();
        true
    }

    /// HBAs come last, because a plug waits for the guest and would delay the other repairs.
    fn repair_all(&mut self) {
        self.restore_unavailable();
        let (mut failed, removed) = (self.failed.clone(), self.removed.clone());
        failed.sort_by_key(|component| matches!(component, Component::Hba(_)));
        for component in failed {
            self.repair(component);
        }
        if !self.options.during_scans {
            self.await_disks(&removed);
        }
    }

    /// Keeps the next fault away from the scan of `repaired`. Nothing tells a host to repeat a scan
    /// that has failed, so it would lose the path for good.
    fn await_disks(&mut self, repaired: &[Component]) {
        let topology = &self.layout.topology;
        for nexus in topology.nexuses() {
            if repaired.iter().any(|component| component.carries(nexus, topology)) {
                self.steps.extend(self.checks.has_disks(nexus));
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

    fn reset(&mut self, reset: Reset) -> bool {
        let reset = match reset {
            Reset::Nexus(nexus) => {
                let nexus = self.layout.topology.nexus_name(nexus).to_owned();
                control::Reset::Nexus { nexus, new_identity: false }
            }
            Reset::Lun(lun) => control::Reset::Lun { lun },
            Reset::Hard => control::Reset::Hard,
            Reset::Power if self.failed.is_empty() => {
                self.owners = self.layout.homes();
                self.unavailable = None;
                control::Reset::Power(Default::default())
            }
            Reset::Power => return false,
        };
        self.push(Verb::Reset(reset));
        true
    }

    fn controller_name(&self, controller: ControllerId) -> String {
        self.layout.topology.controller_name(controller).to_owned()
    }

    fn is_up(&self, controller: ControllerId) -> bool {
        !self.failed.contains(&Component::Controller(controller))
    }

    fn reaches(&self, host: HostId, controller: ControllerId) -> bool {
        let topology = &self.layout.topology;
        let mut nexuses = topology.ports_of(controller).map(|port| topology.nexus_of(host, port));
        self.unavailable.is_none_or(|(unavailable, _)| unavailable != controller)
            && nexuses.any(|nexus| !self.failed.iter().any(|it| it.carries(nexus, topology)))
    }

    /// Whether every host is sure of a usable path to each of its LUNs.
    fn has_paths(&self) -> bool {
        let mut luns = self.layout.luns.iter().zip(&self.owners);
        luns.all(|(lun, &owner)| {
            lun.hosts.iter().all(|&host| {
                let mut controllers = self.layout.topology.controllers();
                match (self.layout.passive_serves(), self.layout.owner_is_unpredictable) {
                    (true, _) => controllers.any(|it| self.reaches(host, it)),
                    (false, true) => controllers.all(|it| self.reaches(host, it)),
                    (false, false) => self.reaches(host, owner),
                }
            })
        })
    }

    /// Whether some host may be unable to do I/O.
    fn is_in_outage(&self) -> bool {
        self.clock < self.disrupted_until || !self.has_paths()
    }
}
