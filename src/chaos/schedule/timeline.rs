//! The state of a scenario that is being written, its clock, and its outages.

use std::time::Duration;

use crate::chaos::checks::Checks;
use crate::chaos::cluster::Cluster;
use crate::chaos::component::Component;
use crate::chaos::kind::Kind;
use crate::chaos::layout::Layout;
use crate::chaos::moves::{Action, Move};
use crate::chaos::options::ScenarioOptions;
use crate::chaos::spares::Spares;
use crate::config::{ControllerId, HostId, LunId, NexusId};
use crate::control::Verb;
use crate::scenario::Step;
use crate::units::Span;

#[derive(Clone)]
pub struct Schedule<'a> {
    pub(super) layout: &'a Layout,
    pub(super) options: &'a ScenarioOptions,
    pub checks: Checks<'a>,
    pub steps: Vec<Step>,
    /// The sum of the waits so far. At least this much real time has passed.
    pub(super) clock: Duration,
    /// The owner of each of the layout's LUNs, once any transition has ended.
    pub owners: Vec<ControllerId>,
    pub failed: Vec<Component>,
    /// The failed components whose disks the guest has lost, and must scan for.
    pub(super) removed: Vec<Component>,
    /// The controller that a failed transition has left unavailable, for one LUN or for all.
    pub(super) unavailable: Option<(ControllerId, Option<LunId>)>,
    /// Until this time a transition, stall or rule may hold up I/O, even with every path up.
    disrupted_until: Duration,
    /// When the present outage began.
    outage_since: Option<Duration>,
    pub(super) replies_lost_until: Duration,
    /// Of each of the layout's LUNs that can grow; otherwise 0.
    pub(super) sizes: Vec<u64>,
    pub(super) spares: Spares,
    /// The spares whose maps a host may have removed.
    pub(super) flushed: Vec<(HostId, LunId)>,
    /// If the scenario has reservations.
    pub cluster: Option<Cluster>,
}

impl<'a> Schedule<'a> {
    pub fn new(checks: Checks<'a>) -> Self {
        let Checks { layout, options, .. } = checks;
        let has_cluster = checks.kinds.contains(&Kind::Reservation);
        Self {
            layout,
            options,
            checks,
            steps: Vec::new(),
            clock: Duration::ZERO,
            owners: layout.homes(),
            failed: Vec::new(),
            removed: Vec::new(),
            unavailable: None,
            disrupted_until: Duration::ZERO,
            outage_since: None,
            replies_lost_until: Duration::ZERO,
            sizes: layout.luns.iter().map(|lun| lun.scratch_size).collect(),
            spares: Spares::new(|id| layout.luns.iter().any(|lun| lun.id == id)),
            flushed: Vec::new(),
            cluster: has_cluster.then(|| Cluster::new(layout.topology.hosts().len())),
        }
    }

    /// Adds a move and returns true, or changes nothing if the move is not allowed at this point.
    pub fn try_add(&mut self, next: &Move) -> bool {
        let steps = std::mem::take(&mut self.steps);
        let before = self.clone();
        let (was_in_outage, had_paths) = (self.is_in_outage(), self.has_paths());
        let is_possible = self.apply(&next.action);
        let since = self.outage_since.unwrap_or(self.clock);
        let limit = since + self.options.max_outage.0;
        // A timed effect ends while a step waits for a guest, but a repair would have to wait too.
        let delays_repair = next.action.waits_for_guest() && !(had_paths && self.has_paths());
        let is_unplug = matches!(next.action, Action::Fail { component: Component::Hba(_), .. });
        let is_allowed = is_possible
            && self.disrupted_until <= limit
            && !(self.is_in_outage() && self.clock >= limit)
            && !delays_repair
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
        self.restore_maps();
        self.set_disks_online();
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
            self.set_disks_online();
            self.steps.extend(self.checks.no_io_errors());
        }
        self.steps.extend(self.checks.io_flows());
    }

    /// Linux does not bring back by itself a disk that its error handler has taken offline.
    fn set_disks_online(&mut self) {
        let steps = self.checks.set_disks_online();
        if !self.steps.ends_with(&steps) {
            self.steps.extend(steps);
        }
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

    pub(super) fn push(&mut self, verb: Verb) {
        self.steps.push(Step::Array(verb));
    }

    pub(super) fn disrupt_for(&mut self, duration: Duration) {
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
            Action::Silence { on, lasts, rule, rejected } => {
                self.silence(on, lasts, rule, rejected)
            }
            Action::Luns(change) => self.change_luns(change),
            Action::Host(host, action) => {
                self.layout.hosts().any(|it| it == host) && self.host_move(host, action)
            }
            Action::Reservation(host, action) => self.reserve(host, action),
        }
    }

    pub(super) fn controller_name(&self, controller: ControllerId) -> String {
        self.layout.topology.controller_name(controller).to_owned()
    }

    pub(super) fn is_up(&self, controller: ControllerId) -> bool {
        !self.failed.contains(&Component::Controller(controller))
    }

    /// The nexuses that have their disks and answer, of the hosts that see a LUN.
    pub(super) fn working_nexuses(&self) -> Vec<NexusId> {
        let topology = &self.layout.topology;
        let works = |&nexus: &NexusId| {
            let controller = topology.controller_of(topology.port_of(nexus));
            self.layout.hosts().any(|host| host == topology.host_of(nexus))
                && self.unavailable.is_none_or(|(unavailable, _)| unavailable != controller)
                && !self.failed.iter().any(|it| it.carries(nexus, topology))
        };
        topology.nexuses().filter(works).collect()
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
    pub(super) fn is_in_outage(&self) -> bool {
        self.clock < self.disrupted_until || !self.has_paths()
    }
}
