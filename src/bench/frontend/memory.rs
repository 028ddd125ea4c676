//! Guest memory: one shared memfd at guest address 0, handed out from the bottom up.
//!
//! Every address used here comes from [`Memory::allocate`] and none from the back end, so an
//! access out of range is a mistake of ours and panics.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicU16;

use rustix::fs::{MemfdFlags, memfd_create};
use vhost::VhostUserMemoryRegionInfo;
use vm_memory::{ByteValued, FileOffset, MmapRegion, VolatileMemory};

const IN_RANGE: &str = "an address inside guest memory";

pub struct Memory {
    file: File,
    map: MmapRegion,
    next: u64,
}

impl Memory {
    /// The memory is sparse, so only what is touched costs anything.
    pub fn new(size: u64) -> io::Result<Self> {
        let size = size.next_multiple_of(1 << 20);
        let file = File::from(memfd_create("guest", MemfdFlags::CLOEXEC)?);
        file.set_len(size)?;
        let map = MmapRegion::from_file(FileOffset::new(file.try_clone()?, 0), size as usize)
            .map_err(io::Error::other)?;
        Ok(Self { file, map, next: 0 })
    }

    /// Zeroed bytes that start on a page, or on a cache line if they are fewer than a page.
    pub fn allocate(&mut self, size: usize) -> u64 {
        let address = self.next.next_multiple_of(if size < 4096 { 64 } else { 4096 });
        self.next = address + size as u64;
        assert!(self.next <= self.map.size() as u64, "guest memory is used up");
        address
    }

    pub fn region(&self) -> VhostUserMemoryRegionInfo {
        VhostUserMemoryRegionInfo {
            guest_phys_addr: 0,
            memory_size: self.map.size() as u64,
            userspace_addr: self.map.as_ptr() as u64,
            mmap_offset: 0,
            mmap_handle: self.file.as_raw_fd(),
        }
    }

    pub fn write(&self, address: u64, bytes: &[u8]) {
        self.map.get_slice(address as usize, bytes.len()).expect(IN_RANGE).copy_from(bytes);
    }

    pub fn read(&self, address: u64, bytes: &mut [u8]) {
        self.map.get_slice(address as usize, bytes.len()).expect(IN_RANGE).copy_to(bytes);
    }

    pub fn store<T: ByteValued>(&self, address: u64, value: T) {
        self.map.get_ref(address as usize).expect(IN_RANGE).store(value);
    }

    pub fn load<T: ByteValued>(&self, address: u64) -> T {
        self.map.get_ref(address as usize).expect(IN_RANGE).load()
    }

    /// A ring's index or flags, which both sides use at once.
    pub fn shared(&self, address: u64) -> &AtomicU16 {
        self.map.get_atomic_ref(address as usize).expect(IN_RANGE)
    }
}
