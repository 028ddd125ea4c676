//! Sweep: a healthy scenario run again for each command that its host sends, and each fault.
//!
//! Every run is an ordinary scenario, written out and parsed again, so what is saved is what ran.

mod action;
mod case;
mod commands;
mod minimal;
mod options;
mod plan;
mod script;
mod subject;
#[cfg(test)]
mod tests;

pub use case::Tried;
pub use minimal::Likeness;
pub use options::SweepOptions;
pub use plan::{Plan, Unhealthy};
pub use script::Attempt;
pub use subject::Subject;
