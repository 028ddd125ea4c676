//! The formats of block commands: extents, capacity, UNMAP lists and LBA status (SBC-3).

use std::ops::Range;

use super::bytes::{Put, be};
use super::cdb::{Cdb, bad_length, bad_parameter};
use super::protection::Protection;
use super::sense::{Asc, Sense};

/// The physical block, and the unit in which space is mapped and freed.
pub const PHYSICAL_BLOCK: u32 = 4096;
pub const MAX_COMPARE_AND_WRITE: u8 = 255;
pub const MAX_UNMAP_DESCRIPTORS: usize = 256;
/// Limits in bytes. Each bounds the work of one command.
const MAX_TRANSFER: u64 = 32 << 20;
const MAX_ATOMIC: u64 = 1 << 20;
const MAX_WRITE_SAME: u64 = 16 << 20;
const MAX_UNMAP: u64 = 512 << 20;

/// A run of logical blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Extent {
    pub lba: u64,
    pub blocks: u64,
}

impl Extent {
    /// The address and count of a READ, or of any command laid out like one, with the offset
    /// of the count in the CDB. `tail` is the second half of a 32-byte CDB.
    pub fn of(cdb: &Cdb, tail: Option<&[u8; 16]>) -> (Self, usize) {
        if let Some(tail) = tail {
            return (
                Self { lba: cdb.field(12, 4) << 32 | be(&tail[..4]), blocks: be(&tail[12..]) },
                28,
            );
        }
        let (lba, blocks, at) = match cdb.size() {
            6 => (
                cdb.field(1, 3) & 0x1f_ffff,
                if cdb.byte(4) == 0 { 256 } else { cdb.field(4, 1) },
                4,
            ),
            10 => (cdb.field(2, 4), cdb.field(7, 2), 7),
            12 => (cdb.field(2, 4), cdb.field(6, 4), 6),
            _ => (cdb.field(2, 8), cdb.field(10, 4), 10),
        };
        (Self { lba, blocks }, at)
    }
}

/// The fields of the Referrals VPD page.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Segments {
    /// In blocks.
    pub size: u32,
    /// A descriptor stands for its first segment, and every one this many further on.
    pub multiplier: u32,
}

impl Segments {
    pub fn position(self, segment: u64) -> u64 {
        segment % u64::from(self.multiplier)
    }

    /// The first segment of each position among the blocks of `extent` that exist.
    pub fn touched(self, extent: Extent, capacity: u64) -> Range<u64> {
        let end = extent.lba.saturating_add(extent.blocks).min(capacity);
        let first = extent.lba / u64::from(self.size);
        let count = if extent.lba < end { end.div_ceil(self.size.into()) - first } else { 0 };
        first..first + count.min(self.multiplier.into())
    }

    /// The first block of a segment, and the last of the last segment at its position.
    pub fn bounds(self, segment: u64, capacity: u64) -> (u64, u64) {
        let (size, multiplier) = (u64::from(self.size), u64::from(self.multiplier));
        let last = segment + ((capacity - 1) / size - segment) / multiplier * multiplier;
        (segment * size, ((last + 1) * size).min(capacity) - 1)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub blocks: u64,
    pub block_size: u32,
    pub protection: Protection,
    /// Present if the LUN has referrals.
    pub segments: Option<Segments>,
}

impl Geometry {
    pub fn bytes(self, blocks: u64) -> u64 {
        blocks * u64::from(self.block_size)
    }

    pub fn blocks_in(self, bytes: u64) -> u64 {
        bytes >> self.block_size.trailing_zeros()
    }

    pub fn per_physical(self) -> u32 {
        PHYSICAL_BLOCK / self.block_size
    }

    pub fn max_transfer(self) -> u64 {
        self.blocks_in(MAX_TRANSFER)
    }

    pub fn max_atomic(self) -> u64 {
        self.blocks_in(MAX_ATOMIC)
    }

    pub fn max_write_same(self) -> u64 {
        self.blocks_in(MAX_WRITE_SAME)
    }

    pub fn max_unmap(self) -> u64 {
        self.blocks_in(MAX_UNMAP)
    }

    pub fn check(self, extent: Extent) -> Result<(), Sense> {
        match extent.lba.checked_add(extent.blocks) {
            Some(end) if end <= self.blocks => Ok(()),
            _ => Err(Sense::illegal(Asc::LBA_OUT_OF_RANGE)),
        }
    }

    pub fn capacity_10(self) -> Vec<u8> {
        let mut data = Vec::new();
        data.put32(u32::try_from(self.blocks - 1).unwrap_or(u32::MAX));
        data.put32(self.block_size);
        data
    }

    pub fn capacity_16(self) -> Vec<u8> {
        const LBPME_LBPRZ: u8 = 0xc0;
        let mut data = Vec::new();
        data.put64(self.blocks - 1);
        data.put32(self.block_size);
        data.extend([
            self.protection.capacity_bits(),
            self.per_physical().ilog2() as u8,
            LBPME_LBPRZ,
        ]);
        data.resize(32, 0);
        data
    }
}

/// Parses the parameter list of UNMAP. A descriptor that is cut short is ignored (SBC-3 5.28.2).
pub fn parse_unmap_list(list: &[u8]) -> Result<Vec<Extent>, Sense> {
    let (header, descriptors) = list.split_at_checked(8).ok_or_else(bad_length)?;
    let descriptors = &descriptors[..descriptors.len().min(be(&header[2..4]) as usize)];
    if descriptors.len() / 16 > MAX_UNMAP_DESCRIPTORS {
        return Err(bad_parameter(2));
    }
    Ok(descriptors
        .chunks_exact(16)
        .map(|bytes| Extent { lba: be(&bytes[..8]), blocks: be(&bytes[8..12]) })
        .collect())
}

/// The reply to GET LBA STATUS, from adjoining runs of bytes and whether each is mapped. A block
/// that is mapped in any part is mapped.
pub fn lba_status(geometry: Geometry, runs: impl Iterator<Item = (Range<u64>, bool)>) -> Vec<u8> {
    let mut data = vec![0; 8];
    let mut next = 0;
    for (bytes, mapped) in runs {
        let lba = geometry.blocks_in(bytes.start).max(next);
        next =
            geometry.blocks_in(bytes.end + if mapped { geometry.bytes(1) - 1 } else { 0 }).max(lba);
        if next > lba {
            data.put64(lba);
            data.put32((next - lba) as u32);
            data.extend([u8::from(!mapped), 0, 0, 0]);
        }
    }
    data.set_length(0..4);
    data
}

/// The reply to REPORT LUNS. Numbers below 256 use peripheral addressing, or Linux would read
/// them as 16384 and up.
pub fn lun_list(luns: impl IntoIterator<Item = u16>) -> Vec<u8> {
    let mut data = vec![0; 8];
    for lun in luns {
        data.put64(u64::from(lun_address(lun)) << 48);
    }
    let length = data.len() as u32 - 8;
    data[..4].copy_from_slice(&length.to_be_bytes());
    data
}

/// The first level of a LUN structure (SAM-5 4.7).
pub fn lun_address(lun: u16) -> u16 {
    if lun < 256 { lun } else { 0x4000 | lun }
}
