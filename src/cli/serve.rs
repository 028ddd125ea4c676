//! `serve`: an array in the foreground, until a signal stops it.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::thread;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::about::NAME;
use super::output;
use crate::clock::Clock;
use crate::config::{ArrayChoice, Config, Preset};
use crate::control::{Client, Dir, Error, Status};
use crate::server::{Options, Origin, Portals, Saved, Server};
use crate::text::count;
use crate::text::shell_word;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The array's TOML file. Its keys replace those of the preset
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A built-in config: see `preset list`
    #[arg(long, value_name = "NAME")]
    preset: Option<Preset>,
    /// Forget the state that the images have saved
    #[arg(long)]
    fresh: bool,
    /// Seeds the --chance of fault rules
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Add every command, decoded, to the event log
    #[arg(long)]
    trace: bool,
    /// Let this group use the nexus sockets, for a QEMU that runs as another user
    #[arg(long, value_name = "GROUP")]
    group: Option<String>,
    /// Also serve iSCSI: the first port there, and the rest on the next TCP ports. Port 0 picks free ones
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = portal)]
    iscsi: Option<SocketAddr>,
    /// Let other machines log in with no CHAP
    #[arg(long, requires = "iscsi")]
    iscsi_open: bool,
    /// Raw files or block devices, which take the lowest free LUN numbers
    #[arg(value_name = "IMAGE")]
    images: Vec<PathBuf>,
}

fn portal(text: &str) -> Result<SocketAddr, &'static str> {
    let numeric = text.trim().to_ascii_lowercase().replace("localhost:", "127.0.0.1:");
    numeric.parse().map_err(|_| "write an address and a TCP port, like 127.0.0.1:3260 or [::1]:0")
}

pub fn serve(args: Args, dir: &Dir) -> Result<(), Error> {
    if dir.path().to_str().is_none() {
        let path = dir.path().display();
        return Err(Error::usage(format!(
            "{path} is not UTF-8, which JSON needs; give --dir another directory"
        )));
    }
    let config = ArrayChoice::read(args.preset, args.config.as_deref())?.config(&args.images)?;
    let ready = ready_message(&config, dir);
    // Signals are caught before any socket exists, so that an early one cannot leave a socket behind.
    let mut signals = Signals::new(stopping_signals())
        .map_err(|error| Error::refused(format!("cannot catch signals: {error}")))?;
    let options = Options {
        dir: dir.clone(),
        saved: if args.fresh { Saved::Fresh } else { Saved::Keep },
        seed: args.seed,
        trace: args.trace,
        group: args.group,
        portals: args
            .iscsi
            .map_or(Portals::None, |first| Portals::Listening { first, is_open: args.iscsi_open }),
        origin: Origin::Boot(Vec::new()),
        clock: Clock::WALL,
    };
    let server = Server::start(config, options)?;
    let stopper = server.stopper();
    thread::Builder::new()
        .name("signals".into())
        .spawn(move || signals.forever().for_each(|_| stopper.stop()))
        .map_err(|error| Error::refused(format!("cannot start a thread: {error}")))?;
    log::info!("{} {} is ready, with seed {}", NAME, env!("CARGO_PKG_VERSION"), args.seed);
    output::note(ready);
    if args.iscsi.is_some() {
        output::note(portals_message(&Client::connect(dir)?.status()?));
    }
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        log::warn!("cannot tell the service manager that the array is ready: {error}");
    }
    server.wait()
}

fn ready_message(config: &Config, dir: &Dir) -> String {
    let path = dir.path().to_string_lossy();
    let flag = if *dir == Dir::choose(None) {
        String::new()
    } else {
        format!(" --dir {}", shell_word(&path))
    };
    format!(
        "Serving {} on {} to {} in {path}\nConnect a guest with: qemu-system-x86_64 $(vhost-alua{flag} qemu-args) ...",
        count(config.luns.len(), "LUN"),
        count(config.topology.ports().len(), "port"),
        count(config.topology.hosts().len(), "host"),
    )
}

fn portals_message(status: &Status) -> String {
    let portals = status.ports.iter().filter_map(|port| port.portal).map(|it| it.to_string());
    let target = status.iscsi.as_ref().map_or("", |iscsi| &iscsi.target);
    let portals = Vec::from_iter(portals).join(" ");
    format!("Or log in to {target} at {portals}, with an initiator's name from `status`")
}

/// The signals that stop the array cleanly. SIGHUP is one unless it is ignored, as under `nohup`.
fn stopping_signals() -> Vec<i32> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = ignored.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    let hangup = ignored.is_some_and(|mask| mask & 1 << (SIGHUP - 1) == 0).then_some(SIGHUP);
    [SIGINT, SIGTERM].into_iter().chain(hangup).collect()
}
