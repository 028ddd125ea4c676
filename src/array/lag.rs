//! Ports that go on reporting an earlier capacity and earlier states.

use std::collections::HashMap;
use std::time::Duration;

use super::events::{About, EventKind};
use super::{Array, Time};
use crate::config::{LunId, NexusId, Place, PortId};
use crate::scsi::alua::{AluaMode, Groups};
use crate::scsi::sense::Asc;

/// What a lagging port goes on saying of one LUN.
#[derive(Debug)]
pub struct View {
    pub blocks: u64,
    pub groups: Groups,
}

#[derive(Debug)]
struct Lag {
    until: Time,
    views: HashMap<LunId, View>,
}

#[derive(Debug, Default)]
pub struct Lags(HashMap<PortId, Lag>);

impl Lags {
    pub fn has(&self, port: PortId) -> bool {
        self.0.contains_key(&port)
    }

    pub fn forget_lun(&mut self, lun: LunId) {
        for lag in self.0.values_mut() {
            lag.views.remove(&lun);
        }
    }
}

impl Array {
    /// The `lag` verb. On a port that already lags, it keeps the older view and sets a new end.
    pub fn lag(&mut self, port: PortId, duration: Duration) {
        let view = |lun| {
            (lun, View { blocks: self.luns[lun].geometry.blocks, groups: self.port_groups(lun) })
        };
        let mut views: HashMap<_, _> = self.luns.ids().into_iter().map(view).collect();
        views.extend(self.lags.0.remove(&port).into_iter().flat_map(|lag| lag.views));
        let until = self.wake_at(self.now + duration);
        self.lags.0.insert(port, Lag { until, views });
        self.record_lag(port, "lags");
    }

    pub(super) fn stale_view(&self, nexus: NexusId, lun: LunId) -> Option<&View> {
        self.lags.0.get(&self.topology().port_of(nexus))?.views.get(&lun)
    }

    fn record_lag(&mut self, port: PortId, what: &str) {
        let name = self.topology().port_name(port).to_owned();
        self.record(
            EventKind::Setting,
            format!("port {name} {what}"),
            About { port: Some(name), ..About::default() },
        );
    }

    /// A port that catches up tells its hosts what it had kept from them.
    fn end_lag(&mut self, port: PortId) {
        let Some(lag) = self.lags.0.remove(&port) else { return };
        self.because(format!("lag {}", self.topology().port_name(port)));
        self.record_lag(port, "has caught up");
        let nexuses = self.topology().nexuses_in(Place::Port(port));
        for lun in self.luns.ids() {
            let Some(view) = lag.views.get(&lun) else { continue };
            if view.blocks != self.luns[lun].geometry.blocks {
                self.tell_capacity_changed(lun, &nexuses);
            }
            if self.config.alua != AluaMode::None && view.groups != self.port_groups(lun) {
                self.raise(lun, Asc::ACCESS_STATE_CHANGED, |nexus| nexuses.contains(&nexus));
            }
        }
    }

    pub(super) fn end_due_lags(&mut self) {
        for port in self.topology().ports() {
            let until = self.lags.0.get(&port).map(|lag| lag.until);
            if until.is_some_and(|until| self.is_due(until)) {
                self.end_lag(port);
            }
        }
    }
}
