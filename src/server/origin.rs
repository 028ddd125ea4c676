//! What an array starts from, beside its config: nothing, or the state that goes with saved guests.

use std::sync::Arc;

use crate::array::{Array, LunCheckpoint};
use crate::engine::Engine;
use crate::store::{Disks, Memory, Store};

#[derive(Debug, Clone)]
pub enum Origin {
    /// What a boot has left in the LUNs of the same config, or nothing.
    Boot(Vec<LunCheckpoint>),
    /// Another array of this process, whose time and events go on.
    Copy(Arc<ArrayCopy>),
}

/// A whole array at one moment, with its data.
pub struct ArrayCopy {
    pub(super) array: Array,
    stores: Vec<(u16, Memory)>,
}

impl std::fmt::Debug for ArrayCopy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "an array at {:?}", self.array.now())
    }
}

impl ArrayCopy {
    /// An error says what a copy would lose.
    pub(super) fn of(engine: &Engine) -> Result<Self, String> {
        // A timer would run on while the guests are being loaded.
        if engine.open_requests().next().is_some() || engine.next_due().is_some() {
            return Err("the array has a command or a timer under way".to_owned());
        }
        let copy = |(lun, store): (u16, &Store)| match store {
            Store::Memory(memory) => Ok((lun, copy(memory)?)),
            Store::Image(_) => Err(format!("LUN {lun} is an image")),
        };
        let stores = engine.disks.stores().map(copy).collect::<Result<_, _>>()?;
        Ok(Self { array: engine.array.for_saved_guests(), stores })
    }

    pub(super) fn fill(&self, disks: &mut Disks) -> Result<(), String> {
        self.stores.iter().try_for_each(|(lun, memory)| {
            copy(memory).map(|memory| disks.insert(*lun, Store::Memory(memory)))
        })
    }
}

fn copy(memory: &Memory) -> Result<Memory, String> {
    memory.try_clone().map_err(|error| format!("a LUN cannot be copied: {error}"))
}
