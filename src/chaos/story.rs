//! Writes moves out as scenario lines, following what they do to the array. A move that does not
//! fit is left out, and a repair is put in before any host has been without a path for too long.

use std::time::Duration;

use super::moves::{Action, Manner, Move, Part, Reset};
use super::{Recipe, Shape};
use crate::config::{ControllerId, HostId, LunId, NexusId};
use crate::control::During;
use crate::units::Span;

#[derive(Clone)]
pub struct Story<'a> {
    shape: &'a Shape,
    recipe: &'a Recipe,
    pub lines: Vec<String>,
    /// The sum of the waits so far. Real time is never behind it.
    clock: Duration,
    /// For each of the shape's LUNs, once any transition has ended.
    pub owners: Vec<ControllerId>,
    pub broken: Vec<Part>,
    /// Those of them whose disks the guest has lost, and must scan for.
    gone: Vec<Part>,
    /// What a failed transition has left unavailable.
    spoiled: Option<(ControllerId, Option<LunId>)>,
    /// Until then a transition, stall or rule may hold up I/O, whatever paths there are.
    hindered_until: Duration,
    /// Since when I/O may have been at a stand.
    outage_since: Option<Duration>,
}

impl<'a> Story<'a> {
    pub fn new(shape: &'a Shape, recipe: &'a Recipe) -> Self {
        Self {
            shape,
            recipe,
            lines: Vec::new(),
            clock: Duration::ZERO,
            owners: shape.luns.iter().map(|lun| lun.home).collect(),
            broken: Vec::new(),
            gone: Vec::new(),
            spoiled: None,
            hindered_until: Duration::ZERO,
            outage_since: None,
        }
    }

    /// Adds a move, and tells whether it fitted.
    pub fn add(&mut self, step: &Move) -> bool {
        let lines = std::mem::take(&mut self.lines);
        let before = self.clone();
        let was_out = self.is_out();
        let acted = self.act(&step.action);
        let since = self.outage_since.unwrap_or(self.clock);
        let limit = since + self.recipe.max_outage.0;
        // An unplug takes as long as the guest likes, so it has no place in an outage.
        let is_unplug = matches!(step.action, Action::Break { part: Part::Hba(_), .. });
        let fits = acted
            && self.hindered_until <= limit
            && !(self.is_out() && self.clock >= limit)
            && !(is_unplug && (was_out || self.is_out()));
        if !fits {
            *self = Self { lines, ..before };
            return false;
        }
        let added = std::mem::replace(&mut self.lines, lines);
        self.lines.extend(added);
        if self.is_out() {
            self.outage_since = Some(since);
        }
        if let Action::FailedFailover { over, .. } = step.action {
            self.clock += over;
        }
        self.wait(step.then);
        true
    }

    /// Lengthens the wait after the last move until nothing hinders I/O. Tells whether it had to.
    pub fn outlast(&mut self, last: &mut Move) -> bool {
        let left = self.hindered_until.saturating_sub(self.clock);
        last.then += left;
        self.wait(left);
        !left.is_zero()
    }

    /// Brings back every path, and leaves ownership where it is.
    pub fn heal(&mut self) {
        self.sleep(self.hindered_until.saturating_sub(self.clock));
        self.mend_all();
    }

    fn wait(&mut self, duration: Duration) {
        let mut left = duration;
        if let Some(since) = self.outage_since.filter(|_| !self.has_paths()) {
            let allowed = (since + self.recipe.max_outage.0).saturating_sub(self.clock);
            if left >= allowed {
                self.sleep(allowed);
                self.mend_all();
                left -= allowed;
            }
        }
        self.sleep(left);
        // The next outage must not run on from this one, nor from the host's own recovery.
        if !self.is_out() && (self.outage_since.take().is_some() || !duration.is_zero()) {
            self.lines.extend(super::checks::io_flows(self.shape, self.recipe));
        }
    }

    fn sleep(&mut self, duration: Duration) {
        if !duration.is_zero() {
            self.lines.push(format!("sleep {}", Span(duration)));
            self.clock += duration;
        }
    }

    fn hinder(&mut self, duration: Duration) {
        self.hindered_until = self.hindered_until.max(self.clock + duration);
    }

    fn act(&mut self, action: &Action) -> bool {
        match *action {
            Action::Failover { to, lun, over, during } => self.failover(to, lun, over, during),
            Action::FailedFailover { to, lun, over } => self.failed_failover(to, lun, over),
            Action::Break { part, how } => self.break_part(part, how),
            Action::Mend(part) if self.gone.contains(&part) && !self.recipe.during_scans => {
                self.unspoil();
                self.mend(part);
                self.await_scans();
                !self.is_out()
            }
            Action::Mend(part) => self.mend(part),
            Action::Reset(reset) => self.reset(reset),
            Action::Rule { on, lasts, effect } => {
                let on = self.shape.topology.place_name(on).map(|name| format!(" --on {name}"));
                self.lines.push(format!(
                    "fault add{} --for {} {effect}",
                    on.unwrap_or_default(),
                    Span(lasts)
                ));
                self.hinder(lasts);
                !lasts.is_zero()
            }
        }
    }

    /// The places in `owners` that `--lun` covers.
    fn covered(&self, lun: Option<LunId>) -> Vec<usize> {
        let luns = &self.shape.luns;
        (0..luns.len()).filter(|&at| lun.is_none_or(|id| luns[at].id == id)).collect()
    }

    fn failover(
        &mut self,
        to: Option<ControllerId>,
        lun: Option<LunId>,
        over: Duration,
        during: During,
    ) -> bool {
        let moves: Vec<_> = (self.covered(lun).into_iter())
            .map(|at| (at, to.unwrap_or(self.shape.luns[at].home)))
            .collect();
        if !self.shape.alua.implicit()
            || moves.iter().any(|&(_, to)| !self.is_up(to))
            || moves.iter().all(|&(at, to)| self.owners[at] == to)
        {
            return false;
        }
        self.unspoil();
        let mut line = match to {
            Some(to) => format!("failover --to {}", self.shape.topology.controller_name(to)),
            None => "failback".to_owned(),
        };
        line += &lun_option(lun);
        if !over.is_zero() {
            line += &format!(" --over {} --during {during}", Span(over));
        }
        self.lines.push(line);
        self.hinder(over);
        for (at, to) in moves {
            self.owners[at] = to;
        }
        true
    }

    fn failed_failover(&mut self, to: ControllerId, lun: Option<LunId>, over: Duration) -> bool {
        // Amid other changes, what "the rest as before" leaves would be a guess.
        if !self.shape.alua.implicit()
            || self.shape.wanders
            || self.is_out()
            || !self.is_up(to)
            || self.covered(lun).iter().any(|&at| self.owners[at] == to)
        {
            return false;
        }
        self.unspoil();
        let name = self.shape.topology.controller_name(to);
        self.lines.push(format!(
            "failover --to {name}{} --over {} --fail --wait",
            lun_option(lun),
            Span(over)
        ));
        self.hinder(over);
        self.spoiled = Some((to, lun));
        true
    }

    fn unspoil(&mut self) {
        if let Some((controller, lun)) = self.spoiled.take() {
            let name = self.shape.topology.controller_name(controller);
            self.lines.push(format!("state {name} {}{}", self.shape.passive, lun_option(lun)));
        }
    }

    fn break_part(&mut self, part: Part, how: Manner) -> bool {
        // A part is left alone while one that shares its paths is broken, as mending either might
        // or might not bring back the other.
        let nexuses = || self.shape.topology.nexuses();
        let overlaps =
            |&other: &Part| nexuses().any(|it| self.cuts(part, it) && self.cuts(other, it));
        if self.broken.iter().any(overlaps) {
            return false;
        }
        let name = self.name(part);
        let outage = match how {
            Manner::Abruptly => String::new(),
            Manner::Slowly(stall) => format!(" --stall {}", Span(stall)),
            Manner::Removed => " --remove-after 500ms".to_owned(),
        };
        let line = match (part, how) {
            (Part::Controller(_), Manner::Slowly(over)) => {
                format!("controller {name} down --over {}", Span(over))
            }
            (Part::Controller(_), _) => format!("controller {name} down"),
            (Part::Port(_), Manner::Removed) => format!("port {name} remove"),
            (Part::Port(_), _) => format!("port {name} offline{outage}"),
            (Part::Link(_), _) => format!("link {name} down{outage}"),
            (Part::Hba(_), _) => format!("unplug {name}"),
        };
        if let Manner::Slowly(duration) = how {
            self.hinder(duration);
        }
        self.broken.push(part);
        if how == Manner::Removed || matches!(part, Part::Hba(_)) {
            self.gone.push(part);
        }
        if let Part::Controller(_) = part {
            self.unspoil();
            self.adopt_orphans();
        }
        self.lines.push(line);
        true
    }

    fn mend(&mut self, part: Part) -> bool {
        let Some(at) = self.broken.iter().position(|&broken| broken == part) else { return false };
        self.broken.remove(at);
        self.gone.retain(|&gone| gone != part);
        let name = self.name(part);
        self.lines.push(match part {
            Part::Controller(_) => format!("controller {name} up"),
            Part::Port(_) => format!("port {name} online"),
            Part::Link(_) => format!("link {name} up"),
            Part::Hba(_) => format!("plug {name}"),
        });
        if let Part::Hba(_) = part {
            // Linux first finishes scanning the 256 targets of any HBA that was plugged in before.
            self.lines.push(format!("expect nexus {name} up --within 2m"));
        }
        self.adopt_orphans();
        true
    }

    /// HBAs come last, as only they take time.
    fn mend_all(&mut self) {
        self.unspoil();
        let mut parts = self.broken.clone();
        parts.sort_by_key(|part| matches!(part, Part::Hba(_)));
        let scans = !self.gone.is_empty() && !self.recipe.during_scans;
        for part in parts {
            self.mend(part);
        }
        if scans {
            self.await_scans();
        }
    }

    /// Nothing tells a host to repeat a scan that a fault has spoiled.
    fn await_scans(&mut self) {
        let topology = &self.shape.topology;
        for host in self.shape.hosts() {
            let nexuses = topology.ports().map(|port| topology.nexus_of(host, port));
            let present = nexuses.filter(|&it| !self.gone.iter().any(|&part| self.cuts(part, it)));
            let disks = present.count() * self.shape.luns_of(host).count();
            self.lines.push(super::checks::has_disks(self.shape, self.recipe, host, disks));
        }
    }

    /// Gives each LUN whose owner is down to the next controller that is up.
    fn adopt_orphans(&mut self) {
        let count = self.shape.topology.controllers().len();
        for at in (0..self.owners.len()).filter(|_| self.shape.alua.implicit()) {
            let owner = self.owners[at];
            let mut heirs = (0..count).map(|step| ControllerId((owner.0 + step) % count));
            self.owners[at] = heirs.find(|&heir| self.is_up(heir)).unwrap_or(owner);
        }
    }

    fn reset(&mut self, reset: Reset) -> bool {
        let line = match reset {
            Reset::Nexus(nexus) => format!("reset nexus {}", self.shape.topology.nexus_name(nexus)),
            Reset::Lun(lun) => format!("reset lun {lun}"),
            Reset::Hard => "reset hard".to_owned(),
            Reset::Power if self.broken.is_empty() => {
                self.owners = self.shape.luns.iter().map(|lun| lun.home).collect();
                self.spoiled = None;
                "reset power".to_owned()
            }
            Reset::Power => return false,
        };
        self.lines.push(line);
        true
    }

    fn name(&self, part: Part) -> &'a str {
        let topology = &self.shape.topology;
        match part {
            Part::Controller(id) => topology.controller_name(id),
            Part::Port(id) => topology.port_name(id),
            Part::Link(id) | Part::Hba(id) => topology.nexus_name(id),
        }
    }

    fn is_up(&self, controller: ControllerId) -> bool {
        !self.broken.contains(&Part::Controller(controller))
    }

    fn cuts(&self, part: Part, nexus: NexusId) -> bool {
        let topology = &self.shape.topology;
        match part {
            Part::Controller(id) => topology.controller_of(topology.port_of(nexus)) == id,
            Part::Port(id) => topology.port_of(nexus) == id,
            Part::Link(id) | Part::Hba(id) => nexus == id,
        }
    }

    fn reaches(&self, host: HostId, controller: ControllerId) -> bool {
        let topology = &self.shape.topology;
        let mut nexuses = topology.ports_of(controller).map(|port| topology.nexus_of(host, port));
        self.spoiled.is_none_or(|(spoiled, _)| spoiled != controller)
            && nexuses.any(|nexus| !self.broken.iter().any(|&part| self.cuts(part, nexus)))
    }

    /// Whether every host is sure of a usable path to each of its LUNs.
    fn has_paths(&self) -> bool {
        let mut luns = self.shape.luns.iter().zip(&self.owners);
        luns.all(|(lun, &owner)| {
            lun.hosts.iter().all(|&host| {
                let mut controllers = self.shape.topology.controllers();
                match (self.shape.passive_serves(), self.shape.wanders) {
                    (true, _) => controllers.any(|it| self.reaches(host, it)),
                    (false, true) => controllers.all(|it| self.reaches(host, it)),
                    (false, false) => self.reaches(host, owner),
                }
            })
        })
    }

    fn is_out(&self) -> bool {
        self.clock < self.hindered_until || !self.has_paths()
    }
}

fn lun_option(lun: Option<LunId>) -> String {
    lun.map(|lun| format!(" --lun {lun}")).unwrap_or_default()
}
