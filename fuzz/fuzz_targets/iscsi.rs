//! A stream to an iSCSI portal, before a login or after one.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| drop(vhost_alua::fuzz::iscsi(bytes)));
