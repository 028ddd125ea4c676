//! Joining an array that is serving, and guests that are running already.

use std::path::PathBuf;
use std::str::FromStr;

use super::testbed::{Limits, Testbed};
use crate::clock::Clock;
use crate::config::{ArrayChoice, HostId, Topology};
use crate::control::{Client, Dir};
use crate::failure::Failure;
use crate::qemu::{Agent, Machine, Qmp};
use crate::scenario::host::GivenSettings;
use crate::scenario::parse::{Luns, Scenario, Step, check_serving};
use crate::wait::Cancel;

/// The sockets of guests that are running already.
#[derive(Debug, Clone, Default, clap::Args)]
pub struct GuestSockets {
    /// The QMP socket of a running guest, for `unplug`, `plug`, `timeouts` and `reboot --hard`; once per host
    #[arg(long, value_name = "[HOST=]PATH")]
    pub qmp: Vec<Socket>,
    /// The agent socket of a running guest, for the steps that concern the host; once per host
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

impl Testbed {
    /// Joins the array in `dir` and running guests, once `scenarios` are known to suit them.
    pub fn attach(
        dir: &Dir,
        running: &GuestSockets,
        scenarios: &[Scenario],
        choice: &ArrayChoice,
        limits: Limits,
        given: &GivenSettings,
        cancel: Cancel,
    ) -> Result<Self, Failure> {
        let initial = Client::connect(dir)?.status()?;
        let topology = initial.topology();
        let qmp = by_host("--qmp", &running.qmp, &topology)?;
        let agent = by_host("--agent", &running.agent, &topology)?;
        if !given.is_empty() && running.agent.is_empty() {
            return Err(Failure::mistake(
                "--multipath-conf needs a guest; give --agent, --vm, or a QEMU command after `--`",
            ));
        }
        let mut luns = Luns::serving(&initial);
        for scenario in scenarios {
            check_serving(scenario, choice, &initial)?;
            scenario.check(&topology, &mut luns)?;
            for line in scenario.all_lines() {
                let Some(host) = line.step.host(&topology)? else { continue };
                if line.step.migrates() {
                    let advice = "`migrate` needs a guest that `run` starts; give --vm, or a QEMU command after `--`";
                    return Err(scenario.error(line.number, advice).into());
                }
                let (needs_agent, needs_monitor) = match &line.step {
                    Step::Host(step) => (true, step.needs_monitor()),
                    _ => (false, true),
                };
                for (is_needed, option, given) in
                    [(needs_agent, "--agent", &agent), (needs_monitor, "--qmp", &qmp)]
                {
                    if is_needed && given[host.0].is_none() {
                        let host = topology.host_name(host);
                        let advice = format!(
                            "this step needs a guest; give {option} {host}=PATH, --vm, or a QEMU command after `--`"
                        );
                        return Err(scenario.error(line.number, advice).into());
                    }
                }
            }
        }
        let mut machines = Vec::new();
        for ((host, qmp), agent) in initial.hosts.iter().zip(qmp).zip(agent) {
            let mut qmp = qmp.map(|path| Qmp::connect(path, host, Clock::WALL)).transpose()?;
            qmp.iter_mut().try_for_each(|qmp| qmp.greet(cancel))?;
            let agent = agent
                .map(|path| Agent::connect(path, host, Clock::WALL, limits.agent_timeout.0))
                .transpose()?;
            machines.push(Machine::new(host, agent, qmp));
        }
        let testbed = Self::of_running(dir.clone(), limits, Clock::WALL, initial, machines);
        Ok(testbed.with_settings(given.clone()))
    }
}

fn by_host<'a>(
    option: &str,
    sockets: &'a [Socket],
    topology: &Topology,
) -> Result<Vec<Option<&'a PathBuf>>, Failure> {
    let mut paths = vec![None; topology.hosts().len()];
    for Socket { host, path } in sockets {
        let host = host.as_ref().map_or(Ok(HostId(0)), |name| topology.host(name));
        let host = host.map_err(|error| Failure::mistake(format!("{option}: {error}")))?;
        if paths[host.0].replace(path).is_some() {
            let host = topology.host_name(host);
            return Err(Failure::mistake(format!(
                "{option} is given twice for {host}; write {option} HOST=PATH"
            )));
        }
    }
    Ok(paths)
}
