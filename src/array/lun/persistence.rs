//! Saves the state of image LUNs before a change takes effect, and restores it when they are added.

use std::collections::BTreeMap;

use super::access::AccessStates;
use super::mode_pages::Values;
use super::reservations::Reservations;
use super::saved::SavedLun;
use super::set::Luns;
use super::unit::{Lun, Medium};
use crate::array::context::Context;
use crate::array::fabric::Fabric;
use crate::config::{Config, LunConfig, LunId, NexusId, Topology};
use crate::scsi::alua::{AluaMode, StatusCode};
use crate::scsi::sense::{Asc, Key, Sense};

const CANNOT_SAVE: Sense = Sense::new(Key::HARDWARE_ERROR, Asc::INTERNAL_TARGET_FAILURE);

/// The nexuses whose identity is not their first, with that of `renewed` counted up.
fn identities(
    renewed: Option<NexusId>,
    fabric: &Fabric,
    topology: &Topology,
) -> BTreeMap<String, u32> {
    let identity = |id| fabric[id].identity.wrapping_add(u32::from(Some(id) == renewed));
    topology
        .nexuses()
        .filter(|&id| identity(id) != 0)
        .map(|id| (topology.nexus_name(id).to_owned(), identity(id)))
        .collect()
}

impl Luns {
    /// Adds a LUN with what was saved for it. An error says what in that does not match the array.
    /// The caller has checked that the number, the WWID and the image are new.
    pub fn add(
        &mut self,
        lun: &LunConfig,
        medium: Medium,
        fabric: &mut Fabric,
        config: &Config,
    ) -> Result<(), String> {
        let (id, restored) = (lun.id, medium.saved.resolve(config)?);
        let generation = self.next_serial();
        self.insert(Lun::new(lun, medium, generation, fabric, config));
        self[id].reservations = restored.reservations;
        // The LUNs of a group share their access states, which only its image LUNs save.
        match restored.access {
            Some(access_states) => {
                for member in self.members(id) {
                    let access = &mut self[member].access;
                    access.current = access_states.clone();
                    access.status.fill(StatusCode::Explicit);
                }
            }
            None => {
                let leader = &self[self.leader(id)].access;
                let (access_states, status) = (leader.current.clone(), leader.status.clone());
                (self[id].access.current, self[id].access.status) = (access_states, status);
            }
        }
        for (key, values) in restored.pages {
            self.copies_mut(id, key.0).saved.entry(key).or_insert(values);
        }
        if !self[id].pages.saved.is_empty() {
            self.refresh_modes(id, config);
        }
        // A connected nexus keeps its identity: changing it would orphan its registrations.
        for (nexus, identity) in restored.identities {
            if !fabric[nexus].is_up() {
                fabric[nexus].identity = fabric[nexus].identity.max(identity);
            }
        }
        Ok(())
    }

    /// Edits and saves the state of each LUN. If one fails, those before it are put back.
    fn save(&mut self, luns: &[LunId], edit: impl Fn(&Lun, &mut SavedLun)) -> Result<(), String> {
        let mut done = Vec::new();
        for &id in luns {
            let mut state = self[id].saved.clone();
            edit(&self[id], &mut state);
            match self.write(id, state) {
                Ok(before) => done.push((id, before)),
                Err(error) => {
                    for (id, before) in done {
                        self.write(id, before).ok();
                    }
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    /// Returns what was saved before. A memory LUN saves nothing.
    fn write(&mut self, id: LunId, state: SavedLun) -> Result<SavedLun, String> {
        if state != self[id].saved
            && let Some(image) = self[id].image.clone()
        {
            self.nvram.save(&image, &state)?;
        }
        Ok(std::mem::replace(&mut self[id].saved, state))
    }

    /// As [`Self::save`], on behalf of a command.
    fn save_for(
        &mut self,
        nexus: NexusId,
        luns: &[LunId],
        edit: impl Fn(&Lun, &mut SavedLun),
        cx: &mut Context<'_>,
    ) -> Result<(), Sense> {
        self.save(luns, edit).map_err(|error| {
            cx.warn(Some(nexus), format!("{error}; the command fails and changes nothing"));
            CANNOT_SAVE
        })
    }

    /// Access states are saved only where the array may not change them (T10/06-390r1 5.8.2.9).
    pub fn save_access_states(
        &mut self,
        nexus: NexusId,
        luns: &[LunId],
        access_states: &AccessStates,
        cx: &mut Context<'_>,
    ) -> Result<(), Sense> {
        if cx.config.alua != AluaMode::Explicit {
            return Ok(());
        }
        let topology = cx.topology();
        self.save_for(nexus, luns, |_, state| state.set_access(access_states, topology), cx)
    }

    /// Saves, then adopts, the persistent reservations of a LUN.
    pub fn set_reservations(
        &mut self,
        nexus: NexusId,
        lun: LunId,
        reservations: Reservations,
        fabric: &Fabric,
        cx: &mut Context<'_>,
    ) -> Result<(), Sense> {
        let topology = cx.topology();
        let edit = |_: &Lun, state: &mut SavedLun| {
            state.set_reservations(&reservations, topology);
            state.identities = identities(None, fabric, topology);
        };
        self.save_for(nexus, &[lun], edit, cx)?;
        self[lun].reservations = reservations;
        Ok(())
    }

    /// Saves, then adopts, the saved values of a LUN's `own` pages and of the `shared` ones.
    /// Every image keeps a copy of the shared pages.
    pub(super) fn save_pages(
        &mut self,
        nexus: NexusId,
        id: LunId,
        own: Values,
        shared: Values,
        cx: &mut Context<'_>,
    ) -> Result<(), Sense> {
        let luns = if shared == self.shared_pages.saved { vec![id] } else { self.ids() };
        let topology = cx.topology();
        let edit = |lun: &Lun, state: &mut SavedLun| {
            state.set_pages(if lun.id == id { &own } else { &lun.pages.saved }, &shared, topology);
        };
        self.save_for(nexus, &luns, edit, cx)?;
        self[id].pages.saved = own;
        self.shared_pages.saved = shared;
        Ok(())
    }

    /// Saves, then adopts, the next identity of a nexus.
    pub fn renew_identity(
        &mut self,
        nexus: NexusId,
        fabric: &mut Fabric,
        topology: &Topology,
    ) -> Result<(), String> {
        let identities = identities(Some(nexus), fabric, topology);
        self.save(&self.ids(), |_, state| state.identities.clone_from(&identities))?;
        fabric[nexus].identity = fabric[nexus].identity.wrapping_add(1);
        Ok(())
    }
}
