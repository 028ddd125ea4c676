//! QEMU's monitor, and what is done through it: hot-plug, migration and the gdb stub.

mod gdb;
mod hotplug;
mod migration;
mod qmp;

pub use gdb::Debugger;
pub use migration::Disks;
pub use qmp::{GuestEvents, Qmp, STANDSTILL_LIMIT};
