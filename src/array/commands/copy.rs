//! EXTENDED COPY (LID1) and RECEIVE COPY RESULTS (SPC-4 5.16). The handler checks a whole list and
//! leaves a plan, which `array::copying` carries out.

use super::call::{Call, Extension, GOOD, Handled, data_in};
use super::copy_plan::{CopyPlan, Position, Segment};
use crate::array::fabric::Fabric;
use crate::array::lun::{Lun, Luns};
use crate::array::types::Outcome;
use crate::scsi::cdb::{bad_field, bad_parameter};
use crate::scsi::copy::{self, Address, CopyList, Device, Length, MAX_LIST, MAX_SEGMENT};
use crate::scsi::inquiry::Wwid;
use crate::scsi::sense::{Asc, Sense, Status};

pub fn extended_copy(luns: &mut Luns, fabric: &Fabric, call: &mut Call<'_>) -> Handled {
    let len = call.cdb.length(10, 4);
    if len == 0 {
        return GOOD;
    }
    let bytes = call.parameters(len.min(MAX_LIST))?;
    call.claim_data_out(len as u64)?;
    let list = CopyList::parse(&bytes, len)?;
    let manager = &mut luns[call.lun].copy_manager;
    if list.held_as.is_some_and(|id| manager.is_running(call.nexus, id)) {
        return Err(Sense::illegal(Asc::OPERATION_IN_PROGRESS).into());
    }
    let running =
        manager.begin(call.nexus, list.held_as).ok_or(Outcome::Status(Status::TaskSetFull))?;

    // Of two LUNs with one WWID, the one that has the command is meant.
    let find = |device: &Device| {
        let wwid = Wwid::from_naa(device.naa?);
        let named = [call.lun].into_iter().chain(luns.all_of_wwid(wwid));
        named.filter_map(|id| luns.visible(id, &fabric[call.nexus])).find(|lun| lun.wwid == wwid)
    };
    let segments = (list.segments.iter().enumerate())
        .map(|(index, segment)| resolve(segment, index, &list.devices, find))
        .collect::<Result<_, _>>()?;
    call.progress.extension = Some(Extension::Copy(CopyPlan::new(segments, running)).into());
    GOOD
}

/// Turns the segment at `index` into bytes of LUNs.
fn resolve<'a>(
    segment: &copy::Segment,
    index: usize,
    devices: &[Device],
    find: impl Fn(&Device) -> Option<&'a Lun>,
) -> Result<Segment, Sense> {
    let aborted = |asc| Sense::copy_aborted(asc, index);
    let lun_of = |address: Address| {
        let device = devices.get(address.device).ok_or(aborted(Asc::UNREACHABLE_COPY_TARGET))?;
        let lun = find(device).ok_or(aborted(Asc::COPY_TARGET_DEVICE_NOT_REACHABLE))?;
        match device.is_disk && device.block_size == lun.geometry.block_size {
            true => Ok(lun),
            false => Err(aborted(Asc::INCORRECT_COPY_TARGET_DEVICE_TYPE)),
        }
    };
    let (source, destination) = (lun_of(segment.source)?, lun_of(segment.destination)?);
    let len = match segment.length {
        Length::SourceBlocks(blocks) => source.geometry.bytes(blocks),
        Length::DestinationBlocks(blocks) => destination.geometry.bytes(blocks),
        Length::Bytes(bytes) => bytes,
    };
    if len > MAX_SEGMENT {
        return Err(bad_parameter(segment.at + 8));
    }
    let position = |Address { lba, offset, .. }, lun: &Lun| {
        let (block_size, blocks) = (u64::from(lun.geometry.block_size), lun.geometry.blocks);
        // Nothing is padded, stripped, or carried over to the next segment.
        if !matches!(segment.length, Length::Bytes(_)) && !len.is_multiple_of(block_size) {
            return Err(aborted(Asc::UNEXPECTED_INEXACT_SEGMENT));
        }
        if lba > blocks || offset + len > (blocks - lba) * block_size {
            return Err(aborted(Asc::NO_ADDITIONAL_SENSE));
        }
        Ok(Position { lun: lun.id, block_size, offset: lba * block_size + offset })
    };
    Ok(Segment {
        source: position(segment.source, source)?,
        destination: position(segment.destination, destination)?,
        len,
    })
}

pub fn copy_status(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let status = lun.copy_manager.take_status(call.nexus, call.cdb.byte(2)).ok_or(bad_field(2))?;
    data_in(status.encode(), call.cdb.length(10, 4))
}

pub fn operating_parameters(call: &mut Call<'_>) -> Handled {
    data_in(copy::operating_parameters(), call.cdb.length(10, 4))
}
