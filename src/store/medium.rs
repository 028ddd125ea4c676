//! The few primitives that memory and images both provide.

use vm_memory::VolatileSlice;

use super::{OpError, Range, Run};
use crate::scsi::protection::Protection;

/// The most that an operation keeps in a buffer of its own, unless it must be all or nothing.
pub(super) const CHUNK: u64 = 256 << 10;

/// How a store with protection information is formatted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TagFormat {
    pub kind: Protection,
    pub block_size: u32,
}

impl TagFormat {
    /// The bytes that each block has in the store's records.
    pub(super) const RECORD: usize = 12;

    /// Where the records of these whole blocks are.
    pub(super) fn records_of(self, range: Range) -> Range {
        let scale = |bytes: u64| bytes / u64::from(self.block_size) * Self::RECORD as u64;
        Range { offset: scale(range.offset), len: scale(range.len) }
    }
}

pub(super) trait Medium {
    fn read(&mut self, offset: u64, into: &[VolatileSlice<'_>]) -> Result<(), OpError>;
    fn write(&mut self, offset: u64, from: &[VolatileSlice<'_>]) -> Result<(), OpError>;
    /// Frees the range so that it reads as zeros, or returns false if it cannot.
    fn punch(&mut self, range: Range) -> Result<bool, OpError>;
    fn flush(&mut self) -> Result<(), OpError>;
    /// The run with which `range` begins.
    fn run(&mut self, range: Range) -> Result<Run, OpError>;

    /// `None` for a store without protection information, whose records are never asked for.
    fn tag_format(&self) -> Option<TagFormat>;
    /// The records are bytes of their own, which begin as zeros.
    fn read_records(&mut self, offset: u64, into: &mut [u8]) -> Result<(), OpError>;
    fn write_records(&mut self, offset: u64, from: &mut [u8]) -> Result<(), OpError>;
    fn clear_records(&mut self, range: Range) -> Result<(), OpError>;

    fn load(&mut self, range: Range) -> Result<Vec<u8>, OpError> {
        let mut data = vec![0; range.len as usize];
        self.read(range.offset, &[data.as_mut_slice().into()])?;
        Ok(data)
    }
}
