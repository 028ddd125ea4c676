//! What a block command's CDB and buffers say about protection information (SBC-3 4.22).

use super::call::Call;
use crate::array::lun::Lun;
use crate::array::types::Outcome;
use crate::scsi::block::Geometry;
use crate::scsi::cdb::bad_field;
use crate::scsi::protection::{Expected, Protect, Protection, Tags};
use crate::scsi::sense::{Asc, Sense};
use crate::store::{Op, Placement, Tagging};

/// A command's data as its buffer holds it.
pub struct Transfer {
    /// The bytes of the data buffer, with any tags that are in it.
    pub len: u64,
    tagging: Option<Box<Tagging>>,
}

impl Transfer {
    /// For a command whose buffer has `len` bytes of whole blocks.
    #[inline]
    pub fn new(lun: &Lun, call: &Call<'_>, len: u64) -> Result<Self, Outcome> {
        match lun.geometry.protection {
            Protection::None => Ok(Self { len, tagging: None }),
            _ => Self::with_tags(lun.geometry, call, len),
        }
    }

    fn with_tags(geometry: Geometry, call: &Call<'_>, len: u64) -> Result<Self, Outcome> {
        let tail = call.progress.cdb_tail();
        if tail.is_some() && call.cdb.byte(7) != 0x18 {
            return Err(bad_field(7).into());
        }
        let protect = Protect::parse(call.cdb.flags()).ok_or(bad_field(call.cdb.flags_at()))?;
        if geometry.protection == Protection::Type2 && protect.transfers() && tail.is_none() {
            return Err(Sense::illegal(Asc::INVALID_OPERATION_CODE).into());
        }
        let tags_len = geometry.blocks_in(len) * Tags::SIZE as u64;
        let room = (call.data_out_len + call.data_in_len) as u64;
        let (placement, len) = match call.tags_len as u64 {
            _ if !protect.transfers() => (Placement::Absent, len),
            // As on a wire, which is how a pass-through tool sends them.
            0 if len != 0 && room >= len + tags_len => (Placement::Interleaved, len + tags_len),
            0 => (Placement::Absent, len),
            given if given < tags_len || room < len => return Err(Outcome::Overrun(len)),
            given if given == tags_len && room == len => (Placement::At(len as usize), len),
            _ => return Err(Sense::illegal(Asc::INVALID_FIELD_IN_COMMAND_INFORMATION_UNIT).into()),
        };
        let expected = Expected::new(geometry.protection, protect, call.extent().0.lba, tail);
        Ok(Self { len, tagging: Some(Tagging { expected, placement, damage: None }.into()) })
    }

    /// The operation that moves this data.
    #[inline]
    pub fn of(self, op: Op) -> Op {
        match self.tagging {
            None => op,
            Some(tagging) => Op::Protected(op.into(), tagging),
        }
    }
}
