//! Chaos: scenarios generated from a seed, and a failing one cut down to the steps that matter.
//!
//! A seed gives a list of moves. Any part of such a list can be written out as a scenario that a
//! healthy host survives, so shrinking is free to drop any move.

mod checks;
mod hunt;
mod moves;
mod plan;
mod shape;
mod shrink;
mod story;

pub use checks::excuse_unfit_guest;
pub use hunt::{Effort, Finding, Hunt};
pub use plan::{Plan, Recipe};
pub use shape::Shape;

#[cfg(test)]
mod tests;
