//! Scenarios: files of verbs, expectations and guest commands, and the array and guests that
//! they are played on.

mod agent;
mod attach;
mod bundled;
mod channel;
mod command;
mod fit;
mod grammar;
mod guest;
mod heal;
pub mod interrupt;
mod machines;
mod play;
mod qmp;
mod recorder;
mod rig;
mod script;
mod stage;
mod step;

pub use attach::Running;
pub use bundled::BUNDLED;
pub use command::QemuCommand;
pub use rig::{Limits, Rig};
pub use script::Scenario;
#[cfg(fuzzing)]
pub use script::fuzz;
pub use stage::{Player, Progress};
use step::{GuestCommand, Step};
