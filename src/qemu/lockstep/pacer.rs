//! The thread that moves a simulated clock: it waits for every guest's tick, lets the runner and the
//! array do what is due by then, and releases the guests.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;
use std::time::Duration;

use rustix::event::{Timespec, poll};

use super::member::{Member, SHORT_TICK, State};
use crate::clock::{Clock, Simulated};
use crate::event_loop::{Handle, Settled};
use crate::failure::Failure;
use crate::qemu::monitor::STANDSTILL_LIMIT;
use crate::qemu::network::Network;
use crate::units::Span;
use crate::wait::{TICK, locked};

/// Each tick costs some hundred microseconds, which is more than an idle guest does in a short one.
const LONG_TICK: Duration = Duration::from_millis(100);
/// The ticks become short this long before they must be, as a new interval takes two ticks to hold.
const NOTICE: Duration = Duration::from_millis(300);
/// Commands in two ticks this close may be a chain, each link of which would take a long tick.
const CHAIN: Duration = Duration::from_millis(150);
/// A thread of the runner's may be blocked on a QEMU that is held. After this long it gets one tick.
const PATIENCE: Duration = Duration::from_millis(250);
const NETWORK_POLL: Duration = Duration::from_micros(50);

#[derive(Debug, Default)]
pub struct Shared {
    pub is_closing: AtomicBool,
    pub failure: OnceLock<Failure>,
    pub lead: Mutex<Duration>,
}

pub struct Pacer {
    time: Arc<Simulated>,
    engine: Handle,
    network: Option<Network>,
    shared: Arc<Shared>,
    members: Vec<Member>,
    /// The latest time at which no guest was owed anything.
    settled: Duration,
    /// The latest tick before which a guest had sent something.
    active: Duration,
    short_until: Duration,
    standstill: Standstill,
}

impl Pacer {
    pub fn new(
        time: Arc<Simulated>,
        engine: Handle,
        network: Option<Network>,
        shared: Arc<Shared>,
    ) -> Self {
        let zero = Duration::ZERO;
        Self {
            time,
            engine,
            network,
            shared,
            members: Vec::new(),
            settled: zero,
            active: zero,
            short_until: zero,
            standstill: Standstill::new(),
        }
    }

    pub fn run(mut self, joined: &Receiver<Member>) {
        let timeout = Timespec::try_from(SHORT_TICK).unwrap_or_default();
        while !self.shared.is_closing.load(Relaxed) {
            self.members.extend(joined.try_iter());
            let mut descriptors = Vec::from_iter(self.members.iter().flat_map(Member::descriptors));
            let _interrupted = poll(&mut descriptors, Some(&timeout));
            let now = self.time.now();
            self.members.retain_mut(|member| member.read(now).is_ok());
            let with = |state| self.members.iter().filter(move |it| it.state() == state);
            let first = with(State::Held).map(|member| member.time).min();
            let stopped = || with(State::Stopped).next().filter(|_| first.is_none());
            match with(State::Running).next().or_else(stopped) {
                Some(member) => self.standstill.note(member.name(), &self.shared),
                // With no guest left to wait for, time passes about as it does here.
                None => self.tick(first.unwrap_or(now + SHORT_TICK)),
            }
        }
    }

    fn tick(&mut self, time: Duration) {
        let lead = self.members.iter().map(|member| member.lead).max().unwrap_or_default();
        let mut worst = locked(&self.shared.lead);
        *worst = lead.max(*worst);
        drop(worst);
        self.time.advance_to(time);
        let is_settled = self.time.await_sleep(PATIENCE) && self.await_network();
        let Some(array) = self.await_array() else { return };
        if is_settled {
            self.settled = time;
        }
        let interval = self.choose_interval(time, array);
        let (settled, end) = (self.settled, time + interval);
        let is_due = |member: &Member| member.state() == State::Held && member.time < end;
        self.members.retain_mut(|it| !is_due(it) || it.release(settled, interval).is_ok());
        self.standstill = Standstill::new();
    }

    fn choose_interval(&mut self, now: Duration, array: Settled) -> Duration {
        let waits = [self.time.next_exact().map(|at| at.saturating_sub(now)), array.next_due];
        let is_awaited = waits.into_iter().flatten().any(|left| left <= NOTICE);
        let is_active =
            array.was_active | self.network.as_ref().is_some_and(Network::take_activity);
        let is_chain = is_active && now - std::mem::replace(&mut self.active, now) <= CHAIN;
        if is_awaited || is_chain || self.settled != now {
            self.short_until = now + LONG_TICK;
        }
        if now < self.short_until { SHORT_TICK } else { LONG_TICK }
    }

    /// Tells whether every frame between the guests has reached its QEMU.
    fn await_network(&self) -> bool {
        let Some(network) = &self.network else { return true };
        let deadline = Clock::WALL.after(PATIENCE);
        while !network.is_quiet() {
            if deadline.has_passed() {
                return false;
            }
            thread::sleep(NETWORK_POLL);
        }
        true
    }

    /// The array never needs a QEMU, and so is waited for without limit. `None` if the run is ending.
    fn await_array(&mut self) -> Option<Settled> {
        let answer = self.engine.settle();
        while !self.shared.is_closing.load(Relaxed) {
            match answer.recv_timeout(TICK) {
                Ok(settled) => return Some(settled),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => thread::sleep(TICK),
            }
            self.standstill.note("the array", &self.shared);
        }
        None
    }
}

/// On the wall clock: how long the simulated one has stood still, and when that was last added to.
struct Standstill {
    length: Duration,
    noted: Duration,
}

impl Standstill {
    fn new() -> Self {
        Self { length: Duration::ZERO, noted: Clock::WALL.now() }
    }

    fn note(&mut self, who: &str, shared: &Shared) {
        // A longer gap is a standstill of this process, which is no one else's.
        self.length += Clock::WALL.since(self.noted).min(Duration::from_secs(1));
        self.noted = Clock::WALL.now();
        if self.length >= STANDSTILL_LIMIT {
            let limit = Span(STANDSTILL_LIMIT);
            let failure = || Failure::machinery(format!("{who} has stood still for {limit}"));
            shared.failure.get_or_init(failure);
        }
    }
}
