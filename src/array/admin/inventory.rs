//! LUNs that are mapped, unmapped and resized, and how hosts learn of it.

use super::Admin;
use crate::array::lun::Medium;
use crate::array::types::events::{About, EventKind};
use crate::array::types::{AbortReason, Effect, LunChange, Refusal, Scope};
use crate::config::{LunConfig, LunId};
use crate::scsi::sense::Asc;
use crate::units::Size;

impl Admin<'_> {
    /// Adds a LUN at power on. An error says what in its saved state does not match this array.
    pub fn map(&mut self, config: &LunConfig, medium: Medium) -> Result<(), String> {
        self.insert(config, medium)?;
        self.luns[config.id].raise(Asc::POWER_ON_OCCURRED, |_| true, &self.cx);
        Ok(())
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
        self.luns[id].record_states("", self.fabric, &mut self.cx);
        if !silent {
            self.luns[id].raise(Asc::POWER_ON_OCCURRED, |_| true, &self.cx);
            self.announce_inventory_change(id, LunChange::Rescan(id));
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
            self.announce_inventory_change(id, LunChange::Removed(id));
        }
        self.luns.remove(id);

        self.cx.record(
            EventKind::Lun,
            format!("LUN {id} is removed"),
            About { up: Some(false), ..self.cx.about(None, Some(id)) },
        );
        Ok(())
    }

    fn announce_inventory_change(&mut self, id: LunId, change: LunChange) {
        let told: Vec<_> = self
            .cx
            .topology()
            .nexuses()
            .map(|nexus| self.luns[id].is_visible_to(&self.fabric[nexus]))
            .collect();
        for other in self.luns.ids().into_iter().filter(|&other| other != id) {
            self.luns[other].raise(
                Asc::REPORTED_LUNS_DATA_HAS_CHANGED,
                |nexus| told[nexus.0],
                &self.cx,
            );
        }
        self.cx
            .topology()
            .nexuses()
            .filter(|nexus| told[nexus.0])
            .for_each(|nexus| self.fabric[nexus].notify(change, &mut self.cx));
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
