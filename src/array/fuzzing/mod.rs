//! Drives an array with verbs, commands and resets chosen by a string of bytes, and checks the
//! invariants of the T10 documents from outside after each. The property test feeds it seeded
//! bytes, and the fuzzer its own.

#[cfg(test)]
mod cache_model;
mod choices;
mod commands;
mod harness;
mod invariants;
mod verbs;

use self::choices::{Choices, config};
use self::harness::Harness;

pub fn run(bytes: &[u8]) {
    let mut choices = Choices(bytes);
    let config = config(&mut choices);
    let mut harness = Harness::new(&config);

    while !choices.0.is_empty() {
        match choices.below(16) {
            0 | 1 => harness.verb(&mut choices),
            2 => harness.advance(choices.duration()),
            3 if choices.one_in(2) => harness.reset(&mut choices),
            _ => harness.send(&mut choices),
        }
        harness.settle();
    }
    harness.clear_faults_and_drain();
    harness.check_restart(&config);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 192, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 0, ..Default::default() })]

        #[test]
        fn random_verbs_commands_and_resets_keep_the_invariants(choices in prop::collection::vec(any::<u8>(), 1500)) {
            super::run(&choices);
        }
    }
}
