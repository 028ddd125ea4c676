//! The loop itself: gives the scheduler turns while there is work, and sleeps until there is more.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use vmm_sys_util::epoll::{Epoll, EpollEvent};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};
use vmm_sys_util::timerfd::TimerFd;

use super::handle::{Handle, Message, Settled, TransportHandle};
use super::poller::{self, Poller};
use super::save_threads::SaveThreads;
use crate::array::saved::Nvram;
use crate::array::{Array, Time};
use crate::clock::Clock;
use crate::engine::{Engine, Scheduler, Transport, TransportId};
use crate::store::{Disks, Pool};

/// How often a busy engine looks at its descriptors.
const LOOK_INTERVAL: Duration = Duration::from_micros(50);
/// How often a busy engine lets other threads have its core. A client's thread that shares it would
/// otherwise wait for the end of a time slice, of several milliseconds.
const YIELD_INTERVAL: Duration = Duration::from_micros(250);

pub struct EventLoop {
    scheduler: Scheduler,
    epoll: Arc<Epoll>,
    /// `None` on a simulated clock.
    timer: Option<Timer>,
    messages: mpsc::Receiver<Message>,
    handle: Handle,
}

impl EventLoop {
    pub fn new(array: Array, clock: Clock, nvram: Arc<dyn Nvram>) -> io::Result<Self> {
        let (epoll, wake) = (Epoll::new()?, Arc::new(EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?));
        let file = (!clock.is_simulated()).then(TimerFd::new).transpose()?;
        let timer = file.map(|file| Timer { file, set: None });
        poller::wake_on(&epoll, &*wake)?;
        timer.iter().try_for_each(|timer| poller::wake_on(&epoll, &timer.file))?;
        let saver = Box::new(SaveThreads::new(nvram, Arc::clone(&wake)));
        let disks = Disks::new(Box::new(Pool::new(wake.try_clone()?)));
        let engine = Engine::new(array, disks, clock, saver);
        let (sender, messages) = mpsc::channel();
        Ok(Self {
            scheduler: Scheduler::new(engine),
            epoll: Arc::new(epoll),
            timer,
            messages,
            handle: Handle { messages: sender, wake },
        })
    }

    pub fn engine(&mut self) -> &mut Engine {
        &mut self.scheduler.engine
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Serves the transport that `make` gives, beside any others.
    pub fn add<T: Transport>(
        &mut self,
        make: impl FnOnce(TransportId, Poller) -> io::Result<T>,
    ) -> io::Result<TransportHandle<T>> {
        let epoll = Arc::clone(&self.epoll);
        let id = self.scheduler.transports.next_id();
        let transport = make(id, Poller { epoll, transport: id })?;
        Ok(TransportHandle::new(self.handle(), self.scheduler.add(|_| transport)))
    }

    /// Serves until stopped, then flushes every image.
    pub fn run(mut self) -> Result<(), String> {
        let served = self.serve().map_err(|error| format!("the event loop failed: {error}"));
        served.and(self.scheduler.finish())
    }

    /// The intervals here are about this machine's cores, so they are real whatever the engine's clock.
    fn serve(&mut self) -> io::Result<()> {
        let mut events = [EpollEvent::default(); 64];
        let (started, mut looked, mut rested) = (Instant::now(), Duration::ZERO, Duration::ZERO);
        let (mut settling, mut was_active) = (None, false);
        loop {
            let (called, call) = match self.messages.try_recv() {
                Ok(Message::Stop) => return Ok(()),
                Ok(Message::Call(call)) => (true, Some(call)),
                Ok(Message::Settle(sender)) => {
                    settling = Some(sender);
                    continue;
                }
                Err(_) => (false, None),
            };
            let wall = started.elapsed();
            self.scheduler.turn(call, wall);

            let idle = !called && !self.scheduler.transports.are_polling();
            if !idle && wall - looked < LOOK_INTERVAL {
                continue;
            }
            looked = wall;
            let scheduler = &self.scheduler;
            if idle
                && let Some((timer, (due, left))) = self.timer.as_mut().zip(scheduler.next_due())
            {
                timer.wake_by(due, left)?;
            }
            let may_settle = idle && settling.is_some() && !scheduler.engine.awaits_disk();
            let sleeps = idle && !may_settle;
            let count = match self.epoll.wait(if sleeps { -1 } else { 0 }, &mut events) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
                result => result?,
            };
            if let Some(sender) = settling.take_if(|_| may_settle && count == 0) {
                let next_due = scheduler.next_due().map(|(_, left)| left);
                _ = sender.send(Settled { next_due, was_active: std::mem::take(&mut was_active) });
            }
            if idle {
                rested = started.elapsed();
            } else if looked >= rested + YIELD_INTERVAL {
                std::thread::yield_now();
                rested = started.elapsed();
            }
            for (transport, key) in events[..count].iter().filter_map(poller::watcher) {
                self.scheduler.transports.wake(transport, key);
                was_active = true;
            }
        }
    }
}

struct Timer {
    file: TimerFd,
    /// The time that it was last set for, and the earliest that it may expire.
    set: Option<(Time, Instant)>,
}

impl Timer {
    /// A timer that is set too early is left so, since that only costs one turn.
    fn wake_by(&mut self, due: Time, left: Duration) -> io::Result<()> {
        let wall = Instant::now();
        if self.set.is_none_or(|(time, expiry)| due < time || expiry <= wall) {
            // Zero would disarm it.
            let sleep = left.max(Duration::from_nanos(1));
            self.file.reset(sleep, None)?;
            self.set = wall.checked_add(sleep).map(|expiry| (due, expiry));
        }
        Ok(())
    }
}
