//! From steps to a verdict: the array and guests of a run, and the record that it leaves.

mod attach;
mod execution;
pub mod interrupt;
mod migrate;
mod private;
mod recorder;
mod restore;
mod runner;
mod standstill;
mod start;
mod testbed;
mod trials;
mod verbs;

pub use attach::GuestSockets;
pub use execution::{Progress, Runner};
pub use private::Launch;
pub use start::Start;
pub use testbed::{Limits, Testbed};
pub use trials::Trials;
