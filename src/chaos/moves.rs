//! The faults and repairs that chaos chooses from, and drawing one at random.
//!
//! A seed must keep its moves from one release to the next, so the order of the draws and of the
//! lists that they pick from is fixed.

use std::num::NonZeroU64;
use std::time::Duration;

use oorandom::Rand32;

use super::cluster::ServiceAction;
use super::component::{Component, FailureMode};
use super::kind::Kind;
use super::layout::Layout;
use super::spares::SLOTS;
use crate::array::fault_spec::{Chance, FaultAction, FaultStatus, OpFilter};
use crate::config::{ControllerId, HostId, LunId, NexusId, Place, PortId};
use crate::control::During;
use crate::scsi::sense::{Asc, Key, SenseCode};
use crate::units::Span;

#[derive(Debug, Clone, PartialEq)]
pub struct Move {
    /// A repair has none.
    pub kind: Option<Kind>,
    pub action: Action,
    /// The time until the next move.
    pub wait: Duration,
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
    Fail {
        component: Component,
        mode: FailureMode,
    },
    Repair(Component),
    Reset(Reset),
    /// A fault rule that expires after `lasts`.
    Rule {
        on: Place,
        lasts: Duration,
        rule: Rule,
    },
    /// A rule that outlasts the hosts' command timeout, while these functions are rejected.
    Silence {
        on: Place,
        lasts: Duration,
        rule: Rule,
        rejected: Option<OpFilter>,
    },
    Luns(LunMove),
    Host(HostId, HostMove),
    Reservation(HostId, ServiceAction),
}

impl Action {
    /// Whether its steps wait for a guest, and so could make an outage last for any time.
    pub fn waits_for_guest(&self) -> bool {
        match self {
            Self::Fail { component, .. } => component.waits_for_guest(),
            Self::Luns(_) | Self::Host(..) | Self::Reservation(..) => true,
            Self::Failover { .. }
            | Self::FailedFailover { .. }
            | Self::Repair(_)
            | Self::Reset(_)
            | Self::Rule { .. }
            | Self::Silence { .. } => false,
        }
    }
}

/// Each move for a `slot` of the spares that has no LUN adds one there. An `at` counts through the
/// layout's LUNs, and then through the slots.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LunMove {
    Toggle { slot: usize, is_prepared: bool },
    Move { slot: usize },
    Replace { slot: usize },
    Grow { at: usize },
    Protect { slot: usize },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum HostMove {
    Migrate,
    Restart { kill: bool },
    Reconfigure { all: bool },
    Flush { at: usize },
    Reboot { hard: bool },
    Rescan(PortId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reset {
    Nexus(NexusId),
    Lun(LunId),
    Hard,
    Power,
}

/// A fault rule, without its place and duration.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Rule {
    pub op: Option<OpFilter>,
    pub count: Option<NonZeroU64>,
    pub chance: Option<Chance>,
    pub effect: &'static FaultAction,
}

impl Rule {
    const fn new(effect: &'static FaultAction) -> Self {
        Self { op: None, count: None, chance: None, effect }
    }

    const fn op(self, op: OpFilter) -> Self {
        Self { op: Some(op), ..self }
    }

    const fn chance(self, share: f64) -> Self {
        Self { chance: Some(Chance(share)), ..self }
    }

    /// Three reads or writes are hit, which is fewer than Linux retries.
    const fn thrice(effect: &'static FaultAction) -> Self {
        Self { count: NonZeroU64::new(3), ..Self::new(effect).op(OpFilter::Io) }
    }
}

const HOLD: Rule = Rule::new(&FaultAction::Hold);
const TRANSPORT: Rule = Rule::new(&FaultAction::Transport);
const ABORTED_COMMAND: Key = Key(0xb);

const STALLS: &[Rule] = &[
    HOLD,
    HOLD.op(OpFilter::Write),
    HOLD.op(OpFilter::Named("rtpg")),
    Rule::new(&FaultAction::Delay { delay: Span(Duration::from_millis(200)) }).op(OpFilter::Io),
];

/// Linux retries each of these, or fails the path. None should reach the application as an error.
const FAULTS: &[Rule] = &[
    TRANSPORT,
    TRANSPORT.op(OpFilter::Io),
    TRANSPORT.op(OpFilter::Io).chance(0.3),
    TRANSPORT.op(OpFilter::Named("tur")),
    TRANSPORT.op(OpFilter::Named("rtpg")),
    Rule::new(&FaultAction::Status { status: FaultStatus::Busy }),
    Rule::new(&FaultAction::Status { status: FaultStatus::TaskSetFull })
        .op(OpFilter::Io)
        .chance(0.5),
    // POWER ON, RESET, OR BUS DEVICE RESET OCCURRED
    Rule::thrice(&FaultAction::Sense {
        code: SenseCode { key: Key::UNIT_ATTENTION, asc: Asc(0x29, 0x00) },
        deferred: false,
    }),
    // SCSI PARITY ERROR
    Rule::thrice(&FaultAction::Sense {
        code: SenseCode { key: ABORTED_COMMAND, asc: Asc(0x47, 0x00) },
        deferred: false,
    }),
];

const SILENCES: &[Rule] = &[HOLD, HOLD, HOLD.op(OpFilter::Io), HOLD.op(OpFilter::Named("tur"))];

const LOST_REPLY: Rule = Rule::new(&FaultAction::LostReply);
const LOST_REPLIES: &[Rule] = &[
    LOST_REPLY,
    LOST_REPLY.op(OpFilter::Write),
    LOST_REPLY.op(OpFilter::Io).chance(0.3),
    LOST_REPLY.op(OpFilter::Named("prout")),
];

impl Rule {
    pub const fn reject(op: OpFilter) -> Self {
        Self::new(&FaultAction::Reject).op(op)
    }
}

/// The seeded source of every choice.
pub struct Random(Rand32);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(Rand32::new(seed))
    }

    pub fn below(&mut self, count: usize) -> usize {
        self.0.rand_range(0..count as u32) as usize
    }

    pub fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())]
    }

    fn flip(&mut self) -> bool {
        self.below(2) == 0
    }

    pub fn millis(&mut self, choices: &[u64]) -> Duration {
        Duration::from_millis(self.pick(choices))
    }

    /// An action of this kind, which the array's present state may not allow. None of its
    /// effects lasts past `longest`.
    pub fn action(&mut self, kind: Kind, layout: &Layout, longest: Duration) -> Action {
        let topology = &layout.topology;
        let controller = ControllerId(self.below(topology.controllers().len()));
        let port = PortId(self.below(topology.ports().len()));
        let nexus = NexusId(self.below(topology.nexuses().len()));
        let any_lun = &layout.luns[self.below(layout.luns.len())];
        let lun =
            (layout.luns.len() > 1 && !any_lun.grouped && self.below(2) == 0).then_some(any_lun.id);
        let lasts = self.millis(&[500, 1000, 2000, 3000, 5000]).min(longest);
        let timed =
            if lasts.is_zero() { FailureMode::Immediate } else { FailureMode::Timed(lasts) };
        let mode = self.pick(&[
            FailureMode::Immediate,
            FailureMode::Immediate,
            timed,
            FailureMode::Removed,
        ]);
        let on =
            self.pick(&[Place::Controller(controller), Place::Port(port), Place::Nexus(nexus)]);
        let to = self.pick(&[Some(controller), Some(controller), None]);
        let host = topology.host_of(nexus);
        match kind {
            Kind::Failover => {
                Action::Failover { to, lun, over: Duration::ZERO, during: During::NotReady }
            }
            Kind::Transition => {
                let during = self.pick(<During as clap::ValueEnum>::value_variants());
                Action::Failover { to, lun, over: lasts, during }
            }
            Kind::FailedTransition => Action::FailedFailover { to: controller, lun, over: lasts },
            Kind::Port => Action::Fail { component: Component::Port(port), mode },
            Kind::Link => Action::Fail { component: Component::Link(nexus), mode },
            Kind::Unplug => {
                Action::Fail { component: Component::Hba(nexus), mode: FailureMode::Immediate }
            }
            Kind::Controller => Action::Fail {
                component: Component::Controller(controller),
                mode: self.pick(&[FailureMode::Immediate, timed]),
            },
            Kind::Reset => Action::Reset(self.pick(&[
                Reset::Nexus(nexus),
                Reset::Lun(any_lun.id),
                Reset::Hard,
                Reset::Power,
            ])),
            Kind::Stall => Action::Rule { on, lasts, rule: self.pick(STALLS) },
            Kind::Fault => Action::Rule { on, lasts, rule: self.pick(FAULTS) },
            Kind::Blackout => Action::Rule { on: Place::Everywhere, lasts, rule: TRANSPORT },
            Kind::Silent => Action::Silence {
                on,
                lasts: longest,
                rule: self.pick(SILENCES),
                rejected: self.pick(&[None, None, Some(OpFilter::Abort), Some(OpFilter::Tmf)]),
            },
            Kind::LostReply => Action::Rule { on, lasts, rule: self.pick(LOST_REPLIES) },
            Kind::Lun => {
                Action::Luns(LunMove::Toggle { slot: self.below(SLOTS), is_prepared: self.flip() })
            }
            Kind::Resize => {
                Action::Luns(LunMove::Grow { at: self.below(layout.luns.len() + SLOTS) })
            }
            Kind::Renumber => {
                let slot = self.below(SLOTS);
                Action::Luns(self.pick(&[LunMove::Move { slot }, LunMove::Replace { slot }]))
            }
            Kind::Migrate => Action::Host(host, HostMove::Migrate),
            Kind::Restart => Action::Host(host, HostMove::Restart { kill: self.flip() }),
            Kind::Reconfigure => Action::Host(host, HostMove::Reconfigure { all: self.flip() }),
            Kind::Delete => {
                Action::Fail { component: Component::Disks(nexus), mode: FailureMode::Removed }
            }
            Kind::Flush => {
                Action::Host(host, HostMove::Flush { at: self.below(layout.luns.len() + SLOTS) })
            }
            Kind::Reboot => Action::Host(host, HostMove::Reboot { hard: self.flip() }),
            Kind::Unmap => {
                Action::Fail { component: Component::Mapping(nexus), mode: FailureMode::Removed }
            }
            Kind::Protect => Action::Luns(LunMove::Protect { slot: self.below(SLOTS) }),
            Kind::StalledController => Action::Fail {
                component: Component::Controller(controller),
                mode: FailureMode::Stalled(lasts),
            },
            Kind::Offline => Action::Fail {
                component: Component::OfflineDisks(nexus),
                mode: FailureMode::Immediate,
            },
            Kind::Rescan => Action::Host(host, HostMove::Rescan(port)),
            Kind::Reservation => {
                let victim = HostId(self.below(topology.hosts().len()));
                let preempt = ServiceAction::Preempt { victim, aborts: self.flip() };
                let (register, unregister) = (ServiceAction::Register, ServiceAction::Unregister);
                let (reserve, release) = (ServiceAction::Reserve, ServiceAction::Release);
                // A host that is not registered can do nothing else, and half of all victims are the host itself.
                let actions = [
                    register,
                    register,
                    register,
                    unregister,
                    reserve,
                    reserve,
                    release,
                    preempt,
                    preempt,
                    preempt,
                    preempt,
                    ServiceAction::Clear,
                ];
                Action::Reservation(host, self.pick(&actions))
            }
        }
    }
}
