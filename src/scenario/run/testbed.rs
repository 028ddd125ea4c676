//! What a scenario runs on: an array and its guests, either private ones that are started for it
//! or ones that are running already.

use std::collections::BTreeSet;
use std::io;
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crate::config::{Config, HostId, Topology};
use crate::control::{Client, Dir, Error, NexusStatus, Status};
use crate::qemu::{
    Agent, Cancel, Console, Machine, Processes, QemuCommand, Qmp, TICK, card_args, join_cards,
    locked, sleep,
};
use crate::scenario::host;
use crate::server::{self, Saved, Server};
use crate::units::Span;
use crate::vm::RootImage;

#[derive(Debug, Clone, Copy, clap::Args)]
pub struct Limits {
    /// How long QEMU may take to start, and then its guest's agent to answer
    #[arg(long, value_name = "D", default_value = "3m")]
    pub boot_timeout: Span,
    /// How long a guest command may run, and a background one after the last line
    #[arg(long, value_name = "D", default_value = "5m")]
    pub guest_timeout: Span,
    /// A guest whose agent is silent for this long has hung
    #[arg(long, value_name = "D", default_value = "30s")]
    pub agent_timeout: Span,
}

/// How the guests of a private array are started.
#[derive(Debug, Clone, PartialEq)]
pub struct Launch {
    pub command: QemuCommand,
    /// Whether several guests are joined by a private network.
    pub has_network: bool,
    pub root_image: Option<RootImage>,
}

#[derive(Debug)]
pub struct Testbed {
    pub(super) dir: Dir,
    pub(super) topology: Topology,
    pub(super) limits: Limits,
    /// The array as it was found or started.
    pub(super) initial: Status,
    /// One for each host.
    pub(super) machines: Vec<Machine>,
    /// The hosts that have the runner's scripts.
    pub(super) installed: Mutex<BTreeSet<HostId>>,
    /// Whether its guests go on to another scenario, or outlive the run.
    pub(super) is_reused: bool,
    /// A scenario has left a guest in a state that would fail the next.
    pub(super) needs_new_guests: AtomicBool,
    private: Option<Private>,
}

impl Drop for Testbed {
    fn drop(&mut self) {
        for id in locked(&self.installed).iter().filter(|_| self.private.is_none()) {
            let Machine { host, agent, .. } = &self.machines[id.0];
            agent.iter().for_each(|agent| host::uninstall(host, agent, &self.topology));
        }
    }
}

/// The server is dropped first, while its directory still exists.
#[derive(Debug)]
struct Private {
    _server: Server,
    processes: Processes,
}

impl Drop for Private {
    fn drop(&mut self) {
        self.processes.stop();
    }
}

impl Testbed {
    /// Starts a private array, and a QEMU for each of its hosts.
    pub fn start(
        mut config: Config,
        launch: &Launch,
        seed: u64,
        limits: Limits,
        cancel: Cancel,
    ) -> Result<Self, Error> {
        let processes = Processes::new()?;
        if let Some(image) = &launch.root_image {
            image.put_on_lun_0(&mut config, processes.dir())?;
        }
        let dir = Dir::choose(Some(processes.dir()));
        let options = server::Options::new(dir.clone(), Saved::Ignore, seed);
        let mut private = Private { _server: Server::start(config, options)?, processes };
        let initial = Client::connect(&dir)?.status()?;
        let socket = |host: &str, kind: &str| dir.socket(&format!("{host}.{kind}"));
        let mut consoles = Vec::new();
        let has_network = launch.has_network && initial.hosts.len() > 1;
        for (index, host) in initial.hosts.iter().enumerate() {
            let [qmp, agent, card] = ["qmp", "agent", "net"].map(|kind| socket(host, kind));
            let mut words = launch.command.for_host(&initial, host, &qmp, &agent)?;
            if has_network {
                words.extend(card_args(&initial.hosts, index, &card).into_iter().map(Into::into));
            }
            consoles.push(private.processes.start(host, &words)?);
        }
        let processes = &private.processes;
        let cancel = || cancel().and_then(|()| processes.check());
        let deadline = Instant::now() + limits.boot_timeout.0;
        let connect = |(host, console): (&String, Arc<Console>)| {
            let mut qmp = loop {
                match Qmp::connect(&socket(host, "qmp"), host) {
                    Ok(qmp) => break qmp,
                    Err(_) if Instant::now() < deadline => sleep(TICK, &cancel)?,
                    Err(_) => {
                        return Err(Error::refused(format!(
                            "the QEMU of {host} opened no QMP socket within {} (--boot-timeout); the command must pass on the arguments that follow it{}",
                            limits.boot_timeout,
                            console.tail()
                        )));
                    }
                }
            };
            qmp.greet(&cancel)?;
            if qmp.run_state(&cancel)? == "prelaunch" {
                qmp.run("cont", &cancel)?;
            }
            let agent = Agent::connect(&socket(host, "agent"), host, limits.agent_timeout.0)?;
            let (agent, qmp, console) = (Some(agent), Some(Mutex::new(qmp)), Some(console));
            Ok(Machine { host: host.clone(), agent, qmp, console })
        };
        let connected = initial.hosts.iter().zip(consoles).map(connect).collect::<Result<_, _>>();
        let machines = connected.map_err(|error| processes.check_soon().err().unwrap_or(error))?;
        if has_network {
            // QEMU opens this socket in the background.
            let card = |host: &String| loop {
                match UnixStream::connect(socket(host, "net")) {
                    Err(_) if Instant::now() < deadline => sleep(TICK, &cancel)?,
                    card => break card.map_err(cannot_join),
                }
            };
            join_cards(initial.hosts.iter().map(card).collect::<Result<_, _>>()?)
                .map_err(cannot_join)?;
        }
        let mut testbed = Self::of_running(dir, limits, initial, machines);
        (testbed.private, testbed.is_reused) = (Some(private), false);
        Ok(testbed)
    }

    pub(super) fn of_running(
        dir: Dir,
        limits: Limits,
        initial: Status,
        machines: Vec<Machine>,
    ) -> Self {
        let (topology, installed) = (initial.topology(), Mutex::default());
        Self {
            dir,
            topology,
            limits,
            initial,
            machines,
            installed,
            is_reused: true,
            needs_new_guests: false.into(),
            private: None,
        }
    }

    /// Has each scenario that passes leave the guests fit for the next.
    pub fn shared(mut self, is_shared: bool) -> Self {
        self.is_reused = is_shared;
        self
    }

    pub(super) fn is_private(&self) -> bool {
        self.private.is_some()
    }

    /// Waits until `deadline` for a guest's agent, if it has one.
    pub(super) fn await_agent(
        &self,
        host: HostId,
        deadline: Instant,
        cancel: Cancel,
    ) -> Result<(), Error> {
        let machine = &self.machines[host.0];
        match &machine.agent {
            Some(agent) if !agent.answers(deadline, cancel)? => Err(Error::refused(format!(
                "the guest agent of {} did not answer within {} (--boot-timeout); the guest must run qemu-guest-agent{}",
                machine.host,
                self.limits.boot_timeout,
                machine.console_tail()
            ))),
            _ => Ok(()),
        }
    }

    /// Fails if a QEMU has gone.
    pub(super) fn check(&self) -> Result<(), Error> {
        match &self.private {
            Some(private) => private.processes.check(),
            // A monitor that is in use is watched by its user.
            None => (self.machines.iter())
                .filter_map(|machine| machine.qmp.as_ref()?.try_lock().ok())
                .try_for_each(|qmp| qmp.check_open()),
        }
    }

    /// Blames QEMU for `error` if it has ended or is not running its guest.
    pub(super) fn diagnose(&self, error: Error) -> Error {
        let deadline = Instant::now() + Duration::from_secs(10);
        let cancel = || {
            super::interrupt::check()?;
            if Instant::now() < deadline {
                Ok(())
            } else {
                Err(Error::refused("QEMU does not answer"))
            }
        };
        for Machine { host, qmp, .. } in &self.machines {
            let Some(qmp) = qmp else { continue };
            let state = locked(qmp).run_state(&cancel);
            match state.as_deref() {
                // The guest brings these about itself.
                Ok("running" | "guest-panicked" | "watchdog" | "shutdown" | "suspended") => {}
                Ok(state) => {
                    return Error::refused(format!(
                        "the QEMU of {host} is not running its guest ({state}): {error}"
                    ));
                }
                Err(lost) => {
                    let ended =
                        self.private.as_ref().and_then(|it| it.processes.check_soon().err());
                    return ended.unwrap_or_else(|| lost.clone());
                }
            }
        }
        error
    }

    /// The monitor of the QEMU that has `nexus`, and that nexus.
    pub(super) fn monitor(
        &self,
        nexus: &str,
    ) -> Result<(MutexGuard<'_, Qmp>, &NexusStatus), Error> {
        let nexus = self.topology.nexus(nexus)?;
        Ok((
            self.machines[self.topology.host_of(nexus).0].monitor()?,
            &self.initial.nexuses[nexus.0],
        ))
    }
}

fn cannot_join(error: io::Error) -> Error {
    Error::refused(format!("cannot join the guests by a network: {error}"))
}
