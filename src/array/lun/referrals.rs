//! The access states of a LUN's user data segments (SBC-3, the model for referrals).
//!
//! The segments are dealt to the controllers in turn, so that all with the same position in the turn have
//! the same states, and one descriptor.

use super::unit::Lun;
use crate::array::fabric::Fabric;
use crate::config::{Config, ControllerId};
use crate::scsi::alua::{AccessState, GroupState};
use crate::scsi::block::{Extent, Segments};
use crate::scsi::referrals::Descriptor;

impl Lun {
    /// The state of a controller for the segments at `position`. Of the controllers in the LBA-dependent state, the one
    /// whose turn it is has them, or else the next.
    pub fn segment_state(
        &self,
        position: u64,
        controller: ControllerId,
        fabric: &Fabric,
        config: &Config,
    ) -> GroupState {
        let state = |id| match fabric.is_down(id) {
            true => GroupState::Unavailable,
            false => self.access.effective_state(id),
        };
        let count = config.topology.controllers().len();
        let first = self.access.home.0 + position as usize;
        let mut turn = (0..count).map(|step| ControllerId((first + step) % count));
        let owner = turn.find(|&id| state(id) == GroupState::LbaDependent);
        match (state(controller), config.passive) {
            (GroupState::LbaDependent, _) if owner == Some(controller) => GroupState::Optimized,
            (GroupState::LbaDependent, AccessState::Standby) => GroupState::Unavailable,
            (GroupState::LbaDependent, passive) => passive.into(),
            (GroupState::Standby | GroupState::Transitioning, _) => GroupState::Unavailable,
            (whole, _) => whole,
        }
    }

    /// One descriptor for each position that `extent` has blocks of, which begins at the first such segment.
    pub fn referrals(
        &self,
        segments: Segments,
        extent: Extent,
        fabric: &Fabric,
        config: &Config,
    ) -> Vec<Descriptor> {
        let describe = |segment| {
            let position = segments.position(segment);
            let state =
                |id: ControllerId| (id.group(), self.segment_state(position, id, fabric, config));
            let (first, last) = segments.bounds(segment, self.geometry.blocks);
            Descriptor { first, last, groups: config.topology.controllers().map(state).collect() }
        };
        segments.touched(extent, self.geometry.blocks).map(describe).collect()
    }
}
