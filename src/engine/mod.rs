//! Runs commands and task management functions for any transport: the task set, aborts and their
//! order, disk jobs, cache loss, saves and timers.
//!
//! It knows a request only by its [`Token`], and is given its clock, its disks and its [`Saver`]. It
//! starts no thread and never sleeps, so `simulation` can decide the order of all that happens to it.

mod aborts;
mod answers;
mod background;
pub mod capture;
mod capturing;
mod commands;
mod jobs;
mod management;
mod scheduler;
#[cfg(any(test, fuzzing))]
pub mod simulation;
mod state;
mod transport;
mod types;

use std::time::Duration;

pub use self::scheduler::{Call, Reply, Scheduler};
use self::state::{Awaited, CacheLosses, Functions, Outbox, OwnJobs, Serials, Task, Tasks};
pub use self::transport::{Transport, Transports};
pub use self::types::{Delivery, EndedSave, Request, Saver, Token, TransportId};
use crate::array::{Array, Effect, Time};
use crate::clock::Clock;
use crate::config::NexusId;
use crate::store::{Disks, Range};

/// The array, its stores, and every request that a transport has handed over and not yet got back.
pub struct Engine {
    pub array: Array,
    pub disks: Disks,
    clock: Clock,
    /// One reading of the clock, and the array's time then.
    started: (Duration, Time),
    saver: Box<dyn Saver>,
    serials: Serials,
    tasks: Tasks,
    /// The reads of images that wait for [`Self::end_batch`], to share one system call.
    batch: Vec<(Task, Range)>,
    functions: Functions,
    own_jobs: OwnJobs,
    cache_losses: CacheLosses,
    awaited: Awaited,
    outbox: Outbox,
    /// By nexus: the transport that an initiator is using for it.
    users: Vec<Option<TransportId>>,
    capture: Option<Box<capture::Capture>>,
}

impl Engine {
    pub fn new(array: Array, disks: Disks, clock: Clock, saver: Box<dyn Saver>) -> Self {
        Self {
            started: (clock.now(), array.now()),
            users: vec![None; array.topology().nexuses().len()],
            array,
            disks,
            clock,
            saver,
            serials: Serials::default(),
            tasks: Tasks::default(),
            batch: Vec::new(),
            functions: Functions::default(),
            own_jobs: OwnJobs::default(),
            cache_losses: CacheLosses::default(),
            awaited: Awaited::default(),
            outbox: Outbox::default(),
            capture: None,
        }
    }

    fn now(&self) -> Time {
        self.started.1 + self.clock.since(self.started.0)
    }

    /// Reads the clock, and does what has come due.
    pub fn tick(&mut self) {
        self.array.advance(self.now());
        self.apply_effects();
        self.tasks.wake_due(self.array.now());
    }

    /// When [`Self::tick`] next has something to do, and how long that is from now.
    pub fn next_due(&self) -> Option<(Time, Duration)> {
        let functions = self.functions.next_due(self.array.now());
        let due =
            [self.array.alarm(), self.tasks.next_due(), functions].into_iter().flatten().min()?;
        Some((due, self.time_until(due)))
    }

    /// How long it is until that time of the array's.
    pub fn time_until(&self, time: Time) -> Duration {
        time.saturating_sub(self.now())
    }

    /// Gives a transport the use of a nexus. Returns false if another has it.
    pub fn claim(&mut self, nexus: NexusId, transport: TransportId) -> bool {
        *self.users[nexus.0].get_or_insert(transport) == transport
    }

    pub fn release(&mut self, nexus: NexusId) {
        self.users[nexus.0] = None;
    }

    /// Whether a disk job or a save is under way, whose length is this machine's doing.
    pub fn awaits_disk(&self) -> bool {
        self.disks.is_any_busy() || self.saver.is_busy()
    }

    /// The next thing that this transport must pass on. The order matters: a function's response
    /// follows the completions of the commands that it has ended.
    #[inline]
    pub fn next_delivery(&mut self, transport: TransportId) -> Option<Delivery> {
        self.outbox.take(transport)
    }

    /// The requests that have no answer yet: commands and then functions, each in the order of arrival.
    pub fn open_requests(&self) -> impl Iterator<Item = Token> {
        self.tasks.tokens().into_iter().chain(self.functions.tokens())
    }

    fn apply_effects(&mut self) {
        while let Some(effect) = self.array.next_effect() {
            match effect {
                Effect::Abort(scope, reason) => self.abort(scope, reason),
                Effect::AwaitJobs(lun) => self.await_jobs_of(lun),
                Effect::Release(key) => {
                    self.tasks.release(key);
                    self.functions.release(key);
                }
                Effect::Notify(nexus, it) => self.outbox.announce(|| Delivery::Change(nexus, it)),
                Effect::Signal(nexus, it) => self.outbox.announce(|| Delivery::Signal(nexus, it)),
                Effect::Background(work, op) => self.run_in_background(work, op),
                Effect::Write(nexus, lun, op) => self.write_late(nexus, lun, op),
                Effect::LoseCaches(failure) => self.fail_caches(failure),
                Effect::Save => {
                    while let Some(job) = self.array.next_save() {
                        self.saver.submit(job);
                    }
                }
                Effect::Warn(message) => log::warn!("{message}"),
            }
        }
    }
}
