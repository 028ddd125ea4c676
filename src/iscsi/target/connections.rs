//! The connections of every portal, from their acceptance to their end.

use std::collections::{BTreeMap, BTreeSet};

use crate::array::Time;
use crate::array::events::DRIVER_CAUSE;
use crate::array::iscsi::Reach;
use crate::config::NexusId;
use crate::engine::{Engine, TransportId};
use crate::iscsi::connection::{Connection, Phase};
use crate::iscsi::network::{Event, Network};
use crate::iscsi::session::End;

/// For each portal, beside its sessions: those that log in, discover or close. That is two for each host.
const MAX_OTHERS: usize = 128;
pub(super) const CAUSE: &str = "an iSCSI connection";

pub struct Target<N> {
    pub network: N,
    pub(super) transport: TransportId,
    /// By stream.
    pub(super) connections: BTreeMap<usize, Connection>,
    /// The stream of each nexus that has a session.
    pub(super) sessions: BTreeMap<NexusId, usize>,
    /// The connections that get a turn.
    pub(super) ready: BTreeSet<usize>,
    /// No time limit ends before this.
    pub(super) alarm: Option<Time>,
    pub(super) last_tsih: u16,
    pub(super) events: Vec<Event>,
}

impl<N: Network> Target<N> {
    pub fn new(transport: TransportId, network: N) -> Self {
        let (connections, sessions, ready, events) = Default::default();
        Self { network, transport, connections, sessions, ready, alarm: None, last_tsih: 0, events }
    }

    pub(super) fn wake_at(&mut self, time: Time) {
        self.alarm = Some(self.alarm.map_or(time, |alarm| alarm.min(time)));
    }

    pub(super) fn of_nexus(&mut self, nexus: NexusId) -> Option<&mut Connection> {
        let stream = *self.sessions.get(&nexus)?;
        self.ready.insert(stream);
        self.connections.get_mut(&stream)
    }

    /// At the limit, the oldest of the same peer makes room, or else the oldest of all. So idle
    /// connections cannot keep a login out.
    pub(super) fn add(&mut self, mut new: Connection, engine: &mut Engine) {
        let others =
            self.connections.values().filter(|it| it.port == new.port && it.nexus().is_none());
        if others.clone().count() >= MAX_OTHERS
            && let Some(oldest) =
                others.min_by_key(|it| (it.peer.ip() != new.peer.ip(), it.accepted))
        {
            let (stream, why) =
                (oldest.stream, format!("its portal has {MAX_OTHERS} that are not sessions"));
            self.end(stream, End::Fault(why), engine);
            self.close(stream);
        }
        new.reach = engine.array.reach(None, new.port);
        self.ready.insert(new.stream);
        self.connections.insert(new.stream, new);
    }

    /// Takes in the state of every port and link, and gives every connection a turn.
    pub(super) fn follow(&mut self, engine: &mut Engine) {
        self.network.follow(&mut engine.array);
        for port in engine.array.topology().ports() {
            if let Reach::Silent(Some(until)) = engine.array.reach(None, port) {
                self.wake_at(until);
            }
        }
        for connection in self.connections.values_mut() {
            connection.reach = engine.array.reach(connection.host, connection.port);
        }
        self.ready.extend(self.connections.keys());
        engine.retry_commands(|token| token.transport == self.transport);
    }

    /// Ends the connection's login or session. Its commands are then over, though the engine has yet to
    /// give their tokens back, which must come before a stream of that number is accepted.
    pub(super) fn end(&mut self, stream: usize, end: End, engine: &mut Engine) {
        let Some(connection) = self.connections.get_mut(&stream) else { return };
        if matches!(connection.phase, Phase::Ended) {
            return;
        }
        let (nexus, peer) = (connection.nexus(), connection.peer);
        let why = match end {
            End::Orderly(why) => why.to_owned(),
            End::Fault(why) => {
                let port = engine.array.topology().port_name(connection.port);
                let message = format!("the connection from {peer} to {port} is closed, as {why}");
                engine.array.warn(nexus, message, DRIVER_CAUSE);
                why
            }
        };
        connection.end(engine.array.now());
        self.ready.insert(stream);
        if let Some(nexus) = nexus {
            let what = format!("the session ends, as {why}");
            engine.array.record_session(nexus, Some(false), &what, CAUSE);
            engine.lose_nexus(nexus, "the session ended", |_| true);
            engine.release(nexus);
            self.sessions.remove(&nexus);
            // One of them may be waiting for the nexus.
            let logins = self.connections.values().filter(|it| matches!(it.phase, Phase::Login(_)));
            self.ready.extend(logins.map(|it| it.stream));
        }
    }

    /// For a connection that has ended.
    pub(super) fn close(&mut self, stream: usize) {
        self.ready.remove(&stream);
        if self.connections.remove(&stream).is_some() {
            self.network.close(stream);
        }
    }
}
