//! What a scenario asks of a guest, and how the answers are read.

mod beliefs;
mod checkpoint;
mod claims;
mod command;
mod crash;
mod health;
mod load;
mod log;
mod maps;
mod monitor;
mod paths;
mod reboot;
mod seen;
mod session;
mod shell;
mod signs;
mod snapshot;
mod state;
mod steps;
mod tail;
#[cfg(test)]
mod tests;
mod timeouts;

pub use checkpoint::{set_clock, settle};
pub use command::Task;
pub use session::{Context, Session};
pub use shell::uninstall;
