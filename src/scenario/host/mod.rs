//! What a scenario asks of a guest, and how the answers are read.

mod checkpoint;
mod session;
mod settings;
mod shell;
mod steps;
#[cfg(test)]
mod tests;
mod watch;

pub use checkpoint::{set_clock, settle};
pub use session::{Context, SavedSession, Session};
pub use settings::{ConfFile, GivenSettings};
pub use shell::uninstall;
pub use steps::command::Task;
