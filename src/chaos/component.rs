//! The components that chaos fails and repairs, and the steps that do so.

use std::time::Duration;

use super::layout::{Layout, Lun};
use crate::config::{ControllerId, NexusId, PortId, Topology};
use crate::control::{
    Expect, Keep, LinkAction, LunAction, LunPaths, Mapping, NexusState, Outage, PortAction, Power,
    Verb,
};
use crate::scenario::{Claim, Disks, HostAction, SomeDisks, Step};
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
    /// The same, which stay and are set offline.
    OfflineDisks(NexusId),
    /// That of the layout's LUNs on a nexus.
    Mapping(NexusId),
}

impl Component {
    /// Whether the component's failure takes `nexus` down.
    pub fn carries(self, nexus: NexusId, topology: &Topology) -> bool {
        match self {
            Self::Controller(id) => topology.controller_of(topology.port_of(nexus)) == id,
            Self::Port(id) => topology.port_of(nexus) == id,
            Self::Link(id)
            | Self::Hba(id)
            | Self::Disks(id)
            | Self::OfflineDisks(id)
            | Self::Mapping(id) => nexus == id,
        }
    }

    /// Whether its failure and its repair take as long as the guest does.
    pub fn waits_for_guest(self) -> bool {
        matches!(self, Self::Hba(_) | Self::Disks(_) | Self::OfflineDisks(_) | Self::Mapping(_))
    }

    pub fn failure_steps(self, mode: FailureMode, layout: &Layout) -> Vec<Step> {
        let topology = &layout.topology;
        let (time, stall) = match mode {
            FailureMode::Timed(time) => (Some(Span(time)), None),
            FailureMode::Stalled(time) => (None, Some(Span(time))),
            FailureMode::Immediate | FailureMode::Removed => (None, None),
        };
        let is_removed = mode == FailureMode::Removed;
        let outage = Outage { stall: time, remove_after: is_removed.then_some(REMOVE_AFTER) };
        let name = self.name(topology);
        let on_disks = |nexus, change: fn(SomeDisks) -> Disks| {
            let disks = SomeDisks { lun: None, names: vec![self.name(topology)] };
            vec![layout.on_host(topology.host_of(nexus), HostAction::Disks(change(disks)))]
        };
        vec![Step::Array(match self {
            Self::Controller(_) => Verb::Controller {
                controller: name,
                action: Power::Down,
                over: time,
                stall,
                wait: false,
                keep: Keep::default(),
            },
            Self::Port(_) if is_removed => {
                Verb::Port { ports: vec![name], action: PortAction::Remove }
            }
            Self::Port(_) => Verb::Port { ports: vec![name], action: PortAction::Offline(outage) },
            Self::Link(_) => Verb::Link { nexuses: vec![name], action: LinkAction::Down(outage) },
            Self::Hba(_) => return vec![Step::Unplug { nexus: name }],
            Self::Disks(nexus) => return on_disks(nexus, Disks::Delete),
            Self::OfflineDisks(nexus) => return on_disks(nexus, Disks::Offline),
            Self::Mapping(nexus) => {
                // Linux handles a removal and an addition at the same time, so they could swap.
                let host = topology.host_of(nexus);
                let gone = |lun: &Lun| {
                    layout.expect_paths(host, lun.id, vec![Claim::Gone(name.clone())], None)
                };
                let unmaps = mappings(nexus, layout, LunAction::Unmap).into_iter();
                return unmaps.chain(layout.luns_of(host).map(gone)).collect();
            }
        })]
    }

    pub fn repair_steps(self, layout: &Layout) -> Vec<Step> {
        let topology = &layout.topology;
        let name = self.name(topology);
        let on_host = |nexus, change| {
            vec![layout.on_host(topology.host_of(nexus), HostAction::Disks(change))]
        };
        vec![Step::Array(match self {
            Self::Controller(_) => Verb::Controller {
                controller: name,
                action: Power::Up,
                over: None,
                stall: None,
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
            Self::Disks(nexus) => return on_host(nexus, Disks::Scan),
            Self::OfflineDisks(nexus) => return on_host(nexus, Disks::Online),
            Self::Mapping(nexus) => return mappings(nexus, layout, LunAction::Map),
        })]
    }

    fn name(self, topology: &Topology) -> String {
        match self {
            Self::Controller(id) => topology.controller_name(id),
            Self::Port(id) => topology.port_name(id),
            Self::Link(id) | Self::Hba(id) => topology.nexus_name(id),
            Self::Disks(id) | Self::OfflineDisks(id) | Self::Mapping(id) => {
                topology.port_name(topology.port_of(id))
            }
        }
        .to_owned()
    }
}

/// The verb for each LUN that the nexus's host sees.
fn mappings(nexus: NexusId, layout: &Layout, action: fn(Mapping) -> LunAction) -> Vec<Step> {
    let topology = &layout.topology;
    let (host, port) = (topology.host_of(nexus), topology.port_of(nexus));
    let paths = LunPaths {
        hosts: vec![topology.host_name(host).to_owned()],
        ports: vec![topology.port_name(port).to_owned()],
    };
    let mapping =
        |lun: &Lun| Mapping { lun: lun.id, paths: paths.clone(), number: None, silent: false };
    layout.luns_of(host).map(|lun| Step::Array(Verb::Lun(action(mapping(lun))))).collect()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FailureMode {
    Immediate,
    /// A controller hands over, and a port or link stalls, for this long.
    Timed(Duration),
    /// A controller hands over at once, and its ports stall for this long.
    Stalled(Duration),
    /// The guest loses its disks on the path.
    Removed,
}
