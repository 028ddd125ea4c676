//! A connection to a lab.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use super::wire::{Reply, Request};
use crate::control::{Dir, Error, MAX_REQUEST};

const MAX_REPLY: u64 = 1 << 30;

#[derive(Debug)]
pub struct Client {
    stream: UnixStream,
    dir: Dir,
}

impl Client {
    pub fn connect(dir: &Dir) -> Result<Self, Error> {
        let stream = UnixStream::connect(dir.control()).map_err(|error| {
            Error::refused(format!(
                "no lab can be reached in {} ({error}); start one with `vhost-alua up`, or find its --dir with `vhost-alua labs`",
                dir.path().display()
            ))
        })?;
        dir.check_owner()?;
        Ok(Self { stream, dir: dir.clone() })
    }

    pub fn socket(&self) -> &UnixStream {
        &self.stream
    }

    /// Waits for as long as it takes, since every step has a limit of its own.
    pub fn call(&self, request: &Request) -> Result<Reply, Error> {
        let (request, mut line) = (request.encode()?, Vec::new());
        if request.len() as u64 > MAX_REQUEST {
            return Err(Error::usage(format!(
                "a request is over the limit of {MAX_REQUEST} bytes; `put` a long script, and run it"
            )));
        }
        let sent = (&self.stream).write_all(request.as_bytes());
        match sent.and_then(|()| {
            BufReader::new((&self.stream).take(MAX_REPLY)).read_until(b'\n', &mut line)
        }) {
            Ok(0) | Err(_) => Err(Error::refused("the connection to the lab has been closed")),
            Ok(_) => serde_json::from_slice(&line).map_err(|_| {
                Error::refused(format!(
                    "the array in {} is no lab; start one with `vhost-alua up`, in another --dir",
                    self.dir.path().display()
                ))
            }),
        }
    }
}
