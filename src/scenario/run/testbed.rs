//! What a scenario is played on: an array and its guests, either private ones that are started
//! for it or ones that are running already.

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::config::{Config, HostId, Topology};
use crate::control::{Client, Dir, Error, Status};
use crate::qemu::{Agent, Cancel, Processes, QemuCommand, Qmp, TICK, sleep};
use crate::report::Console;
use crate::scenario::parse::{Scenario, Step};
use crate::server::{self, Saved, Server};
use crate::units::Span;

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

#[derive(Debug)]
pub struct Testbed {
    pub(super) dir: Dir,
    pub(super) topology: Topology,
    pub(super) limits: Limits,
    /// The array as it was found or started.
    pub(super) initial: Status,
    /// Each of these has a place for every host.
    monitors: Vec<Option<Mutex<Qmp>>>,
    agents: Vec<Option<Agent>>,
    private: Option<Private>,
}

/// The server goes first, while its directory still stands.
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
        config: Config,
        command: &QemuCommand,
        seed: u64,
        limits: Limits,
        cancel: Cancel,
    ) -> Result<Self, Error> {
        let processes = Processes::new()?;
        let dir = Dir::choose(Some(processes.dir()));
        let options = server::Options::new(dir.clone(), Saved::Ignore, seed);
        let mut private = Private { _server: Server::start(config, options)?, processes };
        let initial = Client::connect(&dir)?.status()?;
        let socket = |host: &str, kind: &str| dir.socket(&format!("{host}.{kind}"));
        for host in &initial.hosts {
            let words =
                command.for_host(&initial, host, &socket(host, "qmp"), &socket(host, "agent"))?;
            private.processes.start(host, &words)?;
        }
        let processes = &private.processes;
        let cancel = || cancel().and_then(|()| processes.check());
        let deadline = Instant::now() + limits.boot_timeout.0;
        let connect = |host: &String| {
            let mut qmp = loop {
                match Qmp::connect(&socket(host, "qmp"), host) {
                    Ok(qmp) => break qmp,
                    Err(_) if Instant::now() < deadline => sleep(TICK, &cancel)?,
                    Err(_) => {
                        return Err(Error::refused(format!(
                            "the QEMU of {host} opened no QMP socket within {} (--boot-timeout); the command must pass on the arguments that follow it{}",
                            limits.boot_timeout,
                            processes.output_tail(host)
                        )));
                    }
                }
            };
            qmp.greet(&cancel)?;
            if qmp.run_state(&cancel)? == "prelaunch" {
                qmp.run("cont", &cancel)?;
            }
            let agent = Agent::connect(&socket(host, "agent"), host, limits.agent_timeout.0)?;
            Ok((Some(Mutex::new(qmp)), Some(agent)))
        };
        let connected = initial.hosts.iter().map(connect).collect::<Result<_, _>>();
        let (monitors, agents) =
            connected.map_err(|error| processes.check_soon().err().unwrap_or(error))?;
        Ok(Self {
            private: Some(private),
            ..Self::of_running(dir, limits, initial, monitors, agents)
        })
    }

    pub(super) fn of_running(
        dir: Dir,
        limits: Limits,
        initial: Status,
        monitors: Vec<Option<Mutex<Qmp>>>,
        agents: Vec<Option<Agent>>,
    ) -> Self {
        Self { dir, topology: initial.topology(), limits, initial, monitors, agents, private: None }
    }

    pub(super) fn is_private(&self) -> bool {
        self.private.is_some()
    }

    /// Waits for the agent of every guest that the scenario gives something to do.
    pub(super) fn await_guests(&self, scenario: &Scenario, cancel: Cancel) -> Result<(), Error> {
        let limit = self.limits.boot_timeout;
        let deadline = Instant::now() + limit.0;
        let mut hosts = BTreeSet::new();
        for line in &scenario.lines {
            hosts.extend(host_of(&line.step, &self.topology)?);
        }
        for host in hosts {
            if let Some(agent) = &self.agents[host.0]
                && !agent.answers(deadline, cancel)?
            {
                let host = self.topology.host_name(host);
                let console = self.private.as_ref().map(|it| it.processes.output_tail(host));
                return Err(Error::refused(format!(
                    "the guest agent of {host} did not answer within {limit} (--boot-timeout); the guest must run qemu-guest-agent{}",
                    console.unwrap_or_default()
                )));
            }
        }
        Ok(())
    }

    /// Fails if a QEMU has gone.
    pub(super) fn check(&self) -> Result<(), Error> {
        match &self.private {
            Some(private) => private.processes.check(),
            // A monitor that is in use is watched by its user.
            None => (self.monitors.iter().flatten())
                .filter_map(|qmp| qmp.try_lock().ok())
                .try_for_each(|qmp| qmp.check_open()),
        }
    }

    /// Puts the blame for `error` on QEMU, where it was not running the guest.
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
        for (host, qmp) in self.initial.hosts.iter().zip(&self.monitors) {
            let Some(qmp) = qmp else { continue };
            let state = qmp.lock().unwrap_or_else(PoisonError::into_inner).run_state(&cancel);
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

    pub(super) fn agent(&self, host: Option<&str>) -> Result<&Agent, Error> {
        let host = host.map_or(Ok(HostId(0)), |name| self.topology.host(name))?;
        self.agents[host.0].as_ref().ok_or_else(|| Error::usage("this step needs --agent"))
    }

    /// The monitor of the QEMU that has `nexus`, and the nexus's name as the array spells it.
    pub(super) fn monitor(&self, nexus: &str) -> Result<(MutexGuard<'_, Qmp>, &str), Error> {
        let nexus = self.topology.nexus(nexus)?;
        let qmp = self.monitors[self.topology.host_of(nexus).0].as_ref();
        let qmp = qmp.ok_or_else(|| Error::usage("this step needs --qmp"))?;
        Ok((qmp.lock().unwrap_or_else(PoisonError::into_inner), self.topology.nexus_name(nexus)))
    }

    pub(super) fn consoles(&self) -> Vec<Console> {
        let Some(private) = &self.private else { return Vec::new() };
        let console =
            |host: &String| Console { host: host.clone(), tail: private.processes.console(host) };
        self.initial.hosts.iter().map(console).collect()
    }
}

/// The host whose guest a step needs.
pub(super) fn host_of(step: &Step, topology: &Topology) -> Result<Option<HostId>, Error> {
    Ok(match step {
        Step::Guest(guest) => {
            Some(guest.host.as_ref().map_or(Ok(HostId(0)), |name| topology.host(name))?)
        }
        Step::Unplug { nexus } | Step::Plug { nexus } => {
            Some(topology.host_of(topology.nexus(nexus)?))
        }
        _ => None,
    })
}
