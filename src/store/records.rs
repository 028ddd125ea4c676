//! How a store keeps tags. Each block has a record: its tags, and a CRC-32 of its data and those tags.
//!
//! Data and records are written one after the other, so a crash can come between them, and another
//! program can change an image. A record whose CRC does not fit its block therefore counts as
//! absent, and the block gets the tags of one that was written without any.

use super::medium::Medium;
use super::{OpError, Range, TagFormat};
use crate::scsi::protection::{Tags, guard};

const RECORD: usize = TagFormat::RECORD;
/// The smallest block.
const SECTOR: usize = 512;

/// Whole blocks, with the tags of each.
#[derive(Debug)]
pub(super) struct Blocks {
    pub data: Vec<u8>,
    pub tags: Vec<Tags>,
}

fn record(block: &[u8], tags: Tags) -> [u8; RECORD] {
    let (mut record, mut crc) = ([0; RECORD], crc32fast::Hasher::new());
    record[..Tags::SIZE].copy_from_slice(&tags.encode());
    crc.update(block);
    crc.update(&record[..Tags::SIZE]);
    record[Tags::SIZE..].copy_from_slice(&crc.finalize().to_be_bytes());
    record
}

fn load(medium: &mut impl Medium, format: TagFormat, range: Range) -> Result<Vec<u8>, OpError> {
    let place = format.records_of(range);
    let mut records = vec![0; place.len as usize];
    medium.read_records(place.offset, &mut records).map(|()| records)
}

impl Blocks {
    pub fn read(
        medium: &mut impl Medium,
        format: TagFormat,
        range: Range,
    ) -> Result<Self, OpError> {
        let (data, records) = (medium.load(range)?, load(medium, format, range)?);
        let tags_of = |((block, found), lba): ((&[u8], &[u8]), u64)| match Tags::parse(found) {
            tags if found != [0; RECORD] && found == record(block, tags) => tags,
            _ if block.iter().all(|&byte| byte == 0) => Tags::UNMAPPED,
            _ => Tags::of_unprotected_write(format.kind, lba, guard(block)),
        };
        let blocks = data.chunks(format.block_size as usize).zip(records.chunks(RECORD));
        let tags = blocks.zip(range.offset / u64::from(format.block_size)..).map(tags_of).collect();
        Ok(Self { data, tags })
    }

    pub fn write(
        &mut self,
        medium: &mut impl Medium,
        format: TagFormat,
        offset: u64,
    ) -> Result<(), OpError> {
        let blocks = self.data.chunks(format.block_size as usize).zip(&self.tags);
        let mut records: Vec<_> = blocks.flat_map(|(block, &tags)| record(block, tags)).collect();
        medium.write(offset, &[self.data.as_mut_slice().into()])?;
        medium.write_records(format.records_of(Range { offset, len: 0 }).offset, &mut records)
    }
}

/// What [`restore`] needs to undo a write of the range: an equal number of bytes for each 512, so
/// that a write cache can cut it up. With tags, each such sector is followed by its block's record.
pub(super) fn snapshot(medium: &mut impl Medium, range: Range) -> Result<Vec<u8>, OpError> {
    let data = medium.load(range)?;
    let Some(format) = medium.tag_format() else { return Ok(data) };
    let records = load(medium, format, range)?;
    let mut snapshot = Vec::with_capacity(data.len() / SECTOR * (SECTOR + RECORD));
    for (block, record) in data.chunks(format.block_size as usize).zip(records.chunks(RECORD)) {
        for sector in block.chunks(SECTOR) {
            snapshot.extend_from_slice(sector);
            snapshot.extend_from_slice(record);
        }
    }
    Ok(snapshot)
}

/// Goes on to the records even if the data cannot all be written.
pub(super) fn restore(
    medium: &mut impl Medium,
    range: Range,
    mut snapshot: Vec<u8>,
) -> Result<(), OpError> {
    let Some(format) = medium.tag_format() else {
        return medium.write(range.offset, &[snapshot.as_mut_slice().into()]);
    };
    let sectors = snapshot.chunks(SECTOR + RECORD);
    let mut data = Vec::from_iter(sectors.clone().map(|sector| &sector[..SECTOR])).concat();
    let firsts = sectors.step_by(format.block_size as usize / SECTOR);
    let mut records = Vec::from_iter(firsts.map(|sector| &sector[SECTOR..])).concat();
    let written = medium.write(range.offset, &[data.as_mut_slice().into()]);
    written.and(medium.write_records(format.records_of(range).offset, &mut records))
}
