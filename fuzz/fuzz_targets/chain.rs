//! Descriptor tables, read as a guest's request.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vhost_alua::fuzz::chain(bytes));
