//! Saves the state of image LUNs before a change takes effect, and restores it when they are added.

use std::collections::BTreeMap;

use super::access::AccessStates;
use super::mode_pages::Values;
use super::reservations::Reservations;
use super::saved::SavedLun;
use super::saving::Unsaved;
use super::set::Luns;
use super::unit::{Lun, Medium};
use crate::array::context::Context;
use crate::array::fabric::Fabric;
use crate::config::{Config, LunConfig, LunId, NexusId, Topology};
use crate::scsi::alua::{AccessState, AluaMode, StatusCode};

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
        let mut states = restored.access.iter().flat_map(|access| &access.states);
        if lun.segment_blocks.is_none() && states.any(|it| *it == AccessState::LbaDependent) {
            return Err("a controller is lba-dependent, and the LUN has no segment_size".to_owned());
        }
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

    fn edited(&self, luns: &[LunId], edit: impl Fn(&Lun, &mut SavedLun)) -> Vec<(LunId, SavedLun)> {
        let edited = |&id: &LunId| {
            let mut state = self[id].saved.clone();
            edit(&self[id], &mut state);
            (id, state)
        };
        luns.iter().map(edited).collect()
    }

    /// Edits and saves the state of each LUN, on behalf of a command.
    fn save_for(
        &mut self,
        nexus: NexusId,
        luns: &[LunId],
        edit: impl Fn(&Lun, &mut SavedLun),
        cx: &mut Context<'_>,
    ) -> Result<(), Unsaved> {
        self.save(self.edited(luns, edit), cx).inspect_err(|unsaved| {
            if let Unsaved::Failed(error) = unsaved {
                cx.warn(Some(nexus), format!("{error}; the command fails and changes nothing"));
            }
        })
    }

    /// Access states are saved only where the array may not change them (T10/06-390r1 5.8.2.9).
    pub fn save_access_states(
        &mut self,
        nexus: NexusId,
        luns: &[LunId],
        access_states: &AccessStates,
        cx: &mut Context<'_>,
    ) -> Result<(), Unsaved> {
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
    ) -> Result<(), Unsaved> {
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
    ) -> Result<(), Unsaved> {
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
        cx: &mut Context<'_>,
    ) -> Result<(), Unsaved> {
        let identities = identities(Some(nexus), fabric, cx.topology());
        let wanted = self.edited(&self.ids(), |_, state| state.identities.clone_from(&identities));
        self.save(wanted, cx)?;
        fabric[nexus].identity = fabric[nexus].identity.wrapping_add(1);
        Ok(())
    }
}
