//! What an operation on a LUN with protection information is told about its tags.

use crate::scsi::protection::{Expected, TagField, Tags};

/// Where a command's buffer has the tags of its blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    /// Nowhere. They are made for a write, and checked and dropped for a read.
    Absent,
    /// Each block is followed by its own.
    Interleaved,
    /// Together, from this offset on.
    At(usize),
}

/// A tag that a fault rule makes wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Damage {
    /// Counts from the command's first block.
    pub index: u64,
    pub field: TagField,
    /// On the medium, and not on its way to or from the host.
    pub stored: bool,
}

impl Damage {
    pub(super) fn apply(self, tags: &mut Tags) {
        match self.field {
            TagField::Guard => tags.guard ^= 1,
            TagField::Application => tags.application ^= 1,
            TagField::Reference => tags.reference ^= 1,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tagging {
    pub expected: Expected,
    pub placement: Placement,
    pub damage: Option<Damage>,
}
