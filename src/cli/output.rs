//! Standard output and standard error. Nothing here panics, whatever has become of them.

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
    raw(tame(&serde_json::to_string_pretty(value).map_err(Error::refused)?))
}

/// One line of JSON Lines, with its newline.
pub fn json_line(value: &impl Serialize) -> Result<String, Error> {
    Ok(tame(&serde_json::to_string(value).map_err(Error::refused)?))
}

/// JSON lets a string hold C1 controls and changes of direction as they are. Terminals act on them.
fn tame(json: &str) -> String {
    let mut tamed = String::with_capacity(json.len() + 1);
    for c in json.chars().chain(['\n']) {
        match printable(c.encode_utf8(&mut [0; 4])) {
            Cow::Borrowed(_) => tamed.push(c),
            Cow::Owned(_) => tamed += &format!("\\u{:04x}", u32::from(c)),
        }
    }
    tamed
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

/// Waits that long for the reader of standard output to go away, which ends an endless verb.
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
