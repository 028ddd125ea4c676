//! Reads a descriptor chain into four buffers, however the driver has cut them up.
//!
//! virtio-queue's iterator is not used for this. It ends in silence on a damaged chain, and it
//! cannot start from a head that the inflight buffer names.

use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend};

use crate::store::{Buffer, GuestRam};

/// Twice what the largest ring that QEMU offers lets a driver use.
const MAX_DESCRIPTORS: usize = 2048;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("loops, or has over {MAX_DESCRIPTORS} descriptors")]
    TooLong,
    #[error("links to a descriptor beyond its table")]
    BadLink,
    #[error("points outside guest memory")]
    OutOfRange,
    #[error("has an indirect table that is nested, or not a whole number of descriptors")]
    BadIndirect,
    #[error("has a readable descriptor after a writable one")]
    BadOrder,
    #[error("has over 4 GiB of buffers")]
    TooLarge,
    #[error("is too short for its request and response")]
    TooShort,
    #[error("holds no request that virtio-scsi has")]
    NotARequest,
    #[error("has data in both directions")]
    Bidirectional,
}

/// A table of descriptors.
#[derive(Debug, Clone, Copy)]
pub struct Table {
    pub address: u64,
    pub len: u32,
}

#[derive(Debug, Default)]
pub struct Chain {
    pub request: Buffer,
    pub data_out: Buffer,
    pub response: Buffer,
    pub data_in: Buffer,
}

impl Chain {
    /// Replaces the buffers with those of the chain at `head`. The first `sizes.0` readable
    /// bytes are the request, and the first `sizes.1` writable ones the response. On an error
    /// the walk still goes on if it can, to find a place for a response that says so.
    pub fn read(
        &mut self,
        ram: &GuestRam,
        mut table: Table,
        head: u16,
        sizes: (usize, usize),
    ) -> Result<(), Damage> {
        for buffer in [&mut self.request, &mut self.data_out, &mut self.response, &mut self.data_in]
        {
            buffer.clear();
        }
        let (mut index, mut indirect, mut total, mut verdict) = (head, false, 0u32, Ok(()));
        // A chain with more links than its table has entries is a loop.
        let mut links_left = table.len;
        for _ in 0..MAX_DESCRIPTORS {
            if u32::from(index) >= table.len {
                return Err(Damage::BadLink);
            }
            links_left = links_left.checked_sub(1).ok_or(Damage::TooLong)?;
            let at = table
                .address
                .checked_add(u64::from(index) * size_of::<Descriptor>() as u64)
                .ok_or(Damage::OutOfRange)?;
            let descriptor: Descriptor =
                ram.read_obj(GuestAddress(at)).map_err(|_| Damage::OutOfRange)?;
            let (address, len) = (descriptor.addr(), descriptor.len());

            if descriptor.refers_to_indirect_table() {
                if indirect || len == 0 || !len.is_multiple_of(size_of::<Descriptor>() as u32) {
                    return Err(Damage::BadIndirect);
                }
                table = Table { address: address.0, len: len / size_of::<Descriptor>() as u32 };
                (index, indirect, links_left) = (0, true, table.len);
                continue;
            }
            if len != 0 && !ram.check_range(address, len as usize) {
                verdict = Err(Damage::OutOfRange);
                // What follows would take the place of a response that is not there.
                if descriptor.is_write_only() && self.response.len() < sizes.1 {
                    return verdict;
                }
            } else if descriptor.is_write_only() {
                split(address.0, len as usize, sizes.1, &mut self.response, &mut self.data_in);
            } else if self.response.len() == 0 {
                split(address.0, len as usize, sizes.0, &mut self.request, &mut self.data_out);
            } else {
                verdict = Err(Damage::BadOrder);
            }
            total = total.checked_add(len).unwrap_or_else(|| {
                verdict = Err(Damage::TooLarge);
                total
            });
            if !descriptor.has_next() {
                return verdict;
            }
            index = descriptor.next();
        }
        Err(Damage::TooLong)
    }

    /// A command has data in one direction at most.
    pub fn data(&mut self) -> &mut Buffer {
        if self.data_out.len() == 0 { &mut self.data_in } else { &mut self.data_out }
    }
}

/// Fills `header` up to `header_size`, and gives the rest to `data`.
fn split(address: u64, len: usize, header_size: usize, header: &mut Buffer, data: &mut Buffer) {
    let first = len.min(header_size - header.len());
    header.push(address, first);
    data.push(address.wrapping_add(first as u64), len - first);
}
