//! Turns the input bytes into choices, within the array that every run uses.

use std::time::Duration;

use crate::array::RuleSpec;
use crate::array::fault_spec::FaultAction;
use crate::config::{LunId, NexusId, Place};

pub const LUNS: u16 = 3;
pub const NEXUSES: usize = 6;

/// The input that is left. When it runs out, every choice is zero.
pub struct Choices<'a>(pub &'a [u8]);

impl Choices<'_> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn below(&mut self, count: usize) -> usize {
        usize::from(self.byte()) % count
    }

    pub fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == count - 1
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    pub fn lun(&mut self) -> LunId {
        LunId(self.pick(&[0, 0, 0, 1, 2, 2]))
    }

    pub fn nexus(&mut self) -> NexusId {
        NexusId(self.below(NEXUSES))
    }

    pub fn duration(&mut self) -> Duration {
        Duration::from_millis(self.pick(&[0, 0, 10, 100]))
    }

    /// A rule that hits two commands in a place.
    pub fn rule(&mut self, place: Place, action: FaultAction) -> RuleSpec {
        RuleSpec {
            words: String::new(),
            place,
            lun: None,
            op: None,
            lba: None,
            blocks: None,
            page: None,
            after: 0,
            count: Some(2),
            duration: self.one_in(2).then(|| self.duration()),
            retries: false,
            may_be_absent: false,
            chance: None,
            seed: None,
            action,
        }
    }
}
