//! A write cache that can lose its contents. Writes go to the store at once, so reads and a clean
//! stop need nothing of it. It keeps what each unflushed write replaced, and a loss puts that back.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};

use crate::config::ControllerId;
use crate::store::Range;

/// The most unflushed bytes of one LUN. Past it, the oldest writes become safe, as on a real array.
const MAX_DIRTY: u64 = 64 << 20;
/// How many late writes are remembered, which is as many as can be due at once.
const MAX_LATE: usize = 4096;
/// The smallest block.
const SECTOR: u64 = 512;

#[derive(Debug, Clone, Default)]
pub struct WriteCache {
    /// By serial, and so oldest first.
    writes: BTreeMap<u64, Write>,
    /// By the offset of a sector and the serial of a write to it: what that write replaced.
    replaced: BTreeMap<(u64, u64), Box<[u8]>>,
    serial: u64,
    /// The latest writes that `late-write` has sent to the store, with their serials.
    late: VecDeque<(u64, Range)>,
}

/// A write on its way to the store.
#[derive(Debug)]
pub struct PendingWrite {
    pub ranges: Box<[Range]>,
    /// The cache's serial when it set out.
    since: u64,
}

#[derive(Debug, Clone)]
struct Write {
    controller: ControllerId,
    range: Range,
    /// How many of its sectors are not yet safe.
    unsafe_sectors: u64,
}

/// What a cache has lost.
#[derive(Debug, Default)]
pub struct Loss {
    /// The writes that are lost, oldest first.
    pub lost: Vec<Range>,
    /// How many writes reached the medium after all.
    pub kept: usize,
    /// The snapshots that the store must put back.
    pub restored: Vec<(Range, Vec<u8>)>,
}

fn sectors(range: Range) -> impl Iterator<Item = u64> {
    (range.offset..range.end()).step_by(SECTOR as usize)
}

impl WriteCache {
    pub fn dirty_bytes(&self) -> u64 {
        self.replaced.len() as u64 * SECTOR
    }

    pub fn dirty_bytes_on(&self, controller: ControllerId) -> u64 {
        let own = self.writes.values().filter(|write| write.controller == controller);
        own.map(|write| write.unsafe_sectors * SECTOR).sum()
    }

    pub fn begin(&self, ranges: &[Range]) -> PendingWrite {
        PendingWrite { ranges: ranges.into(), since: self.serial }
    }

    /// Takes a write of one range, which has replaced what the store's snapshot `replaced` holds.
    pub fn add(&mut self, controller: ControllerId, write: &PendingWrite, replaced: &[u8]) {
        let range = write.ranges[0];
        self.serial += 1;
        let per_sector = replaced.len() / (range.len / SECTOR) as usize;
        for (offset, bytes) in sectors(range).zip(replaced.chunks(per_sector)) {
            self.replaced.insert((offset, self.serial), bytes.into());
        }
        self.writes
            .insert(self.serial, Write { controller, range, unsafe_sectors: range.len / SECTOR });
        // The store lands these after the write, though the cache has heard of them before.
        let later = self.late.iter().rev().take_while(|(serial, _)| *serial > write.since);
        for hidden in Vec::from_iter(later.map(|(_, late)| late.shared_with(range))) {
            self.write_through(hidden);
        }
        self.shrink_to(MAX_DIRTY);
    }

    /// Makes the oldest writes safe, until at most `bytes` are not.
    pub fn shrink_to(&mut self, bytes: u64) {
        while self.dirty_bytes() > bytes
            && let Some(&oldest) = self.writes.keys().next()
        {
            self.make_safe(oldest);
        }
    }

    pub fn flush(&mut self) {
        self.writes.clear();
        self.replaced.clear();
    }

    /// Takes a late write as it sets out for the medium, since nothing reports its end.
    pub fn write_late(&mut self, range: Range) {
        self.write_through(range);
        if self.late.len() == MAX_LATE {
            self.late.pop_front();
        }
        self.serial += 1;
        self.late.push_back((self.serial, range));
    }

    /// Takes a write that went to the medium, so that no loss may bring back older data there.
    pub fn write_through(&mut self, range: Range) {
        self.forget((range.offset, 0)..(range.end(), 0));
    }

    /// Loses the writes that `controller` took, or all, but for those that `keeps` picks.
    pub fn lose(
        &mut self,
        controller: Option<ControllerId>,
        mut keeps: impl FnMut() -> bool,
    ) -> Loss {
        let taken =
            self.writes.iter().filter(|(_, it)| controller.is_none_or(|own| own == it.controller));
        let taken: Vec<_> = taken.map(|(&serial, write)| (serial, write.range)).collect();
        let (mut loss, mut restored) = (Loss::default(), BTreeMap::new());
        for (serial, range) in taken {
            if keeps() {
                loss.kept += 1;
                self.make_safe(serial);
            } else {
                loss.lost.push(range);
                restored.extend(sectors(range).filter_map(|at| Some((at, self.undo(at, serial)?))));
            }
        }
        for (offset, bytes) in restored {
            match loss.restored.last_mut() {
                Some((range, run)) if range.end() == offset => {
                    range.len += SECTOR;
                    run.extend(&*bytes);
                }
                _ => loss.restored.push((Range { offset, len: SECTOR }, bytes.into())),
            }
        }
        loss
    }

    /// Takes a write out of a sector. Gives what the sector must now hold, unless a later write hides it.
    fn undo(&mut self, offset: u64, write: u64) -> Option<Box<[u8]>> {
        let replaced = self.remove((offset, write))?;
        match self.replaced.range_mut((offset, write)..(offset + 1, 0)).next() {
            Some((_, later)) => *later = replaced,
            None => return Some(replaced),
        }
        None
    }

    /// Once a write is on the medium, the older ones beneath it no longer matter.
    fn make_safe(&mut self, write: u64) {
        let range = self.writes.get(&write).map(|write| write.range);
        range.into_iter().flat_map(sectors).for_each(|at| self.forget((at, 0)..(at, write + 1)));
    }

    fn forget(&mut self, keys: std::ops::Range<(u64, u64)>) {
        while let Some((&key, _)) = self.replaced.range(keys.clone()).next() {
            self.remove(key);
        }
    }

    fn remove(&mut self, key: (u64, u64)) -> Option<Box<[u8]>> {
        let replaced = self.replaced.remove(&key)?;
        if let Entry::Occupied(mut write) = self.writes.entry(key.1) {
            write.get_mut().unsafe_sectors -= 1;
            if write.get().unsafe_sectors == 0 {
                write.remove();
            }
        }
        Some(replaced)
    }
}
