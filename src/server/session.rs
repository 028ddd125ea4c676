//! One control client: its requests, one at a time, and the waiting that some of them do.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};

use super::{Context, verbs};
use crate::control::{Error, MAX_REQUEST, decode_request, encode_reply};
use crate::virtio::Engine;

/// A client that leaves a reply unread for this long is dropped.
const WRITE_LIMIT: Duration = Duration::from_secs(30);
/// A wait asks again after the first of these, and ever less often up to the second.
const ASK_EVERY: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(20));

pub struct Session<'a> {
    stream: &'a UnixStream,
    pub context: &'a Context,
}

pub fn serve(mut stream: &UnixStream, context: &Context) {
    let session = Session { stream, context };
    let mut requests = BufReader::new(stream);
    let mut line = Vec::new();
    stream.set_write_timeout(Some(WRITE_LIMIT)).ok();
    while requests
        .by_ref()
        .take(MAX_REQUEST + 1)
        .read_until(b'\n', &mut line)
        .is_ok_and(|len| len != 0)
    {
        if line.len() as u64 > MAX_REQUEST {
            let error = Error::usage(format!("a request is over the limit of {MAX_REQUEST} bytes"));
            stream.write_all(encode_reply(&Err(error)).as_bytes()).ok();
            return;
        }
        if !line.trim_ascii().is_empty() {
            let reply = decode_request(&line).and_then(|verb| verbs::perform(&session, verb));
            log::debug!(
                "control: {}: {}",
                String::from_utf8_lossy(line.trim_ascii()),
                reply.as_ref().map_or_else(|error| error.message.as_str(), |_| "ok")
            );
            if stream.write_all(encode_reply(&reply).as_bytes()).is_err() {
                return;
            }
        }
        line.clear();
    }
}

impl Session<'_> {
    /// Runs `call` on the engine.
    pub fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Engine) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.context
            .engine
            .call(call)
            .unwrap_or_else(|| Err(Error::refused("the array has stopped")))
    }

    /// Asks the engine until `ask` has an answer, and a last time when `limit` is over. The
    /// waiting is done here, so that it costs commands nothing.
    pub fn wait_for<T: Send + 'static>(
        &self,
        limit: Duration,
        ask: impl Fn(&mut Engine) -> Result<Option<T>, Error> + Clone + Send + 'static,
    ) -> Result<Option<T>, Error> {
        let end = Instant::now() + limit;
        let mut interval = ASK_EVERY.0;
        loop {
            let left = end.saturating_duration_since(Instant::now());
            let answer = self.call(ask.clone())?;
            if answer.is_some() || left.is_zero() {
                return Ok(answer);
            }
            // With no flags, this ends early only if the client has closed both directions.
            let pause = Timespec::try_from(interval.min(left)).unwrap_or_default();
            if rustix::event::poll(
                &mut [PollFd::new(self.stream, PollFlags::empty())],
                Some(&pause),
            )
            .is_ok_and(|ready| ready != 0)
            {
                return Err(Error::refused("the client has gone"));
            }
            interval = (interval * 2).min(ASK_EVERY.1);
        }
    }
}
