//! One I_T nexus: whether it is up, the outage that it is in, and its counters.

use std::mem::{replace, take};
use std::sync::Arc;

use indexmap::IndexSet;

use crate::array::context::Context;
use crate::array::types::events::{About, EventKind};
use crate::array::types::iscsi::{LoginPolicy, Reach, Session, Signal};
use crate::array::types::status::Traffic;
use crate::array::types::{
    AbortReason, Effect, LunChange, Outage, Outcome, Step, Time, Wait, WaitKey,
};
use crate::config::{ControllerId, LunId, NexusId, PortId, Topology};
use crate::scsi::transport_id::Isid;

/// A nexus under one identity of its host.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Initiator {
    pub nexus: NexusId,
    pub identity: u32,
    /// Present if it is an iSCSI initiator port.
    pub isid: Option<Isid>,
}

/// Where a path is broken.
#[derive(Debug, Clone, Copy)]
pub enum Break {
    Port,
    Link,
}

#[derive(Debug, Clone)]
pub struct Nexus {
    pub id: NexusId,
    pub port: PortId,
    pub controller: ControllerId,
    /// Counts the times that the host came back as a new initiator port.
    pub identity: u32,
    pub traffic: Traffic,
    /// The echo buffer of WRITE BUFFER and READ BUFFER.
    pub echo: Option<Vec<u8>>,
    pub logins: LoginPolicy,
    /// The latest iSCSI session, unless a driver has started rings since.
    session: Option<Session>,
    up: bool,
    losses: u64,
    link_down: bool,
    /// The guest's driver was already running under an earlier server.
    outlived_server: bool,
    /// The guest's rings are running, or its session is logged in.
    attached: bool,
    /// They are those of a saved guest, whose new QEMU has yet to start them.
    resuming: bool,
    /// The port is offline or the link is down.
    cut: bool,
    /// When the stall of each [`Break`] ends. Commands wait for both.
    stalls: [Time; 2],
    /// When `--remove-after` expires, and the verb that set it.
    remove_at: Option<(Time, Arc<str>)>,
    /// LUN changes to send to the guest when the outage ends.
    undelivered: IndexSet<LunChange>,
    /// The guest has no disks on this path, and must scan it when the outage ends.
    lacks_disks: bool,
}

impl Nexus {
    pub(super) fn new(id: NexusId, topology: &Topology) -> Self {
        let port = topology.port_of(id);
        Self {
            id,
            port,
            controller: topology.controller_of(port),
            identity: 0,
            logins: LoginPolicy::Accept,
            session: None,
            up: false,
            losses: 0,
            traffic: Traffic::default(),
            link_down: false,
            outlived_server: false,
            echo: None,
            attached: false,
            resuming: false,
            cut: false,
            stalls: [Time::ZERO; 2],
            remove_at: None,
            undelivered: IndexSet::new(),
            lacks_disks: false,
        }
    }

    pub fn initiator(&self) -> Initiator {
        Initiator { nexus: self.id, identity: self.identity, isid: self.session.map(|it| it.isid) }
    }

    /// The iSCSI session, while it is logged in.
    pub fn session(&self) -> Option<Session> {
        self.session.filter(|_| self.attached)
    }

    pub fn has_session(&self) -> bool {
        self.session().is_some()
    }

    /// What its link and port do with iSCSI traffic.
    pub fn reach(&self, now: Time) -> Reach {
        if self.link_down { Reach::Silent(None) } else { self.port_reach(self.cut, now) }
    }

    pub(super) fn port_reach(&self, is_offline: bool, now: Time) -> Reach {
        match self.stalls[Break::Port as usize] {
            _ if !is_offline => Reach::Open,
            until if until > now => Reach::Silent(Some(until)),
            _ => Reach::Closed,
        }
    }

    pub fn is_up(&self) -> bool {
        self.up
    }

    pub fn losses(&self) -> u64 {
        self.losses
    }

    /// Whether the port is offline or the link is down.
    pub fn is_cut(&self) -> bool {
        self.cut
    }

    pub fn link_is_down(&self) -> bool {
        self.link_down
    }

    pub fn has_outlived_server(&self) -> bool {
        self.outlived_server
    }

    /// Returns whether this is new.
    pub fn mark_outlived_server(&mut self) -> bool {
        !replace(&mut self.outlived_server, true)
    }

    pub fn await_saved_guest(&mut self) {
        self.resuming = self.attached;
    }

    /// The guest has started its rings, or has logged in with that session.
    pub fn attach(&mut self, session: Option<Session>, cx: &mut Context<'_>) {
        (self.resuming, self.session) = (false, session);
        if !replace(&mut self.attached, true) {
            // The guest's scan finds no disks during an outage.
            self.lacks_disks = self.cut;
            self.bring_up(cx);
        }
    }

    /// The guest's rings are gone. Returns whether they were running.
    pub fn detach(&mut self) -> bool {
        // QEMU resets a device as it connects.
        if self.resuming {
            return false;
        }
        self.outlived_server = false;
        self.undelivered.clear();
        take(&mut self.attached)
    }

    /// Marks the nexus up, if its rings are running and it is in no outage.
    pub fn bring_up(&mut self, cx: &mut Context<'_>) {
        if self.attached && !self.cut && !replace(&mut self.up, true) {
            self.record(EventKind::Nexus, "is up", true, cx);
        }
    }

    /// Marks the nexus down, which ends an iSCSI session. `resets::lose_nexus` does this and clears the nexus's state.
    pub fn mark_lost(&mut self, cx: &mut Context<'_>) {
        if take(&mut self.up) {
            self.losses += 1;
            self.record(EventKind::Nexus, "is lost", false, cx);
        }
        if self.has_session() {
            self.detach();
            cx.emit(Effect::Signal(self.id, Signal::Lost));
        }
    }

    pub fn set_link_down(&mut self, down: bool, cx: &mut Context<'_>) {
        if replace(&mut self.link_down, down) != down {
            let what = if down { "has its link down" } else { "has its link up" };
            self.record(EventKind::Link, what, !down, cx);
        }
    }

    /// Takes in the state of the port and the link. Returns whether the nexus was cut before.
    pub(super) fn update_cut(&mut self, port_is_offline: bool) -> bool {
        replace(&mut self.cut, self.link_down || port_is_offline)
    }

    /// During an outage, what becomes of a command: it waits out the stall, and then fails.
    pub fn outage_step(&self, now: Time) -> Option<Step> {
        self.cut.then(|| match self.stalls[0].max(self.stalls[1]) {
            until if until > now => {
                Step::Wait(Wait { key: WaitKey::Stall(self.id), until: Some(until) })
            }
            _ => Step::Done(Outcome::Aborted(AbortReason::NexusLoss)),
        })
    }

    /// Starts an outage's timers. Here and below, `disks` lists the LUN numbers that a nexus sees.
    pub fn begin_outage(
        &mut self,
        at: Break,
        outage: Outage,
        disks: impl FnOnce(&Self) -> Vec<LunId>,
        cx: &mut Context<'_>,
    ) {
        let mut stalls = self.stalls;
        stalls[at as usize] = cx.now + outage.stall;
        self.set_stalls(stalls, cx);
        if let Some(after) = outage.remove_after {
            self.remove_at = Some((cx.now + after, cx.cause()));
            self.remove_disks_if_due(disks, cx);
        }
    }

    pub fn end_outage(&mut self, disks: impl FnOnce(&Self) -> Vec<LunId>, cx: &mut Context<'_>) {
        self.remove_at = None;
        self.set_stalls([Time::ZERO; 2], cx);
        self.bring_up(cx);
        let mut changes = take(&mut self.undelivered);
        if take(&mut self.lacks_disks) {
            changes.extend(disks(self).into_iter().map(LunChange::Rescan));
        }
        changes.into_iter().for_each(|change| self.notify(change, cx));
    }

    pub fn remove_disks_if_due(
        &mut self,
        disks: impl FnOnce(&Self) -> Vec<LunId>,
        cx: &mut Context<'_>,
    ) {
        let Some((_, cause)) = self.remove_at.take_if(|(at, _)| cx.is_due(*at)) else { return };
        // Linux waits for a disk's open commands before it removes the disk.
        self.set_stalls([Time::ZERO; 2], cx);
        // An iSCSI target cannot have a host remove its disks.
        if self.attached && !self.has_session() {
            self.lacks_disks = true;
            for lun in disks(self) {
                cx.emit(Effect::Notify(self.id, LunChange::Removed(lun)));
            }
            let message = format!("{} has its disks removed", cx.topology().nexus_name(self.id));
            let about = cx.about(Some(self.id), None);
            cx.with_cause(cause).record(EventKind::Setting, message, about);
        }
    }

    /// Tells the guest of a LUN change, now or when the outage ends. A guest that is not running
    /// is not told, because it scans when it starts.
    pub fn notify(&mut self, change: LunChange, cx: &mut Context<'_>) {
        if self.attached && self.cut {
            self.undelivered.shift_remove(&change);
            self.undelivered.insert(change);
        } else if self.attached {
            cx.emit(Effect::Notify(self.id, change));
        }
    }

    /// Also releases the stalled commands, so that each is checked against the new time.
    fn set_stalls(&mut self, stalls: [Time; 2], cx: &mut Context<'_>) {
        self.stalls = stalls;
        cx.emit(Effect::Release(WaitKey::Stall(self.id)));
    }

    fn record(&self, kind: EventKind, what: &str, up: bool, cx: &mut Context<'_>) {
        let message = format!("{} {what}", cx.topology().nexus_name(self.id));
        cx.record(kind, message, About { up: Some(up), ..cx.about(Some(self.id), None) });
    }
}
