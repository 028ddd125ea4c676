//! The things that chaos does to an array, and drawing one by chance.

use std::time::Duration;

use oorandom::Rand32;

use super::Shape;
use crate::config::{ControllerId, LunId, NexusId, Place, PortId};
use crate::control::During;
use crate::text::keywords;

keywords! {
    pub enum Kind {
        /// Ownership moves at once
        Failover = "failover",
        /// Ownership moves through a timed transition
        Transition = "transition",
        /// A transition fails, and leaves its controller unavailable
        FailedTransition = "failed-transition",
        /// A port goes offline or is removed
        Port = "port",
        /// One host's cable is pulled
        Link = "link",
        /// An HBA is unplugged
        Unplug = "unplug",
        /// A controller goes down
        Controller = "controller",
        /// A nexus loss, LU reset, hard reset or power cycle
        Reset = "reset",
        /// Commands are held or delayed
        Stall = "stall",
        /// Commands fail in a way that a host retries
        Fault = "fault",
        /// Every path fails at once
        Blackout = "blackout",
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Move {
    pub action: Action,
    /// How long nothing else happens.
    pub then: Duration,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    /// `to: None` is a failback.
    Failover {
        to: Option<ControllerId>,
        lun: Option<LunId>,
        over: Duration,
        during: During,
    },
    FailedFailover {
        to: ControllerId,
        lun: Option<LunId>,
        over: Duration,
    },
    Break {
        part: Part,
        how: Manner,
    },
    Mend(Part),
    Reset(Reset),
    /// A fault rule that ends by itself. `effect` is the rest of its line.
    Rule {
        on: Place,
        lasts: Duration,
        effect: &'static str,
    },
}

/// Something that stays broken until it is mended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Controller(ControllerId),
    Port(PortId),
    Link(NexusId),
    Hba(NexusId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Manner {
    Abruptly,
    /// A controller hands over, and a port or link stalls, for this long.
    Slowly(Duration),
    /// The guest loses its disks on the path.
    Removed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reset {
    Nexus(NexusId),
    Lun(LunId),
    Hard,
    Power,
}

const STALLS: &[&str] = &["hold", "--op write hold", "--op rtpg hold", "--op io delay 200ms"];

/// Linux retries each of these, or fails the path; none is a verdict on the data.
const FAULTS: &[&str] = &[
    "transport",
    "--op io transport",
    "--op io --chance 0.3 transport",
    "--op tur transport",
    "--op rtpg transport",
    "status busy",
    "--op io --chance 0.5 status task-set-full",
    "--op io --count 3 sense 06/29/00",
    "--op io --count 3 sense 0B/47/00",
];

pub struct Dice(Rand32);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Rand32::new(seed))
    }

    pub fn below(&mut self, count: usize) -> usize {
        self.0.rand_range(0..count as u32) as usize
    }

    pub fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())]
    }

    pub fn millis(&mut self, choices: &[u64]) -> Duration {
        Duration::from_millis(self.pick(choices))
    }

    /// An action of this kind, which the array's present state may not allow. None of its
    /// effects lasts past `longest`.
    pub fn action(&mut self, kind: Kind, shape: &Shape, longest: Duration) -> Action {
        let topology = &shape.topology;
        let controller = ControllerId(self.below(topology.controllers().len()));
        let port = PortId(self.below(topology.ports().len()));
        let nexus = NexusId(self.below(topology.nexuses().len()));
        let any_lun = &shape.luns[self.below(shape.luns.len())];
        let lun =
            (shape.luns.len() > 1 && !any_lun.grouped && self.below(2) == 0).then_some(any_lun.id);
        let lasts = self.millis(&[500, 1000, 2000, 3000, 5000]).min(longest);
        let slowly = if lasts.is_zero() { Manner::Abruptly } else { Manner::Slowly(lasts) };
        let how = self.pick(&[Manner::Abruptly, Manner::Abruptly, slowly, Manner::Removed]);
        let on =
            self.pick(&[Place::Controller(controller), Place::Port(port), Place::Nexus(nexus)]);
        let to = self.pick(&[Some(controller), Some(controller), None]);
        match kind {
            Kind::Failover => {
                Action::Failover { to, lun, over: Duration::ZERO, during: During::NotReady }
            }
            Kind::Transition => {
                let during = self.pick(<During as clap::ValueEnum>::value_variants());
                Action::Failover { to, lun, over: lasts, during }
            }
            Kind::FailedTransition => Action::FailedFailover { to: controller, lun, over: lasts },
            Kind::Port => Action::Break { part: Part::Port(port), how },
            Kind::Link => Action::Break { part: Part::Link(nexus), how },
            Kind::Unplug => Action::Break { part: Part::Hba(nexus), how: Manner::Abruptly },
            Kind::Controller => Action::Break {
                part: Part::Controller(controller),
                how: self.pick(&[Manner::Abruptly, slowly]),
            },
            Kind::Reset => Action::Reset(self.pick(&[
                Reset::Nexus(nexus),
                Reset::Lun(any_lun.id),
                Reset::Hard,
                Reset::Power,
            ])),
            Kind::Stall => Action::Rule { on, lasts, effect: self.pick(STALLS) },
            Kind::Fault => Action::Rule { on, lasts, effect: self.pick(FAULTS) },
            Kind::Blackout => Action::Rule { on: Place::Everywhere, lasts, effect: "transport" },
        }
    }
}
