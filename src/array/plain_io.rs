//! The short way for the usual command: a READ or WRITE for which every check of `dispatch` has nothing to
//! say. The simulation sends such commands the long way too, and compares.

use super::Array;
use super::commands::{Class, Command};
use super::types::Time;
use crate::config::CacheMode;
use crate::scsi::alua::GroupState;
use crate::scsi::block::Extent;
use crate::scsi::cdb::Cdb;
use crate::scsi::protection::Protection;
use crate::store::Range;

impl Array {
    /// For a command that has just arrived: the bytes of its store, if all that it needs is to have them copied
    /// to or from its whole buffer, and then [`Self::count_plain_io`]. This changes nothing.
    #[inline]
    pub fn plain_range(&self, command: &Command) -> Option<Range> {
        let (cdb, nexus) = (&command.cdb, &self.fabric[command.nexus]);
        let row = command.row.filter(|row| row.is_plain_io)?;
        let lun = self.luns.visible(command.lun, nexus)?;
        let (path, geometry) = (&lun[nexus.id], lun.geometry);
        let is_active = match lun.access.effective_state(nexus.controller) {
            GroupState::Optimized => true,
            GroupState::NonOptimized => self.env.config.non_optimized_latency == Time::ZERO,
            GroupState::Standby
            | GroupState::Unavailable
            | GroupState::LbaDependent
            | GroupState::Transitioning => false,
        };
        let is_writable = !lun.read_only && !path.modes.write_protect && path.modes.write_cache;
        let buffer = match row.class {
            Class::Write if !is_writable => return None,
            Class::Write => command.data_out,
            _ => command.data_in,
        };
        let is_plain = is_active
            && !nexus.is_cut()
            && !self.faults.has_rules_for(nexus.id)
            && !self.env.outputs.tracing
            && path.pending.is_empty()
            && lun.pathing.is_open()
            && lun.admits(nexus.initiator(), row.sharing)
            && !lun.stopped
            && lun.cache_mode == CacheMode::Mirrored
            && geometry.protection == Protection::None
            && command.tags == 0
            && cdb.opcode() != Cdb::VARIABLE_LENGTH
            && cdb.flags() == 0
            && row.check(cdb, || Protection::None).is_ok();
        let extent = Extent::of(cdb, None).0;
        let fits = geometry.check(extent).is_ok()
            && (1..=geometry.max_transfer()).contains(&extent.blocks)
            && geometry.bytes(extent.blocks) == buffer as u64;
        (is_plain && fits).then(|| Range { offset: geometry.bytes(extent.lba), len: buffer as u64 })
    }

    /// Completes that command, whose status is GOOD.
    #[inline]
    pub fn count_plain_io(&mut self, command: &Command, range: Range) {
        self.count_success(command, range.len);
    }
}
