//! Which array a scenario is for, and whether every name and LUN in it fits an array.

use std::collections::BTreeSet;

use super::file::Scenario;
use super::step::Step;
use crate::config::{ArrayChoice, Config, LunConfig, LunId, Source, Topology};
use crate::control::{Error, LunAction, Status, Verb};
use crate::text::FileError;

impl Scenario {
    /// The TOML of the array, weakest first. A config outranks a preset, and between two of a
    /// kind the command line wins.
    pub fn layers(&self, choice: &ArrayChoice) -> Vec<Source> {
        let presets = [self.preset, choice.preset].into_iter().flatten().map(|p| p.source());
        presets.chain(self.config.clone()).chain(choice.config.clone()).collect()
    }

    pub fn has_same_array(&self, other: &Self) -> bool {
        let config = |it: &Self| it.config.clone().map(|source| (source.text, source.base));
        self.preset == other.preset && config(self) == config(other)
    }

    /// Builds the scenario's own array, and checks every line against it.
    pub fn array(&self, choice: &ArrayChoice) -> Result<Config, FileError> {
        let config = Config::from_sources(&self.layers(choice), &[])?;
        self.check(&config.topology, &mut config.luns.iter().map(|lun| lun.id).collect())?;
        Ok(config)
    }

    /// Checks every name and LUN number, and leaves in `luns` those that exist at the end.
    pub fn check(&self, topology: &Topology, luns: &mut BTreeSet<LunId>) -> Result<(), FileError> {
        for line in &self.lines {
            let known = match &line.step {
                Step::Array(verb) => verb.check_names(topology),
                Step::Guest(guest) => {
                    guest.host.iter().try_for_each(|h| topology.host(h).map(drop))
                }
                Step::Unplug { nexus } | Step::Plug { nexus } => topology.nexus(nexus).map(drop),
                _ => Ok(()),
            };
            known.map_err(|error| self.error(line.number, error))?;
        }
        for line in self.unrolled() {
            if let Step::Array(verb) = &line.step {
                follow_luns(verb, luns).map_err(|message| self.error(line.number, message))?;
            }
        }
        Ok(())
    }
}

fn follow_luns(verb: &Verb, luns: &mut BTreeSet<LunId>) -> Result<(), String> {
    if let Some(lun) = verb.existing_lun().filter(|lun| !luns.contains(lun)) {
        let mut valid: Vec<_> = luns.iter().take(32).map(LunId::to_string).collect();
        valid.extend((luns.len() > valid.len()).then(|| "...".to_owned()));
        let valid = if valid.is_empty() { "none".to_owned() } else { valid.join(", ") };
        return Err(format!("there is no LUN {lun} at this point; the array has: {valid}"));
    }
    match verb {
        Verb::Lun(LunAction::Add { lun, .. }) if !luns.insert(*lun) => {
            Err(format!("LUN {lun} already exists at this point; choose another number"))
        }
        Verb::Lun(LunAction::Remove { lun, .. }) => {
            luns.remove(lun);
            Ok(())
        }
        _ => Ok(()),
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
