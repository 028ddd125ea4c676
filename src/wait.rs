//! Waits that can be called off.

use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::thread::{Scope, ScopedJoinHandle};
use std::time::Duration;

use crate::clock::{Clock, Deadline, Precision};
use crate::failure::Failure;
use crate::units::Span;

/// How often a wait asks its [`Cancel`], on the wall clock.
pub const TICK: Duration = Duration::from_millis(50);
const LOCK_RETRY: Duration = Duration::from_millis(3);

/// Asked during every wait; an error calls the wait off.
pub type Cancel<'a> = &'a (dyn Fn() -> Result<(), Failure> + Sync);

pub fn sleep(clock: &Clock, duration: Duration, cancel: Cancel) -> Result<(), Failure> {
    sleep_until(&clock.after(duration), Precision::Exact, cancel)
}

/// As [`sleep`], for the pause between two looks at something, which may well be a little longer.
pub fn sleep_about(clock: &Clock, duration: Duration, cancel: Cancel) -> Result<(), Failure> {
    sleep_until(&clock.after(duration), Precision::Rough, cancel)
}

fn sleep_until(end: &Deadline, precision: Precision, cancel: Cancel) -> Result<(), Failure> {
    loop {
        cancel()?;
        if end.has_passed() {
            return Ok(());
        }
        end.pause(precision, TICK);
    }
}

/// The pauses between the tries of one wait. A guest that is asked something cannot skip ahead, so on
/// a simulated clock they grow with the time that has been waited.
pub struct Retries {
    clock: Clock,
    began: Duration,
    /// A pause is this part of the wait so far, within these bounds.
    share: u32,
    bounds: [Duration; 2],
    end: Option<Deadline>,
}

impl Retries {
    /// For tries that are one request to the guest's agent.
    pub fn cheap(clock: &Clock) -> Self {
        let bounds = [0, 1].map(Duration::from_secs);
        Self { clock: clock.clone(), began: clock.now(), share: 50, bounds, end: None }
    }

    /// For tries that run programs in the guest.
    pub fn costly(clock: &Clock) -> Self {
        Self { share: 2, bounds: [1, 5].map(Duration::from_secs), ..Self::cheap(clock) }
    }

    /// Keeps a pause that has grown from putting off the last try.
    pub fn until(self, end: &Deadline) -> Self {
        Self { end: Some(end.clone()), ..self }
    }

    pub fn pause(&self, least: Duration, cancel: Cancel) -> Result<(), Failure> {
        self.pause_unless(least, || false, cancel)
    }

    /// `has_news` is asked each time that `least` has passed, and ends the pause.
    pub fn pause_unless(
        &self,
        least: Duration,
        has_news: impl Fn() -> bool,
        cancel: Cancel,
    ) -> Result<(), Failure> {
        let left = self.end.as_ref().map_or(Duration::MAX, Deadline::left);
        let [shortest, longest] = self.bounds;
        let grown = (self.clock.since(self.began) / self.share).clamp(shortest, longest).min(left);
        if !self.clock.is_simulated() || grown <= least {
            return sleep(&self.clock, least, cancel);
        }
        let end = self.clock.after(grown);
        loop {
            sleep_until(&end.at_most(least), Precision::Rough, cancel)?;
            if end.has_passed() || has_news() {
                return Ok(());
            }
        }
    }
}

/// A [`Cancel`] for clean-up, which must go on after the run has been called off, but not for long.
pub fn time_limit(limit: Duration) -> impl Fn() -> Result<(), Failure> + Sync {
    let deadline = Clock::WALL.after(limit);
    move || match deadline.has_passed() {
        false => Ok(()),
        true => Err(Failure::machinery(format!("no answer within {}", Span(limit)))),
    }
}

/// Starts a thread for which a simulated clock waits while it is at work.
pub fn spawn<'scope, T: Send + 'scope>(
    clock: &Clock,
    scope: &'scope Scope<'scope, '_>,
    work: impl FnOnce() -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    let attendance = clock.attend();
    scope.spawn(move || {
        let _attendance = attendance;
        work()
    })
}

/// Lets time pass until other threads have made `is_done` true. They must not wait for ever themselves.
pub fn for_threads(clock: &Clock, is_done: impl Fn() -> bool) {
    while !is_done() {
        clock.after(LOCK_RETRY).pause(Precision::Rough, TICK);
    }
}

/// A thread that has panicked ends the program, so a poisoned lock needs no handling of its own.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes a lock whose holder may be waiting for a hung guest. `None` at the deadline.
pub fn lock_before<'a, T>(
    mutex: &'a Mutex<T>,
    deadline: &Deadline,
    cancel: Cancel,
) -> Result<Option<MutexGuard<'a, T>>, Failure> {
    loop {
        match mutex.try_lock() {
            Ok(guard) => return Ok(Some(guard)),
            Err(TryLockError::Poisoned(poisoned)) => return Ok(Some(poisoned.into_inner())),
            Err(TryLockError::WouldBlock) if deadline.has_passed() => return Ok(None),
            Err(TryLockError::WouldBlock) => sleep_about(deadline.clock(), LOCK_RETRY, cancel)?,
        }
    }
}

/// As [`lock_before`], for a holder that has a deadline of its own on `clock`.
pub fn lock<'a, T>(
    mutex: &'a Mutex<T>,
    clock: &Clock,
    cancel: Cancel,
) -> Result<MutexGuard<'a, T>, Failure> {
    loop {
        if let Some(guard) = lock_before(mutex, &clock.after(TICK), cancel)? {
            return Ok(guard);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::ClockKind;

    /// How long one pause of at least 250 ms is, after a wait of so many seconds.
    fn pause_after(waited: u64, limit: u64, has_news: bool) -> Duration {
        let clock = Clock::new(ClockKind::Simulated);
        let retries = Retries::costly(&clock).until(&clock.after(Duration::from_secs(limit)));
        clock.advance(Duration::from_secs(waited));
        let (start, length) = (clock.now(), std::sync::OnceLock::new());
        std::thread::scope(|scope| {
            spawn(&clock, scope, || {
                let least = Duration::from_millis(250);
                retries.pause_unless(least, || has_news, &|| Ok(())).unwrap();
                length.set(clock.since(start))
            });
            let time = clock.simulated().unwrap();
            while time.await_sleep(Duration::from_secs(600)) && length.get().is_none() {
                clock.advance(Duration::from_millis(50));
            }
        });
        length.into_inner().unwrap()
    }

    #[test]
    fn pauses_grow_on_a_simulated_clock_but_not_past_the_last_try_or_news() {
        let pauses = [(0, 999, false), (4, 999, false), (600, 999, false), (600, 601, false)];
        let millis = |(waited, limit, news)| pause_after(waited, limit, news).as_millis();
        assert_eq!(pauses.map(millis), [1000, 2000, 5000, 1000]);
        assert_eq!(millis((600, 999, true)), 250);
    }
}
