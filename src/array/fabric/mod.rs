//! What lies between hosts and LUNs: controllers, ports and nexuses. It knows nothing of LUNs.

mod nexus;

use std::mem::replace;
use std::net::SocketAddr;
use std::ops::{Index, IndexMut};

pub use self::nexus::{Break, Initiator, Nexus};
use super::context::Context;
use super::types::events::{About, EventKind};
use super::types::iscsi::Reach;
use super::types::{Refusal, Time};
use crate::config::{ControllerId, NexusId, PortId, Topology};
use crate::scsi::alua::StatusCode;

#[derive(Debug, Clone, Default)]
struct Port {
    offline: bool,
    /// When the port's `lag` ends.
    lags_until: Option<Time>,
}

#[derive(Debug, Clone)]
pub struct Fabric {
    nexuses: Vec<Nexus>,
    ports: Vec<Port>,
    /// By controller.
    down: Vec<bool>,
    /// Why a port last went offline.
    offline_status: StatusCode,
    /// By port, or empty if iSCSI is not served.
    portals: Vec<SocketAddr>,
}

impl Fabric {
    pub fn new(topology: &Topology) -> Self {
        Self {
            nexuses: topology.nexuses().map(|id| Nexus::new(id, topology)).collect(),
            ports: vec![Port::default(); topology.ports().len()],
            down: vec![false; topology.controllers().len()],
            offline_status: StatusCode::None,
            portals: Vec::new(),
        }
    }

    pub fn set_portals(&mut self, portals: Vec<SocketAddr>) {
        self.portals = portals;
    }

    pub fn has_portals(&self) -> bool {
        !self.portals.is_empty()
    }

    pub fn portal(&self, port: PortId) -> Option<SocketAddr> {
        self.portals.get(port.0).copied()
    }

    /// What the port of that nexus does with iSCSI traffic, whatever the state of the link.
    pub fn port_reach(&self, id: NexusId, now: Time) -> Reach {
        self[id].port_reach(self.is_offline(self[id].port), now)
    }

    pub fn is_down(&self, controller: ControllerId) -> bool {
        self.down[controller.0]
    }

    pub fn set_down(&mut self, controller: ControllerId, down: bool, cx: &mut Context<'_>) {
        self.down[controller.0] = down;
        let name = cx.topology().controller_name(controller).to_owned();
        let message = format!("controller {name} is {}", if down { "down" } else { "up" });
        let about = About { controller: Some(name), up: Some(!down), ..About::default() };
        cx.record(EventKind::Controller, message, about);
    }

    /// Refuses a verb that needs a controller which is down.
    pub fn check_up(&self, controller: ControllerId, topology: &Topology) -> Result<(), Refusal> {
        if self.is_down(controller) {
            let name = topology.controller_name(controller);
            return Err(Refusal::NotNow(format!(
                "controller {name} is down; bring it back with `controller {name} up`"
            )));
        }
        Ok(())
    }

    /// The first controller after this one that is up.
    pub fn next_up(&self, after: ControllerId) -> Option<ControllerId> {
        let count = self.down.len();
        (1..count).map(|step| ControllerId((after.0 + step) % count)).find(|&id| !self.is_down(id))
    }

    pub fn is_offline(&self, port: PortId) -> bool {
        self.ports[port.0].offline
    }

    pub fn offline_status(&self) -> StatusCode {
        self.offline_status
    }

    /// Returns whether the port changed. `status` says whether a host or the array changed it.
    pub fn set_offline(
        &mut self,
        port: PortId,
        offline: bool,
        status: StatusCode,
        cx: &mut Context<'_>,
    ) -> bool {
        if replace(&mut self.ports[port.0].offline, offline) == offline {
            return false;
        }
        if offline {
            self.offline_status = status;
        }
        let name = cx.topology().port_name(port).to_owned();
        let message = format!("port {name} is {}", if offline { "offline" } else { "online" });
        let about = About { port: Some(name), up: Some(!offline), ..About::default() };
        cx.record(EventKind::Port, message, about);
        true
    }

    /// To be called when a nexus's port or link has been set. Returns whether it was cut before.
    pub fn update_cut(&mut self, id: NexusId) -> bool {
        let offline = self.is_offline(self[id].port);
        self[id].update_cut(offline)
    }

    pub fn lags_until(&self, port: PortId) -> Option<Time> {
        self.ports[port.0].lags_until
    }

    pub fn set_lag(&mut self, port: PortId, until: Option<Time>, cx: &mut Context<'_>) {
        self.ports[port.0].lags_until = until;
        let name = cx.topology().port_name(port).to_owned();
        let message =
            format!("port {name} {}", if until.is_some() { "lags" } else { "has caught up" });
        cx.record(EventKind::Setting, message, About { port: Some(name), ..About::default() });
    }

    /// Whether the nexus of `who` still has that identity.
    pub fn is_current(&self, who: Initiator) -> bool {
        self[who.nexus].initiator() == who
    }
}

impl Index<NexusId> for Fabric {
    type Output = Nexus;

    fn index(&self, id: NexusId) -> &Nexus {
        &self.nexuses[id.0]
    }
}

impl IndexMut<NexusId> for Fabric {
    fn index_mut(&mut self, id: NexusId) -> &mut Nexus {
        &mut self.nexuses[id.0]
    }
}
