//! What a scenario is played on: an array and its guests, either private ones that are started
//! for it or ones that are running already.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::agent::Agent;
use super::channel::{self, Watch};
use super::machines::Machines;
use super::qmp::Qmp;
use super::{ArrayChoice, QemuCommand, Scenario, Step};
use crate::config::{Config, HostId, Topology};
use crate::control::{Client, Dir, Error, Status};
use crate::report::Console;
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

/// The sockets of guests that are running already.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct Running {
    /// The QMP socket of a running guest, for `unplug` and `plug`; once per host
    #[arg(long, value_name = "[HOST=]PATH")]
    pub qmp: Vec<Socket>,
    /// The agent socket of a running guest, for `guest`; once per host
    #[arg(long, value_name = "[HOST=]PATH")]
    pub agent: Vec<Socket>,
}

#[derive(Debug, Clone)]
pub struct Socket {
    host: Option<String>,
    path: PathBuf,
}

impl FromStr for Socket {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(match text.split_once('=').filter(|(host, _)| !host.contains('/')) {
            Some((host, path)) => Self { host: Some(host.to_owned()), path: path.into() },
            None => Self { host: None, path: text.into() },
        })
    }
}

#[derive(Debug)]
pub struct Rig {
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
    machines: Machines,
}

impl Drop for Private {
    fn drop(&mut self) {
        self.machines.stop();
    }
}

impl Rig {
    /// Starts a private array, and a QEMU for each of its hosts.
    pub fn start(
        config: Config,
        command: &QemuCommand,
        seed: u64,
        limits: Limits,
        watch: Watch,
    ) -> Result<Self, Error> {
        let machines = Machines::new()?;
        let dir = Dir::choose(Some(machines.dir()));
        let options = server::Options {
            dir: dir.clone(),
            saved: Saved::Ignore,
            seed,
            trace: false,
            group: None,
        };
        let mut private = Private { _server: Server::start(config, options)?, machines };
        let initial = Client::connect(&dir)?.status()?;
        let socket = |host: &str, kind: &str| dir.socket(&format!("{host}.{kind}"));
        for host in &initial.hosts {
            let words =
                command.for_host(&initial, host, &socket(host, "qmp"), &socket(host, "agent"))?;
            private.machines.start(host, &words)?;
        }
        let machines = &private.machines;
        let watch = || watch().and_then(|()| machines.check());
        let deadline = Instant::now() + limits.boot_timeout.0;
        let connect = |host: &String| {
            let mut qmp = loop {
                match Qmp::connect(&socket(host, "qmp"), host) {
                    Ok(qmp) => break qmp,
                    Err(_) if Instant::now() < deadline => channel::sleep(channel::TICK, &watch)?,
                    Err(_) => {
                        return Err(Error::refused(format!(
                            "the QEMU of {host} opened no QMP socket within {} (--boot-timeout); the command must pass on the arguments that follow it{}",
                            limits.boot_timeout,
                            machines.last_words(host)
                        )));
                    }
                }
            };
            qmp.greet(&watch)?;
            if qmp.run_state(&watch)? == "prelaunch" {
                qmp.run("cont", &watch)?;
            }
            let agent = Agent::connect(&socket(host, "agent"), host, limits.agent_timeout.0)?;
            Ok((Some(Mutex::new(qmp)), Some(agent)))
        };
        let connected = initial.hosts.iter().map(connect).collect::<Result<_, _>>();
        let (monitors, agents) =
            connected.map_err(|error| machines.check_soon().err().unwrap_or(error))?;
        let topology = initial.topology();
        Ok(Self { dir, topology, limits, initial, monitors, agents, private: Some(private) })
    }

    /// Joins the array in `dir` and running guests, once `scenarios` are known to fit them.
    pub fn attach(
        dir: &Dir,
        running: &Running,
        scenarios: &[Scenario],
        choice: &ArrayChoice,
        limits: Limits,
        watch: Watch,
    ) -> Result<Self, Error> {
        let initial = Client::connect(dir)?.status()?;
        let topology = initial.topology();
        let qmp = by_host("--qmp", &running.qmp, &topology)?;
        let agent = by_host("--agent", &running.agent, &topology)?;
        let mut luns = initial.luns.iter().map(|lun| lun.id).collect();
        for scenario in scenarios {
            check_fit(scenario, choice, &initial)?;
            scenario.check(&topology, &mut luns)?;
            for line in &scenario.lines {
                let Some(host) = host_of(&line.step, &topology)? else { continue };
                let (option, given) = match line.step {
                    Step::Guest(_) => ("--agent", &agent),
                    _ => ("--qmp", &qmp),
                };
                if given[host.0].is_none() {
                    let host = topology.host_name(host);
                    let advice = format!(
                        "this step needs a guest; give {option} {host}=PATH, --vm, or a QEMU command after `--`"
                    );
                    return Err(scenario.error(line.number, advice).into());
                }
            }
        }
        let (mut monitors, mut agents) = (Vec::new(), Vec::new());
        for ((host, qmp), agent) in initial.hosts.iter().zip(qmp).zip(agent) {
            let mut qmp = qmp.map(|path| Qmp::connect(path, host)).transpose()?;
            qmp.iter_mut().try_for_each(|qmp| qmp.greet(watch))?;
            monitors.push(qmp.map(Mutex::new));
            agents.push(
                agent.map(|path| Agent::connect(path, host, limits.agent_timeout.0)).transpose()?,
            );
        }
        Ok(Self { dir: dir.clone(), topology, limits, initial, monitors, agents, private: None })
    }

    pub(super) fn is_private(&self) -> bool {
        self.private.is_some()
    }

    /// Waits for the agent of every guest that the scenario gives something to do.
    pub(super) fn await_guests(&self, scenario: &Scenario, watch: Watch) -> Result<(), Error> {
        let limit = self.limits.boot_timeout;
        let deadline = Instant::now() + limit.0;
        let mut hosts = BTreeSet::new();
        for line in &scenario.lines {
            hosts.extend(host_of(&line.step, &self.topology)?);
        }
        for host in hosts {
            if let Some(agent) = &self.agents[host.0]
                && !agent.answers(deadline, watch)?
            {
                let host = self.topology.host_name(host);
                let console = self.private.as_ref().map(|it| it.machines.last_words(host));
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
            Some(private) => private.machines.check(),
            // A monitor that is in use is watched by its user.
            None => (self.monitors.iter().flatten())
                .filter_map(|qmp| qmp.try_lock().ok())
                .try_for_each(|qmp| qmp.check_open()),
        }
    }

    /// Puts the blame for `error` on QEMU, where it was not running the guest.
    pub(super) fn diagnose(&self, error: Error) -> Error {
        let deadline = Instant::now() + Duration::from_secs(10);
        let watch = || {
            super::interrupt::check()?;
            if Instant::now() < deadline {
                Ok(())
            } else {
                Err(Error::refused("QEMU does not answer"))
            }
        };
        for (host, qmp) in self.initial.hosts.iter().zip(&self.monitors) {
            let Some(qmp) = qmp else { continue };
            let state = qmp.lock().unwrap_or_else(PoisonError::into_inner).run_state(&watch);
            match state.as_deref() {
                // The guest brings these about itself.
                Ok("running" | "guest-panicked" | "watchdog" | "shutdown" | "suspended") => {}
                Ok(state) => {
                    return Error::refused(format!(
                        "the QEMU of {host} is not running its guest ({state}): {error}"
                    ));
                }
                Err(lost) => {
                    let ended = self.private.as_ref().and_then(|it| it.machines.check_soon().err());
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
            |host: &String| Console { host: host.clone(), tail: private.machines.console(host) };
        self.initial.hosts.iter().map(console).collect()
    }
}

/// The host whose guest a step needs.
fn host_of(step: &Step, topology: &Topology) -> Result<Option<HostId>, Error> {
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

fn by_host<'a>(
    option: &str,
    sockets: &'a [Socket],
    topology: &Topology,
) -> Result<Vec<Option<&'a PathBuf>>, Error> {
    let mut paths = vec![None; topology.hosts().len()];
    for Socket { host, path } in sockets {
        let host = host.as_ref().map_or(Ok(HostId(0)), |name| topology.host(name));
        let host = host.map_err(|error| Error::usage(format!("{option}: {error}")))?;
        if paths[host.0].replace(path).is_some() {
            let host = topology.host_name(host);
            return Err(Error::usage(format!(
                "{option} is given twice for {host}; write {option} HOST=PATH"
            )));
        }
    }
    Ok(paths)
}

/// A config cannot be applied to an array that is serving, so it must be that array's already.
fn check_fit(scenario: &Scenario, choice: &ArrayChoice, serving: &Status) -> Result<(), Error> {
    let layers = scenario.layers(choice);
    if layers.is_empty() {
        return Ok(());
    }
    let config = Config::from_sources(&layers, &[])?;
    let has =
        |lun: &crate::config::LunConfig| serving.luns.iter().any(|served| served.id == lun.id);
    let differences = [
        (config.topology != serving.topology(), "controllers, ports or hosts"),
        (config.alua != serving.alua, "`alua`"),
        (config.passive != serving.passive, "`passive`"),
        (!config.luns.iter().all(has), "LUNs"),
    ];
    match differences.iter().find(|(differs, _)| *differs) {
        Some((_, what)) => Err(Error::usage(format!(
            "{}: its config or preset differs from the serving array in its {what}; serve that array, or give --vm or a QEMU command to get a private one",
            scenario.name
        ))),
        None => {
            log::warn!("{}: the serving array keeps its own config", scenario.name);
            Ok(())
        }
    }
}
