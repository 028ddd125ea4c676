//! The copies of each mode page under its policy (T10/03-316r3; T10/02-232r0 7.7).

use std::collections::BTreeMap;

use crate::config::{Config, NexusId, Place};
use crate::scsi::mode::{Flag, Page, Policy};

/// Page contents, by page and by the nexuses that share the copy.
pub type Values = BTreeMap<(Page, Place), Vec<u8>>;

/// A page with no current values has its saved ones, and one with neither has the defaults. So a
/// page reverts when its current values are removed.
#[derive(Debug, Default, Clone)]
pub struct Copies {
    pub(super) current: Values,
    pub(super) saved: Values,
}

impl Copies {
    pub(super) fn is_empty(&self) -> bool {
        self.current.is_empty() && self.saved.is_empty()
    }
}

/// The mode page bits that every command consults, cached for each path.
#[derive(Debug, Clone, Copy)]
pub struct Modes {
    pub write_cache: bool,
    pub descriptor_sense: bool,
    pub write_protect: bool,
}

impl Default for Modes {
    fn default() -> Self {
        Self { write_cache: true, descriptor_sense: false, write_protect: false }
    }
}

/// The nexuses that share a page's copy with this one.
pub fn sharers(page: Page, nexus: NexusId, config: &Config) -> Place {
    match config.mode_policies[page as usize] {
        Policy::Shared => Place::Everywhere,
        Policy::PerPort => Place::Port(config.topology.port_of(nexus)),
        Policy::PerHost => config.initiator_port(nexus),
        Policy::PerNexus => Place::Nexus(nexus),
    }
}

/// The pages that one LUN shows: its own, and those that all LUNs share.
pub struct Pages<'a> {
    pub(super) own: &'a Copies,
    pub(super) shared: &'a Copies,
    pub(super) config: &'a Config,
}

impl Pages<'_> {
    fn copies(&self, page: Page) -> &Copies {
        if page.shared_by_luns() { self.shared } else { self.own }
    }

    pub fn saved(&self, page: Page, place: Place) -> Vec<u8> {
        let saved = self.copies(page).saved.get(&(page, place));
        saved.cloned().unwrap_or_else(|| page.default_values(self.config.alua))
    }

    pub fn current(&self, page: Page, nexus: NexusId) -> Vec<u8> {
        let place = sharers(page, nexus, self.config);
        let current = self.copies(page).current.get(&(page, place));
        current.cloned().unwrap_or_else(|| self.saved(page, place))
    }

    pub fn flag(&self, flag: Flag, nexus: NexusId) -> bool {
        flag.is_set(&self.current(flag.page, nexus))
    }

    pub fn modes(&self, nexus: NexusId) -> Modes {
        Modes {
            write_cache: self.flag(Flag::WCE, nexus),
            descriptor_sense: self.flag(Flag::D_SENSE, nexus),
            write_protect: self.flag(Flag::SWP, nexus),
        }
    }
}
