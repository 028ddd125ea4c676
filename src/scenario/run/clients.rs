//! The clients of a lab's socket, each on a thread. Lines go to the thread that takes them in turn.
//! A shell, a debugger and the array's own verbs do not wait for that.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;

use super::execution::Execution;
use super::lab::{Call, Ending, Hold, check_client};
use crate::config::HostId;
use crate::control::{Error, FaultAdded, MAX_REQUEST, Verb, decode_request, encode_reply};
use crate::failure::Failure;
use crate::lab::{Answer, Reply, Request, Taken};
use crate::report;
use crate::scenario::parse::{Line, Step};
use crate::scenario::verdict::error_of;
use crate::wait::{Cancel, TICK, locked};

const MAX_CLIENTS: usize = 128;
/// A client that leaves a reply unread for this long is dropped.
const WRITE_LIMIT: Duration = Duration::from_secs(30);

impl Execution<'_> {
    /// Serves clients until `stop` fails.
    pub(super) fn serve(&self, hold: &Hold, stop: Cancel) {
        thread::scope(|scope| {
            let mut clients = Vec::new();
            while stop().is_ok() {
                if hold.lab.listener.is_abandoned() {
                    hold.lab.ending.get_or_init(Ending::default);
                }
                let Some(mut client) = hold.lab.listener.accept(TICK) else { continue };
                clients.retain(|thread: &thread::ScopedJoinHandle<_>| !thread.is_finished());
                if clients.len() < MAX_CLIENTS {
                    clients.push(scope.spawn(move || self.converse(hold, &Arc::new(client), stop)));
                } else {
                    let busy = format!("the lab has {MAX_CLIENTS} connections, which is the limit");
                    let _gone =
                        client.write_all(Reply::from(Error::refused(busy)).encode().as_bytes());
                }
            }
        });
    }

    fn converse(&self, hold: &Hold, client: &Arc<UnixStream>, stop: Cancel) -> Option<()> {
        client
            .set_read_timeout(Some(TICK))
            .and(client.set_write_timeout(Some(WRITE_LIMIT)))
            .ok()?;
        let cancel = &|| stop().and_then(|()| check_client(client));
        let send = |reply: String| (&**client).write_all(reply.as_bytes()).ok();
        let mut requests = BufReader::new(&**client);
        let mut line = next_line(&mut requests, stop)?;
        loop {
            if line.len() as u64 > MAX_REQUEST {
                let error = format!("a request is over the limit of {MAX_REQUEST} bytes");
                return send(Reply::from(Error::usage(error)).encode());
            }
            let reply = match Request::decode(&line) {
                None => encode_reply(&self.forward(hold, &line, cancel)),
                Some(Ok(Request::Down { report })) => {
                    let ending = Ending { client: Some(Arc::clone(client)), report };
                    // The lab answers when all has ended.
                    Reply::from(end(hold, ending).err()?).encode()
                }
                Some(Ok(Request::Gdb { host })) => {
                    let mut next = None;
                    let debugged = self.host(host.as_deref()).and_then(|host| {
                        self.testbed.machines[host.0].lend_debugger(cancel, |socket| {
                            let result =
                                Answer { socket: Some(socket.into()), ..Answer::default() };
                            next = send(Reply { result, error: None }.encode())
                                .and_then(|()| next_line(&mut requests, stop));
                        })
                    });
                    let Err(failure) = debugged else {
                        line = next?;
                        continue;
                    };
                    Reply::from(error_of(failure)).encode()
                }
                Some(request) => {
                    let reply = request.and_then(|it| self.answer(hold, it, client, cancel));
                    reply.unwrap_or_else(Reply::from).encode()
                }
            };
            send(reply)?;
            line = next_line(&mut requests, stop)?;
        }
    }

    fn host(&self, name: Option<&str>) -> Result<HostId, Failure> {
        let host = name.map_or(Ok(HostId(0)), |name| self.testbed.topology.host(name))?;
        Ok(self.testbed.guests[host.0])
    }

    fn answer(
        &self,
        hold: &Hold,
        request: Request,
        client: &Arc<UnixStream>,
        cancel: Cancel,
    ) -> Result<Reply, Error> {
        if let Request::Shell { host, terminal } = &request {
            let _attendance = self.testbed.clock.attend();
            locked(&hold.state).may_make_io = true;
            let status = self.host(host.as_deref()).and_then(|host| {
                let session = self.sessions.iter().find(|session| session.id == host);
                let session =
                    session.ok_or_else(|| Failure::machinery("that host has no guest"))?;
                session.interact(terminal, cancel)
            });
            let steps = vec![Taken { status: status.map_err(error_of)?, ..Taken::default() }];
            return Ok(Reply { result: Answer { steps, ..Answer::default() }, error: None });
        }
        let (reply, replied) = mpsc::channel();
        locked(&hold.calls).push_back(Call { request, client: Arc::clone(client), reply });
        loop {
            let is_over = cancel().is_err();
            match replied.recv_timeout(TICK) {
                Ok(reply) => return Ok(reply),
                Err(_) if is_over => {
                    locked(&hold.calls).retain(|call| !Arc::ptr_eq(&call.client, client));
                    return Err(Error::refused("the run has ended, and did not take the call"));
                }
                Err(_) => {}
            }
        }
    }

    /// Has the array answer one of its own requests.
    fn forward(&self, hold: &Hold, line: &[u8], cancel: Cancel) -> Result<Value, Error> {
        let (verb, _attendance) = (decode_request(line)?, self.testbed.clock.attend());
        let result = self.call_unless(&verb, cancel).map_err(error_of)?;
        if matches!(verb, Verb::Status | Verb::Sample | Verb::Events { .. }) {
            return Ok(result);
        }
        let step = Step::Array(verb);
        if step.acts() {
            locked(&self.history).changed_at = Some(self.testbed.clock.now());
        }
        // Later steps must know the rule by the number that its client was given.
        if let (Some(_), Ok(FaultAdded { id })) =
            (step.added_rule(), FaultAdded::deserialize(&result))
        {
            let number = self.next_number(&mut locked(&hold.state));
            let line = Line { number, text: step.to_string(), step, on_hit: None };
            locked(&self.history).rules.push((id, line));
        }
        Ok(result)
    }
}

/// Asks the lab to end, once it is known that the report can be written.
fn end(hold: &Hold, ending: Ending) -> Result<(), Error> {
    let twice = || Error::refused("the lab is ending already");
    hold.lab.check().map_err(|_| twice())?;
    ending.report.as_deref().map(report::prepare).transpose()?;
    hold.lab.ending.set(ending).map_err(|_| twice())
}

/// The next line that is not blank. `None` at the end of the connection, or of the run.
fn next_line(requests: &mut BufReader<&UnixStream>, stop: Cancel) -> Option<Vec<u8>> {
    let mut line = Vec::new();
    loop {
        stop().ok()?;
        match requests.take(MAX_REQUEST + 1 - line.len() as u64).read_until(b'\n', &mut line) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Ok(_) if !line.trim_ascii().is_empty() => return Some(line),
            Ok(1..) => line.clear(),
            _ => return None,
        }
    }
}
