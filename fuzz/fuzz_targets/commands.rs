//! CDBs and parameter lists, sent to the device server.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| vhost_alua::fuzz::commands(bytes));
