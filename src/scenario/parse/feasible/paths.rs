//! The paths that a scenario's own steps have cut. All others are taken to be up.

use std::collections::BTreeSet;

use crate::config::{NexusId, PortId, Topology};
use crate::control::{LinkAction, PortAction, Power, Verb};
use crate::scenario::parse::host_step::{HostAction, HostStep};
use crate::scenario::parse::step::Step;

pub struct Paths<'a> {
    topology: &'a Topology,
    offline: BTreeSet<PortId>,
    pulled: BTreeSet<NexusId>,
    unplugged: BTreeSet<NexusId>,
    /// How many steps so far may have brought a path back.
    pub repairs: u32,
}

impl<'a> Paths<'a> {
    pub fn new(topology: &'a Topology) -> Self {
        let (offline, pulled, unplugged) = Default::default();
        Self { topology, offline, pulled, unplugged, repairs: 0 }
    }

    pub fn follow(&mut self, step: &Step) {
        let topology = self.topology;
        let is_repair = match step {
            Step::Array(Verb::Port { ports, action }) => {
                let ports = ports.iter().flat_map(|name| topology.ports_named(name)).flatten();
                set(&mut self.offline, ports, *action == PortAction::Online)
            }
            Step::Array(Verb::Controller { controller, action, .. }) => {
                let named = topology.controller(controller).into_iter();
                let ports = named.flat_map(|id| topology.ports_of(id));
                set(&mut self.offline, ports, *action == Power::Up)
            }
            Step::Array(Verb::Link { nexuses, action }) => {
                let nexuses =
                    nexuses.iter().flat_map(|name| topology.nexuses_named(name)).flatten();
                set(&mut self.pulled, nexuses, *action == LinkAction::Up)
            }
            Step::Unplug { nexus } => set(&mut self.unplugged, topology.nexus(nexus), false),
            Step::Plug { nexus } => set(&mut self.unplugged, topology.nexus(nexus), true),
            // A guest that moves is given new HBAs.
            Step::Host(HostStep { action: HostAction::Migrate { .. }, .. }) => {
                set(&mut self.unplugged, topology.nexuses(), true)
            }
            _ => false,
        };
        self.repairs += u32::from(is_repair);
    }

    /// Whether every path is cut at the place that `--on` names.
    pub fn are_cut(&self, on: Option<&str>) -> bool {
        let is_cut = |nexus| {
            self.offline.contains(&self.topology.port_of(nexus))
                || self.pulled.contains(&nexus)
                || self.unplugged.contains(&nexus)
        };
        self.topology.place(on).is_ok_and(|place| {
            self.topology.nexuses().filter(|&nexus| self.topology.covers(place, nexus)).all(is_cut)
        })
    }
}

/// Takes `ids` out of `cut` if they are up, and otherwise adds them. Returns `is_up`.
fn set<Id: Ord>(cut: &mut BTreeSet<Id>, ids: impl IntoIterator<Item = Id>, is_up: bool) -> bool {
    for id in ids {
        let _ = if is_up { cut.remove(&id) } else { cut.insert(id) };
    }
    is_up
}
