//! Fault rules: which commands and task management functions they match, and what they do to them.

mod action;
mod late_writes;
mod matchers;
mod rules;

pub use self::late_writes::{LateWrite, LateWrites};
pub use self::rules::{Faults, RuleSpec};

/// The parts of a fault rule, as a script writes them.
pub mod fault_spec {
    pub use super::action::*;
    pub use super::matchers::{Chance, LbaRange, OpFilter, PageCode};
}
