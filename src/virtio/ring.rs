//! One running virtqueue: taking chains, marking them used, and deciding on interrupts.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;

use virtio_queue::{Queue, QueueOwnedT, QueueT};
use vm_memory::{Bytes, GuestAddress};

use super::chain::{MAX_RING_SIZE, Table};
use super::inflight::Tracker;
use crate::store::GuestRam;

const READ_AHEAD: usize = 32;
/// In the length field of a used entry, marks one that [`Ring::note_unanswered`] has written.
const UNANSWERED: u32 = u32::from_le_bytes(*b"open");

/// Where a ring lies in guest memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    pub size: u16,
    pub descriptors: GuestAddress,
    pub available: GuestAddress,
    pub used: GuestAddress,
}

/// How a driver has corrupted its ring. Nothing more may be taken from it.
#[derive(Debug, thiserror::Error)]
pub enum RingError {
    #[error("{0}")]
    Queue(#[from] virtio_queue::Error),
    #[error("it lies outside guest memory")]
    Misplaced,
    #[error("descriptor {0} is beyond its end")]
    BadHead(u16),
    #[error("it has more commands in flight than entries")]
    Overfull,
}

#[derive(Debug)]
pub struct Ring {
    layout: Layout,
    queue: Queue,
    tracker: Option<Tracker>,
    /// Heads that an earlier connection took and did not complete.
    recovered: VecDeque<u16>,
    /// The heads that were taken and unanswered when the ring last stopped.
    unanswered: Vec<u16>,
    /// The next heads on the available ring, read in one go. They have not been taken yet.
    ahead: VecDeque<u16>,
    /// How many chains were marked used since the last `wants_interrupt`.
    unsignalled: u16,
}

impl Ring {
    /// `base` is the next available index, as SET_VRING_BASE gave it.
    pub fn new(
        layout: Layout,
        base: u16,
        event_idx: bool,
        mut tracker: Option<Tracker>,
        ram: &GuestRam,
    ) -> Result<Self, RingError> {
        let mut queue = Queue::new(MAX_RING_SIZE)?;
        queue.try_set_size(layout.size)?;
        queue.try_set_desc_table_address(layout.descriptors)?;
        queue.try_set_avail_ring_address(layout.available)?;
        queue.try_set_used_ring_address(layout.used)?;
        queue.set_event_idx(event_idx);
        queue.set_ready(true);
        if !queue.is_valid(ram) {
            return Err(RingError::Misplaced);
        }
        let used = queue.used_idx(ram, Ordering::Acquire)?.0;
        let recovered = tracker.as_mut().map(|tracker| tracker.recover(used)).unwrap_or_default();
        queue.set_next_used(used);
        // A front end that lost its back end knows only the used index. Chains are taken in
        // order, so the next available index is that plus the number of unfinished chains.
        queue.set_next_avail(if recovered.is_empty() {
            base
        } else {
            used.wrapping_add(recovered.len() as u16)
        });
        let mut ring = Self {
            layout,
            queue,
            tracker: None,
            recovered: recovered.into(),
            unanswered: Vec::new(),
            ahead: VecDeque::new(),
            unsignalled: 0,
        };
        if ring.recovered.is_empty() {
            ring.unanswered = ring.read_unanswered(ram).unwrap_or_default();
            ring.recovered.extend(&ring.unanswered);
        }
        ring.track(tracker);
        Ok(ring)
    }

    /// The address of the used entry that is `ahead` of the next.
    fn used_entry(&self, ahead: usize) -> GuestAddress {
        let slot = (usize::from(self.queue.next_used()) + ahead) % usize::from(self.layout.size);
        GuestAddress(self.layout.used.0 + 4 + 8 * slot as u64)
    }

    /// The guest address and size of the used ring.
    pub fn used_area(&self) -> (u64, usize) {
        (self.layout.used.0, 6 + 8 * usize::from(self.layout.size))
    }

    /// As the ring stops, lists its unanswered chains in the used entries that they will fill.
    /// Those are the device's to write, and no driver reads them yet. QEMU saves nothing of ours
    /// with a guest, so only this tells the back end of a restored guest what to take up again.
    pub fn note_unanswered(&mut self, ram: &GuestRam, mut heads: Vec<u16>) {
        heads.extend(&self.recovered);
        for (ahead, &head) in heads.iter().enumerate().take(self.layout.size.into()) {
            let entry = [u32::from(head).to_le(), UNANSWERED.to_le()];
            // A ring outside the guest's memory is reported when it is next used.
            ram.write_obj(entry, self.used_entry(ahead)).ok();
        }
        self.unanswered = heads;
    }

    /// `None` unless every chain between the used and the available index is listed.
    fn read_unanswered(&self, ram: &GuestRam) -> Option<Vec<u16>> {
        let count = self.queue.next_avail().wrapping_sub(self.queue.next_used());
        let head = |ahead| {
            let [head, mark] =
                ram.read_obj::<[u32; 2]>(self.used_entry(ahead)).ok()?.map(u32::from_le);
            (mark == UNANSWERED && head < self.layout.size.into()).then_some(head as u16)
        };
        (0..usize::from(count))
            .map(|ahead| head(ahead).filter(|_| count <= self.layout.size))
            .collect()
    }

    /// Whether a front end that sets the ring up like this is continuing where it stopped.
    pub fn continues(&self, layout: Layout, base: u16, ram: &GuestRam) -> bool {
        layout == self.layout && base == self.next_available() && self.is_in(ram)
    }

    /// Whether this memory has the used index that was last written.
    pub fn is_in(&self, ram: &GuestRam) -> bool {
        self.queue
            .used_idx(ram, Ordering::Acquire)
            .is_ok_and(|used| used.0 == self.queue.next_used())
    }

    /// Takes the inflight buffer that the front end gave for this start, which may be a new one.
    pub fn track(&mut self, tracker: Option<Tracker>) {
        self.tracker = tracker;
        if let Some(tracker) = &mut self.tracker {
            tracker.recover(self.queue.next_used());
            self.unanswered.iter().for_each(|&head| tracker.taken(head));
        }
    }

    pub fn is_untouched(&self) -> bool {
        (self.queue.next_avail(), self.queue.next_used()) == (0, 0)
    }

    pub fn next_available(&self) -> u16 {
        self.queue.next_avail()
    }

    pub fn table(&self) -> Table {
        Table { address: self.layout.descriptors.0, len: self.layout.size.into() }
    }

    /// Takes the head of the next chain.
    pub fn take(&mut self, ram: &GuestRam) -> Result<Option<u16>, RingError> {
        if let Some(head) = self.recovered.pop_front() {
            return Ok(Some(head));
        }
        let next = self.queue.next_avail();
        if self.ahead.is_empty() {
            if self.queue.avail_idx(ram, Ordering::Acquire)?.0 == next {
                return Ok(None);
            }
            self.ahead
                .extend(self.queue.iter(ram)?.take(READ_AHEAD).map(|chain| chain.head_index()));
        }
        // The iterator also ends where it cannot read an entry.
        let head = self.ahead.pop_front().ok_or(RingError::Misplaced)?;
        self.queue.set_next_avail(next.wrapping_add(1));
        if head >= self.layout.size {
            return Err(RingError::BadHead(head));
        }
        if self.queue.next_avail().wrapping_sub(self.queue.next_used()) > self.layout.size {
            return Err(RingError::Overfull);
        }
        if let Some(tracker) = &mut self.tracker {
            tracker.taken(head);
        }
        Ok(Some(head))
    }

    /// Marks a chain used, with the number of bytes written to it.
    pub fn add_used(&mut self, ram: &GuestRam, head: u16, written: usize) -> Result<(), RingError> {
        if let Some(tracker) = &self.tracker {
            tracker.completing(head);
        }
        self.queue.add_used(ram, head, written as u32)?;
        if let Some(tracker) = &self.tracker {
            tracker.completed(head, self.queue.next_used());
        }
        self.unsignalled += 1;
        Ok(())
    }

    pub fn unsignalled(&self) -> u16 {
        self.unsignalled
    }

    /// Whether the driver wants an interrupt for the chains used since the last call.
    pub fn wants_interrupt(&mut self, ram: &GuestRam) -> bool {
        std::mem::take(&mut self.unsignalled) != 0
            && self.queue.needs_notification(ram).unwrap_or(true)
    }

    /// Tells the driver that it need not kick.
    pub fn begin_polling(&mut self, ram: &GuestRam) -> Result<(), RingError> {
        Ok(self.queue.disable_notification(ram)?)
    }

    /// Asks for kicks again. Returns whether chains are waiting already.
    pub fn end_polling(&mut self, ram: &GuestRam) -> Result<bool, RingError> {
        Ok(self.queue.enable_notification(ram)? || !self.recovered.is_empty())
    }
}
