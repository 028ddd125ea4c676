//! Whether and when a login's response is sent, and the session that the last one begins.

use std::time::Duration;

use super::connections::{CAUSE, Target};
use crate::array::events::DRIVER_CAUSE;
use crate::array::iscsi::{self, LoginPolicy, Reach};
use crate::config::NexusId;
use crate::engine::Engine;
use crate::iscsi::connection::{Connection, LOGIN_TIME, LoginPhase, Phase};
use crate::iscsi::login::{Login, Refusal, Response, Status};
use crate::iscsi::network::Network;
use crate::iscsi::session::{End, Session, Tasks, target_address};
use crate::iscsi::text;

/// How long a session has to show that it is alive, when another ISID asks for its nexus.
const CONTEST_TIME: Duration = Duration::from_secs(2);
const DISCOVERY_TIME: Duration = Duration::from_secs(300);

impl<N: Network> Target<N> {
    /// Sends the connection's answer to a login request, if it has one and the time has come.
    pub(super) fn answer_login(&mut self, stream: usize, engine: &mut Engine) {
        // It is out of the map while another connection may have to be ended.
        let Some(mut connection) = self.connections.remove(&stream) else { return };
        connection.phase = match std::mem::replace(&mut connection.phase, Phase::Ended) {
            Phase::Login(phase) if phase.answer.is_some() => {
                self.decide(&mut connection, phase, engine)
            }
            other => other,
        };
        self.connections.insert(stream, connection);
    }

    fn decide(
        &mut self,
        connection: &mut Connection,
        mut phase: Box<LoginPhase>,
        engine: &mut Engine,
    ) -> Phase {
        let (array, port) = (&engine.array, connection.port);
        let nexus = connection.host.map(|host| array.topology().nexus_of(host, port));
        let policy = nexus.map(|nexus| array.login_policy(nexus)).unwrap_or_default();
        connection.reach = array.reach(connection.host, port);
        if connection.reach != Reach::Open || policy == LoginPolicy::Hang {
            // The wait is ours, so the host's own timer is to end it.
            connection.deadline = None;
            return Phase::Login(phase);
        }
        connection.deadline.get_or_insert((array.now() + LOGIN_TIME, "its login has stopped"));
        let (mut text, login) = (Vec::new(), &phase.login);
        let refusal = match (phase.answer.take(), nexus, policy) {
            (None, ..) => return Phase::Login(phase),
            (Some(Err(refusal)), ..) => refusal,
            (_, _, LoginPolicy::Refuse) => Status::ServiceUnavailable.because("`portal` says so"),
            (_, _, LoginPolicy::Redirect(to)) if login.is_authenticated() => {
                text::put(&mut text, "TargetAddress", target_address(array, to, connection.local));
                let name = array.topology().port_name(to);
                Status::MovedTemporarily.because(format!("it is redirected to {name}"))
            }
            (Some(Ok(response)), Some(nexus), _) if response.is_last() => {
                match self.make_room(&mut phase, nexus, engine) {
                    Ok(Some(tasks)) => {
                        return self.begin(connection, &phase.login, &response, tasks, engine);
                    }
                    Ok(None) => {
                        phase.answer = Some(Ok(response));
                        return Phase::Login(phase);
                    }
                    Err(refusal) => refusal,
                }
            }
            (Some(Ok(response)), ..) => {
                connection.output.respond(login.header(&response, login.tsih()), &response.text);
                return Phase::Login(phase);
            }
        };
        let Refusal { status, why } = refusal;
        match nexus.filter(|_| policy != LoginPolicy::Accept && phase.login.is_authenticated()) {
            Some(nexus) => {
                engine.array.record_session(nexus, None, &format!("a login fails, as {why}"), CAUSE)
            }
            None => {
                let (peer, port) = (connection.peer, engine.array.topology().port_name(port));
                let message = format!("a login from {peer} to {port} is refused, as {why}");
                engine.array.warn(nexus, message, DRIVER_CAUSE);
            }
        }
        connection.output.respond(phase.login.failure_header(status), &text);
        connection.end(engine.array.now());
        Phase::Ended
    }

    /// Ends the session that this one replaces (RFC 7143 6.3.5), and gives what the new one needs: no
    /// tasks, if it is for discovery. With `None` the login has to wait.
    fn make_room(
        &mut self,
        LoginPhase { login, contest, .. }: &mut LoginPhase,
        nexus: NexusId,
        engine: &mut Engine,
    ) -> Result<Option<Option<Tasks>>, Refusal> {
        let now = engine.array.now();
        let present = self.of_nexus(nexus).filter(|_| !login.is_discovery);
        let present = present.and_then(|Connection { phase, output, stream, .. }| match phase {
            Phase::FullFeature(session) => Some((session, output, *stream)),
            _ => None,
        });
        let joined = present.as_ref().map(|(session, ..)| session);
        match joined.filter(|it| (it.isid, it.tsih) == (login.isid(), login.tsih())) {
            None if login.tsih() != 0 => {
                return Err(Status::SessionDoesNotExist.because("its TSIH is that of no session"));
            }
            Some(session) if session.connection_id != login.connection_id() => {
                return Err(Status::TooManyConnections.because("a session has one connection"));
            }
            _ if login.is_discovery => return Ok(Some(None)),
            _ => {}
        }
        if let Some((session, output, stream)) = present {
            let why = match *contest {
                _ if session.isid == login.isid() => "a new login has reinstated it",
                // A host that has crashed comes back with other ISIDs, and has not closed its connections.
                Some(end) if session.is_pinged && end <= now => {
                    "it is silent, and another has logged in"
                }
                Some(_) if !session.is_pinged => {
                    let why = "the host has a session with this port, under another ISID";
                    return Err(Status::OutOfResources.because(why));
                }
                _ => {
                    if contest.is_none() {
                        session.ping(output);
                    }
                    self.wake_at(*contest.get_or_insert(now + CONTEST_TIME));
                    return Ok(None);
                }
            };
            self.end(stream, End::Orderly(why), engine);
        }
        let tasks = Tasks::new(nexus).map_err(|error| Status::OutOfResources.because(error))?;
        if !engine.claim(nexus, self.transport) {
            return Err(Status::ServiceUnavailable.because("the nexus has a vhost-user front end"));
        }
        Ok(Some(Some(tasks)))
    }

    fn begin(
        &mut self,
        connection: &mut Connection,
        login: &Login,
        response: &Response,
        tasks: Option<Tasks>,
        engine: &mut Engine,
    ) -> Phase {
        self.last_tsih = self.last_tsih.checked_add(1).unwrap_or(1);
        let tsih = Some(login.tsih()).filter(|&tsih| tsih != 0).unwrap_or(self.last_tsih);
        let (isid, digests) = (login.isid(), login.parameters.digests);
        connection.output.respond(login.header(response, tsih), &response.text);
        connection.output.digests = digests;
        connection.deadline = match &tasks {
            None => Some((engine.array.now() + DISCOVERY_TIME, "its discovery has taken over 5m")),
            Some(Tasks { nexus, .. }) => {
                let what =
                    format!("a session logs in from {}, with the ISID {isid}", connection.peer);
                engine.array.record_session(*nexus, Some(true), &what, CAUSE);
                let session = iscsi::Session {
                    isid,
                    header_digest: digests.header,
                    data_digest: digests.data,
                };
                engine.array.log_in(*nexus, session, "the initiator logged in");
                self.sessions.insert(*nexus, connection.stream);
                None
            }
        };
        let names = (isid, tsih, login.connection_id());
        Phase::FullFeature(Session::new(names, login.parameters, tasks).into())
    }
}
