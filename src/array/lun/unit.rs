//! The state of one logical unit.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::path::PathBuf;

use super::access::Access;
use super::attention::Pending;
use super::copy_manager::CopyManager;
use super::mode_pages::{Copies, Modes};
use super::pathing::Pathing;
use super::reservations::{Reservations, Sharing};
use super::saved::SavedLun;
use super::write_cache::WriteCache;
use crate::array::activity::LunActivity;
use crate::array::context::Context;
use crate::array::fabric::{Fabric, Initiator, Nexus};
use crate::array::types::Background;
use crate::config::{CacheMode, Config, LunConfig, LunId, NexusId, PortId};
use crate::scsi::alua::Groups;
use crate::scsi::block::{Geometry, Segments};
use crate::scsi::inquiry::Wwid;
use crate::scsi::log::Counters;
use crate::scsi::sense::Asc;

/// What the array needs to know of a LUN's store.
#[derive(Debug, Clone)]
pub struct Medium {
    pub size: u64,
    pub wwid: Wwid,
    /// The image, and what was saved for it.
    pub image: Option<PathBuf>,
    pub saved: SavedLun,
}

/// The capacity and port groups that a LUN had when a port began to lag, which that port reports.
#[derive(Debug, Clone)]
pub struct StaleView {
    pub blocks: u64,
    pub groups: Groups,
}

#[derive(Debug, Clone)]
pub struct Lun {
    pub id: LunId,
    pub geometry: Geometry,
    pub wwid: Wwid,
    pub image: Option<PathBuf>,
    pub read_only: bool,
    /// Its image was opened for reading alone, so `read_only` cannot be lifted.
    pub has_read_only_image: bool,
    pub group: Option<u16>,
    pub stopped: bool,
    pub cache_mode: CacheMode,
    /// Empty while the mode is `Mirrored`.
    pub write_cache: WriteCache,
    pub access: Access,
    /// By nexus.
    paths: Vec<Path>,
    pub(super) pages: Copies,
    /// The holder of a RESERVE.
    pub reserved_by: Option<NexusId>,
    pub reservations: Reservations,
    pub pathing: Pathing,
    pub copy_manager: CopyManager,
    pub counters: Counters,
    pub activity: LunActivity,
    /// For each port that lags.
    pub stale_views: BTreeMap<PortId, StaleView>,
    /// A reset changes this number, which aborts the background work begun under the old one.
    background_generation: u64,
    background_jobs: usize,

    /// The LUN's saved state, as last written.
    pub(super) saved: SavedLun,
}

/// What a LUN keeps for one nexus: an I_T_L nexus.
#[derive(Debug, Clone, Default)]
pub struct Path {
    /// Under which the nexus sees the LUN; `None` where it is masked. [`super::Luns::set_number`] changes it.
    pub number: Option<LunId>,
    /// The LUN began with a mapping here.
    pub(super) is_configured: bool,
    pub pending: Pending,
    pub modes: Modes,
}

impl Path {
    pub fn is_renumbered(&self, own: LunId) -> bool {
        self.number.is_some_and(|number| number != own)
    }
}

impl Lun {
    /// `generation` is a number that no LUN's background work has had.
    pub(super) fn new(
        config: &LunConfig,
        medium: Medium,
        generation: u64,
        fabric: &Fabric,
        array: &Config,
    ) -> Self {
        let topology = &array.topology;
        let path = |nexus| {
            let is_configured = config.is_mapped_on(nexus, topology);
            Path { number: is_configured.then_some(config.id), is_configured, ..Path::default() }
        };
        let multiplier = topology.controllers().len() as u32;
        let segments = config.segment_blocks.map(|size| Segments { size, multiplier });
        Self {
            id: config.id,
            geometry: Geometry {
                blocks: medium.size / u64::from(config.block_size),
                block_size: config.block_size,
                protection: config.protection,
                segments,
            },
            wwid: config.wwid.unwrap_or(medium.wwid),
            has_read_only_image: config.read_only && medium.image.is_some(),
            image: medium.image,
            read_only: config.read_only,
            group: config.group,
            stopped: false,
            cache_mode: config.write_cache,
            write_cache: WriteCache::default(),
            access: Access::configured(config.owner, segments.is_some(), fabric, array),
            paths: topology.nexuses().map(path).collect(),
            pages: Default::default(),
            reserved_by: None,
            reservations: Default::default(),
            pathing: Default::default(),
            copy_manager: Default::default(),
            counters: Default::default(),
            activity: LunActivity::new(topology),
            stale_views: BTreeMap::new(),
            background_generation: generation,
            background_jobs: 0,
            saved: medium.saved,
        }
    }

    /// A memory LUN is hidden from a guest that outlived an earlier server, which would take it for the
    /// disk that it had before.
    pub fn exists_for(&self, nexus: &Nexus) -> bool {
        self.image.is_some() || !nexus.has_outlived_server()
    }

    pub fn is_visible_to(&self, nexus: &Nexus) -> bool {
        self.number_for(nexus).is_some()
    }

    /// The number under which a nexus sees the LUN, if it does.
    pub fn number_for(&self, nexus: &Nexus) -> Option<LunId> {
        self[nexus.id].number.filter(|_| self.exists_for(nexus))
    }

    /// Queues a unit attention for the nexuses that `wanted` picks.
    pub fn raise(&mut self, asc: Asc, wanted: impl Fn(NexusId) -> bool, cx: &Context<'_>) {
        let cause = cx.cause();
        for (index, path) in self.paths.iter_mut().enumerate() {
            if path.number.is_some() && wanted(NexusId(index)) {
                path.pending.raise(asc, &cause);
            }
        }
    }

    /// Whether the reservations let a command through.
    pub fn admits(&self, who: Initiator, sharing: Sharing) -> bool {
        let reserved = self.reserved_by.is_some_and(|holder| holder != who.nexus);
        match (sharing, self.reservations.reservation) {
            (Sharing::Free | Sharing::OwnRules, _) => true,
            _ if reserved => false,
            (Sharing::PassesPersistent, _) | (_, None) => true,
            (Sharing::Reader, Some(held)) if held.kind.admits_readers() => true,
            _ => self.reservations.grants_access_to(who),
        }
    }

    /// The capacity that a port reports, which is an old one while the port lags.
    pub fn reported_geometry(&self, port: PortId) -> Geometry {
        let blocks = self.stale_views.get(&port).map_or(self.geometry.blocks, |view| view.blocks);
        Geometry { blocks, ..self.geometry }
    }

    /// Counts a background job in. `None` at the limit, without which a guest could queue work
    /// without end.
    pub fn begin_background(&mut self, nexus: NexusId) -> Option<Background> {
        const MAX_JOBS: usize = 64;
        (self.background_jobs < MAX_JOBS).then(|| {
            self.background_jobs += 1;
            Background { nexus, lun: self.id, generation: self.background_generation }
        })
    }

    /// Counts a background job out. Returns false if a reset has aborted it.
    pub fn end_background(&mut self, work: Background) -> bool {
        self.background_jobs -= 1;
        work.generation == self.background_generation
    }

    /// `generation` is as for [`Self::new`].
    pub fn abort_background(&mut self, generation: u64) {
        self.background_generation = generation;
    }
}

impl Index<NexusId> for Lun {
    type Output = Path;

    fn index(&self, nexus: NexusId) -> &Path {
        &self.paths[nexus.0]
    }
}

impl IndexMut<NexusId> for Lun {
    fn index_mut(&mut self, nexus: NexusId) -> &mut Path {
        &mut self.paths[nexus.0]
    }
}
