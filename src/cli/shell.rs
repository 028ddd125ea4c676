//! `shell`: this terminal, joined to root's shell in a guest of a lab.

use std::io::{self, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use rustix::termios::{self, OptionalActions};

use super::output;
use crate::control::{Dir, Error, MAX_REQUEST};
use crate::lab::{Client, Reply, Request, Terminal};

/// For the shell's last output, which a QEMU that has hung up has sent already.
const LAST_OUTPUT: Duration = Duration::from_secs(2);
/// Ctrl-], as in telnet. Every other key goes to the guest, which may have hung.
const HANG_UP: u8 = 0x1d;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The guest [default: the first]
    #[arg(long, value_name = "H")]
    host: Option<String>,
}

/// Gives the shell's exit status.
pub fn shell(Args { host }: Args, dir: &Dir) -> Result<u8, Error> {
    let client = Client::connect(dir)?;
    let Reply { result, error } = if io::stdin().is_terminal() {
        interact(&client, host)
            .map_err(|error| Error::refused(format!("the terminal: {error}")))??
    } else {
        let mut command = String::new();
        let read = io::stdin().take(MAX_REQUEST).read_to_string(&mut command);
        read.map_err(|error| Error::usage(format!("cannot read the script: {error}")))?;
        client.call(&Request::Guest { command, host, timeout: None, may_fail: true })?
    };
    error.map_or(Ok(()), Err)?;
    let step = result.steps.into_iter().next().unwrap_or_default();
    output::raw(step.output)?;
    let status = step.status.and_then(|status| u8::try_from(status).ok());
    status.ok_or_else(|| Error::refused("the guest has lost the shell"))
}

fn interact(client: &Client, host: Option<String>) -> io::Result<Result<Reply, Error>> {
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    let folder =
        tempfile::Builder::new().prefix("alua-shell-").permissions(private).tempdir_in("/tmp")?;
    let socket = folder.path().join("terminal");
    let listener = UnixListener::bind(&socket)?;
    let (is_open, closed) = mpsc::channel::<()>();
    let cooked = termios::tcgetattr(io::stdin())?;
    let (mut raw, lab) = (cooked.clone(), client.socket().try_clone()?);
    raw.make_raw();
    thread::spawn(move || {
        let (_is_open, (mut guest, _)) = (is_open, listener.accept()?);
        drop(folder);
        // What is typed before the shell's prompt would be lost.
        let mut keys = Some((guest.try_clone()?, lab));
        let mut bytes = [0; 16 << 10];
        while let count @ 1.. = guest.read(&mut bytes)? {
            if let Some((keys, lab)) = keys.take() {
                termios::tcsetattr(io::stdin(), OptionalActions::Now, &raw)?;
                thread::spawn(move || send_keys(&keys, &lab));
            }
            io::stdout().write_all(&bytes[..count]).and_then(|()| io::stdout().flush())?;
        }
        io::Result::Ok(())
    });
    let (rows, columns) = output::screen().unwrap_or((24, 80));
    let [rows, columns] = [rows, columns].map(|it| u16::try_from(it).unwrap_or(u16::MAX));
    let kind = std::env::var("TERM").unwrap_or_else(|_| "dumb".to_owned());
    let terminal = Terminal { socket: socket.clone(), kind, rows, columns };
    let reply = client.call(&Request::Shell { host, terminal });
    // This ends the thread's wait, if QEMU never came.
    drop(crate::unix::connect(&socket));
    let _late = closed.recv_timeout(LAST_OUTPUT);
    termios::tcsetattr(io::stdin(), OptionalActions::Drain, &cooked)?;
    Ok(reply)
}

fn send_keys(mut guest: &UnixStream, lab: &UnixStream) -> io::Result<()> {
    let mut keys = [0; 4 << 10];
    while let count @ 1.. = io::stdin().read(&mut keys)?
        && !keys[..count].contains(&HANG_UP)
    {
        guest.write_all(&keys[..count])?;
    }
    lab.shutdown(Shutdown::Both)
}
