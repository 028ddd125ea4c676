//! Which array a scenario is for, and whether every name, LUN and workload in it suits that array.

use std::collections::BTreeSet;

use super::feasible;
use super::file::{Scenario, unrolled};
use super::host_step::{HostAction, HostExpect, HostStep, Load, LoadTarget};
use super::luns::Luns;
use super::step::Step;
use crate::config::{ArrayChoice, Config, LunConfig, Source, Topology};
use crate::control::{Error, LunAction, Status, Verb};
use crate::text::FileError;

impl Scenario {
    /// The TOML of the array, weakest first. A config outranks a preset, and between two of a
    /// kind the command line wins.
    pub fn layers(&self, choice: &ArrayChoice) -> Vec<Source> {
        let presets = [self.preset, choice.preset].into_iter().flatten().map(|p| p.source());
        presets.chain(self.config.clone()).chain(choice.config.clone()).collect()
    }

    /// A `preset` line and a `config` block that give the same array with no option, from any folder.
    pub fn array_lines(&self, choice: &ArrayChoice) -> Result<String, FileError> {
        let (mut layers, mut lines) = (self.layers(choice), String::new());
        if let Some(preset) = self.preset.or(choice.preset) {
            lines = format!("preset {}\n", preset.name);
            layers.remove(0);
        }
        let mut merged = toml::Table::new();
        for source in &layers {
            merged.extend(source.portable()?);
        }
        Ok(if layers.is_empty() { lines } else { format!("{lines}config\n{merged}end\n") })
    }

    pub fn has_same_array(&self, other: &Self) -> bool {
        let config = |it: &Self| it.config.clone().map(|source| (source.text, source.base));
        self.preset == other.preset && config(self) == config(other)
    }

    /// Builds the scenario's own array, and checks every line against it.
    pub fn array(&self, choice: &ArrayChoice) -> Result<Config, FileError> {
        let config = Config::from_sources(&self.layers(choice), &[])?;
        self.check(&config.topology, &mut Luns::configured(&config))?;
        Ok(config)
    }

    /// Checks every name and LUN number, and leaves in `luns` those that exist at the end.
    pub fn check(&self, topology: &Topology, luns: &mut Luns) -> Result<(), FileError> {
        // A `guest` line can start and stop the same workloads, unseen by this check.
        let mut commands = self.all_lines().filter_map(|line| line.step.guest_command());
        self.check_lines(topology, luns, !commands.any(|command| command.contains("alua-load")))?;
        feasible::check(self, topology)
    }

    /// As [`Self::check`], for lines that follow others. `luns` are those after the last such check.
    pub fn check_more(&self, status: &Status, luns: &mut Luns) -> Result<(), FileError> {
        luns.catch_up(status);
        self.check_lines(&status.topology(), luns, false)
    }

    fn check_lines(
        &self,
        topology: &Topology,
        luns: &mut Luns,
        are_workloads_known: bool,
    ) -> Result<(), FileError> {
        for line in self.all_lines() {
            check_names(&line.step, topology).map_err(|error| self.error(line.number, error))?;
        }
        let mut workloads = vec![BTreeSet::new(); topology.hosts().len()];
        let guests = self.guests(topology)?;
        for line in unrolled(&self.setup).chain(unrolled(&self.lines)) {
            let checked = match (&line.step, line.step.host(topology)) {
                // The step of `on-hit` comes at a later time, when the LUNs may be others.
                (Step::Array(verb), _) if line.on_hit.is_some() => {
                    let adds = matches!(verb, Verb::Lun(LunAction::Add { .. } | LunAction::Map(_)));
                    if adds { luns.follow(verb, topology) } else { Ok(()) }
                }
                (Step::Host(HostStep { action, .. }), _)
                    if line.on_hit.is_some()
                        && !matches!(action, HostAction::Load(Load::Start { .. })) =>
                {
                    Ok(())
                }
                (Step::Array(verb), _) => luns.follow(verb, topology),
                (Step::Host(HostStep { action, .. }), Ok(Some(host))) => {
                    let order = follow_workloads(action, &mut workloads[guests[host.0].0]);
                    luns.check_action(action, host, topology).and(if are_workloads_known {
                        order
                    } else {
                        Ok(())
                    })
                }
                _ => Ok(()),
            };
            checked.map_err(|message| self.error(line.number, message))?;
        }
        Ok(())
    }
}

fn check_names(step: &Step, topology: &Topology) -> Result<(), String> {
    step.host(topology).map_err(|error| error.to_string())?;
    match step {
        Step::Array(verb) => verb.check_names(topology).map_err(|error| error.to_string()),
        Step::Host(HostStep {
            action: HostAction::Expect(HostExpect::Paths { claims, .. }),
            ..
        }) => claims.iter().try_for_each(|claim| claim.ports(topology).map(drop)),
        Step::Host(HostStep { action: HostAction::Disks(change), .. }) => {
            let names = change.named().map_or(&[][..], |named| &named.names);
            topology.all_ports_named(names).map(drop).map_err(|error| error.to_string())
        }
        Step::Host(HostStep { action: HostAction::Guest(guest), .. }) => {
            let port = guest.shorthand.as_ref().and_then(|step| step.port());
            port.map(|name| topology.port(name))
                .transpose()
                .map(drop)
                .map_err(|error| error.to_string())
        }
        Step::Host(HostStep {
            action: HostAction::IscsiLogin(names) | HostAction::IscsiLogout(names),
            ..
        }) => names.ports(topology).map(drop),
        _ => Ok(()),
    }
}

/// Keeps `running`, the workloads of one host, up to date.
fn follow_workloads(action: &HostAction, running: &mut BTreeSet<LoadTarget>) -> Result<(), String> {
    match action {
        HostAction::Load(Load::Start { target, .. }) if !running.insert(target.or_lun_0()) => {
            return Err("that workload is running already at this point".to_owned());
        }
        HostAction::Load(
            Load::Check(target) | Load::Stop(target) | Load::ExpectError { target, .. },
        ) if !running.iter().any(|started| target.covers(started)) => {
            return Err("no such workload runs on this host at this point; `load start` begins one, and `reboot` ends it".to_owned());
        }
        HostAction::Load(Load::Stop(target) | Load::ExpectError { target, .. }) => {
            running.retain(|started| !target.covers(started))
        }
        HostAction::Reboot { .. } => running.clear(),
        _ => {}
    }
    Ok(())
}

/// A config cannot be applied to an array that is serving, so it must be that array's already.
pub fn check_serving(
    scenario: &Scenario,
    choice: &ArrayChoice,
    serving: &Status,
) -> Result<(), Error> {
    let layers = scenario.layers(choice);
    if layers.is_empty() {
        return Ok(());
    }
    let config = Config::from_sources(&layers, &[])?;
    let has = |lun: &LunConfig| serving.luns.iter().any(|served| served.id == lun.id);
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
