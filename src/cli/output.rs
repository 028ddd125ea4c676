//! Standard output and standard error. Nothing here panics if they are closed or full.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::Serialize;

use crate::control::Error;
use crate::report::Look;
use crate::text::printable;

/// Prints a result and a newline, with anything that a terminal would act on escaped.
pub fn print(text: impl Display) -> Result<(), Error> {
    raw(format!("{}\n", printable(&text.to_string())))
}

/// Prints help, in colour where that is wanted.
pub fn styled(text: &clap::builder::StyledStr) -> Result<(), Error> {
    raw(if look().color { text.ansi().to_string() } else { text.to_string() })
}

pub fn json(value: &impl Serialize) -> Result<(), Error> {
    raw(escape_controls(&serde_json::to_string_pretty(value).map_err(Error::refused)?))
}

/// One line of JSON Lines, with its newline.
pub fn json_line(value: &impl Serialize) -> Result<String, Error> {
    Ok(escape_controls(&serde_json::to_string(value).map_err(Error::refused)?))
}

/// Escapes the C1 controls and bidirectional overrides that JSON allows in a string, since
/// terminals act on them. Adds a newline.
fn escape_controls(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len() + 1);
    for c in json.chars().chain(['\n']) {
        match printable(c.encode_utf8(&mut [0; 4])) {
            Cow::Borrowed(_) => escaped.push(c),
            Cow::Owned(_) => escaped += &format!("\\u{:04x}", u32::from(c)),
        }
    }
    escaped
}

/// Prints bytes as they are. A reader that has gone away is no error: see [`closes_within`].
pub fn raw(bytes: impl AsRef<[u8]>) -> Result<(), Error> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::refused(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

/// Prints a message and a newline on standard error.
pub fn note(text: impl Display) {
    // There is nowhere left to report a failure to.
    let _ = io::stderr().write_all(format!("{}\n", printable(&text.to_string())).as_bytes());
}

/// Waits up to `time`, and returns whether the reader of standard output has closed it. That ends
/// `--watch` and `--follow`.
pub fn closes_within(time: Duration) -> bool {
    let stdout = io::stdout();
    let mut polled = [PollFd::new(&stdout, PollFlags::empty())];
    poll(&mut polled, Some(&Timespec::try_from(time).unwrap_or_default()))
        .is_ok_and(|ready| ready > 0)
}

/// The rows and columns of standard output, if it is a terminal that knows them.
pub fn screen() -> Option<(usize, usize)> {
    if std::env::var_os("TERM").is_some_and(|term| term == "dumb") {
        return None;
    }
    let size = rustix::termios::tcgetwinsize(io::stdout()).ok()?;
    (size.ws_row > 0 && size.ws_col > 0).then_some((size.ws_row.into(), size.ws_col.into()))
}

/// How tables should look on standard output. Honours `NO_COLOR` and `CLICOLOR_FORCE`.
pub fn look() -> Look {
    Look {
        color: anstream::AutoStream::choice(&io::stdout()) != anstream::ColorChoice::Never,
        width: screen().map_or(Look::PLAIN.width, |(_, columns)| columns),
    }
}
