//! Which array a scenario is for, and whether every name, LUN and workload in it suits that array.

use std::collections::{BTreeMap, BTreeSet};

use super::claim::{Claim, ports_named};
use super::feasible;
use super::file::{Scenario, unrolled};
use super::host_step::{Disks, HostAction, HostExpect, HostStep, Load, LoadTarget};
use super::step::Step;
use crate::config::{ArrayChoice, Backing, Config, HostId, LunConfig, LunId, Source, Topology};
use crate::control::{Error, Expect, LunAction, Status, Verb};
use crate::text::FileError;

/// The LUNs of an array at one point of a scenario.
#[derive(Debug, Default)]
pub struct Luns {
    present: BTreeMap<LunId, Lun>,
    removed: BTreeSet<LunId>,
}

#[derive(Debug)]
struct Lun {
    is_image: bool,
    read_only: bool,
    /// The hosts that see it; `None` is all of them.
    hosts: Option<Vec<HostId>>,
}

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
        let present = std::mem::replace(&mut luns.present, Luns::serving(status).present);
        luns.removed.extend(present.into_keys().filter(|id| !luns.present.contains_key(id)));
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
                    let adds = matches!(verb, Verb::Lun(LunAction::Add { .. }));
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
                    luns.check_action(action, host).and(if are_workloads_known {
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
        Step::Host(HostStep { action: HostAction::Disks(Disks::Delete { names, .. }), .. }) => {
            names.iter().try_for_each(|name| ports_named(name, topology).map(drop))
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
        HostAction::Load(Load::Check(target) | Load::Stop(target))
            if !running.iter().any(|started| target.covers(started)) =>
        {
            return Err("no such workload runs on this host at this point; `load start` begins one, and `reboot` ends it".to_owned());
        }
        HostAction::Load(Load::Stop(target)) => running.retain(|started| !target.covers(started)),
        HostAction::Reboot { .. } => running.clear(),
        _ => {}
    }
    Ok(())
}

impl Luns {
    fn configured(config: &Config) -> Self {
        let lun = |lun: &LunConfig| {
            let is_image = matches!(lun.backing, Backing::Image(_));
            (lun.id, Lun { is_image, read_only: lun.read_only, hosts: lun.hosts.clone() })
        };
        Self { present: config.luns.iter().map(lun).collect(), ..Self::default() }
    }

    pub fn serving(status: &Status) -> Self {
        let topology = status.topology();
        let luns = status.luns.iter().map(|lun| {
            let hosts =
                Some(lun.hosts.iter().filter_map(|name| topology.host(name).ok()).collect());
            (lun.id, Lun { is_image: lun.image.is_some(), read_only: lun.read_only, hosts })
        });
        Self { present: luns.collect(), ..Self::default() }
    }

    fn get(&self, id: LunId) -> Result<&Lun, String> {
        self.present.get(&id).ok_or_else(|| {
            let mut valid: Vec<_> = self.present.keys().take(32).map(LunId::to_string).collect();
            valid.extend((self.present.len() > valid.len()).then(|| "...".to_owned()));
            let valid = if valid.is_empty() { "none".to_owned() } else { valid.join(", ") };
            format!("there is no LUN {id} at this point; the array has: {valid}")
        })
    }

    fn get_for(&self, id: LunId, host: HostId) -> Result<&Lun, String> {
        match self.get(id)? {
            Lun { hosts: Some(hosts), .. } if !hosts.contains(&host) => {
                Err(format!("LUN {id} is not mapped to this host"))
            }
            lun => Ok(lun),
        }
    }

    fn follow(&mut self, verb: &Verb, topology: &Topology) -> Result<(), String> {
        verb.existing_lun().map(|lun| self.get(lun)).transpose()?;
        match verb {
            Verb::Lun(LunAction::Add { lun, image, .. }) => {
                let added = Lun { is_image: image.is_some(), read_only: false, hosts: None };
                if self.present.insert(*lun, added).is_some() {
                    return Err(format!(
                        "LUN {lun} already exists at this point; choose another number"
                    ));
                }
            }
            Verb::Lun(LunAction::Remove { lun, .. }) => {
                self.present.remove(lun);
                self.removed.insert(*lun);
            }
            Verb::Expect(Expect::Io { on, lun: Some(lun), .. }) => {
                let place = topology.place(Some(on)).map_err(|error| error.to_string())?;
                let mut hosts =
                    topology.nexuses_in(place).into_iter().map(|id| topology.host_of(id));
                if !hosts.any(|host| self.get_for(*lun, host).is_ok()) {
                    return Err(format!("LUN {lun} is not mapped to a host on {on}"));
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn check_action(&self, action: &HostAction, host: HostId) -> Result<(), String> {
        match action {
            HostAction::Load(Load::Start { target, overwrite, .. }) => {
                self.check_workload(&target.or_lun_0(), *overwrite, host)
            }
            HostAction::Expect(HostExpect::Paths { lun, claims, .. }) => {
                let lun = lun.unwrap_or(LunId(0));
                // A host can keep the disks of a LUN that the array has removed.
                if self.removed.contains(&lun) || claims.iter().all(Claim::holds_without_disks) {
                    return Ok(());
                }
                self.get_for(lun, host).map(drop)
            }
            HostAction::Disks(Disks::Delete { lun: Some(lun), .. })
                if !self.removed.contains(lun) =>
            {
                self.get_for(*lun, host).map(drop)
            }
            _ => Ok(()),
        }
    }

    fn check_workload(
        &self,
        target: &LoadTarget,
        overwrite: bool,
        host: HostId,
    ) -> Result<(), String> {
        const ADVICE: &str = "a workload destroys its data; to allow that, give --overwrite to this step or to `run`";
        if let Some(id) = target.lun {
            return match self.get_for(id, host)? {
                Lun { read_only: true, .. } => {
                    Err(format!("LUN {id} is read-only, and a workload writes"))
                }
                Lun { is_image: true, .. } if !overwrite => {
                    Err(format!("LUN {id} is an image, and {ADVICE}"))
                }
                _ => Ok(()),
            };
        }
        match &target.file {
            Some(file)
                if file.starts_with("/dev/")
                    && !overwrite
                    && self.present.values().any(|lun| lun.is_image) =>
            {
                Err(format!("{file} may be on an image LUN, and {ADVICE}"))
            }
            _ => Ok(()),
        }
    }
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
