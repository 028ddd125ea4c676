//! QEMU from the outside: its command line, its process, its monitor, its guest's agent, and the
//! built-in guest. Nothing here knows of scenarios.

mod agent;
pub mod args;
mod channel;
mod checkpoint;
mod console;
mod lockstep;
mod machine;
mod monitor;
mod network;
mod processes;
pub mod vm;

pub use agent::{Agent, Exit, GuestFile, Process, Termination};
pub use args::QemuCommand;
pub use checkpoint::{Checkpoint, Checkpoints};
pub use console::Console;
pub use lockstep::Lockstep;
pub use machine::{GUEST_STATES, Machine};
pub use monitor::{Debugger, Disks, GuestEvents, Qmp};
pub use network::{Network, card_args, portal_card_args, portal_card_mac};
pub use processes::Processes;
