//! Text, parsed as a scenario.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vhost_alua::fuzz::scenario(bytes));
