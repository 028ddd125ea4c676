//! The block commands (SBC-3 5). Each checks its fields and hands the store an operation.

use super::Array;
use super::command::{
    Background, Call, Command, Effect, GOOD, Handled, Reply, Step, Then, data_in, on_store,
};
use super::events::EventKind;
use super::table::{Class, Sharing};
use crate::config::{LunId, NexusId};
use crate::scsi::block::{self, Extent, Geometry};
use crate::scsi::cdb::{Cdb, bad_field, bad_parameter};
use crate::scsi::sense::{Asc, Key, Sense};
use crate::store::{Compare, Op, Range};

/// The blocks that a command's CDB names, if it names any.
pub fn extent(command: &Command) -> Option<Extent> {
    matches!(command.row?.class, Class::Read | Class::Write | Class::Blocks)
        .then(|| Extent::of(&command.cdb).0)
}

/// Whether the command asks to complete before its work is done.
pub fn is_immediate(cdb: &Cdb) -> bool {
    match cdb.opcode() {
        0x1b => cdb.bit(1, 0),
        0x34 | 0x35 | 0x90 | 0x91 => cdb.bit(1, 1),
        _ => false,
    }
}

fn bytes_of(geometry: Geometry, extent: Extent) -> Result<Range, Sense> {
    geometry.check(extent)?;
    Ok(Range { offset: geometry.bytes(extent.lba), len: geometry.bytes(extent.blocks) })
}

/// The bytes that the CDB names, if they are on the disk and within `limit`.
fn range(array: &Array, call: &Call<'_>, limit: fn(Geometry) -> u64) -> Result<Range, Sense> {
    let geometry = array.luns[call.lun].geometry;
    let (extent, count_at) = Extent::of(&call.cdb);
    let range = bytes_of(geometry, extent)?;
    if extent.blocks > limit(geometry) { Err(bad_field(count_at)) } else { Ok(range) }
}

/// Refuses to write a protected LUN. Returns whether the write cache is off for the nexus.
fn writable(array: &Array, call: &Call<'_>) -> Result<bool, Sense> {
    let lun = &array.luns[call.lun];
    let modes = lun[call.nexus].modes;
    match (lun.read_only, modes.write_protect) {
        (true, _) => Err(Sense::new(Key::DATA_PROTECT, Asc::WRITE_PROTECTED)),
        (_, true) => Err(Sense::new(Key::DATA_PROTECT, Asc::SOFTWARE_WRITE_PROTECTED)),
        _ => Ok(!modes.write_cache),
    }
}

fn fua(cdb: &Cdb) -> bool {
    cdb.size() != 6 && cdb.bit(1, 3)
}

/// Zero blocks is no error, and no work.
fn media(op: Op, sync: bool) -> Handled {
    if op.is_empty() {
        GOOD
    } else {
        Ok(Step::Media { op, then: if sync { Then::Flush } else { Then::Complete } })
    }
}

/// Runs `op` before the command completes or, with IMMED, after.
fn now_or_later(array: &mut Array, call: &Call<'_>, op: Op) -> Handled {
    // Past this many, the command waits after all, or a guest could queue work without end.
    const MAX_BACKGROUND: usize = 64;
    let lun = &mut array.luns[call.lun];
    if !is_immediate(&call.cdb) || lun.background_jobs >= MAX_BACKGROUND {
        return on_store(op);
    }
    lun.background_jobs += 1;
    let background = Background { nexus: call.nexus, lun: call.lun, generation: lun.background };
    array.effects.push_back(Effect::Background(background, op));
    GOOD
}

pub fn read(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let range = range(array, call, Geometry::max_transfer)?;
    call.gives(range.len)?;
    if fua(&call.cdb)
        && let Some(flush) = call.flush_first()
    {
        return Ok(flush);
    }
    media(Op::Read(range), false)
}

/// The checks of a command that writes its data-out buffer. Returns the range, and whether the
/// data must reach stable storage.
fn written(array: &Array, call: &mut Call<'_>) -> Result<(Range, bool), Reply> {
    let sync = writable(array, call)? || fua(&call.cdb);
    let range = range(array, call, Geometry::max_transfer)?;
    call.takes(range.len)?;
    Ok((range, sync))
}

pub fn write(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let (range, sync) = written(array, call)?;
    media(Op::Write(range), sync)
}

pub fn or_write(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let (range, sync) = written(array, call)?;
    media(Op::Or(range), sync)
}

pub fn write_verify(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let (range, _) = written(array, call)?;
    let with = if call.cdb.bit(1, 1) { Compare::Buffer } else { Compare::Nothing };
    media(Op::WriteVerify(range, with), true)
}

pub fn verify(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let range = range(array, call, Geometry::max_transfer)?;
    let block_size = array.luns[call.lun].geometry.block_size;
    let (with, len) = match call.cdb.byte(1) >> 1 & 3 {
        0 => (Compare::Nothing, 0),
        1 => (Compare::Buffer, range.len),
        3 => (Compare::Block(block_size), range.len.min(block_size.into())),
        _ => return Err(bad_field(1).into()),
    };
    call.takes(len)?;
    // It is the medium that is verified, so cached blocks are written to it first (SBC-3 5.29).
    call.flush_first().map_or_else(|| media(Op::Verify(range, with), false), Ok)
}

pub fn compare_and_write(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let sync = writable(array, call)? || fua(&call.cdb);
    let range = range(array, call, |_| block::MAX_COMPARE_AND_WRITE.into())?;
    // With any other size, it would be a guess where the second half begins.
    if call.command.data_out as u64 != 2 * range.len {
        return Err(bad_field(13).into());
    }
    call.takes(2 * range.len)?;
    media(Op::CompareWrite(range), sync)
}

pub fn write_same(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let sync = writable(array, call)?;
    let range = range(array, call, Geometry::max_write_same)?;
    // WSNZ is set: zero does not mean "to the end".
    if range.len == 0 {
        return Err(bad_field(Extent::of(&call.cdb).1).into());
    }
    let no_data_out = call.cdb.bit(1, 0);
    let block = (!no_data_out).then_some(array.luns[call.lun].geometry.block_size);
    let len = block.map_or(0, u64::from);
    if call.command.data_out as u64 != len {
        return Err(Sense::illegal(Asc::INVALID_FIELD_IN_COMMAND_INFORMATION_UNIT).into());
    }
    call.takes(len)?;
    media(Op::Fill { range, block, unmap: call.cdb.bit(1, 3) }, sync)
}

pub fn unmap(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let sync = writable(array, call)?;
    let list = call.parameters(call.cdb.length(7, 2))?;
    if list.is_empty() {
        return GOOD;
    }
    let geometry = array.luns[call.lun].geometry;
    let extents = block::parse_unmap_list(&list)?;
    let mut ranges =
        extents.iter().map(|&extent| bytes_of(geometry, extent)).collect::<Result<Vec<_>, _>>()?;
    if extents.iter().map(|extent| extent.blocks).sum::<u64>() > geometry.max_unmap() {
        return Err(bad_parameter(8).into());
    }
    ranges.retain(|range| range.len != 0);
    media(Op::Unmap(ranges), sync)
}

pub fn get_lba_status(array: &mut Array, call: &mut Call<'_>) -> Handled {
    const MAX_DESCRIPTORS: usize = 1024;
    // A descriptor counts blocks in 32 bits. The host asks again for the rest.
    const MAX_BLOCKS: u64 = 1 << 31;
    let geometry = array.luns[call.lun].geometry;
    let lba = call.cdb.field(2, 8);
    let range = bytes_of(
        geometry,
        Extent { lba, blocks: geometry.blocks.saturating_sub(lba).clamp(1, MAX_BLOCKS) },
    )?;
    let limit = (call.cdb.length(10, 4).saturating_sub(8) / 16).clamp(1, MAX_DESCRIPTORS);
    on_store(Op::Map { range, limit })
}

/// Reads as much of the range as one transfer would, which leaves it in the host's page cache.
/// GOOD, unlike CONDITION MET, promises no more.
pub fn pre_fetch(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let geometry = array.luns[call.lun].geometry;
    let Range { offset, len } = range(array, call, |_| u64::MAX)?;
    let len = if len == 0 { geometry.bytes(geometry.blocks) - offset } else { len };
    let range = Range { offset, len: len.min(geometry.bytes(geometry.max_transfer())) };
    now_or_later(array, call, Op::Verify(range, Compare::Nothing))
}

pub fn synchronize_cache(array: &mut Array, call: &mut Call<'_>) -> Handled {
    range(array, call, |_| u64::MAX)?;
    now_or_later(array, call, Op::Flush)
}

pub fn start_stop(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let (start, no_flush) = (call.cdb.bit(4, 0), call.cdb.bit(4, 2));
    let lun = &mut array.luns[call.lun];
    if !lun.admits(
        array.fabric.initiator(call.nexus),
        if start { Sharing::Probe } else { Sharing::Writer },
    ) {
        return Err(Reply::CONFLICT);
    }
    if std::mem::replace(&mut lun.stopped, !start) == start {
        array.record_on_path(
            EventKind::Setting,
            call.nexus,
            call.lun,
            if start { "the unit is started" } else { "the unit is stopped" },
        );
    }
    if start || no_flush { GOOD } else { now_or_later(array, call, Op::Flush) }
}

pub fn read_capacity(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let geometry = array.reported_geometry(call.nexus, call.lun);
    match call.cdb.size() {
        10 => data_in(geometry.capacity_10(), usize::MAX),
        _ => data_in(geometry.capacity_16(), call.cdb.length(10, 4)),
    }
}

/// Both lists are empty, in whichever format is asked for.
pub fn read_defect_data(_: &mut Array, call: &mut Call<'_>) -> Handled {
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

impl Command {
    /// Whether this is a READ or a WRITE, whose work is the size of its buffer.
    pub fn is_plain_io(&self) -> bool {
        matches!(self.cdb.opcode(), 0x08 | 0x0a | 0x28 | 0x2a | 0x88 | 0x8a | 0xa8 | 0xaa)
    }
}

impl Array {
    /// Where in its LUN's store a command will begin, if it gets that far.
    pub fn first_byte(&self, command: &Command) -> Option<u64> {
        extent(command)?.lba.checked_mul(self.luns.get(command.lun)?.geometry.block_size.into())
    }

    /// The capacity that a nexus is told, which on a lagging port may be an old one.
    pub(super) fn reported_geometry(&self, nexus: NexusId, lun: LunId) -> Geometry {
        let geometry = self.luns[lun].geometry;
        Geometry {
            blocks: self.stale_view(nexus, lun).map_or(geometry.blocks, |view| view.blocks),
            ..geometry
        }
    }
}
