//! The command line as a user meets it: its output, its exit statuses, and the files and
//! arguments that it writes for other programs. No guest is booted here.

#[path = "../common/mod.rs"]
mod common;

mod conventions;
mod inspect;
mod protocol;
mod qemu_args;
mod report;
mod serve;
mod shards;
mod suites;
mod support;
mod verbs;

use std::time::Duration;

/// The limit on every wait. Only a failing test gets near it, however busy the machine is.
const PATIENCE: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_millis(10);
