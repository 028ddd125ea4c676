//! The memory that holds the data of one session's commands.

use std::ops::Range;
use std::sync::Arc;

use range_alloc::RangeAllocator;
use vm_memory::{GuestAddress, VolatileSlice};

use crate::store::{Buffer, GuestRam, contiguous};

/// A full window of commands of 1 MiB. Only the pages that are used take memory.
const SIZE: usize = 128 << 20;
const ALIGNMENT: usize = 4096;

#[derive(Debug)]
pub struct Buffers {
    /// A disk job keeps it, and so may outlast the session.
    pub ram: Arc<GuestRam>,
    free: RangeAllocator<usize>,
}

impl Buffers {
    pub fn new() -> Result<Self, String> {
        let ram = GuestRam::from_ranges(&[(GuestAddress(0), SIZE)]).map_err(|it| it.to_string())?;
        Ok(Self { ram: Arc::new(ram), free: RangeAllocator::new(0..SIZE) })
    }

    pub fn take(&mut self, len: usize) -> Option<Range<usize>> {
        if len == 0 {
            return Some(0..0);
        }
        let start = self.free.allocate_range(len.next_multiple_of(ALIGNMENT)).ok()?.start;
        Some(start..start + len)
    }

    pub fn give_back(&mut self, space: Range<usize>) {
        if !space.is_empty() {
            self.free.free_range(space.start..space.end.next_multiple_of(ALIGNMENT));
        }
    }

    pub fn write(&self, start: usize, bytes: &[u8]) {
        // No bytes may start just past the region.
        if !bytes.is_empty() {
            self.slice(start, bytes.len()).copy_from(bytes);
        }
    }

    /// Some of the bytes that [`Self::take`] has given.
    pub fn slice(&self, start: usize, len: usize) -> VolatileSlice<'_> {
        contiguous(&self.ram, start as u64, len).expect("a command's space is in the one region")
    }

    pub fn for_engine(space: &Range<usize>) -> Buffer {
        let mut buffer = Buffer::default();
        buffer.push(space.start as u64, space.len());
        buffer
    }
}
