//! LUNs that are added, removed, write-protected and resized, and how hosts learn of it.

use std::path::PathBuf;

use super::Admin;
use crate::array::lun::Medium;
use crate::array::types::events::{About, EventKind};
use crate::array::types::{AbortReason, Effect, LunChange, Refusal, Scope};
use crate::config::{LunConfig, LunId, NexusId};
use crate::scsi::sense::Asc;
use crate::units::Size;

impl Admin<'_> {
    /// Adds a LUN at power on. An error says what in its saved state does not match this array.
    pub fn map(&mut self, config: &LunConfig, medium: Medium) -> Result<(), String> {
        self.insert(config, medium)?;
        self.luns[config.id].raise(Asc::POWER_ON_OCCURRED, |_| true, &self.cx);
        Ok(())
    }

    /// Follows the last [`Self::map`]. An error is as for that, with the image that it is about.
    pub fn restore_mappings(&mut self) -> Result<(), (Option<PathBuf>, String)> {
        let restored = self.luns.restore_mappings(self.cx.topology());
        restored.map_err(|(id, why)| (self.luns[id].image.clone(), why))
    }

    fn insert(&mut self, config: &LunConfig, medium: Medium) -> Result<(), String> {
        let twin = self.luns.of_wwid(config.wwid.unwrap_or(medium.wwid));
        self.luns.add(config, medium, self.fabric, self.cx.config)?;
        if let Some(twin) = twin {
            let message = format!("LUN {} has the WWID of LUN {twin}", config.id);
            self.cx.record(EventKind::Data, message, self.cx.about(None, Some(config.id)));
        }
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
        self.cx.record(
            EventKind::Lun,
            format!("LUN {id} is added, with {size}"),
            About { up: Some(true), ..self.cx.about(None, Some(id)) },
        );
        let topology = self.topology();
        for nexus in topology.nexuses().filter(|&nexus| !config.is_mapped_on(nexus, topology)) {
            self.record_mapping(id, nexus);
        }
        self.luns[id].record_states("", self.fabric, &mut self.cx);
        if !silent {
            self.luns[id].raise(Asc::POWER_ON_OCCURRED, |_| true, &self.cx);
            self.announce_inventory_change(id, self.news(id, LunChange::Rescan));
        }
        Ok(())
    }

    pub fn remove_lun(&mut self, id: LunId, silent: bool) -> Result<(), Refusal> {
        self.luns.check(id)?;
        self.cx.emit(Effect::Abort(
            Scope { lun: Some(id), ..Scope::default() },
            AbortReason::LunRemoved,
        ));
        if !silent {
            self.announce_inventory_change(id, self.news(id, LunChange::Removed));
        }
        self.luns.remove(id);

        self.cx.record(
            EventKind::Lun,
            format!("LUN {id} is removed"),
            About { up: Some(false), ..self.cx.about(None, Some(id)) },
        );
        Ok(())
    }

    /// What each nexus that sees the LUN is told, with the number that it has there.
    fn news(&self, id: LunId, change: fn(LunId) -> LunChange) -> Vec<(NexusId, LunChange)> {
        let told = |nexus| Some((nexus, change(self.luns[id].number_for(&self.fabric[nexus])?)));
        self.topology().nexuses().filter_map(told).collect()
    }

    /// Sets or lifts the write protection. The writes that have begun end before the verb does.
    pub fn protect_lun(&mut self, id: LunId, on: bool, silent: bool) -> Result<(), Refusal> {
        let lun = &self.luns[self.luns.check(id)?];
        if !on && lun.has_read_only_image {
            return Err(Refusal::NotNow(format!(
                "the image of LUN {id} is open only for reading; serve it without read_only, and use `lun protect {id} on`"
            )));
        }
        if std::mem::replace(&mut self.luns[id].read_only, on) == on {
            return Ok(());
        }
        let what = if on { "is write-protected" } else { "is writable" };
        self.cx.record(EventKind::Lun, format!("LUN {id} {what}"), self.cx.about(None, Some(id)));
        if on {
            self.cx.emit(Effect::AwaitJobs(id));
        }
        if !silent {
            self.luns[id].raise(Asc::MODE_PARAMETERS_CHANGED, |_| true, &self.cx);
            for (nexus, change) in self.news(id, LunChange::ModeChanged) {
                self.fabric[nexus].notify(change, &mut self.cx);
            }
        }
        Ok(())
    }

    pub fn resize_lun(&mut self, id: LunId, size: u64, silent: bool) {
        // Or a loss could bring back data that a shrink has cut off.
        self.luns[id].write_cache.flush();
        let geometry = &mut self.luns[id].geometry;
        let blocks = geometry.blocks_in(size);
        if std::mem::replace(&mut geometry.blocks, blocks) != blocks {
            self.cx.record(
                EventKind::Lun,
                format!("LUN {id} is resized to {}", Size(size)),
                self.cx.about(None, Some(id)),
            );
            if !silent {
                let nexuses = Vec::from_iter(self.cx.topology().nexuses());
                self.luns.announce_capacity_change(id, &nexuses, self.fabric, &mut self.cx);
            }
        }
    }
}
