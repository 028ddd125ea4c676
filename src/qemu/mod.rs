//! QEMU from the outside: its command line, its process, its monitor and its guest's agent.
//! Nothing here knows of scenarios.

mod agent;
mod channel;
mod checkpoint;
mod command;
mod console;
mod exec;
mod gdb;
mod hotplug;
mod machine;
mod migration;
mod network;
mod processes;
mod qmp;

pub use agent::{Agent, GuestFile};
pub use channel::{Cancel, TICK, lock_before, locked, sleep, time_limit};
pub use checkpoint::{Checkpoint, Checkpoints};
pub use command::QemuCommand;
pub use console::Console;
pub use exec::{Exit, Process, Termination};
pub use gdb::Debugger;
pub use machine::Machine;
pub use migration::Disks;
pub use network::{Network, card_args};
pub use processes::Processes;
pub use qmp::Qmp;
