//! The LUNs that chaos adds, removes and renumbers. No workload uses them.

use crate::config::LunId;
use crate::scsi::inquiry::Wwid;

/// How many spare LUNs there can be at once.
pub const SLOTS: usize = 2;
const SIZE: u64 = 64 << 20;

/// A logical unit, under whichever number it has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Volume {
    serial: u16,
    pub size: u64,
}

impl Volume {
    pub fn wwid(self) -> Wwid {
        // A WWID keeps the first 100 bits.
        Wwid::from_entropy((u128::from(self.serial) << 28).to_be_bytes())
    }
}

/// A LUN number for spares.
#[derive(Debug, Clone, Copy)]
pub struct Slot {
    pub id: LunId,
    /// What it has, or had last.
    pub volume: Volume,
    pub is_mapped: bool,
    pub is_protected: bool,
}

#[derive(Debug, Clone)]
pub struct Spares {
    pub slots: Vec<Slot>,
    made: u16,
}

impl Spares {
    /// Takes the lowest numbers that are free.
    pub fn new(is_taken: impl Fn(LunId) -> bool) -> Self {
        let mut spares = Self { slots: Vec::new(), made: 0 };
        for id in (0..=LunId::MAX).map(LunId).filter(|&id| !is_taken(id)).take(SLOTS) {
            let volume = spares.new_volume();
            spares.slots.push(Slot { id, volume, is_mapped: false, is_protected: false });
        }
        spares
    }

    pub fn new_volume(&mut self) -> Volume {
        self.made += 1;
        Volume { serial: self.made, size: SIZE }
    }

    pub fn mapped(&self) -> impl Iterator<Item = &Slot> {
        self.slots.iter().filter(|slot| slot.is_mapped)
    }
}
