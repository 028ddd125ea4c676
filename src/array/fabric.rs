//! What lies between hosts and LUNs: nexuses that come and go, and ports and links that fail.

use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexSet;

use super::clearing::Event;
use super::command::{Effect, Ending, Notice, Reply, Scope, Step, Wait, WaitKey};
use super::events::{About, EventKind};
use super::persistent::Initiator;
use super::status::Traffic;
use super::{Array, Refusal, Time};
use crate::config::{ControllerId, NexusId, Place, PortId, Topology};
use crate::scsi::alua::{AluaMode, StatusCode};
use crate::scsi::sense::Asc;

/// How a path goes away. Both times count from now.
#[derive(Debug, Clone, Copy, Default)]
pub struct Outage {
    pub stall: Duration,
    pub remove_after: Option<Duration>,
}

#[derive(Debug)]
pub struct Nexus {
    pub controller: ControllerId,
    /// Counts the times that the host came back as a new initiator port.
    pub identity: u32,
    pub up: bool,
    pub losses: u64,
    pub traffic: Traffic,
    pub link_down: bool,
    /// The guest's driver was already running under an earlier server.
    pub outlived_server: bool,
    pub echo: Option<Vec<u8>>,
    /// The guest's rings are running.
    attached: bool,
    /// The port is offline or the link is down.
    cut: bool,
    stall_until: Time,
    remove_at: Option<(Time, Arc<str>)>,
    /// News that waits for the path to come back.
    undelivered: IndexSet<Notice>,
    lacks_disks: bool,
}

#[derive(Debug)]
pub struct Fabric {
    nexuses: Vec<Nexus>,
    /// By port.
    offline: Vec<bool>,
    /// By controller.
    down: Vec<bool>,
    /// Why a port last went offline.
    pub offline_status: StatusCode,
}

impl Fabric {
    pub fn new(topology: &Topology) -> Self {
        let nexus = |id| Nexus {
            controller: topology.controller_of(topology.port_of(id)),
            identity: 0,
            up: false,
            losses: 0,
            traffic: Traffic::default(),
            link_down: false,
            outlived_server: false,
            echo: None,
            attached: false,
            cut: false,
            stall_until: Time::ZERO,
            remove_at: None,
            undelivered: IndexSet::new(),
            lacks_disks: false,
        };
        Self {
            nexuses: topology.nexuses().map(nexus).collect(),
            offline: vec![false; topology.ports().len()],
            down: vec![false; topology.controllers().len()],
            offline_status: StatusCode::None,
        }
    }

    pub fn is_down(&self, controller: ControllerId) -> bool {
        self.down[controller.0]
    }

    pub fn set_down(&mut self, controller: ControllerId, down: bool) {
        self.down[controller.0] = down;
    }

    pub fn is_offline(&self, port: PortId) -> bool {
        self.offline[port.0]
    }

    pub fn is_cut(&self, nexus: NexusId) -> bool {
        self[nexus].cut
    }

    pub fn initiator(&self, nexus: NexusId) -> Initiator {
        Initiator { nexus, identity: self[nexus].identity }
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

impl Array {
    /// The guest has started its rings.
    pub fn attach(&mut self, id: NexusId) {
        let nexus = &mut self.fabric[id];
        if !std::mem::replace(&mut nexus.attached, true) {
            // Its scan will find nothing on a path that is cut.
            nexus.lacks_disks = nexus.cut;
            self.bring_up(id);
        }
    }

    /// The rings that just started were already in use under an earlier server.
    pub fn outlived_server(&mut self, id: NexusId) {
        if !std::mem::replace(&mut self.fabric[id].outlived_server, true) {
            self.tell_states_changed(|nexus| nexus == id);
        }
    }

    /// The guest's device was reset or unplugged, or its front end went away.
    pub fn detach(&mut self, id: NexusId) {
        let nexus = &mut self.fabric[id];
        nexus.outlived_server = false;
        nexus.undelivered.clear();
        if std::mem::take(&mut nexus.attached) {
            let scope = Scope { nexus: Some(id), ..Scope::default() };
            self.effects.push_back(Effect::End(scope, Ending::Abandoned));
            self.lose(id);
        }
    }

    pub fn has_outlived_server(&self, id: NexusId) -> bool {
        self.fabric[id].outlived_server
    }

    /// Whether the nexus is up, and how often it has been lost.
    pub fn presence(&self, id: NexusId) -> (bool, u64) {
        (self.fabric[id].up, self.fabric[id].losses)
    }

    pub(super) fn lose(&mut self, id: NexusId) {
        if std::mem::take(&mut self.fabric[id].up) {
            self.fabric[id].losses += 1;
            self.record_nexus(EventKind::Nexus, id, "is lost", false);
        }
        self.clear(Event::NexusLoss(id));
    }

    /// Marks a nexus up if nothing keeps it down.
    pub(super) fn bring_up(&mut self, id: NexusId) {
        let nexus = &mut self.fabric[id];
        if nexus.attached && !nexus.cut && !std::mem::replace(&mut nexus.up, true) {
            self.record_nexus(EventKind::Nexus, id, "is up", true);
        }
    }

    fn record_nexus(&mut self, kind: EventKind, id: NexusId, what: &str, up: bool) {
        let message = format!("{} {what}", self.topology().nexus_name(id));
        self.record(kind, message, About { up: Some(up), ..self.about(Some(id), None) });
    }

    /// What happens to a command on a path that is cut.
    pub(super) fn meet_outage(&self, id: NexusId) -> Option<Step> {
        let nexus = &self.fabric[id];
        nexus.cut.then(|| match nexus.stall_until {
            until if until > self.now => {
                Step::Wait(Wait { key: WaitKey::Stall(id), until: Some(until) })
            }
            _ => Step::Done(Reply::Ended(Ending::Lost)),
        })
    }

    /// The `port` verb: offline with an outage, online without.
    pub fn port(&mut self, port: PortId, outage: Option<Outage>) -> Result<(), Refusal> {
        if outage.is_none() {
            self.check_live(self.topology().controller_of(port))?;
        }
        self.set_port(port, outage, None);
        Ok(())
    }

    /// Moves a port into or out of the offline state (T10/06-390r1 5.8.2.4.6). `asker` is the
    /// nexus whose SET TARGET PORT GROUPS does it.
    pub(super) fn set_port(
        &mut self,
        port: PortId,
        outage: Option<Outage>,
        asker: Option<NexusId>,
    ) {
        let offline = outage.is_some();
        if std::mem::replace(&mut self.fabric.offline[port.0], offline) != offline {
            if offline {
                self.fabric.offline_status =
                    if asker.is_some() { StatusCode::Explicit } else { StatusCode::Implicit };
            }
            let name = self.topology().port_name(port).to_owned();
            let message = format!("port {name} is {}", if offline { "offline" } else { "online" });
            self.record(
                EventKind::Port,
                message,
                About { port: Some(name), up: Some(!offline), ..About::default() },
            );
            self.tell_states_changed(|nexus| Some(nexus) != asker);
        }
        for nexus in self.topology().nexuses_in(Place::Port(port)) {
            self.reroute(nexus, outage);
        }
    }

    /// The `link` verb: down with an outage, up without.
    pub fn link(&mut self, id: NexusId, outage: Option<Outage>) {
        let down = outage.is_some();
        if std::mem::replace(&mut self.fabric[id].link_down, down) != down {
            self.record_nexus(
                EventKind::Link,
                id,
                if down { "has its link down" } else { "has its link up" },
                !down,
            );
        }
        self.reroute(id, outage);
    }

    /// Brings a nexus in line with its port and link, one of which has just been set.
    fn reroute(&mut self, id: NexusId, outage: Option<Outage>) {
        let cut = self.fabric[id].link_down || self.fabric.is_offline(self.topology().port_of(id));
        let was_cut = std::mem::replace(&mut self.fabric[id].cut, cut);
        if let Some(outage) = outage {
            if !was_cut {
                self.lose(id);
            }
            self.set_stall(id, self.now + outage.stall);
            if let Some(after) = outage.remove_after {
                self.fabric[id].remove_at = Some((self.now + after, Arc::clone(&self.cause)));
                self.remove_disks_if_due(id);
            }
        } else if was_cut && !cut {
            self.fabric[id].remove_at = None;
            self.set_stall(id, Time::ZERO);
            self.bring_up(id);
            let mut news = std::mem::take(&mut self.fabric[id].undelivered);
            if std::mem::take(&mut self.fabric[id].lacks_disks) {
                news.extend(self.luns_seen_by(id).into_iter().map(Notice::Rescan));
            }
            news.into_iter().for_each(|notice| self.notify(id, notice));
        }
    }

    /// Commands that the stall holds meet the outage anew.
    fn set_stall(&mut self, id: NexusId, until: Time) {
        self.fabric[id].stall_until = until;
        self.effects.push_back(Effect::Release(WaitKey::Stall(id)));
    }

    fn remove_disks_if_due(&mut self, id: NexusId) {
        let Some((at, cause)) = self.fabric[id].remove_at.clone() else { return };
        if !self.is_due(at) {
            return;
        }
        self.fabric[id].remove_at = None;
        // Linux waits for a disk's open commands before it removes the disk.
        self.set_stall(id, Time::ZERO);
        if self.fabric[id].attached {
            self.fabric[id].lacks_disks = true;
            let removals = self
                .luns_seen_by(id)
                .into_iter()
                .map(|lun| Effect::Notify(id, Notice::Removed(lun)));
            self.effects.extend(removals);
            self.because(cause);
            let message = format!("{} has its disks removed", self.topology().nexus_name(id));
            self.record(EventKind::Setting, message, self.about(Some(id), None));
        }
    }

    /// Sends news to a guest, now or when its path comes back. One that is not running will scan anyway.
    pub(super) fn notify(&mut self, id: NexusId, notice: Notice) {
        let nexus = &mut self.fabric[id];
        if nexus.attached && nexus.cut {
            nexus.undelivered.shift_remove(&notice);
            nexus.undelivered.insert(notice);
        } else if nexus.attached {
            self.effects.push_back(Effect::Notify(id, notice));
        }
    }

    /// Linux reads the states again only when it is told to.
    pub(super) fn tell_states_changed(&mut self, wanted: impl Fn(NexusId) -> bool) {
        if self.config.alua != AluaMode::None {
            self.raise_on_all_luns(Asc::ACCESS_STATE_CHANGED, wanted);
        }
    }

    pub(super) fn end_due_outages(&mut self) {
        for nexus in self.topology().nexuses() {
            self.remove_disks_if_due(nexus);
        }
    }
}
