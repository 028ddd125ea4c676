//! A vhost-user SCSI back end that plays a multi-controller ALUA disk array to QEMU guests,
//! and lets a script break it.
//!
//! The crate is a program. Other programs drive it through its command line or its control
//! socket; `docs/dev/architecture.md` describes the inside.

mod array;
mod bench;
mod chaos;
mod cli;
mod clock;
mod config;
mod control;
mod engine;
mod event_loop;
mod failure;
mod iscsi;
mod lab;
mod qemu;
mod record;
mod report;
mod scenario;
mod scsi;
mod server;
mod store;
mod sweep;
mod text;
mod units;
mod unix;
mod virtio;
mod wait;

/// Runs the `vhost-alua` command line on the arguments of this process.
pub fn main() -> std::process::ExitCode {
    cli::main()
}

/// What the targets under `fuzz/` call. No other build has it.
#[cfg(fuzzing)]
pub mod fuzz {
    pub use crate::engine::simulation::races::fuzz as races;
    pub use crate::engine::simulation::standard::run as commands;
    pub use crate::iscsi::fuzz as iscsi;
    pub use crate::scenario::fuzz as scenario;
    pub use crate::virtio::fuzz_chain as chain;
}
