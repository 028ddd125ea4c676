//! A time that moves in ticks, and the count of the threads that must be asleep before the next.
//!
//! A thread that is blocked on another's answer stays counted, and the other's sleep stands for both.
//! So the server's threads are not counted, and their waits let time pass for their clients.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, Thread};
use std::time::Duration;

/// How late a sleep on a simulated clock may end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Precision {
    /// The ticks are to be short by then.
    Exact,
    /// A long tick will do.
    Rough,
}

#[derive(Debug, Default)]
pub struct Simulated {
    nanos: AtomicU64,
    threads: Mutex<Threads>,
    all_asleep: Condvar,
}

#[derive(Debug, Default)]
struct Threads {
    /// Those that are counted, less the sleepers.
    awake: isize,
    sleepers: Vec<Sleeper>,
}

#[derive(Debug)]
struct Sleeper {
    thread: Thread,
    until: Duration,
    precision: Precision,
}

impl Simulated {
    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.nanos.load(SeqCst))
    }

    /// Sets the time, unless that is later already, and wakes those whose sleep is over.
    pub fn advance_to(&self, time: Duration) {
        self.nanos.fetch_max(u64::try_from(time.as_nanos()).unwrap_or(u64::MAX), SeqCst);
        let now = self.now();
        self.wake(|sleeper| sleeper.until <= now);
    }

    /// Waits for every counted thread to be asleep, and tells whether that came within `wall`.
    pub fn await_sleep(&self, wall: Duration) -> bool {
        let waited = self.all_asleep.wait_timeout_while(self.threads(), wall, |it| it.awake > 0);
        waited.unwrap_or_else(PoisonError::into_inner).0.awake <= 0
    }

    /// When the first exact sleep ends.
    pub fn next_exact(&self) -> Option<Duration> {
        let threads = self.threads();
        let exact = threads.sleepers.iter().filter(|it| it.precision == Precision::Exact);
        exact.map(|sleeper| sleeper.until).min()
    }

    pub(super) fn wake_all(&self) {
        self.wake(|_| true);
    }

    pub(super) fn sleep(&self, until: Duration, precision: Precision, wall: Duration) {
        let (thread, mut threads) = (thread::current(), self.threads());
        if until <= self.now() {
            return;
        }
        let id = thread.id();
        threads.sleepers.push(Sleeper { thread, until, precision });
        self.count_one_less(threads);
        thread::park_timeout(wall);
        let mut threads = self.threads();
        if let Some(at) = threads.sleepers.iter().position(|it| it.thread.id() == id) {
            threads.sleepers.swap_remove(at);
            threads.awake += 1;
        }
    }

    /// A sleeper counts as awake from here on, however long it has to wait for a core.
    fn wake(&self, is_due: impl Fn(&Sleeper) -> bool) {
        let mut guard = self.threads();
        let Threads { awake, sleepers } = &mut *guard;
        for sleeper in sleepers.extract_if(.., |it| is_due(it)) {
            *awake += 1;
            sleeper.thread.unpark();
        }
    }

    fn count_one_less(&self, mut threads: MutexGuard<'_, Threads>) {
        threads.awake -= 1;
        if threads.awake <= 0 {
            drop(threads);
            self.all_asleep.notify_all();
        }
    }

    fn threads(&self) -> MutexGuard<'_, Threads> {
        self.threads.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One thread's place in the count. It is made before the thread starts, so that no tick comes between.
#[derive(Debug)]
pub struct Attendance(Arc<Simulated>);

impl Attendance {
    pub(super) fn new(simulated: &Arc<Simulated>) -> Self {
        simulated.threads().awake += 1;
        Self(Arc::clone(simulated))
    }
}

impl Drop for Attendance {
    fn drop(&mut self) {
        self.0.count_one_less(self.0.threads());
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const FOR_EVER: Duration = Duration::from_secs(600);

    #[test]
    fn a_thread_holds_the_clock_from_the_tick_that_ends_its_sleep_until_it_leaves() {
        let clock = Arc::<Simulated>::default();
        let (attendance, (leave, left)) = (Attendance::new(&clock), mpsc::channel::<()>());
        assert!(!clock.await_sleep(Duration::ZERO));
        thread::scope(|scope| {
            let clock = &clock;
            scope.spawn(move || {
                while clock.now() < SECOND * 60 {
                    clock.sleep(SECOND * 60, Precision::Exact, FOR_EVER);
                }
                let _dropped = left.recv();
                drop(attendance);
            });
            assert!(clock.await_sleep(FOR_EVER));
            clock.advance_to(SECOND * 59);
            assert!(clock.await_sleep(FOR_EVER));
            assert_eq!(clock.next_exact(), Some(SECOND * 60));
            clock.advance_to(SECOND * 60);
            assert!(!clock.await_sleep(Duration::ZERO));
            drop(leave);
        });
        assert!(clock.await_sleep(Duration::ZERO));
        clock.advance_to(SECOND);
        assert_eq!(clock.now(), SECOND * 60);
    }
}
