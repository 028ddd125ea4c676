//! The `port`, `link` and `lag` verbs.

use std::time::Duration;

use super::Admin;
use crate::array::disruption::{set_link, set_port};
use crate::array::lun::StaleView;
use crate::array::types::{Outage, Refusal};
use crate::config::{NexusId, Place, PortId};
use crate::scsi::alua::AluaMode;
use crate::scsi::sense::Asc;

impl Admin<'_> {
    /// Takes ports offline, or with no outage brings them online.
    pub fn ports(&mut self, ports: &[PortId], outage: Option<Outage>) -> Result<(), Refusal> {
        for &port in ports.iter().filter(|_| outage.is_none()) {
            self.fabric.check_up(self.topology().controller_of(port), self.topology())?;
        }
        for &port in ports {
            set_port(port, outage, None, self.luns, self.fabric, &mut self.cx);
        }
        Ok(())
    }

    /// Takes a link down, or with no outage brings it up.
    pub fn link(&mut self, nexus: NexusId, outage: Option<Outage>) {
        set_link(nexus, outage, self.luns, self.fabric, &mut self.cx);
    }

    /// Makes a port go on reporting the present capacities and access states. A port that already
    /// lags keeps its older values, and gets a new end.
    pub fn lag(&mut self, port: PortId, duration: Duration) {
        for lun in self.luns.iter_mut() {
            let groups = lun.port_groups(self.fabric, self.cx.topology());
            lun.stale_views
                .entry(port)
                .or_insert(StaleView { blocks: lun.geometry.blocks, groups });
        }
        let until = self.cx.wake_at(self.cx.now + duration);
        self.fabric.set_lag(port, Some(until), &mut self.cx);
    }

    pub(in crate::array) fn end_due_lags(&mut self) {
        for port in self.topology().ports() {
            if self.fabric.lags_until(port).is_some_and(|until| self.cx.is_due(until)) {
                self.end_lag(port);
            }
        }
    }

    /// Raises the unit attentions for what has changed since the port began to lag.
    fn end_lag(&mut self, port: PortId) {
        let topology = self.topology();
        let cx = &mut self.cx.with_cause(format!("lag {}", topology.port_name(port)));
        self.fabric.set_lag(port, None, cx);
        let nexuses = topology.nexuses_in(Place::Port(port));
        for id in self.luns.ids() {
            let Some(view) = self.luns[id].stale_views.remove(&port) else { continue };
            if view.blocks != self.luns[id].geometry.blocks {
                self.luns.announce_capacity_change(id, &nexuses, self.fabric, cx);
            }
            let lun = &mut self.luns[id];
            if cx.config.alua != AluaMode::None
                && view.groups != lun.port_groups(self.fabric, topology)
            {
                lun.raise(Asc::ACCESS_STATE_CHANGED, |nexus| nexuses.contains(&nexus), cx);
            }
        }
    }
}
