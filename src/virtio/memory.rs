//! The guest's memory, as the front end shares it.

use std::fs::{self, File};
use std::io;
use std::sync::Arc;

use vhost::vhost_user::message::VhostUserMemoryRegion;
use vm_memory::{FileOffset, GuestAddress, GuestRegionMmap, MmapRegion};

use super::sigbus::Watch;
use crate::store::GuestRam;

pub const SHARE_RAM: &str = "the guest's RAM is not shared; give QEMU `-object memory-backend-memfd,id=ram,size=SIZE,share=on \
                             -machine memory-backend=ram` with the SIZE of -m, as `vhost-alua qemu-args` does";

/// Maps part of a file that a front end sent.
pub fn map_shared(file: File, offset: u64, size: u64) -> io::Result<(Watch, MmapRegion)> {
    let metadata = file.metadata()?;
    if metadata.is_file() && offset.checked_add(size).is_none_or(|end| end > metadata.len()) {
        return Err(io::Error::other(format!(
            "{size} bytes at {offset} lie beyond the end of their file"
        )));
    }
    let (file, size) = (Arc::new(file), usize::try_from(size).map_err(io::Error::other)?);
    let region = MmapRegion::from_file(FileOffset::from_arc(Arc::clone(&file), offset), size)
        .map_err(io::Error::other)?;
    Ok((Watch::new(&file, region.as_ptr(), size)?, region))
}

#[derive(Debug, Clone, Copy)]
struct Window {
    front_end: u64,
    guest: u64,
    size: u64,
}

#[derive(Debug, Default)]
pub struct MemoryTable {
    /// Declared first, and so dropped before the mappings.
    _watches: Vec<Watch>,
    windows: Vec<Window>,
    pub ram: Arc<GuestRam>,
}

impl MemoryTable {
    pub fn new(regions: &[VhostUserMemoryRegion], files: Vec<File>) -> io::Result<Self> {
        let (mut mapped, mut watches, mut windows) = (Vec::new(), Vec::new(), Vec::new());
        for (region, file) in regions.iter().zip(files) {
            let window = Window {
                front_end: region.user_addr,
                guest: region.guest_phys_addr,
                size: region.memory_size,
            };
            let (watch, mapping) = map_shared(file, region.mmap_offset, window.size)?;
            mapped.push(
                GuestRegionMmap::new(mapping, GuestAddress(window.guest))
                    .ok_or_else(|| io::Error::other("a region wraps around"))?,
            );
            watches.push(watch);
            windows.push(window);
        }
        mapped.sort_by_key(vm_memory::GuestMemoryRegion::start_addr);
        Ok(Self {
            ram: Arc::new(GuestRam::from_regions(mapped).map_err(io::Error::other)?),
            _watches: watches,
            windows,
        })
    }

    /// Rings are announced by their addresses in the front end's process.
    pub fn translate(&self, front_end: u64) -> Option<GuestAddress> {
        let window = self
            .windows
            .iter()
            .find(|window| front_end.wrapping_sub(window.front_end) < window.size)?;
        Some(GuestAddress(window.guest + (front_end - window.front_end)))
    }
}

/// Whether the process has mapped a region's file privately, as QEMU does with `share=off`.
/// We would see none of the guest's writes, and it would hang with no message. Where the
/// process cannot be inspected, the answer is no.
pub fn is_private(pid: i32, regions: &[VhostUserMemoryRegion], files: &[File]) -> bool {
    use std::os::unix::fs::MetadataExt;
    let Ok(maps) = fs::read(format!("/proc/{pid}/maps")) else { return false };
    let maps = String::from_utf8_lossy(&maps);
    let private = |line: &str, address: u64, inode: u64| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let (start, end) = fields.first()?.split_once('-')?;
        let range = u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?;
        Some(
            range.contains(&address)
                && fields.get(1)?.ends_with('p')
                && fields.get(4)?.parse() == Ok(inode),
        )
    };
    regions.iter().zip(files).any(|(region, file)| {
        file.metadata().is_ok_and(|file| {
            maps.lines().any(|line| private(line, region.user_addr, file.ino()) == Some(true))
        })
    })
}
