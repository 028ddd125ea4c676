//! The LUNs of an array at one point of a scenario, and whether a step suits them.

use std::collections::{BTreeMap, BTreeSet};

use super::admin_step::Maps;
use super::claim::Claim;
use super::host_step::{GuestCommand, HostAction, HostExpect, Load, LoadTarget};
use super::shorthand::Shorthand;
use crate::config::{Backing, Config, HostId, LunConfig, LunId, NexusId, Place, Topology};
use crate::control::{Expect, LunAction, LunPaths, LunStatus, Mapping, Status, Switch, Verb};

const ADVICE: &str = "to allow that, give --overwrite to this step or to `run`";

#[derive(Debug, Default)]
pub struct Luns {
    present: BTreeMap<LunId, Lun>,
    /// Those that have been removed or unmapped. A host can keep its disks of them.
    withdrawn: BTreeSet<LunId>,
    /// The LUN that each number was last given to, other than as its own.
    renumbered: BTreeMap<LunId, LunId>,
}

#[derive(Debug)]
struct Lun {
    is_image: bool,
    read_only: bool,
    nexuses: BTreeSet<NexusId>,
}

impl Luns {
    pub(super) fn configured(config: &Config) -> Self {
        let topology = &config.topology;
        let lun = |lun: &LunConfig| {
            let is_image = matches!(lun.backing, Backing::Image(_));
            let nexuses = topology.nexuses().filter(|&it| lun.is_mapped_on(it, topology)).collect();
            (lun.id, Lun { is_image, read_only: lun.read_only, nexuses })
        };
        Self { present: config.luns.iter().map(lun).collect(), ..Self::default() }
    }

    pub fn serving(status: &Status) -> Self {
        let mut luns = Self::default();
        luns.catch_up(status);
        luns
    }

    /// Takes in what has happened to the array meanwhile.
    pub(super) fn catch_up(&mut self, status: &Status) {
        let topology = &status.topology();
        let lun = |lun: &LunStatus| {
            let nexuses =
                topology.nexuses().filter(|&it| lun.number_on(it, topology).is_some()).collect();
            (lun.id, Lun { is_image: lun.image.is_some(), read_only: lun.read_only, nexuses })
        };
        let earlier = std::mem::replace(&mut self.present, status.luns.iter().map(lun).collect());
        for (id, before) in earlier {
            if self.present.get(&id).is_none_or(|now| !now.nexuses.is_superset(&before.nexuses)) {
                self.withdrawn.insert(id);
            }
        }
        for lun in &status.luns {
            let numbers = lun.mappings.iter().flat_map(|it| it.values());
            self.renumbered.extend(numbers.filter(|&&it| it != lun.id).map(|&it| (it, lun.id)));
        }
    }

    fn get(&self, id: LunId) -> Result<&Lun, String> {
        self.present.get(&id).ok_or_else(|| {
            let mut valid: Vec<_> = self.present.keys().take(32).map(LunId::to_string).collect();
            valid.extend((self.present.len() > valid.len()).then(|| "...".to_owned()));
            let valid = if valid.is_empty() { "none".to_owned() } else { valid.join(", ") };
            format!("there is no LUN {id} at this point; the array has: {valid}")
        })
    }

    /// The LUN that a step for the host means by `number`.
    fn named(&self, number: LunId) -> LunId {
        let is_own = self.present.contains_key(&number);
        self.renumbered.get(&number).copied().filter(|_| !is_own).unwrap_or(number)
    }

    fn get_for(&self, number: LunId, host: HostId, topology: &Topology) -> Result<&Lun, String> {
        let lun = self.get(self.named(number))?;
        match lun.is_mapped_in(Place::Host(host), topology) {
            true => Ok(lun),
            false => Err(format!("LUN {number} is not mapped to this host")),
        }
    }

    pub(super) fn follow(&mut self, verb: &Verb, topology: &Topology) -> Result<(), String> {
        verb.existing_lun().map(|lun| self.get(lun)).transpose()?;
        match verb {
            Verb::Lun(action) => self.follow_change(action, topology),
            Verb::Expect(Expect::Io { on, lun: Some(lun), .. }) => {
                let place = topology.place(Some(on)).map_err(|error| error.to_string())?;
                match self.get(*lun)?.is_mapped_in(place, topology) {
                    true => Ok(()),
                    false => Err(format!("LUN {lun} is not mapped to a host on {on}")),
                }
            }
            _ => Ok(()),
        }
    }

    fn follow_change(&mut self, action: &LunAction, topology: &Topology) -> Result<(), String> {
        let nexuses = |paths: &LunPaths| paths.nexuses(topology).map_err(|error| error.to_string());
        match action {
            LunAction::Add { lun, image, read_only, paths, .. } => {
                let nexuses = BTreeSet::from_iter(nexuses(paths)?);
                let added = Lun { is_image: image.is_some(), read_only: *read_only, nexuses };
                if self.present.insert(*lun, added).is_some() {
                    return Err(format!(
                        "LUN {lun} already exists at this point; choose another number"
                    ));
                }
            }
            LunAction::Remove { lun, .. } => {
                self.present.remove(lun);
                self.withdrawn.insert(*lun);
            }
            LunAction::Map(Mapping { lun, paths, number, .. }) => {
                let mapped = nexuses(paths)?;
                self.present.entry(*lun).and_modify(|it| it.nexuses.extend(mapped));
                self.renumbered.extend(number.filter(|it| it != lun).map(|it| (it, *lun)));
            }
            LunAction::Unmap(Mapping { lun, paths, number, .. }) => {
                // Which paths have that number is left for the array to say.
                let unmapped = if number.is_some() { Vec::new() } else { nexuses(paths)? };
                self.present
                    .entry(*lun)
                    .and_modify(|it| it.nexuses.retain(|it| !unmapped.contains(it)));
                self.withdrawn.insert(*lun);
            }
            LunAction::Protect { lun, state, .. } => {
                self.present.entry(*lun).and_modify(|it| it.read_only = *state == Switch::On);
            }
            LunAction::Resize { .. } => {}
        }
        Ok(())
    }

    pub(super) fn check_action(
        &self,
        action: &HostAction,
        host: HostId,
        topology: &Topology,
    ) -> Result<(), String> {
        let named = match action {
            HostAction::Load(Load::Start { target, overwrite, .. }) => {
                return self.check_workload(&target.or_lun_0(), *overwrite, host, topology);
            }
            HostAction::Expect(HostExpect::Paths { lun, claims, .. }) => {
                let needs_disks = !claims.iter().all(Claim::holds_without_disks);
                needs_disks.then(|| lun.unwrap_or(LunId(0)))
            }
            HostAction::Disks(change) => change.named().and_then(|named| named.lun),
            HostAction::Maps(Maps::Flush(some) | Maps::Resize(some)) => some.lun,
            HostAction::Guest(GuestCommand { shorthand: Some(step), .. }) => {
                self.check_shorthand(step)?;
                step.lun()
            }
            _ => None,
        };
        let named = named.filter(|&number| !self.withdrawn.contains(&self.named(number)));
        named.map(|number| self.get_for(number, host, topology)).transpose().map(drop)
    }

    /// Such a step goes by the host's number, which may lead to any LUN once one has been renumbered.
    fn check_shorthand(&self, step: &Shorthand) -> Result<(), String> {
        let is_meant = |id| step.lun() == Some(id) || !self.renumbered.is_empty();
        let image = self.present.iter().find(|(id, lun)| lun.is_image && is_meant(**id));
        match (image, step.clone().overwrite_mut()) {
            (Some((id, _)), Some(false)) => {
                Err(format!("LUN {id} is an image, and this step destroys its data; {ADVICE}"))
            }
            _ => Ok(()),
        }
    }

    fn check_workload(
        &self,
        target: &LoadTarget,
        overwrite: bool,
        host: HostId,
        topology: &Topology,
    ) -> Result<(), String> {
        let harm = format!("a workload destroys its data; {ADVICE}");
        if let Some(id) = target.lun {
            return match self.get_for(id, host, topology)? {
                Lun { read_only: true, .. } => {
                    Err(format!("LUN {id} is read-only, and a workload writes"))
                }
                Lun { is_image: true, .. } if !overwrite => {
                    Err(format!("LUN {id} is an image, and {harm}"))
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
                Err(format!("{file} may be on an image LUN, and {harm}"))
            }
            _ => Ok(()),
        }
    }
}

impl Lun {
    fn is_mapped_in(&self, place: Place, topology: &Topology) -> bool {
        self.nexuses.iter().any(|&nexus| topology.covers(place, nexus))
    }
}
