//! The controllers, ports and hosts of an array: their names, their ids, and how they connect.

use std::fmt;

use indexmap::IndexSet;

macro_rules! index {
    ($(#[$meta:meta])* $name:ident) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(pub usize);
    };
}

index!(/** A controller, which SCSI calls a primary target port group. Counts from 0. */ ControllerId);
index!(/** A target port. Counts from 0 across the array. */ PortId);
index!(/** A host. Counts from 0. */ HostId);
index!(/** One host on one port. Counts from 0, host by host. */ NexusId);

impl ControllerId {
    /// The target port group identifier.
    pub fn group(self) -> u16 {
        self.0 as u16 + 1
    }
}

impl PortId {
    /// The relative target port identifier.
    pub fn relative(self) -> u16 {
        self.0 as u16 + 1
    }
}

/// A set of nexuses: those that `--on` names, or that share a copy of a mode page.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Everywhere,
    Controller(ControllerId),
    Port(PortId),
    Host(HostId),
    Nexus(NexusId),
}

/// A name that the array does not have, with those that it has.
#[derive(Debug, Clone, thiserror::Error)]
#[error("no {kind} is called {name:?}; choose from: {}", valid.join(", "))]
pub struct UnknownName {
    kind: &'static str,
    name: String,
    valid: Vec<String>,
}

/// The controllers, ports, hosts and nexuses. Every host has a nexus with every port. Names match
/// in any case.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Topology {
    controllers: Vec<String>,
    ports: Vec<String>,
    port_controllers: Vec<ControllerId>,
    hosts: Vec<String>,
    nexuses: Vec<String>,
}

impl Topology {
    /// Takes each controller with its ports, and the hosts. The caller has checked the names.
    pub fn new(controllers: Vec<(String, Vec<String>)>, hosts: Vec<String>) -> Self {
        let (port_controllers, ports): (Vec<_>, Vec<_>) = controllers
            .iter()
            .enumerate()
            .flat_map(|(index, (_, ports))| {
                ports.iter().map(move |port| (ControllerId(index), port.clone()))
            })
            .unzip();
        let nexuses = hosts
            .iter()
            .flat_map(|host| ports.iter().map(move |port| format!("{host}-{port}")))
            .collect();
        let controllers = controllers.into_iter().map(|(name, _)| name).collect();
        Self { controllers, ports, port_controllers, hosts, nexuses }
    }

    pub fn controllers(&self) -> impl ExactSizeIterator<Item = ControllerId> + Clone + use<> {
        (0..self.controllers.len()).map(ControllerId)
    }

    pub fn ports(&self) -> impl ExactSizeIterator<Item = PortId> + Clone + use<> {
        (0..self.ports.len()).map(PortId)
    }

    pub fn hosts(&self) -> impl ExactSizeIterator<Item = HostId> + Clone + use<> {
        (0..self.hosts.len()).map(HostId)
    }

    pub fn nexuses(&self) -> impl ExactSizeIterator<Item = NexusId> + Clone + use<> {
        (0..self.nexuses.len()).map(NexusId)
    }

    pub fn controller_name(&self, id: ControllerId) -> &str {
        &self.controllers[id.0]
    }

    pub fn port_name(&self, id: PortId) -> &str {
        &self.ports[id.0]
    }

    pub fn host_name(&self, id: HostId) -> &str {
        &self.hosts[id.0]
    }

    pub fn nexus_name(&self, id: NexusId) -> &str {
        &self.nexuses[id.0]
    }

    pub fn controller(&self, name: &str) -> Result<ControllerId, UnknownName> {
        find("controller", &self.controllers, name).map(ControllerId)
    }

    pub fn port(&self, name: &str) -> Result<PortId, UnknownName> {
        find("port", &self.ports, name).map(PortId)
    }

    pub fn host(&self, name: &str) -> Result<HostId, UnknownName> {
        find("host", &self.hosts, name).map(HostId)
    }

    pub fn nexus(&self, name: &str) -> Result<NexusId, UnknownName> {
        find("nexus", &self.nexuses, name).map(NexusId)
    }

    /// The ports of a controller, or the one port, of this name.
    pub fn ports_named(&self, name: &str) -> Result<Vec<PortId>, UnknownName> {
        let of_controller = self.controller(name).map(|id| self.ports_of(id).collect());
        of_controller.or_else(|_| self.port(name).map(|port| vec![port])).map_err(|_| UnknownName {
            kind: "controller or port",
            name: name.to_owned(),
            valid: [&self.controllers[..], &self.ports].concat(),
        })
    }

    /// The ports of all those names, in order and each once.
    pub fn all_ports_named(&self, names: &[String]) -> Result<Vec<PortId>, UnknownName> {
        let each = names.iter().map(|name| self.ports_named(name));
        let ports = IndexSet::<_>::from_iter(each.collect::<Result<Vec<_>, _>>()?.concat());
        Ok(Vec::from_iter(ports))
    }

    /// The nexuses between those hosts and those ports or controllers, in order. No name stands for all.
    pub fn nexuses_between(
        &self,
        hosts: &[String],
        ports: &[String],
    ) -> Result<Vec<NexusId>, UnknownName> {
        let hosts = hosts.iter().map(|name| self.host(name)).collect::<Result<Vec<_>, _>>()?;
        let ports = self.all_ports_named(ports)?;
        let is_named = |&nexus: &NexusId| {
            (hosts.is_empty() || hosts.contains(&self.host_of(nexus)))
                && (ports.is_empty() || ports.contains(&self.port_of(nexus)))
        };
        Ok(self.nexuses().filter(is_named).collect())
    }

    /// The nexuses that a name covers, be it of a controller, port, host or nexus.
    pub fn nexuses_named(&self, name: &str) -> Result<Vec<NexusId>, UnknownName> {
        self.place(Some(name)).map(|place| self.nexuses_in(place))
    }

    /// Resolves the argument of `--on`. No name means the whole array.
    pub fn place(&self, name: Option<&str>) -> Result<Place, UnknownName> {
        let Some(name) = name else { return Ok(Place::Everywhere) };
        self.controller(name)
            .map(Place::Controller)
            .or_else(|_| self.port(name).map(Place::Port))
            .or_else(|_| self.host(name).map(Place::Host))
            .or_else(|_| self.nexus(name).map(Place::Nexus))
            .map_err(|_| UnknownName {
                kind: "controller, port, host or nexus",
                name: name.to_owned(),
                valid: [&self.controllers[..], &self.ports, &self.hosts, &self.nexuses].concat(),
            })
    }

    pub fn place_name(&self, place: Place) -> Option<&str> {
        match place {
            Place::Everywhere => None,
            Place::Controller(id) => Some(self.controller_name(id)),
            Place::Port(id) => Some(self.port_name(id)),
            Place::Host(id) => Some(self.host_name(id)),
            Place::Nexus(id) => Some(self.nexus_name(id)),
        }
    }

    pub fn nexus_of(&self, host: HostId, port: PortId) -> NexusId {
        NexusId(host.0 * self.ports.len() + port.0)
    }

    pub fn host_of(&self, nexus: NexusId) -> HostId {
        HostId(nexus.0 / self.ports.len())
    }

    pub fn port_of(&self, nexus: NexusId) -> PortId {
        PortId(nexus.0 % self.ports.len())
    }

    pub fn controller_of(&self, port: PortId) -> ControllerId {
        self.port_controllers[port.0]
    }

    pub fn ports_of(&self, controller: ControllerId) -> impl Iterator<Item = PortId> {
        self.ports().filter(move |&port| self.controller_of(port) == controller)
    }

    pub fn covers(&self, place: Place, nexus: NexusId) -> bool {
        match place {
            Place::Everywhere => true,
            Place::Controller(id) => self.controller_of(self.port_of(nexus)) == id,
            Place::Port(id) => self.port_of(nexus) == id,
            Place::Host(id) => self.host_of(nexus) == id,
            Place::Nexus(id) => nexus == id,
        }
    }

    pub fn nexuses_in(&self, place: Place) -> Vec<NexusId> {
        self.nexuses().filter(|&nexus| self.covers(place, nexus)).collect()
    }
}

fn find(kind: &'static str, names: &[String], name: &str) -> Result<usize, UnknownName> {
    names.iter().position(|known| known.eq_ignore_ascii_case(name)).ok_or_else(|| UnknownName {
        kind,
        name: name.to_owned(),
        valid: names.to_vec(),
    })
}

/// A logical unit number, 0 to 16383.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize)]
pub struct LunId(pub u16);

impl LunId {
    /// The highest number that flat space addressing carries.
    pub const MAX: u16 = 16383;
    /// Stands for an address that no LUN can have.
    pub const NONE: Self = Self(u16::MAX);
    /// The REPORT LUNS well-known logical unit (SPC-4 8.2), by its address.
    pub const REPORT_LUNS: Self = Self(0xc101);
}

impl std::str::FromStr for LunId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().parse() {
            Ok(number) if number <= Self::MAX => Ok(Self(number)),
            _ => Err(format!("LUN numbers run from 0 to {}, not {text:?}", Self::MAX)),
        }
    }
}

impl<'de> serde::Deserialize<'de> for LunId {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        crate::text::deserialize(deserializer)
    }
}

impl fmt::Display for LunId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
