//! The driver's side of a split virtqueue (virtio 1.2, 2.7), with both ways of suppressing
//! notifications.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::fence;

use vhost::VringConfigData;
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::Memory;

pub const F_INDIRECT_DESC: u64 = 1 << 28;
pub const F_EVENT_IDX: u64 = 1 << 29;

/// Descriptor flags.
pub const NEXT: u16 = 1;
pub const WRITE: u16 = 2;
pub const INDIRECT: u16 = 4;
pub const DESCRIPTOR_SIZE: usize = 16;

const NO_NOTIFY: u16 = 1;
const NO_INTERRUPT: u16 = 1;

/// Guest memory that a descriptor points to.
#[derive(Debug, Clone, Copy)]
pub struct Buffer {
    pub address: u64,
    pub length: u32,
    pub flags: u16,
}

impl Buffer {
    /// Writes this as entry `index` of a descriptor table.
    pub fn describe(self, memory: &Memory, table: u64, index: u16, next: Option<u16>) {
        let at = table + u64::from(index) * DESCRIPTOR_SIZE as u64;
        memory.store(at, self.address.to_le());
        memory.store(at + 8, self.length.to_le());
        memory.store(at + 12, (self.flags | next.map_or(0, |_| NEXT)).to_le());
        memory.store(at + 14, next.unwrap_or(0).to_le());
    }
}

/// Writes `buffers` as one chain, in consecutive entries of a descriptor table.
pub fn describe_chain(memory: &Memory, table: u64, first: u16, buffers: &[Buffer]) {
    let end = first + buffers.len() as u16;
    for (index, buffer) in (first..end).zip(buffers) {
        buffer.describe(memory, table, index, Some(index + 1).filter(|&next| next < end));
    }
}

pub struct Ring {
    pub size: u16,
    /// The addresses of the ring's three parts.
    pub table: u64,
    pub available: u64,
    pub used: u64,
    /// The available index from which the back end is told to start.
    pub base: u16,
    pub kick: EventFd,
    pub call: EventFd,
    event_idx: bool,
    next_available: u16,
    announced: u16,
    next_used: u16,
    /// The used index as last read, to spare the shared cache line.
    known_used: u16,
    interrupts_wanted: bool,
}

impl Ring {
    pub fn new(memory: &mut Memory, size: u16, event_idx: bool) -> io::Result<Self> {
        let entries = usize::from(size);
        Ok(Self {
            size,
            table: memory.allocate(entries * DESCRIPTOR_SIZE),
            available: memory.allocate(6 + entries * 2),
            used: memory.allocate(6 + entries * 8),
            base: 0,
            kick: EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK)?,
            call: EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK)?,
            event_idx,
            next_available: 0,
            announced: 0,
            next_used: 0,
            known_used: 0,
            interrupts_wanted: true,
        })
    }

    pub fn addresses(&self, memory: &Memory) -> VringConfigData {
        let mapped = memory.region().userspace_addr;
        VringConfigData {
            queue_max_size: self.size,
            queue_size: self.size,
            desc_table_addr: mapped + self.table,
            avail_ring_addr: mapped + self.available,
            used_ring_addr: mapped + self.used,
            ..Default::default()
        }
    }

    /// Makes the chain that starts at `head` available. [`Self::notify`] must follow.
    pub fn push(&mut self, memory: &Memory, head: u16) {
        memory.store(self.available + 4 + 2 * self.slot(self.next_available), head.to_le());
        self.next_available = self.next_available.wrapping_add(1);
        memory.shared(self.available + 2).store(self.next_available.to_le(), Release);
    }

    /// Kicks the back end for what was pushed since the last call, unless it asked not to be.
    /// Returns whether it kicked.
    pub fn notify(&mut self, memory: &Memory) -> io::Result<bool> {
        let (old, new) = (self.announced, self.next_available);
        if old == new {
            return Ok(false);
        }
        self.announced = new;
        fence(SeqCst);
        let field = |offset| u16::from_le(memory.shared(self.used + offset).load(Relaxed));
        let wanted = if self.event_idx {
            let event = field(4 + 8 * u64::from(self.size));
            new.wrapping_sub(event).wrapping_sub(1) < new.wrapping_sub(old)
        } else {
            field(0) & NO_NOTIFY == 0
        };
        if wanted {
            self.kick.write(1)?;
        }
        Ok(wanted)
    }

    /// The head of the next used chain, and how many bytes the back end says it wrote.
    pub fn pop(&mut self, memory: &Memory) -> Option<(u32, u32)> {
        if !self.has_used(memory) {
            return None;
        }
        if std::mem::take(&mut self.interrupts_wanted) && !self.event_idx {
            memory.shared(self.available).store(NO_INTERRUPT.to_le(), Relaxed);
        }
        let at = self.used + 4 + 8 * self.slot(self.next_used);
        self.next_used = self.next_used.wrapping_add(1);
        Some((u32::from_le(memory.load(at)), u32::from_le(memory.load(at + 4))))
    }

    /// Asks to be signalled at the next used chain. Returns true if there is one already, since
    /// then no signal need come.
    pub fn ask_for_interrupt(&mut self, memory: &Memory) -> bool {
        if !std::mem::replace(&mut self.interrupts_wanted, true) {
            let (offset, value) = match self.event_idx {
                true => (4 + 2 * u64::from(self.size), self.next_used),
                false => (0, 0),
            };
            memory.shared(self.available + offset).store(value.to_le(), Relaxed);
            fence(SeqCst);
        }
        self.has_used(memory)
    }

    fn has_used(&mut self, memory: &Memory) -> bool {
        if self.next_used == self.known_used {
            self.known_used = u16::from_le(memory.shared(self.used + 2).load(Acquire));
        }
        self.next_used != self.known_used
    }

    fn slot(&self, index: u16) -> u64 {
        (index & (self.size - 1)).into()
    }
}
