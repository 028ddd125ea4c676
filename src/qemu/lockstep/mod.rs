//! A simulated clock that QEMU drives, and that holds every guest back while we owe it something.
//!
//! With `-icount sleep=off` a guest's time is a count of its instructions, and skips to the next timer
//! when it is idle. `ticks` makes such a QEMU stop at intervals of that time, `member` adds its run
//! state, and `pacer` lets it go on once the runner, the array and the other guests have caught up.

mod member;
mod pacer;
mod ticks;

use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use self::member::Member;
use self::pacer::{Pacer, Shared};
use super::args::monitor_args;
use super::monitor::Qmp;
use super::network::Network;
use crate::clock::{Attendance, Clock};
use crate::event_loop::Handle;
use crate::failure::Failure;
use crate::wait::{Cancel, locked};

#[derive(Debug)]
pub struct Lockstep {
    shared: Arc<Shared>,
    joining: mpsc::Sender<Member>,
    thread: Option<JoinHandle<()>>,
    /// Of the thread that starts the guests and performs the steps.
    _attendance: Option<Attendance>,
}

impl Lockstep {
    /// `None` for a clock that is not simulated.
    pub fn start(
        clock: &Clock,
        engine: Handle,
        network: Option<Network>,
    ) -> io::Result<Option<Self>> {
        let Some(time) = clock.simulated() else { return Ok(None) };
        let (shared, (joining, joined)) = (Arc::<Shared>::default(), mpsc::channel());
        let _attendance = clock.attend();
        let pacer = Pacer::new(Arc::clone(time), engine, network, Arc::clone(&shared));
        let thread =
            thread::Builder::new().name("pacer".into()).spawn(move || pacer.run(&joined))?;
        Ok(Some(Self { shared, joining, thread: Some(thread), _attendance }))
    }

    /// QEMU's arguments for the monitor that [`Self::join`] uses. `path` gives one QEMU's files by kind.
    pub fn args(path: impl Fn(&str) -> PathBuf) -> Vec<String> {
        monitor_args("alua-clock-qmp", &path("pace"))
    }

    /// Puts a QEMU on the clock. It must have answered its first monitor, and not yet run its guest.
    pub fn join(
        &self,
        host: &str,
        path: impl Fn(&str) -> PathBuf,
        cancel: Cancel,
    ) -> Result<(), Failure> {
        let mut qmp = Qmp::connect(&path("pace"), host, Clock::WALL)?;
        qmp.greet(cancel)?;
        let member = Member::new(qmp, &path("ticks"), &path("frames"), cancel)?;
        self.joining.send(member).map_err(|_| Failure::machinery("the clock has stopped"))
    }

    /// Fails once the clock has stood still for too long.
    pub fn check(&self) -> Result<(), Failure> {
        self.shared.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// The furthest that a guest has run, since the last call, past a time at which we owed it nothing.
    pub fn take_lead(&self) -> Duration {
        std::mem::take(&mut locked(&self.shared.lead))
    }
}

/// The guests run free from here on, so that their QEMUs can quit.
impl Drop for Lockstep {
    fn drop(&mut self) {
        self.shared.is_closing.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}
