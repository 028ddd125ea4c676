//! Scenarios: files of verbs, expectations and guest commands, and the array and guests that
//! they are played on.

mod agent;
mod bundled;
mod channel;
mod command;
mod guest;
mod heal;
pub mod interrupt;
mod machines;
mod play;
mod qmp;
mod recorder;
mod rig;
mod script;
mod step;

pub use bundled::BUNDLED;
pub use command::QemuCommand;
pub use play::{Player, Progress};
pub use rig::{Limits, Rig, Running};
#[cfg(fuzzing)]
pub use script::fuzz;
pub use script::{ArrayChoice, Scenario};
use step::{GuestCommand, Step};
