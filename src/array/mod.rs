//! The device server: every rule of the T10 documents.

pub mod events;
pub mod fault_spec;
pub mod status;
pub mod transition_spec;

/// Why the array did not do what a verb asked. Nothing has changed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Refusal {
    /// The request could never work, as with a LUN that does not exist.
    Mistake(String),
    /// The array's mode or present state forbids it.
    NotNow(String),
}
