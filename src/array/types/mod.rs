//! The values that pass between the array and the rest of the program.

mod effect;
pub mod events;
mod function;
pub mod iscsi;
pub mod status;
mod step;
pub mod transition_spec;

use std::time::Duration;

pub use self::effect::{Background, CacheFailure, Effect, Keep, LunChange, Scope};
pub use self::function::{Function, FunctionResponse};
pub use self::step::{
    AbortReason, Completion, Outcome, ServiceResponse, Step, Then, Wait, WaitKey,
};

/// Time since the array started.
pub type Time = Duration;

/// Why the array refused a verb. A refused verb changes nothing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Refusal {
    /// The request could never work, as with a LUN that does not exist.
    Mistake(String),
    /// The array's mode or present state forbids it.
    NotNow(String),
}

/// The timers of a port that goes offline or a link that goes down. Both count from its start.
#[derive(Debug, Clone, Copy, Default)]
pub struct Outage {
    pub stall: Duration,
    pub remove_after: Option<Duration>,
}

/// Identifies the transitions that one verb or command began.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TransitionId(pub(in crate::array) u64);

/// A time as JSON shows it, to the microsecond.
pub fn seconds(time: Time) -> f64 {
    time.as_micros() as f64 / 1e6
}
