//! One stream: the bytes that have come, the phase that takes them, and how long that may last.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::login::{Login, Refusal, Response};
use super::negotiation::{LOGIN_SEGMENT, MAX_SEGMENT};
use super::network::Network;
use super::output::Output;
use super::pdu::{Pdu, request};
use super::session::{Context, End, Session};
use crate::array::Time;
use crate::array::iscsi::Reach;
use crate::config::{HostId, NexusId, PortId};
use crate::engine::{Engine, TransportId};

pub const LOGIN_TIME: Duration = Duration::from_secs(15);
/// How long a connection that has ended may take to accept its last bytes.
const CLOSING_TIME: Duration = Duration::from_secs(5);
/// A turn ends after this many PDUs or bytes, so that other connections and verbs wait little.
const TURN_PDUS: usize = 32;
const TURN_BYTES: usize = 512 << 10;
/// No request is taken from an initiator that has left this much unread.
const MAX_BACKLOG: usize = 1 << 20;
/// The most that is read ahead. Over a link that is down, it is far more than an initiator sends unasked, so
/// that the end of the stream is seen, and what came before it never runs.
const LOGIN_INPUT: usize = 2 * LOGIN_SEGMENT;
const SESSION_INPUT: usize = 2 * MAX_SEGMENT;
const SILENT_INPUT: usize = 48 << 20;

#[derive(Debug)]
pub enum Phase {
    Connected,
    Login(Box<LoginPhase>),
    FullFeature(Box<Session>),
    /// It is closed when its output has gone.
    Ended,
}

#[derive(Debug)]
pub struct LoginPhase {
    pub login: Login,
    /// The answer to the last request, until it is sent.
    pub answer: Option<Result<Response, Refusal>>,
    /// When the nexus's present session must have answered its ping.
    pub contest: Option<Time>,
}

#[derive(Debug)]
pub struct Connection {
    pub stream: usize,
    pub port: PortId,
    pub peer: SocketAddr,
    pub local: IpAddr,
    pub accepted: Time,
    pub host: Option<HostId>,
    pub reach: Reach,
    pub phase: Phase,
    /// When it is ended, and why.
    pub deadline: Option<(Time, &'static str)>,
    pub output: Output,
    pub is_readable: bool,
    /// The peer has sent all that it will.
    pub is_finished: bool,
    /// Its length only grows, so that a read has nothing to clear.
    input: Vec<u8>,
    unread: std::ops::Range<usize>,
}

impl Connection {
    pub fn new(stream: usize, port: PortId, peer: SocketAddr, local: IpAddr, now: Time) -> Self {
        Self {
            stream,
            port,
            peer,
            local,
            accepted: now,
            host: None,
            reach: Reach::Open,
            phase: Phase::Connected,
            deadline: Some((now + LOGIN_TIME, "its login has taken over 15s")),
            output: Output::default(),
            is_readable: true,
            is_finished: false,
            input: Vec::new(),
            unread: 0..0,
        }
    }

    pub fn session(&self) -> Option<&Session> {
        if let Phase::FullFeature(session) = &self.phase { Some(session) } else { None }
    }

    /// The nexus, if it has a session that is not for discovery.
    pub fn nexus(&self) -> Option<NexusId> {
        Some(self.session()?.tasks.as_ref()?.nexus)
    }

    /// Lends the session, if there is one, what it needs.
    pub fn with_session<T>(
        &mut self,
        engine: &mut Engine,
        transport: TransportId,
        work: impl FnOnce(&mut Session, &mut Context<'_>) -> T,
    ) -> Option<T> {
        let Self { phase: Phase::FullFeature(session), output, stream, local, .. } = self else {
            return None;
        };
        Some(work(
            session,
            &mut Context { engine, output, transport, stream: *stream, local: *local },
        ))
    }

    pub fn end(&mut self, now: Time) {
        self.phase = Phase::Ended;
        self.deadline = Some((now + CLOSING_TIME, "it has ended"));
    }

    /// Reads once, if there is room. Returns whether it did.
    pub fn read(&mut self, network: &mut impl Network) -> io::Result<bool> {
        let limit = match (self.nexus(), self.reach) {
            (Some(_), Reach::Silent(_)) => SILENT_INPUT,
            (Some(_), _) => SESSION_INPUT,
            (None, _) => LOGIN_INPUT,
        };
        if matches!(self.phase, Phase::Ended) {
            self.unread = 0..0;
        }
        if !self.is_readable || self.is_finished || self.unread.len() >= limit {
            return Ok(false);
        }
        if self.unread.start != 0 && (self.unread.is_empty() || self.unread.end == self.input.len())
        {
            self.input.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        let wanted = (2 * self.unread.end).clamp(limit.min(SESSION_INPUT), limit);
        self.input.resize(self.input.len().max(wanted), 0);
        match network.read(self.stream, &mut self.input[self.unread.end..]) {
            Ok(len) => (self.unread.end, self.is_finished) = (self.unread.end + len, len == 0),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.is_readable = false,
            Err(error) => return Err(error),
        }
        Ok(self.is_readable)
    }

    pub fn flush(&mut self, network: &mut impl Network) -> io::Result<()> {
        while !self.output.unsent().is_empty() {
            match network.write(self.stream, self.output.unsent()) {
                Ok(len) => self.output.mark_sent(len),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub fn has_backlog(&self) -> bool {
        self.output.unsent().len() > MAX_BACKLOG
    }

    /// Takes a turn's PDUs. Returns whether there may be more.
    pub fn take_requests(
        &mut self,
        engine: &mut Engine,
        transport: TransportId,
    ) -> Result<bool, End> {
        let mut turn = (0..TURN_PDUS).map(|_| self.take_request(engine, transport));
        let end = turn.find(|taken| !matches!(taken, Ok(Taken::One)));
        if let Phase::FullFeature(session) = &mut self.phase
            && let Some(tasks) = &mut session.tasks
        {
            tasks.bytes = 0;
            engine.end_batch(tasks.memory());
        }
        Ok(!matches!(end.transpose()?, Some(Taken::None)))
    }

    fn take_request(&mut self, engine: &mut Engine, transport: TransportId) -> Result<Taken, End> {
        let max_data = match &self.phase {
            Phase::Ended => return Ok(Taken::None),
            Phase::Login(phase) if phase.answer.is_some() => return Ok(Taken::None),
            _ if self.nexus().is_some() => MAX_SEGMENT,
            _ => LOGIN_SEGMENT,
        };
        let parsed = Pdu::parse(&self.input[self.unread.clone()], self.output.digests, max_data);
        let Some((pdu, size)) = parsed.map_err(|error| End::Fault(error.to_string()))? else {
            return Ok(Taken::None);
        };
        self.unread.start += size;
        if let Phase::Connected = self.phase {
            if pdu.header.opcode() != request::LOGIN {
                return Err(End::Fault("its first PDU is not a login".to_owned()));
            }
            self.output.start_numbering(&pdu.header);
            let login = Login::new(pdu.header, self.port, engine.array.iscsi());
            self.phase = Phase::Login(LoginPhase { login, answer: None, contest: None }.into());
        }
        let Self { phase, output, stream, local, .. } = self;
        match phase {
            Phase::Login(phase) => {
                phase.answer = Some(phase.login.receive(&pdu, engine.array.iscsi()));
                self.host = phase.login.host;
                Ok(Taken::Last)
            }
            Phase::FullFeature(session) => {
                let cx = &mut Context { engine, output, transport, stream: *stream, local: *local };
                session.receive(&pdu, cx)?;
                // A command or function may have ended the session, which only a delivery says.
                let is_spent = session.tasks.as_ref().is_some_and(|it| it.bytes >= TURN_BYTES);
                let is_function = pdu.header.opcode() == request::FUNCTION;
                Ok(if is_spent || is_function { Taken::Last } else { Taken::One })
            }
            Phase::Connected | Phase::Ended => Ok(Taken::None),
        }
    }
}

enum Taken {
    None,
    One,
    /// One that ends the turn.
    Last,
}
