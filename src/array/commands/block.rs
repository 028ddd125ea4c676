//! The block commands (SBC-3 5). Each checks its fields and hands the store an operation.

use super::call::{Call, Extension, GOOD, Handled, data_in, on_store};
use super::protection::Transfer;
use crate::array::lun::{Lun, Sharing};
use crate::array::types::events::EventKind;
use crate::array::types::{Effect, Outcome, Step, Then};
use crate::scsi::block::{self, Extent, Geometry};
use crate::scsi::cdb::{Cdb, bad_field, bad_parameter};
use crate::scsi::protection::Protection;
use crate::scsi::sense::{Asc, Key, Sense};
use crate::store::{Compare, Op, Range};

fn bytes_of(geometry: Geometry, extent: Extent) -> Result<Range, Sense> {
    geometry.check(extent)?;
    Ok(Range { offset: geometry.bytes(extent.lba), len: geometry.bytes(extent.blocks) })
}

/// The bytes that the CDB names, if they are on the disk and within `limit`.
fn range(lun: &Lun, call: &Call<'_>, limit: fn(Geometry) -> u64) -> Result<Range, Sense> {
    let geometry = lun.geometry;
    let (extent, count_at) = call.extent();
    let range = bytes_of(geometry, extent)?;
    if extent.blocks > limit(geometry) { Err(bad_field(count_at)) } else { Ok(range) }
}

/// Refuses to write a protected LUN. Returns whether the write cache is off for the nexus.
fn check_writable(lun: &Lun, call: &Call<'_>) -> Result<bool, Sense> {
    let modes = lun[call.nexus].modes;
    match (lun.read_only, modes.write_protect) {
        (true, _) => Err(Sense::new(Key::DATA_PROTECT, Asc::WRITE_PROTECTED)),
        (_, true) => Err(Sense::new(Key::DATA_PROTECT, Asc::SOFTWARE_WRITE_PROTECTED)),
        _ => Ok(!modes.write_cache),
    }
}

fn fua(cdb: &Cdb) -> bool {
    cdb.flags() & 0x08 != 0
}

/// Runs `op`, and with `sync` flushes after it. An operation on zero blocks succeeds at once.
fn media(op: Op, sync: bool) -> Handled {
    if op.is_empty() {
        GOOD
    } else {
        Ok(Step::Media { op, then: if sync { Then::Flush } else { Then::Complete } })
    }
}

/// Runs `op` before the command completes or, with IMMED, after.
fn now_or_later(lun: &mut Lun, call: &mut Call<'_>, op: Op) -> Handled {
    // At the LUN's limit of background work, the command waits despite IMMED.
    if call.immediate
        && let Some(background) = lun.begin_background(call.nexus)
    {
        if op == Op::Flush {
            lun.write_cache.flush();
        }
        call.cx.emit(Effect::Background(background, op));
        return GOOD;
    }
    on_store(op)
}

pub fn read(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let range = range(lun, call, Geometry::max_transfer)?;
    let transfer = Transfer::new(lun, call, range.len)?;
    call.claim_data_in(transfer.len)?;
    if fua(&call.cdb)
        && let Some(flush) = call.flush_first()
    {
        return Ok(flush);
    }
    media(transfer.of(Op::Read(range)), false)
}

/// The checks of a command that writes its data-out buffer. Returns the range, its data, and whether
/// that must reach stable storage.
fn check_write(lun: &Lun, call: &mut Call<'_>) -> Result<(Range, Transfer, bool), Outcome> {
    let sync = check_writable(lun, call)? || fua(&call.cdb);
    let mut range = range(lun, call, Geometry::max_transfer)?;
    let (asked, given) = (range.len, call.data_out_len as u64);
    // iSCSI can report an overflow beside GOOD (RFC 7143 11.4.5.2), so there the blocks that came are written.
    let overflows = given < asked
        && call.initiator.isid.is_some()
        && call.data_in_len == 0
        && lun.geometry.protection == Protection::None
        && given.is_multiple_of(lun.geometry.block_size.into());
    if overflows {
        range.len = given;
    }
    let transfer = claim_data_out(lun, call, range.len)?;
    if overflows {
        call.progress.transferred = asked as usize;
    }
    Ok((range, transfer, sync))
}

/// Takes `len` bytes of whole blocks from the data-out buffer, with their tags.
#[inline]
fn claim_data_out(lun: &Lun, call: &mut Call<'_>, len: u64) -> Result<Transfer, Outcome> {
    let transfer = Transfer::new(lun, call, len)?;
    call.claim_data_out(transfer.len).map(|()| transfer)
}

pub fn write(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let (range, transfer, sync) = check_write(lun, call)?;
    let op = match call.progress.extension.as_deref() {
        Some(&Extension::Only(bytes)) => Op::Merge { blocks: range, bytes },
        _ => Op::Write(range),
    };
    media(transfer.of(op), sync)
}

pub fn write_atomic(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let sync = check_writable(lun, call)? || fua(&call.cdb);
    let range = range(lun, call, |_| u64::MAX)?;
    if lun.geometry.blocks_in(range.len) > lun.geometry.max_atomic() {
        return Err(bad_field(12).into());
    }
    let write = claim_data_out(lun, call, range.len)?.of(Op::Write(range));
    media(Op::Atomic(range, write.into()), sync)
}

pub fn or_write(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let (range, transfer, sync) = check_write(lun, call)?;
    media(transfer.of(Op::Or(range)), sync)
}

pub fn write_verify(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let (range, transfer, _) = check_write(lun, call)?;
    let with = if call.cdb.flags() & 0x02 != 0 { Compare::Buffer } else { Compare::Nothing };
    media(transfer.of(Op::WriteVerify(range, with)), true)
}

pub fn verify(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let range = range(lun, call, Geometry::max_transfer)?;
    let block_size = lun.geometry.block_size;
    let (with, len) = match call.cdb.flags() >> 1 & 3 {
        0 => (Compare::Nothing, 0),
        1 => (Compare::Buffer, range.len),
        3 => (Compare::Block(block_size), range.len.min(block_size.into())),
        _ => return Err(bad_field(call.cdb.flags_at()).into()),
    };
    let transfer = claim_data_out(lun, call, len)?;
    // It is the medium that is verified, so cached blocks are written to it first (SBC-3 5.29).
    call.flush_first().map_or_else(|| media(transfer.of(Op::Verify(range, with)), false), Ok)
}

pub fn compare_and_write(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let sync = check_writable(lun, call)? || fua(&call.cdb);
    let range = range(lun, call, |_| block::MAX_COMPARE_AND_WRITE.into())?;
    let transfer = Transfer::new(lun, call, 2 * range.len)?;
    // With a buffer of any other size, it is unknown where the data to compare ends.
    if call.data_out_len as u64 != transfer.len {
        return Err(bad_field(13).into());
    }
    call.claim_data_out(transfer.len)?;
    media(Op::Atomic(range, transfer.of(Op::CompareWrite(range)).into()), sync)
}

pub fn write_same(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let sync = check_writable(lun, call)?;
    let range = range(lun, call, Geometry::max_write_same)?;
    // WSNZ is set: zero does not mean "to the end".
    if range.len == 0 {
        return Err(bad_field(call.extent().1).into());
    }
    let (no_data_out, unmap) = (call.cdb.flags() & 0x01 != 0, call.cdb.flags() & 0x08 != 0);
    let block = (!no_data_out).then_some(lun.geometry.block_size);
    let transfer = Transfer::new(lun, call, block.map_or(0, u64::from))?;
    if call.data_out_len as u64 != transfer.len {
        return Err(Sense::illegal(Asc::INVALID_FIELD_IN_COMMAND_INFORMATION_UNIT).into());
    }
    call.claim_data_out(transfer.len)?;
    media(transfer.of(Op::Fill { range, block, unmap }), sync)
}

pub fn unmap(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let sync = check_writable(lun, call)?;
    let list = call.parameters(call.cdb.length(7, 2))?;
    if list.is_empty() {
        return GOOD;
    }
    let geometry = lun.geometry;
    let extents = block::parse_unmap_list(&list)?;
    let mut ranges =
        extents.iter().map(|&extent| bytes_of(geometry, extent)).collect::<Result<Vec<_>, _>>()?;
    if extents.iter().map(|extent| extent.blocks).sum::<u64>() > geometry.max_unmap() {
        return Err(bad_parameter(8).into());
    }
    ranges.retain(|range| range.len != 0);
    media(Transfer::new(lun, call, 0)?.of(Op::Unmap(ranges)), sync)
}

pub fn get_lba_status(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    const MAX_DESCRIPTORS: usize = 1024;
    // A descriptor counts blocks in 32 bits. The host asks again for the rest.
    const MAX_BLOCKS: u64 = 1 << 31;
    let geometry = lun.geometry;
    let lba = call.cdb.field(2, 8);
    let range = bytes_of(
        geometry,
        Extent { lba, blocks: geometry.blocks.saturating_sub(lba).clamp(1, MAX_BLOCKS) },
    )?;
    let limit = (call.cdb.length(10, 4).saturating_sub(8) / 16).clamp(1, MAX_DESCRIPTORS);
    on_store(Op::Map { range, limit })
}

/// Reads the range, up to the transfer limit, into the host's page cache. The status is GOOD,
/// because CONDITION MET would promise that the whole range is cached.
pub fn pre_fetch(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let geometry = lun.geometry;
    let Range { offset, len } = range(lun, call, |_| u64::MAX)?;
    let len = if len == 0 { geometry.bytes(geometry.blocks) - offset } else { len };
    let range = Range { offset, len: len.min(geometry.bytes(geometry.max_transfer())) };
    now_or_later(lun, call, Op::Verify(range, Compare::Nothing))
}

pub fn synchronize_cache(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    range(lun, call, |_| u64::MAX)?;
    now_or_later(lun, call, Op::Flush)
}

pub fn start_stop(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let (start, no_flush) = (call.cdb.bit(4, 0), call.cdb.bit(4, 2));
    if !lun.admits(call.initiator, if start { Sharing::PassesPersistent } else { Sharing::Writer })
    {
        return Err(Outcome::CONFLICT);
    }
    if std::mem::replace(&mut lun.stopped, !start) == start {
        call.cx.record_on_path(
            EventKind::Setting,
            call.nexus,
            call.lun,
            if start { "the unit is started" } else { "the unit is stopped" },
        );
    }
    if start || no_flush { GOOD } else { now_or_later(lun, call, Op::Flush) }
}

pub fn read_capacity(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let geometry = lun.reported_geometry(call.port);
    match call.cdb.size() {
        10 => data_in(geometry.capacity_10(), usize::MAX),
        _ => data_in(geometry.capacity_16(), call.cdb.length(10, 4)),
    }
}

/// Both defect lists are empty, in whichever format is asked for.
pub fn read_defect_data(call: &mut Call<'_>) -> Handled {
    const RESERVED_FORMAT: u8 = 7;
    let (at, header, allocation) = match call.cdb.size() {
        10 => (2, 4, call.cdb.length(7, 2)),
        _ => (1, 8, call.cdb.length(6, 4)),
    };
    if call.cdb.byte(at) & 7 == RESERVED_FORMAT {
        return Err(bad_field(at).into());
    }
    let mut data = vec![0; header];
    data[1] = call.cdb.byte(at);
    data_in(data, allocation)
}
