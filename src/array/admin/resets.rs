//! The `reset` and `attention` verbs.

use super::Admin;
use crate::array::disruption::{
    ClearingEvent, clear, fail_caches, forget_initiator, lose_nexus, power_on, reset_lun,
};
use crate::array::lun::Unsaved;
use crate::array::types::events::{About, EventKind};
use crate::array::types::{Keep, Refusal};
use crate::config::{LunId, NexusId, Place};
use crate::scsi::sense::Asc;

/// How many different attentions a script may leave pending on one path.
const MAX_SCRIPTED: usize = 64;

impl Admin<'_> {
    /// Gives false, and has changed nothing, while the new identity is being saved. It is then to be
    /// called again as soon as a save has ended.
    pub fn reset_nexus(&mut self, nexus: NexusId, new_identity: bool) -> Result<bool, Refusal> {
        if new_identity {
            match self.luns.renew_identity(nexus, self.fabric, &mut self.cx) {
                Ok(()) => {}
                Err(Unsaved::Pending) => return Ok(false),
                Err(Unsaved::Failed(why)) => return Err(Refusal::NotNow(why)),
            }
            forget_initiator(nexus, self.luns, &self.cx);
        }
        lose_nexus(nexus, self.luns, self.fabric, &mut self.cx);
        self.fabric[nexus].bring_up(&mut self.cx);
        Ok(true)
    }

    pub fn reset_lun(&mut self, lun: LunId) -> Result<(), Refusal> {
        self.luns.check(lun)?;
        reset_lun(lun, None, self.luns, self.fabric, &mut self.cx);
        Ok(())
    }

    pub fn reset_hard(&mut self) {
        self.cx.record(EventKind::Reset, "the array has a hard reset".into(), About::default());
        clear(ClearingEvent::HardReset, self.luns, self.fabric, &mut self.cx);
    }

    pub fn reset_power(&mut self, keep: Keep) {
        self.cx.record(EventKind::Reset, "the array has its power cycled".into(), About::default());
        power_on(None, self.luns, self.fabric, &mut self.cx);
        fail_caches(None, keep, self.luns, &mut self.cx);
    }

    /// The `attention` verb.
    pub fn attention(&mut self, asc: Asc, place: Place, lun: Option<LunId>) -> Result<(), Refusal> {
        let (luns, nexuses) = (self.luns.chosen(lun)?, self.cx.topology().nexuses_in(place));
        for &lun in &luns {
            if let Some(&nexus) = nexuses
                .iter()
                .find(|&&nexus| self.luns[lun][nexus].pending.queued() >= MAX_SCRIPTED)
            {
                let path = self.cx.path_name(nexus, lun);
                return Err(Refusal::NotNow(format!(
                    "{path} has {MAX_SCRIPTED} unit attentions pending, which is the limit"
                )));
            }
        }
        for lun in luns {
            self.luns[lun].raise(asc, |nexus| nexuses.binary_search(&nexus).is_ok(), &self.cx);
        }
        Ok(())
    }
}
