//! Reads one control client's requests, and answers each in turn.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use super::session::{Context, Session};
use super::verbs;
use crate::control::{Error, MAX_REQUEST, decode_request, encode_reply};

/// A client that leaves a reply unread for this long is dropped.
const WRITE_LIMIT: Duration = Duration::from_secs(30);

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
