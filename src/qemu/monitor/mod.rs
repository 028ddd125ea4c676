//! QEMU's monitor, and what is done through it: hot-plug, migration, the gdb stub and a terminal.

mod gdb;
mod hotplug;
mod migration;
mod qmp;
mod terminal;

pub use gdb::Debugger;
pub use migration::Disks;
pub use qmp::{GuestEvents, Qmp, STANDSTILL_LIMIT};
