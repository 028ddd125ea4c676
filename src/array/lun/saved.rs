//! The format of what an image LUN keeps across a restart. It refers to controllers and nexuses
//! by name, so that it stays valid when their order in the configuration changes.

use std::collections::BTreeMap;
use std::path::Path;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::access::AccessStates;
use super::mode_pages::Values;
use super::reservations::{MAX_REGISTRATIONS, Registration, Reservation, Reservations};
use crate::array::fabric::Initiator;
use crate::config::{Config, LunId, NexusId, Topology};

use crate::scsi::alua::{AccessState, AluaMode};
use crate::scsi::mode::Page;
use crate::scsi::reservation::Kind;
use crate::scsi::transport_id::Isid;

/// The array's non-volatile memory.
pub trait Nvram: Send + Sync {
    /// Replaces what is kept for an image, whole or not at all. An error names the file.
    fn save(&self, image: &Path, state: &SavedLun) -> Result<(), String>;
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
    pub(super) identities: BTreeMap<String, u32>,
    /// The LUN's number on each nexus where `lun map` or `lun unmap` has changed that.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) mappings: BTreeMap<String, Option<LunId>>,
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
    /// Present if it was made over iSCSI.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    isid: Option<Isid>,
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
pub(super) struct Restored {
    pub access: Option<AccessStates>,
    pub reservations: Reservations,
    pub pages: Values,
    pub identities: Vec<(NexusId, u32)>,
}

impl SavedLun {
    pub(super) fn set_access(&mut self, access_states: &AccessStates, topology: &Topology) {
        let name = |id| topology.controller_name(id).to_owned();
        let states =
            topology.controllers().map(|id| (name(id), access_states.states[id.0])).collect();
        self.access = Some(SavedAccess { owner: name(access_states.owner), states });
    }

    pub(super) fn set_reservations(&mut self, reservations: &Reservations, topology: &Topology) {
        let registration = |known: &Registration| SavedRegistration {
            nexus: topology.nexus_name(known.who.nexus).to_owned(),
            identity: known.who.identity,
            isid: known.who.isid,
            key: known.key,
            holder: reservations.held_by(known.who).is_some(),
        };
        self.reservations = reservations.aptpl.then(|| SavedReservations {
            registrations: reservations.registrations.iter().map(registration).collect(),
            kind: reservations.reservation.map(|held| held.kind),
        });
    }

    pub(super) fn set_pages(&mut self, own: &Values, shared: &Values, topology: &Topology) {
        let page = |(&(page, place), bytes): (_, &Vec<u8>)| SavedPage {
            page,
            of: topology.place_name(place).map(str::to_owned),
            bytes: bytes.clone(),
        };
        self.mode_pages = own.iter().chain(shared).map(page).collect();
    }

    /// Translates the names into this array's ids. An error says what does not match the array.
    pub(super) fn resolve(&self, config: &Config) -> Result<Restored, String> {
        let topology = &config.topology;
        let nexus = |name: &str| topology.nexus(name).map_err(|error| error.to_string());
        let controller = |name: &str| topology.controller(name).map_err(|error| error.to_string());
        let mut restored = Restored::default();

        if let Some(access) = self.access.as_ref().filter(|_| config.alua == AluaMode::Explicit) {
            let mut access_states = AccessStates::owned_by(controller(&access.owner)?, config);
            for (name, &state) in &access.states {
                access_states.states[controller(name)?.0] = state;
            }
            restored.access = Some(access_states);
        }
        if let Some(kept) = &self.reservations {
            let (state, mut holder) = (&mut restored.reservations, None);
            state.aptpl = true;
            for registration in &kept.registrations {
                let who = Initiator {
                    nexus: nexus(&registration.nexus)?,
                    identity: registration.identity,
                    isid: registration.isid,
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
        for SavedPage { page, of, bytes } in &self.mode_pages {
            let place = topology.place(of.as_deref()).map_err(|error| error.to_string())?;
            let values = page
                .accept(bytes, config.alua)
                .map_err(|_| format!("the {page} mode page is not valid"))?;
            restored.pages.insert((*page, place), values);
        }
        for (name, &identity) in &self.identities {
            restored.identities.push((nexus(name)?, identity));
        }
        Ok(restored)
    }
}
