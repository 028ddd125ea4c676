//! The components that chaos fails and repairs, and the steps that do so.

use std::time::Duration;

use super::layout::Layout;
use crate::config::{ControllerId, NexusId, PortId, Topology};
use crate::control::{Expect, Keep, LinkAction, NexusState, Outage, PortAction, Power, Verb};
use crate::scenario::{Disks, HostAction, Step};
use crate::units::Span;

const REMOVE_AFTER: Span = Span(Duration::from_millis(500));
/// Linux starts a new HBA only once it has scanned all 256 targets of any that came before it.
const PLUG_LIMIT: Span = Span(Duration::from_secs(120));

/// A part of the array or the fabric that stays failed until a move repairs it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Component {
    Controller(ControllerId),
    Port(PortId),
    Link(NexusId),
    Hba(NexusId),
    /// The host's disks on a nexus that works.
    Disks(NexusId),
}

impl Component {
    /// Whether the component's failure takes `nexus` down.
    pub fn carries(self, nexus: NexusId, topology: &Topology) -> bool {
        match self {
            Self::Controller(id) => topology.controller_of(topology.port_of(nexus)) == id,
            Self::Port(id) => topology.port_of(nexus) == id,
            Self::Link(id) | Self::Hba(id) | Self::Disks(id) => nexus == id,
        }
    }

    /// Whether its failure and its repair take as long as the guest does.
    pub fn waits_for_guest(self) -> bool {
        matches!(self, Self::Hba(_) | Self::Disks(_))
    }

    pub fn failure_step(self, mode: FailureMode, layout: &Layout) -> Step {
        let topology = &layout.topology;
        let time = match mode {
            FailureMode::Timed(time) => Some(Span(time)),
            FailureMode::Immediate | FailureMode::Removed => None,
        };
        let is_removed = mode == FailureMode::Removed;
        let outage = Outage { stall: time, remove_after: is_removed.then_some(REMOVE_AFTER) };
        let name = self.name(topology);
        Step::Array(match self {
            Self::Controller(_) => Verb::Controller {
                controller: name,
                action: Power::Down,
                over: time,
                wait: false,
                keep: Keep::default(),
            },
            Self::Port(_) if is_removed => {
                Verb::Port { ports: vec![name], action: PortAction::Remove }
            }
            Self::Port(_) => Verb::Port { ports: vec![name], action: PortAction::Offline(outage) },
            Self::Link(_) => Verb::Link { nexuses: vec![name], action: LinkAction::Down(outage) },
            Self::Hba(_) => return Step::Unplug { nexus: name },
            Self::Disks(nexus) => {
                let delete = Disks::Delete { lun: None, names: vec![name] };
                return layout.on_host(topology.host_of(nexus), HostAction::Disks(delete));
            }
        })
    }

    pub fn repair_steps(self, layout: &Layout) -> Vec<Step> {
        let topology = &layout.topology;
        let name = self.name(topology);
        vec![Step::Array(match self {
            Self::Controller(_) => Verb::Controller {
                controller: name,
                action: Power::Up,
                over: None,
                wait: false,
                keep: Keep::default(),
            },
            Self::Port(_) => Verb::Port { ports: vec![name], action: PortAction::Online },
            Self::Link(_) => Verb::Link { nexuses: vec![name], action: LinkAction::Up },
            Self::Hba(_) => {
                let (state, within) = (NexusState::Up, Some(PLUG_LIMIT));
                let is_up = Expect::Nexus { nexus: name.clone(), state, within };
                return vec![Step::Plug { nexus: name }, Step::Array(Verb::Expect(is_up))];
            }
            Self::Disks(nexus) => {
                return vec![
                    layout.on_host(topology.host_of(nexus), HostAction::Disks(Disks::Scan)),
                ];
            }
        })]
    }

    fn name(self, topology: &Topology) -> String {
        match self {
            Self::Controller(id) => topology.controller_name(id),
            Self::Port(id) => topology.port_name(id),
            Self::Link(id) | Self::Hba(id) => topology.nexus_name(id),
            Self::Disks(id) => topology.port_name(topology.port_of(id)),
        }
        .to_owned()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FailureMode {
    Immediate,
    /// A controller hands over, and a port or link stalls, for this long.
    Timed(Duration),
    /// The guest loses its disks on the path.
    Removed,
}
