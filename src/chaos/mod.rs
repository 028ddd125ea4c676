//! Chaos: scenarios generated from a seed, and a failing one cut down to the steps that matter.
//!
//! A seed gives a list of moves, each a fault or a repair. Any sublist can be written out as a
//! scenario that a healthy host passes, so shrinking is free to drop any move.

mod checks;
mod cluster;
mod component;
mod generator;
mod groups;
mod host_steps;
mod kind;
mod layout;
mod minimize;
mod moves;
mod options;
mod schedule;
mod shrink;
mod spares;

pub use generator::Generator;
pub use groups::{Group, Groups};
pub use layout::Layout;
pub use minimize::{Minimized, Minimizer};
pub use options::{ScenarioOptions, ShrinkOptions};

#[cfg(test)]
mod tests;
