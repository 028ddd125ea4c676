//! An array that is started for a run, and the QEMUs on it.

use std::ffi::OsString;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crate::clock::{Clock, ClockKind};
use crate::config::{Config, HostId, IscsiConfig, TransportKind};
use crate::control::{Client, Dir, Status};
use crate::failure::Failure;
use crate::qemu::vm::RootImage;
use crate::qemu::{
    Checkpoints, Console, Disks, Lockstep, Network, Processes, QemuCommand, Qmp, card_args,
    portal_card_args,
};
use crate::scenario::host::GivenSettings;
use crate::server::{self, Origin, Portals, Saved, Server};
use crate::units::Span;
use crate::wait::{Cancel, sleep};

const SOCKET_POLL: Duration = Duration::from_millis(10);

/// How the guests of a private array are started.
#[derive(Debug, Clone)]
pub struct Launch {
    pub command: QemuCommand,
    pub clock: ClockKind,
    pub transport: TransportKind,
    /// Whether several guests are joined by a private network.
    pub has_network: bool,
    pub is_built_in: bool,
    pub root_image: Option<RootImage>,
    /// The guests get these after their start, so that one checkpoint serves for any.
    pub given: GivenSettings,
    /// `None` if every guest is to be booted.
    pub checkpoints: Option<Checkpoints>,
}

/// What the guests must be able to do later, which QEMU has to know from the start.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mobility {
    None,
    Migration,
    /// And migration.
    Checkpoint,
}

/// The server is dropped first, while its directory still exists.
#[derive(Debug)]
pub struct Private {
    pub server: Server,
    pub processes: Processes,
    pub dir: Dir,
    pub clock: Clock,
    /// What moves the clock, if that is simulated.
    pub lockstep: Option<Lockstep>,
    pub is_built_in: bool,
    /// Present if the guests reach the array by iSCSI.
    pub iscsi: Option<IscsiConfig>,
    pub initial: Status,
    pub mobility: Mobility,
    pub command: QemuCommand,
    /// Those of each guest that has been started, in the order of the hosts.
    pub disks: Vec<Disks>,
    network: Option<Network>,
    started: AtomicUsize,
}

/// A QEMU that has been started, and not yet connected to.
pub struct Started {
    host: HostId,
    /// Tells it from every other QEMU of the array.
    pub number: usize,
    console: Arc<Console>,
}

impl Drop for Private {
    fn drop(&mut self) {
        self.lockstep = None;
        self.processes.stop();
    }
}

impl Private {
    /// Starts the array alone.
    pub fn new(
        mut config: Config,
        launch: &Launch,
        seed: u64,
        mobility: Mobility,
        origin: Origin,
    ) -> Result<Self, Failure> {
        let processes = Processes::new()?;
        if let Some(image) = &launch.root_image {
            image.put_on_lun_0(&mut config, processes.dir())?;
        }
        let dir = Dir::choose(Some(processes.dir()));
        let clock = Clock::new(launch.clock);
        let iscsi = (launch.transport == TransportKind::Iscsi).then(|| config.iscsi.clone());
        let options = server::Options {
            portals: if iscsi.is_some() { Portals::OfGuests } else { Portals::None },
            origin,
            clock: clock.clone(),
            ..server::Options::new(dir.clone(), Saved::Ignore, seed)
        };
        let server = Server::start(config, options)?;
        server.expect_running_guests();
        let initial = Client::connect(&dir)?.status()?;
        let network = (launch.has_network && initial.hosts.len() > 1).then(Network::default);
        let lockstep = Lockstep::start(&clock, server.engine(), network.clone())
            .map_err(|error| Failure::machinery(format!("the clock cannot start: {error}")))?;
        let command = launch.command.clone();
        Ok(Self {
            server,
            processes,
            dir,
            clock,
            lockstep,
            is_built_in: launch.is_built_in,
            iscsi,
            initial,
            mobility,
            command,
            disks: Vec::new(),
            network,
            started: 0.into(),
        })
    }

    /// Fails if a QEMU has gone, or keeps the clock from moving.
    pub fn check(&self) -> Result<(), Failure> {
        self.processes.check()?;
        self.lockstep.iter().try_for_each(Lockstep::check)
    }

    pub fn check_can_be_saved(&self) -> Result<(), Failure> {
        let why = match self.disks.iter().find_map(|disks| disks.lasting.as_ref()) {
            Some(disk) => format!("the writes to {disk} last; give QEMU -snapshot"),
            None if self.mobility == Mobility::Checkpoint => return Ok(()),
            None => "the guests were not started for that".to_owned(),
        };
        Err(Failure::machinery(why))
    }

    pub fn socket(&self, qemu: usize, kind: &str) -> PathBuf {
        self.dir.socket(&format!("{qemu}.{kind}"))
    }

    /// The file above the guest's Nth throw-away disk, which all its QEMUs share.
    pub fn overlay(&self, guest: &str, disk: usize) -> PathBuf {
        self.dir.path().join(format!("{guest}.{disk}.qcow2"))
    }

    /// Starts a QEMU for the guest of the host at index `guest`, on the nexuses of the host `on`.
    pub fn start_qemu(
        &self,
        guest: usize,
        on: &str,
        is_incoming: bool,
        console: &Arc<Console>,
    ) -> Result<Started, Failure> {
        let (hosts, number) = (&self.initial.hosts, self.started.fetch_add(1, Ordering::Relaxed));
        let [qmp, agent, card] = ["qmp", "agent", "net"].map(|kind| self.socket(number, kind));
        let host = hosts[guest].clone();
        let mut words = self.command.for_guest(&host, &self.initial, on, &qmp, &agent)?;
        if self.network.is_some() {
            words.extend(card_args(hosts, guest, &card).into_iter().map(Into::into));
        }
        if self.iscsi.is_some() {
            words.extend(
                portal_card_args(HostId(guest), &self.socket(number, "iscsi")).map(Into::into),
            );
        }
        if self.lockstep.is_some() {
            words.extend(
                Lockstep::args(|kind| self.socket(number, kind)).into_iter().map(Into::into),
            );
        }
        let more: [(bool, &[&str]); 3] = [
            (self.mobility != Mobility::None || self.lockstep.is_some(), &["-S"]),
            // A new id in this device has Linux seed its random numbers anew.
            (self.mobility == Mobility::Checkpoint, &["-device", "vmgenid"]),
            (is_incoming, &["-incoming", "defer"]),
        ];
        words.extend(
            more.iter().filter(|(is_so, _)| *is_so).flat_map(|(_, it)| *it).map(OsString::from),
        );
        self.processes.start(number, &host, &words, console)?;
        Ok(Started { host: HostId(guest), number, console: Arc::clone(console) })
    }

    /// Connects to a QEMU's monitor, clock and network card, and gives its guest's disks their overlays.
    pub fn connect(
        &self,
        qemu: &Started,
        limit: Span,
        cancel: Cancel,
    ) -> Result<(Qmp, Disks), Failure> {
        let Started { host: id, number, console } = qemu;
        let host = &self.initial.hosts[id.0];
        let deadline = Clock::WALL.after(limit.0);
        let mut qmp = loop {
            match Qmp::connect(&self.socket(*number, "qmp"), host, self.clock.clone()) {
                Ok(qmp) => break qmp,
                Err(_) if !deadline.has_passed() => sleep(&Clock::WALL, SOCKET_POLL, cancel)?,
                Err(_) => {
                    return Err(Failure::machinery(format!(
                        "the QEMU of {host} opened no QMP socket within {limit} (--boot-timeout); the command must pass on the arguments that follow it{}",
                        console.tail()
                    )));
                }
            }
        };
        qmp.greet(cancel)?;
        if let Some(lockstep) = &self.lockstep {
            lockstep.join(host, |kind| self.socket(*number, kind), cancel)?;
        }
        // QEMU opens these sockets in the background.
        let join = |kind, to: &str, join: &dyn Fn(UnixStream) -> io::Result<()>| loop {
            match UnixStream::connect(self.socket(*number, kind)) {
                Err(_) if !deadline.has_passed() => sleep(&Clock::WALL, SOCKET_POLL, cancel)?,
                card => {
                    let cannot = |error| format!("cannot join {host} to {to}: {error}");
                    break card.and_then(join).map_err(|error| Failure::machinery(cannot(error)));
                }
            }
        };
        if let Some(network) = &self.network {
            join("net", "the other guests", &|card| network.join(card))?;
        }
        if self.iscsi.is_some() {
            join("iscsi", "the portals", &|card| self.server.join_card(*id, card))?;
        }
        let disks = match self.mobility {
            Mobility::None => Disks::default(),
            _ => qmp.add_overlays(|disk| self.overlay(host, disk), cancel)?,
        };
        Ok((qmp, disks))
    }
}
