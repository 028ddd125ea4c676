//! From steps to a verdict: the array and guests of a run, and the record that it leaves.

mod attach;
mod calls;
mod caveats;
mod clients;
mod execution;
pub mod interrupt;
mod lab;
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
pub use lab::Lab;
pub use private::Launch;
pub use start::Start;
pub use testbed::{Limits, Testbed};
pub use trials::Trials;
