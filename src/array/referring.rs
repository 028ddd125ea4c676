//! What the LBA-dependent state means for one command (SBC-3).

use super::commands::{Blocks, Command, DataOut, OnSuccess};
use super::fabric::Fabric;
use super::lun::Lun;
use crate::config::Config;
use crate::scsi::alua::GroupState;
use crate::scsi::referrals::Descriptor;
use crate::scsi::sense::{Asc, Key, Sense};

/// The worst state of the sender's controller for the blocks that a command names. If the host has
/// chosen descriptor sense data and another controller is better, the command's answer will refer it there.
pub fn state_for(
    command: &mut Command,
    data_out: DataOut<'_>,
    (lun, fabric, config): (&Lun, &Fabric, &Config),
) -> GroupState {
    // A flush is of the whole cache, which every controller can reach.
    let is_flush = command.row.is_some_and(|row| row.blocks == Blocks::ToFlush);
    let Some(segments) = lun.geometry.segments.filter(|_| !is_flush) else {
        return GroupState::Optimized;
    };
    let own = fabric[command.nexus].controller;
    let state = |descriptor: &Descriptor| descriptor.groups[own.0].1;
    let mut descriptors: Vec<_> = (command.extents(data_out).into_iter())
        .flat_map(|extent| lun.referrals(segments, extent, fabric, config))
        .collect();
    // The descriptors of one position all end at the same block.
    descriptors.sort_by_key(|it| (it.last, it.first));
    descriptors.dedup_by_key(|it| it.last);
    descriptors.sort_by_key(|it| it.first);
    let worst = descriptors.iter().map(state).max_by_key(|state| state.code());
    let worst = worst.unwrap_or(GroupState::Optimized);
    if worst != GroupState::Optimized && lun[command.nexus].modes.descriptor_sense {
        command.progress.on_success.get_or_insert_with(|| OnSuccess::Refer(descriptors).into());
    }
    worst
}

/// The answer to a command for blocks that only another controller can reach.
pub fn refusal(command: &Command) -> Sense {
    match command.progress.on_success.as_deref() {
        Some(OnSuccess::Refer(_)) => {
            Sense::new(Key::ABORTED_COMMAND, Asc::INSPECT_REFERRALS_SENSE_DESCRIPTORS)
        }
        _ => Sense::new(Key::HARDWARE_ERROR, Asc::INTERNAL_TARGET_FAILURE),
    }
}
