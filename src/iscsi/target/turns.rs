//! The target as one of the engine's transports: a turn for each connection that is ready, and the
//! passing on of what the engine has for them.

use std::sync::Arc;
use std::time::Duration;

use super::connections::Target;
use crate::array::Time;
use crate::array::iscsi::{Digest, Reach, Signal};
use crate::config::NexusId;
use crate::engine::{Delivery, Engine, Transport};
use crate::iscsi::connection::{Connection, Phase};
use crate::iscsi::network::{Event, Network};
use crate::iscsi::session::{End, LOGOUT_TIME, Session, split_token};
use crate::store::GuestRam;

const GONE: End = End::Orderly("the initiator has closed its connection");

impl<N: Network> Target<N> {
    fn take_turn(&mut self, stream: usize, engine: &mut Engine) {
        let Some(connection) = self.connections.get_mut(&stream) else { return };
        let Ok(has_read) = connection.read(&mut self.network) else {
            self.end(stream, GONE, engine);
            return self.close(stream);
        };
        let (is_open, had_backlog) = (connection.reach == Reach::Open, connection.has_backlog());
        let taken = match is_open && !had_backlog {
            true => connection.take_requests(engine, self.transport),
            false => Ok(false),
        };
        let is_overdue = connection.deadline.filter(|(at, _)| is_open && *at <= engine.array.now());
        let (is_finished, is_login) =
            (connection.is_finished, matches!(connection.phase, Phase::Login(_)));
        let has_more = has_read || matches!(taken, Ok(true));
        match (taken, is_overdue) {
            (Err(end), _) => self.end(stream, end, engine),
            // What came over a link that is down is dropped with it, and so cannot land late.
            (Ok(false), _) if is_finished && !(is_open && had_backlog) => {
                self.end(stream, GONE, engine)
            }
            (_, Some((_, why))) => self.end(stream, End::Fault(why.to_owned()), engine),
            _ if is_login => self.answer_login(stream, engine),
            _ => {}
        }
        self.collect(engine);
        self.ready.remove(&stream);
        self.send(stream, engine);
        let wants_turn = |it: &Connection| has_more || had_backlog && !it.has_backlog();
        if self.connections.get(&stream).is_some_and(wants_turn) {
            self.ready.insert(stream);
        }
    }

    /// Writes what the connection's portal lets through, and closes it if it is over.
    fn send(&mut self, stream: usize, engine: &mut Engine) {
        let Some(connection) = self.connections.get_mut(&stream) else { return };
        let (has_ended, now) = (matches!(connection.phase, Phase::Ended), engine.array.now());
        let end = match connection.reach {
            Reach::Closed => Some(End::Orderly("its port is offline")),
            Reach::Silent(_) => (has_ended && connection.is_finished).then_some(GONE),
            Reach::Open => {
                let has_failed = connection.flush(&mut self.network).is_err();
                let is_overdue = connection.deadline.is_some_and(|(at, _)| at <= now);
                let is_over = has_ended && (connection.output.unsent().is_empty() || is_overdue);
                (has_failed || is_over).then_some(GONE)
            }
        };
        match (end, connection.deadline) {
            (Some(end), _) => {
                self.end(stream, end, engine);
                self.collect(engine);
                self.close(stream);
            }
            (None, Some((at, _))) if connection.reach == Reach::Open => self.wake_at(at),
            (None, _) => {}
        }
    }

    fn collect(&mut self, engine: &mut Engine) {
        while let Some(delivery) = engine.next_delivery(self.transport) {
            match delivery {
                Delivery::Completion { id, completion, .. } => {
                    let (stream, tag) = split_token(id);
                    if let Some(connection) = self.connections.get_mut(&stream) {
                        self.ready.insert(stream);
                        connection.with_session(engine, self.transport, |session, cx| {
                            session.complete(tag, completion, cx)
                        });
                    }
                }
                Delivery::Response { id, response } => {
                    let (stream, tag) = split_token(id);
                    let ended = self.connections.get_mut(&stream).and_then(|connection| {
                        self.ready.insert(stream);
                        connection.with_session(engine, self.transport, |session, cx| {
                            session.end_function(tag, response, cx).err()
                        })?
                    });
                    ended.into_iter().for_each(|end| self.end(stream, end, engine));
                }
                Delivery::Dropped { .. } => {}
                Delivery::Change(nexus, change) => {
                    if let Some(connection) = self.of_nexus(nexus) {
                        Session::announce(change, &mut connection.output);
                    }
                }
                Delivery::Signal(nexus, signal) => self.obey(nexus, signal, engine),
            }
        }
    }

    fn obey(&mut self, nexus: NexusId, signal: Signal, engine: &mut Engine) {
        match (signal, self.of_nexus(nexus)) {
            (Signal::Changed, _) => self.follow(engine),
            (_, None) => {}
            (Signal::Lost, Some(&mut Connection { stream, .. })) => {
                self.end(stream, End::Orderly("its nexus is lost"), engine)
            }
            (Signal::RequestLogout, Some(connection)) => {
                Session::request_logout(&mut connection.output);
                let why = "it has not logged out within 10s of being asked to";
                connection.deadline.get_or_insert((engine.array.now() + LOGOUT_TIME, why));
            }
            (Signal::BadDigest(digest), Some(Connection { output, .. })) => match digest {
                Digest::Header => output.spoiled.header = true,
                Digest::Data => output.spoiled.data = true,
            },
        }
    }
}

impl<N: Network> Transport for Target<N> {
    fn serve(&mut self, engine: &mut Engine, _: Duration) {
        self.collect(engine);
        let now = engine.array.now();
        if self.alarm.take_if(|alarm| *alarm <= now).is_some() {
            self.follow(engine);
        }
        let mut events = std::mem::take(&mut self.events);
        self.network.poll(&mut engine.array, &mut events);
        for event in events.drain(..) {
            match event {
                Event::Accepted { stream, port, peer, local } => {
                    self.add(Connection::new(stream, port, peer, local, now), engine)
                }
                Event::Ready(stream) => {
                    if let Some(connection) = self.connections.get_mut(&stream) {
                        connection.is_readable = true;
                        self.ready.insert(stream);
                    }
                }
            }
        }
        self.events = events;
        let mut next = 0;
        while let Some(&stream) = self.ready.range(next..).next() {
            self.take_turn(stream, engine);
            self.collect(engine);
            next = stream + 1;
        }
    }

    fn is_polling(&self) -> bool {
        !self.ready.is_empty() || self.network.is_polling()
    }

    fn next_due(&self) -> Option<Time> {
        self.alarm.into_iter().chain(self.network.next_due()).min()
    }

    fn wake(&mut self, key: u32) {
        self.network.wake(key);
    }

    fn deliver(&mut self, engine: &mut Engine) {
        self.collect(engine);
        let mut next = 0;
        while let Some(&stream) = self.ready.range(next..).next() {
            self.send(stream, engine);
            next = stream + 1;
        }
        self.network.flush(engine.array.now());
    }

    /// A command that waited goes on only while its host can hear of it.
    fn can_resume(&self, id: usize) -> bool {
        self.connections.get(&split_token(id).0).is_some_and(|it| it.reach == Reach::Open)
    }

    fn memory(&self, id: usize) -> &Arc<GuestRam> {
        let session = self.connections[&split_token(id).0].session();
        session.and_then(|it| it.tasks.as_ref()).expect("a command ends with its session").memory()
    }
}
