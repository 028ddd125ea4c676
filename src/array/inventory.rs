//! LUNs that are mapped, unmapped and resized, and how hosts learn of it.

use std::path::PathBuf;

use super::activity::LunActivity;
use super::command::{Effect, Ending, Notice, Scope};
use super::events::{About, EventKind};
use super::lun::{Lun, Path};
use super::saved::SavedLun;
use super::{Array, Refusal};
use crate::config::{LunConfig, LunId, MAX_PATHS, NexusId, check_size};
use crate::scsi::block::Geometry;
use crate::scsi::inquiry::Wwid;
use crate::scsi::sense::Asc;
use crate::units::Size;

/// What the array needs to know of a LUN's store.
#[derive(Debug, Clone)]
pub struct Medium {
    pub size: u64,
    pub wwid: Wwid,
    /// The image, and what was saved for it.
    pub image: Option<PathBuf>,
    pub saved: SavedLun,
}

impl Array {
    /// Checks what can be checked before a store is opened for a new LUN. `image` has no links in it.
    pub fn check_new_lun(&self, id: LunId, image: Option<&std::path::Path>) -> Result<(), Refusal> {
        let limit = MAX_PATHS / self.topology().nexuses().len();
        let why = if self.luns.get(id).is_some() {
            format!("LUN {id} exists already; remove it first, or choose another number")
        } else if self.luns.len() >= limit {
            format!("this array can have up to {limit} LUNs")
        } else if let Some((image, other)) =
            image.and_then(|it| Some((it, self.luns.of_image(it)?)))
        {
            // Even if the file was replaced since: the WWID and the saved state go by the path.
            format!(
                "LUN {id}: {} is the image of LUN {other} too; use another file",
                image.display()
            )
        } else {
            return Ok(());
        };
        Err(Refusal::NotNow(why))
    }

    /// Refuses a second disk with one WWID, which a host would take for more paths to the first.
    pub fn check_wwid(&self, config: &LunConfig, medium: &Medium) -> Result<(), Refusal> {
        let wwid = config.wwid.unwrap_or(medium.wwid);
        self.luns.of_wwid(wwid).map_or(Ok(()), |other| {
            let id = config.id;
            Err(Refusal::NotNow(format!("LUN {id} would have the WWID of LUN {other}, {wwid}")))
        })
    }

    /// Adds a LUN at power on. An error says what in its saved state does not fit this array.
    pub fn map(&mut self, config: &LunConfig, medium: Medium) -> Result<(), String> {
        self.insert(config, medium)?;
        self.raise(config.id, Asc::POWER_ON_OCCURRED, |_| true);
        Ok(())
    }

    /// The `lun add` verb, with errors as for [`Self::map`].
    pub fn add_lun(
        &mut self,
        config: &LunConfig,
        medium: Medium,
        silent: bool,
    ) -> Result<(), String> {
        let (id, size) = (config.id, Size(medium.size));
        self.insert(config, medium)?;
        self.record(
            EventKind::Lun,
            format!("LUN {id} is added, with {size}"),
            About { up: Some(true), ..self.about(None, Some(id)) },
        );
        self.record_states(id, "");
        if !silent {
            self.raise(id, Asc::POWER_ON_OCCURRED, |_| true);
            self.tell_inventory_changed(id, Notice::Rescan(id));
        }
        Ok(())
    }

    fn insert(&mut self, config: &LunConfig, medium: Medium) -> Result<(), String> {
        let restored = self.resolve_saved(&medium.saved)?;
        let topology = &self.config.topology;
        let path = |nexus| {
            let mapped =
                config.hosts.as_ref().is_none_or(|hosts| hosts.contains(&topology.host_of(nexus)));
            Path { mapped, ..Path::default() }
        };
        let mut lun = Lun {
            geometry: Geometry {
                blocks: medium.size / u64::from(config.block_size),
                block_size: config.block_size,
            },
            wwid: config.wwid.unwrap_or(medium.wwid),
            image: medium.image,
            read_only: config.read_only,
            group: config.group,
            stopped: false,
            access: self.configured_access(config.owner),
            paths: topology.nexuses().map(path).collect(),
            pages: Default::default(),
            reserved_by: None,
            reservations: Default::default(),
            pathing: Default::default(),
            counters: Default::default(),
            activity: LunActivity::new(topology),
            background: 0,
            background_jobs: 0,
            saved: medium.saved,
        };
        lun.background = self.next_serial();
        self.luns.insert(config.id, lun);
        self.restore(config.id, restored);
        Ok(())
    }

    pub fn remove_lun(&mut self, id: LunId, silent: bool) -> Result<(), Refusal> {
        self.check_lun(id)?;
        self.effects
            .push_back(Effect::End(Scope { lun: Some(id), ..Scope::default() }, Ending::Unmapped));
        if !silent {
            self.tell_inventory_changed(id, Notice::Removed(id));
        }
        self.luns.remove(id);
        self.lags.forget_lun(id);
        self.record(
            EventKind::Lun,
            format!("LUN {id} is removed"),
            About { up: Some(false), ..self.about(None, Some(id)) },
        );
        Ok(())
    }

    fn tell_inventory_changed(&mut self, id: LunId, notice: Notice) {
        let told: Vec<_> = self.topology().nexuses().map(|nexus| self.sees(nexus, id)).collect();
        for other in self.luns.ids().into_iter().filter(|&other| other != id) {
            self.raise(other, Asc::REPORTED_LUNS_DATA_HAS_CHANGED, |nexus| told[nexus.0]);
        }
        self.topology()
            .nexuses()
            .filter(|nexus| told[nexus.0])
            .for_each(|nexus| self.notify(nexus, notice));
    }

    /// Checks a new size before the store is changed.
    pub fn check_resize(&self, id: LunId, size: u64) -> Result<(), Refusal> {
        check_size(size, self.luns[self.check_lun(id)?].geometry.block_size)
            .map_err(Refusal::Mistake)
    }

    pub fn resize_lun(&mut self, id: LunId, size: u64, silent: bool) {
        let geometry = &mut self.luns[id].geometry;
        let blocks = geometry.blocks_in(size);
        if std::mem::replace(&mut geometry.blocks, blocks) != blocks {
            self.record(
                EventKind::Lun,
                format!("LUN {id} is resized to {}", Size(size)),
                self.about(None, Some(id)),
            );
            if !silent {
                self.tell_capacity_changed(id, &Vec::from_iter(self.topology().nexuses()));
            }
        }
    }

    /// `nexuses` is in order.
    pub(super) fn tell_capacity_changed(&mut self, id: LunId, nexuses: &[NexusId]) {
        self.raise(id, Asc::CAPACITY_DATA_HAS_CHANGED, |nexus| {
            nexuses.binary_search(&nexus).is_ok()
        });
        for &nexus in nexuses {
            if self.sees(nexus, id) {
                self.notify(nexus, Notice::CapacityChanged(id));
            }
        }
    }
}
