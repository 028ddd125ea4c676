//! Turns the input bytes into choices, within the array that every run uses.

use std::time::Duration;

use crate::config::{Config, LunId, NexusId, Source};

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
}

pub fn config(choices: &mut Choices<'_>) -> Config {
    let text = format!(
        "alua = '{}'\npassive = '{}'\nhosts = ['h1', 'h2']\npathing_commands = true\nnon_optimized_latency = '{}'\n\
         controller = [{{ ports = ['a1', 'a2'] }}, {{ ports = ['b1'] }}]\n\
         lun = [{{ group = 1, protection = '{}' }}, {{ group = 1, block_size = 4096 }}, \
         {{ owner = 'b', protection = '{}' }}]\n\
         mode_pages = {{ caching = '{}', control = '{}' }}",
        choices.pick(&["both", "implicit", "explicit", "both", "none"]),
        choices.pick(&["non-optimized", "standby", "non-optimized", "optimized", "unavailable"]),
        choices.pick(&["0s", "0s", "5ms"]),
        choices.pick(&["none", "type1", "type2", "type3"]),
        choices.pick(&["none", "type2"]),
        choices.pick(&["shared", "per-port", "per-host", "per-nexus"]),
        choices.pick(&["shared", "per-host", "per-nexus"]),
    );
    Config::from_sources(&[Source::new("fuzzing", text, "")], &[]).unwrap()
}
