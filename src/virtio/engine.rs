//! The thread that owns the array: what it owns, and its event loop.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};
use vmm_sys_util::timerfd::TimerFd;

use super::device::{Device, QueueId, TakenChain};
use super::own_jobs::{OwnJobs, PendingLoss};
use super::saver::Saver;
use super::tasks::{Answer, BatchedRead, Tasks};
use super::waiting_functions::WaitingFunctions;
use super::wire::QUEUES;
use crate::array::saved::Nvram;
use crate::array::{Array, Command, Time};
use crate::config::NexusId;
use crate::store::{Disks, Ticket};

/// How long an empty ring is polled before the engine sleeps. Polling saves the driver a kick and
/// the engine a wake-up, and is used only while commands arrive within this time of each other.
const POLL_WINDOW: Duration = Duration::from_micros(60);
/// How often a busy engine looks for kicks on the other rings.
const LOOK_INTERVAL: Duration = Duration::from_micros(50);
/// How often a busy engine lets other threads have its core. A client's thread that shares it would
/// otherwise wait for the end of a time slice, of several milliseconds.
const YIELD_INTERVAL: Duration = Duration::from_micros(250);
/// The epoll token of the timer and of the wake-up descriptor, which only end the engine's sleep.
const WAKE: u64 = u64::MAX;

/// It is called again until it returns true.
pub(super) type Call = Box<dyn FnMut(&mut Engine) -> bool + Send>;

pub struct Engine {
    pub array: Array,
    pub disks: Disks,
    /// By nexus.
    pub(super) devices: Vec<Device>,
    /// By nexus: the settings of a second front end, such as the destination of a migration.
    pub(super) standbys: Vec<Device>,
    pub(super) tasks: Tasks,
    pub(super) functions: WaitingFunctions,
    pub(super) own_jobs: OwnJobs,
    pub(super) losses: Vec<PendingLoss>,
    pub(super) saver: Saver,
    /// The jobs that must end before the present call, command or function is answered.
    pub(super) awaited: Vec<Ticket>,
    /// Each with the jobs that it waits for.
    pub(super) answers: Vec<(Vec<Ticket>, Answer)>,
    /// The queues whose rings are being polled.
    pub(super) polled: Vec<QueueId>,
    /// The queues whose drivers may need an interrupt.
    pub(super) unsignalled: Vec<QueueId>,
    /// Room for the commands of one ring's turn.
    pub(super) turn: Vec<(Box<TakenChain>, Command)>,
    /// Whether this turn's reads of images are batched, and the batch so far.
    pub(super) batching: bool,
    pub(super) batch: Vec<BatchedRead>,
    /// Tells this process's inflight buffers from those of an earlier one.
    pub(super) server_id: u64,
    epoll: Epoll,
    timer: TimerFd,
    timer_set_for: Option<Time>,
    started: Instant,
    calls: mpsc::Receiver<Call>,
    pub(super) caller: mpsc::Sender<Call>,
    pub(super) wake: Arc<EventFd>,
    /// The calls that wait for a disk.
    parked: Vec<Call>,
    pub(super) stopping: bool,
}

impl Engine {
    pub fn new(array: Array, nvram: Arc<dyn Nvram>, server_id: u64) -> io::Result<Self> {
        let (epoll, wake, timer) =
            (Epoll::new()?, EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?, TimerFd::new()?);
        for fd in [wake.as_raw_fd(), timer.as_raw_fd()] {
            epoll.ctl(ControlOperation::Add, fd, edge(WAKE))?;
        }
        let ((caller, calls), wake) = (mpsc::channel(), Arc::new(wake));
        Ok(Self {
            disks: Disks::new(wake.try_clone()?),
            devices: array.topology().nexuses().map(|_| Device::default()).collect(),
            standbys: array.topology().nexuses().map(|_| Device::default()).collect(),
            array,
            tasks: Tasks::default(),
            functions: WaitingFunctions::default(),
            own_jobs: OwnJobs::default(),
            losses: Vec::new(),
            saver: Saver::new(nvram, Arc::clone(&wake)),
            awaited: Vec::new(),
            answers: Vec::new(),
            polled: Vec::new(),
            unsignalled: Vec::new(),
            turn: Vec::new(),
            batching: false,
            batch: Vec::new(),
            server_id,
            epoll,
            timer,
            timer_set_for: None,
            started: Instant::now(),
            calls,
            caller,
            wake,
            parked: Vec::new(),
            stopping: false,
        })
    }

    /// Serves until stopped, then flushes every image.
    pub fn run(mut self) -> Result<(), String> {
        let served = self.serve().map_err(|error| format!("the event loop failed: {error}"));
        // Running jobs are completed. Held commands stay in the inflight buffers, for the next
        // server.
        while self.finish_one_save(true) {}
        while self.disks.is_any_busy() {
            self.finish_one_job(true);
        }
        self.settle();
        served.and(self.disks.flush())
    }

    fn serve(&mut self) -> io::Result<()> {
        let mut events = [EpollEvent::default(); 64];
        let (mut window, mut worked, mut looked) = (Duration::ZERO, Time::ZERO, Time::ZERO);
        let mut rested = Time::ZERO;
        while !self.stopping {
            self.tick();
            // One call in each turn, so that neither clients nor rings can starve the other.
            let called = self.calls.try_recv().map(|call| self.run_or_park(call)).is_ok();
            while self.finish_one_job(false) || self.finish_one_save(false) {}
            let before = worked;
            if self.poll_rings(window) {
                worked = self.array.now();
                window = if worked - before <= POLL_WINDOW { POLL_WINDOW } else { Duration::ZERO };
            }
            self.settle();
            self.retry_calls();
            self.awaited.clear();

            let idle = !called && self.polled.is_empty();
            if idle || self.array.now() - looked >= LOOK_INTERVAL {
                looked = self.array.now();
                if idle {
                    self.set_timer()?;
                }
                let count = match self.epoll.wait(if idle { -1 } else { 0 }, &mut events) {
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
                    result => result?,
                };
                if idle {
                    rested = self.started.elapsed();
                } else if looked >= rested + YIELD_INTERVAL {
                    std::thread::yield_now();
                    rested = self.started.elapsed();
                }
                for token in
                    events[..count].iter().map(EpollEvent::data).filter(|&token| token != WAKE)
                {
                    self.poll(QueueId {
                        nexus: NexusId(token as usize / QUEUES),
                        index: token as usize % QUEUES,
                    });
                }
            }
        }
        Ok(())
    }

    fn run_or_park(&mut self, mut call: Call) {
        if !call(self) {
            self.parked.push(call);
        }
    }

    fn retry_calls(&mut self) {
        if !self.parked.is_empty() {
            std::mem::take(&mut self.parked).into_iter().for_each(|call| self.run_or_park(call));
            self.settle();
        }
    }

    /// Returns false if no save has ended.
    fn finish_one_save(&mut self, wait: bool) -> bool {
        let Some((job, result)) = self.saver.finished(wait) else { return false };
        self.array.save_done(job, result);
        self.settle();
        self.retry_calls();
        self.array.undo_unadopted_saves();
        self.settle();
        true
    }

    /// Reads the clock, and does what has come due.
    pub(super) fn tick(&mut self) {
        self.array.advance(self.started.elapsed());
        self.apply_effects();
        self.tasks.wake_due(self.array.now());
    }

    /// Carries out the array's effects, resumes what they released, and interrupts the drivers.
    pub fn settle(&mut self) {
        self.apply_effects();
        self.resume_ready();
        self.resume_functions();
        self.send_interrupts();
    }

    fn set_timer(&mut self) -> io::Result<()> {
        let due =
            [self.array.alarm(), self.tasks.next_due(), self.functions.next_due(self.array.now())]
                .into_iter()
                .flatten()
                .min();
        // A timer that is set too early only costs one turn of the loop.
        let pending = self.timer_set_for.filter(|&at| at > self.array.now());
        if let Some(due) = due.filter(|&due| pending.is_none_or(|at| due < at)) {
            // Zero would disarm it.
            self.timer.reset(
                due.saturating_sub(self.started.elapsed()).max(Duration::from_nanos(1)),
                None,
            )?;
            self.timer_set_for = Some(due);
        }
        Ok(())
    }

    /// Replaces a queue's kick descriptor, and gives the old one. The front end holds that open, so
    /// closing ours would not take it out of the epoll set.
    pub(super) fn set_kick(&mut self, id: QueueId, kick: Option<File>) -> io::Result<Option<File>> {
        let queue = self.devices[id.nexus.0].queue(id.index);
        let old = queue.kick.take();
        if let Some(old) = &old {
            self.epoll.ctl(ControlOperation::Delete, old.as_raw_fd(), EpollEvent::default())?;
        }
        if let Some(new) = &kick {
            self.epoll.ctl(
                ControlOperation::Add,
                new.as_raw_fd(),
                edge((id.nexus.0 * QUEUES + id.index) as u64),
            )?;
        }
        queue.kick = kick;
        Ok(old)
    }
}

/// Edge-triggered, so that a descriptor never has to be read: each write to it is one event.
fn edge(token: u64) -> EpollEvent {
    EpollEvent::new(EventSet::IN | EventSet::EDGE_TRIGGERED, token)
}
