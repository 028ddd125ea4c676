//! QEMU's command line: the arguments that join a guest to an array, and a user's own command.

mod command;
mod libvirt;
mod wiring;

pub use command::QemuCommand;
pub use wiring::{Hba, Options, Wiring, control_args, escaped, monitor_args, ram_size};
