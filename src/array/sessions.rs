//! What the iSCSI transport asks of the array, and tells it.

use std::net::SocketAddr;

use super::Array;
use super::commands::{Class, Command};
use super::disruption::forget_initiator;
use super::types::events::{About, EventKind};
use super::types::iscsi::{LoginPolicy, Reach, Session};
use crate::config::{HostId, IscsiConfig, NexusId, PortId};
use crate::scsi::protection::{Protect, Protection, Tags};

impl Array {
    pub fn iscsi(&self) -> &IscsiConfig {
        &self.env.config.iscsi
    }

    /// Says that iSCSI is served, at these addresses of the ports.
    pub fn set_portals(&mut self, portals: Vec<SocketAddr>) {
        self.fabric.set_portals(portals);
    }

    pub fn portal(&self, port: PortId) -> Option<SocketAddr> {
        self.fabric.portal(port)
    }

    /// For a connection whose host is not known yet, only the port counts.
    pub fn reach(&self, host: Option<HostId>, port: PortId) -> Reach {
        let nexus = self.topology().nexus_of(host.unwrap_or(HostId(0)), port);
        match host {
            Some(_) => self.fabric[nexus].reach(self.now()),
            None => self.fabric.port_reach(nexus, self.now()),
        }
    }

    pub fn login_policy(&self, nexus: NexusId) -> LoginPolicy {
        self.fabric[nexus].logins
    }

    pub fn log_in(&mut self, nexus: NexusId, session: Session, cause: &str) {
        let cx = &mut self.env.context(cause);
        if self.fabric[nexus].initiator().isid.is_some_and(|last| last != session.isid) {
            forget_initiator(nexus, &mut self.luns, cx);
        }
        self.fabric[nexus].attach(Some(session), cx);
    }

    /// Logs what has become of a login or a session. `up` says whether one begins or ends.
    pub fn record_session(&mut self, nexus: NexusId, up: Option<bool>, what: &str, cause: &str) {
        let mut cx = self.env.context(cause);
        let topology = cx.topology();
        let port = Some(topology.port_name(topology.port_of(nexus)).to_owned());
        let message = format!("{}: {what}", topology.nexus_name(nexus));
        cx.record(EventKind::Session, message, About { port, up, ..cx.about(Some(nexus), None) });
    }

    /// The bytes that a READ would send, with any tags among them, up to the limit of a transfer. iSCSI sends
    /// as many of them as the initiator expects, so the buffer must hold them all.
    pub fn read_length(&self, command: &Command) -> Option<usize> {
        command.row.filter(|row| row.class == Class::Read)?;
        let (geometry, blocks) = (self.luns.get(command.lun)?.geometry, command.extent()?.blocks);
        let has_tags = geometry.protection != Protection::None
            && Protect::parse(command.cdb.flags()).is_some_and(|protect| protect.transfers());
        let block = geometry.block_size as usize + if has_tags { Tags::SIZE } else { 0 };
        (blocks <= geometry.max_transfer()).then(|| blocks as usize * block)
    }
}
