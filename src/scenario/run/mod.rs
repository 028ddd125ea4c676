//! From steps to a verdict: the array and guests of a run, and the record that it leaves.

mod attach;
mod execution;
pub mod interrupt;
mod recorder;
mod restore;
mod runner;
mod testbed;

pub use attach::GuestSockets;
pub use execution::{Progress, Runner};
pub use testbed::{Launch, Limits, Testbed};
