//! A connection to the control socket.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::dir::Dir;
use super::error::Error;
use super::verb::Verb;
use super::wire;
use crate::array::events::Events;
use crate::array::status::{Sample, Status};
use crate::units::Span;

/// How long a reply may take, beyond the verb's own `--wait` or `--within`.
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_REPLY: u64 = 256 << 20;

#[derive(Debug)]
pub struct Client {
    stream: BufReader<UnixStream>,
    has_timeout: bool,
}

impl Client {
    pub fn connect(dir: &Dir) -> Result<Self, Error> {
        let stream = UnixStream::connect(dir.control()).map_err(|error| {
            Error::refused(format!(
                "no array can be reached in {} ({error}); start one with `vhost-alua serve`, or name its directory with --dir",
                dir.path().display()
            ))
        })?;
        dir.check_owner()?;
        Ok(Self { stream: BufReader::new(stream), has_timeout: true })
    }

    /// For an array on a simulated clock, whose waits can be longer than they say.
    pub fn wait_without_limit(&mut self) {
        self.has_timeout = false;
    }

    /// A second handle on the socket. Shutting it down makes a waiting call return an error.
    pub fn interrupter(&self) -> io::Result<UnixStream> {
        self.stream.get_ref().try_clone()
    }

    /// Sends a verb, and returns its result once its effect holds.
    pub fn call(&mut self, verb: &Verb) -> Result<Value, Error> {
        let request = wire::encode_request(verb)?;
        let mut line = Vec::new();
        let mut exchange = || {
            let socket = self.stream.get_mut();
            socket
                .set_read_timeout(self.has_timeout.then(|| verb.longest_wait() + REPLY_TIMEOUT))?;
            socket.set_write_timeout(Some(REPLY_TIMEOUT))?;
            socket.write_all(request.as_bytes())?;
            self.stream.by_ref().take(MAX_REPLY).read_until(b'\n', &mut line)
        };
        match exchange() {
            Ok(0) => Err(Error::refused("the array has stopped")),
            Ok(_) => wire::decode_reply(&line),
            Err(error) => Err(Error::refused(format!("the array does not answer: {error}"))),
        }
    }

    /// As [`Self::call`], with the result read as a `T`.
    pub fn ask<T: DeserializeOwned>(&mut self, verb: &Verb) -> Result<T, Error> {
        serde_json::from_value(self.call(verb)?).map_err(wire::not_understood)
    }

    pub fn status(&mut self) -> Result<Status, Error> {
        self.ask(&Verb::Status)
    }

    pub fn sample(&mut self) -> Result<Sample, Error> {
        self.ask(&Verb::Sample)
    }

    /// The events numbered `since` and later, after waiting up to `wait` for there to be one.
    pub fn events(&mut self, since: u64, wait: Duration) -> Result<Events, Error> {
        self.ask(&Verb::Events { since, wait: Span(wait) })
    }
}
