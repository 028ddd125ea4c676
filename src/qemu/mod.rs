//! QEMU from the outside: its command line, its process, its monitor and its guest's agent.
//! Nothing here knows of scenarios.

mod agent;
mod channel;
mod command;
mod processes;
mod qmp;

pub use agent::{Agent, Exit, Process};
pub use channel::{Cancel, TICK, sleep};
pub use command::QemuCommand;
pub use processes::Processes;
pub use qmp::Qmp;
