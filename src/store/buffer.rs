//! A buffer that is scattered over guest memory.

use vm_memory::{
    GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion, MemoryRegionAddress,
    VolatileSlice,
};

use super::OpError;

pub type GuestRam = GuestMemoryMmap<()>;

/// The bytes at `address`, if they lie within one region. The search is linear, since a guest
/// has few regions, and each command needs about a dozen lookups.
#[inline]
pub fn contiguous(ram: &GuestRam, address: u64, len: usize) -> Option<VolatileSlice<'_>> {
    let region =
        ram.iter().find(|region| address.wrapping_sub(region.start_addr().0) < region.len())?;
    region.get_slice(MemoryRegionAddress(address - region.start_addr().0), len).ok()
}

/// Holds guest addresses, not pointers, because the memory table can be replaced while a command
/// waits.
#[derive(Debug, Default)]
pub struct Buffer {
    segments: Vec<(u64, usize)>,
    len: usize,
}

impl Buffer {
    /// A buffer of zeros in memory of its own, which is no guest's.
    pub(super) fn private(len: usize) -> Result<(GuestRam, Self), OpError> {
        let ram = GuestRam::from_ranges(&[(GuestAddress(0), len.max(1))]);
        let mut buffer = Self::default();
        buffer.push(0, len);
        Ok((ram.map_err(|_| OpError::Buffer)?, buffer))
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The guest address and length of each piece.
    pub fn segments(&self) -> impl Iterator<Item = (u64, usize)> {
        self.segments.iter().copied()
    }

    /// Empties the buffer and keeps its allocation.
    pub fn clear(&mut self) {
        self.segments.clear();
        self.len = 0;
    }

    pub fn push(&mut self, address: u64, len: usize) {
        if len != 0 {
            self.segments.push((address, len));
            self.len += len;
        }
    }

    /// Moves the first `len` bytes, which the buffer has, to its end.
    pub fn rotate(&mut self, mut len: usize) {
        let mut whole = 0;
        while len != 0 {
            let (address, size) = self.segments[whole];
            if size > len {
                self.segments[whole].1 = len;
                self.segments.insert(whole + 1, (address + len as u64, size - len));
            }
            (whole, len) = (whole + 1, len.saturating_sub(size));
        }
        self.segments.rotate_left(whole);
    }

    /// Calls `each` on the pieces of the `len` bytes that start `skip` bytes in, with the offset
    /// of each piece from that start.
    pub fn for_each<'a>(
        &self,
        ram: &'a GuestRam,
        mut skip: usize,
        len: usize,
        mut each: impl FnMut(usize, VolatileSlice<'a>) -> Result<(), OpError>,
    ) -> Result<(), OpError> {
        let mut done = 0;
        for &(address, size) in &self.segments {
            if done == len {
                break;
            }
            if skip >= size {
                skip -= size;
                continue;
            }
            let start = address.checked_add(skip as u64).ok_or(OpError::Buffer)?;
            let size = (size - skip).min(len - done);
            if let Some(slice) = contiguous(ram, start, size) {
                each(done, slice)?;
                done += size;
            } else {
                for slice in ram.get_slices(GuestAddress(start), size) {
                    let slice = slice.map_err(|_| OpError::Buffer)?;
                    each(done, slice)?;
                    done += slice.len();
                }
            }
            skip = 0;
        }
        if done == len { Ok(()) } else { Err(OpError::Buffer) }
    }

    /// The first `len` bytes, if they are in one piece.
    #[inline]
    pub(super) fn whole<'a>(&self, ram: &'a GuestRam, len: usize) -> Option<VolatileSlice<'a>> {
        let &(address, size) = self.segments.first()?;
        contiguous(ram, address, len).filter(|_| len <= size)
    }

    /// Fills `bytes` from `skip` bytes in.
    pub fn read(&self, ram: &GuestRam, skip: usize, bytes: &mut [u8]) -> Result<(), OpError> {
        self.for_each(ram, skip, bytes.len(), |at, slice| {
            slice.copy_to(&mut bytes[at..]);
            Ok(())
        })
    }

    pub fn copy(&self, ram: &GuestRam, skip: usize, len: usize) -> Result<Vec<u8>, OpError> {
        let mut data = vec![0; len];
        self.read(ram, skip, &mut data).map(|()| data)
    }

    /// Copies `bytes` to the start of the buffer.
    pub fn write(&self, ram: &GuestRam, bytes: &[u8]) -> Result<(), OpError> {
        self.write_at(ram, 0, bytes)
    }

    pub fn write_at(&self, ram: &GuestRam, skip: usize, bytes: &[u8]) -> Result<(), OpError> {
        self.for_each(ram, skip, bytes.len(), |at, slice| {
            slice.copy_from(&bytes[at..]);
            Ok(())
        })
    }
}
