//! What an image LUN keeps across a restart. It is saved before the change takes effect, and
//! it names things, so that it outlives a config whose order has changed.

use std::collections::BTreeMap;
use std::path::Path;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::access::Layout;
use super::mode_pages::Values;
use super::persistent::{Initiator, MAX_REGISTRATIONS, Registration, Reservation, Reservations};
use super::{Array, Refusal};
use crate::config::{LunId, NexusId};
use crate::scsi::alua::{AccessState, AluaMode, StatusCode};
use crate::scsi::mode::Page;
use crate::scsi::reservation::Kind;
use crate::scsi::sense::{Asc, Key, Sense};

/// The array's non-volatile memory.
pub trait Nvram: Send {
    /// Replaces what is kept for an image, whole or not at all. An error names the file.
    fn save(&mut self, image: &Path, state: &SavedLun) -> Result<(), String>;
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SavedLun {
    /// Present where only a host may change the states.
    access: Option<SavedAccess>,
    /// Present while APTPL is on.
    reservations: Option<SavedReservations>,
    mode_pages: Vec<SavedPage>,
    /// The nexuses that have had `--new-identity`.
    identities: BTreeMap<String, u32>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedAccess {
    owner: String,
    states: IndexMap<String, AccessState>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedReservations {
    registrations: Vec<SavedRegistration>,
    #[serde(rename = "type")]
    kind: Option<Kind>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedRegistration {
    nexus: String,
    identity: u32,
    key: u64,
    holder: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedPage {
    page: Page,
    /// The port, host or nexus whose copy this is; `None` for the shared one.
    of: Option<String>,
    bytes: Vec<u8>,
}

/// Saved state in terms of this array.
#[derive(Debug, Default)]
pub struct Restored {
    layout: Option<Layout>,
    reservations: Reservations,
    pages: Values,
    identities: Vec<(NexusId, u32)>,
}

const CANNOT_SAVE: Sense = Sense::new(Key::HARDWARE_ERROR, Asc::INTERNAL_TARGET_FAILURE);

impl Array {
    /// Edits and saves the state of each LUN. If one fails, those before it are put back.
    fn save(
        &mut self,
        luns: &[LunId],
        edit: impl Fn(&Self, LunId, &mut SavedLun),
    ) -> Result<(), String> {
        let mut done = Vec::new();
        for &id in luns {
            let mut state = self.luns[id].saved.clone();
            edit(self, id, &mut state);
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
        let lun = &mut self.luns[id];
        if let Some(image) = lun.image.as_ref().filter(|_| state != lun.saved) {
            self.nvram.save(image, &state)?;
        }
        Ok(std::mem::replace(&mut lun.saved, state))
    }

    /// As [`Self::save`], on behalf of a command.
    fn save_for(
        &mut self,
        nexus: NexusId,
        luns: &[LunId],
        edit: impl Fn(&Self, LunId, &mut SavedLun),
    ) -> Result<(), Sense> {
        self.save(luns, edit).map_err(|error| {
            self.complain(Some(nexus), format!("{error}; the command fails and changes nothing"));
            CANNOT_SAVE
        })
    }

    pub(super) fn save_layout(
        &mut self,
        nexus: NexusId,
        luns: &[LunId],
        layout: &Layout,
    ) -> Result<(), Sense> {
        if self.config.alua != AluaMode::Explicit {
            return Ok(());
        }
        let name = |id| self.topology().controller_name(id).to_owned();
        let access = SavedAccess {
            owner: name(layout.owner),
            states: self
                .topology()
                .controllers()
                .map(|id| (name(id), layout.states[id.0]))
                .collect(),
        };
        self.save_for(nexus, luns, |_, _, state| state.access = Some(access.clone()))
    }

    pub(super) fn save_reservations(
        &mut self,
        nexus: NexusId,
        lun: LunId,
        reservations: &Reservations,
    ) -> Result<(), Sense> {
        self.save_for(nexus, &[lun], |array, _, state| {
            let registration = |known: &Registration| SavedRegistration {
                nexus: array.topology().nexus_name(known.who.nexus).to_owned(),
                identity: known.who.identity,
                key: known.key,
                holder: reservations.held_by(known.who).is_some(),
            };
            state.reservations = reservations.aptpl.then(|| SavedReservations {
                registrations: reservations.registrations.iter().map(registration).collect(),
                kind: reservations.reservation.map(|held| held.kind),
            });
            state.identities = array.identities(None);
        })
    }

    /// Saves, then adopts, the pages of one LUN and those that all LUNs share. Every image keeps the latter.
    pub(super) fn save_pages(
        &mut self,
        nexus: NexusId,
        lun: LunId,
        own: Values,
        shared: Values,
    ) -> Result<(), Sense> {
        let luns = if shared == self.port_pages.saved { vec![lun] } else { self.luns.ids() };
        self.save_for(nexus, &luns, |array, id, state| {
            let own = if id == lun { &own } else { &array.luns[id].pages.saved };
            let page = |(&(page, place), bytes): (_, &Vec<u8>)| SavedPage {
                page,
                of: array.topology().place_name(place).map(str::to_owned),
                bytes: bytes.clone(),
            };
            state.mode_pages = own.iter().chain(&shared).map(page).collect();
        })?;
        (self.luns[lun].pages.saved, self.port_pages.saved) = (own, shared);
        Ok(())
    }

    /// The identities that are not the first, with that of `renewed` counted up.
    fn identities(&self, renewed: Option<NexusId>) -> BTreeMap<String, u32> {
        let identity = |id| self.fabric[id].identity.wrapping_add(u32::from(Some(id) == renewed));
        self.topology()
            .nexuses()
            .filter(|&id| identity(id) != 0)
            .map(|id| (self.topology().nexus_name(id).to_owned(), identity(id)))
            .collect()
    }

    pub(super) fn renew_identity(&mut self, nexus: NexusId) -> Result<(), Refusal> {
        let identities = self.identities(Some(nexus));
        self.save(&self.luns.ids(), |_, _, state| state.identities.clone_from(&identities))
            .map_err(Refusal::NotNow)?;
        self.fabric[nexus].identity = self.fabric[nexus].identity.wrapping_add(1);
        Ok(())
    }

    /// Checks saved state against this array, and says what does not fit.
    pub(super) fn resolve_saved(&self, saved: &SavedLun) -> Result<Restored, String> {
        let topology = self.topology();
        let nexus = |name: &str| topology.nexus(name).map_err(|error| error.to_string());
        let controller = |name: &str| topology.controller(name).map_err(|error| error.to_string());
        let mut restored = Restored::default();

        if let Some(access) =
            saved.access.as_ref().filter(|_| self.config.alua == AluaMode::Explicit)
        {
            let mut layout = Layout::owned_by(controller(&access.owner)?, &self.config);
            for (name, &state) in &access.states {
                layout.states[controller(name)?.0] = state;
            }
            restored.layout = Some(layout);
        }
        if let Some(kept) = &saved.reservations {
            let (state, mut holder) = (&mut restored.reservations, None);
            state.aptpl = true;
            for registration in &kept.registrations {
                let who = Initiator {
                    nexus: nexus(&registration.nexus)?,
                    identity: registration.identity,
                };
                if registration.key == 0
                    || state.key_of(who).is_some()
                    || state.registrations.len() == MAX_REGISTRATIONS
                {
                    return Err(format!("the registration of {} is not valid", registration.nexus));
                }
                state.registrations.push(Registration { who, key: registration.key });
                holder = holder.or(registration.holder.then_some(who));
            }
            if let Some(kind) = kept.kind {
                state.reservation =
                    Some(Reservation::new(kind, holder.ok_or("the reservation has no holder")?));
            }
        }
        for SavedPage { page, of, bytes } in &saved.mode_pages {
            let place = topology.place(of.as_deref()).map_err(|error| error.to_string())?;
            let values = page
                .accept(bytes, self.config.alua)
                .map_err(|_| format!("the {page} mode page is not valid"))?;
            restored.pages.insert((*page, place), values);
        }
        for (name, &identity) in &saved.identities {
            restored.identities.push((nexus(name)?, identity));
        }
        Ok(restored)
    }

    /// Gives a LUN that was just added what was saved for it.
    pub(super) fn restore(&mut self, id: LunId, restored: Restored) {
        self.luns[id].reservations = restored.reservations;
        // A group has one layout, though only its images remember it.
        match restored.layout {
            Some(layout) => {
                for member in self.luns.members(id) {
                    let access = &mut self.luns[member].access;
                    access.layout = layout.clone();
                    access.status.fill(StatusCode::Explicit);
                }
            }
            None => {
                let leader = &self.luns[self.luns.leader(id)].access;
                let (layout, status) = (leader.layout.clone(), leader.status.clone());
                (self.luns[id].access.layout, self.luns[id].access.status) = (layout, status);
            }
        }
        for (key, values) in restored.pages {
            let copies = if key.0.shared_by_luns() {
                &mut self.port_pages
            } else {
                &mut self.luns[id].pages
            };
            copies.saved.entry(key).or_insert(values);
        }
        if !self.luns[id].pages.saved.is_empty() {
            self.refresh_modes(id);
        }
        // An image that joins late must not turn a running host into a stranger.
        for (nexus, identity) in restored.identities {
            if !self.fabric[nexus].up {
                self.fabric[nexus].identity = self.fabric[nexus].identity.max(identity);
            }
        }
    }
}
