//! The time by which scenarios and arrays wait, and deadlines in it.

mod simulated;

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

pub use self::simulated::{Attendance, Precision, Simulated};
use crate::text::keywords;

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

keywords! {
    /// Which time a run is on.
    #[derive(Default)]
    pub enum ClockKind {
        /// This machine's
        #[default]
        Real = "real",
        /// The emulated guests', which skips ahead while they are idle
        Simulated = "simulated",
    }
}

/// A source of time that never goes back. Only the differences between its readings have a meaning.
#[derive(Debug, Clone, Default)]
pub struct Clock(Option<Arc<Simulated>>);

impl Clock {
    /// This machine's own time. Limits on our own machinery are always on it.
    pub const WALL: Self = Self(None);

    /// A simulated clock stands still, with its clones, until it is advanced.
    pub fn new(kind: ClockKind) -> Self {
        Self((kind == ClockKind::Simulated).then(Arc::default))
    }

    pub fn simulated(&self) -> Option<&Arc<Simulated>> {
        self.0.as_ref()
    }

    pub fn is_simulated(&self) -> bool {
        self.0.is_some()
    }

    pub fn now(&self) -> Duration {
        self.0.as_ref().map_or_else(|| ORIGIN.elapsed(), |simulated| simulated.now())
    }

    #[cfg(any(test, fuzzing))]
    pub fn advance(&self, time: Duration) {
        self.simulated().expect("the clock is simulated").advance_to(self.now() + time);
    }

    pub fn since(&self, then: Duration) -> Duration {
        self.now().saturating_sub(then)
    }

    pub fn after(&self, duration: Duration) -> Deadline {
        Deadline { clock: self.clone(), at: self.now().saturating_add(duration) }
    }

    /// Counts one more thread as one that a simulated clock waits for, until the result is dropped.
    pub fn attend(&self) -> Option<Attendance> {
        self.0.as_ref().map(Attendance::new)
    }

    /// Ends every [`Deadline::pause`] on a simulated clock, so that each waiter looks again at what
    /// would call it off.
    pub fn wake_all(&self) {
        self.0.iter().for_each(|simulated| simulated.wake_all());
    }
}

/// A time on one clock.
#[derive(Debug, Clone)]
pub struct Deadline {
    clock: Clock,
    at: Duration,
}

impl Deadline {
    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    pub fn left(&self) -> Duration {
        self.at.saturating_sub(self.clock.now())
    }

    pub fn has_passed(&self) -> bool {
        self.left().is_zero()
    }

    pub fn later_by(&self, duration: Duration) -> Self {
        Self { clock: self.clock.clone(), at: self.at.saturating_add(duration) }
    }

    /// This deadline, or `duration` from now if that is sooner.
    pub fn at_most(&self, duration: Duration) -> Self {
        self.clock.after(self.left().min(duration))
    }

    /// This deadline, or `duration` from now if that is later.
    pub fn at_least(&self, duration: Duration) -> Self {
        self.clock.after(self.left().max(duration))
    }

    /// Sleeps until this deadline at the latest, and for `wall` of this machine's time at most.
    pub fn pause(&self, precision: Precision, wall: Duration) {
        match &self.clock.0 {
            None => std::thread::sleep(self.left().min(wall)),
            Some(simulated) => simulated.sleep(self.at, precision, wall),
        }
    }
}
