//! One QEMU on a simulated clock: its guest's time, and whether that is passing.

use std::io;
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};
use serde_json::{Value, json};

use super::ticks::Ticks;
use crate::clock::Clock;
use crate::failure::Failure;
use crate::qemu::channel::Channel;
use crate::qemu::machine::GUEST_STATES;
use crate::qemu::monitor::Qmp;
use crate::wait::Cancel;

/// The interval of the ticks while anything depends on them.
pub const SHORT_TICK: Duration = Duration::from_millis(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// On its way to the next tick.
    Running,
    /// At a tick.
    Held,
    /// By a monitor's command, as for a checkpoint or a migration.
    Stopped,
    /// By its guest, as after a panic or a power-off.
    Halted,
}

#[derive(Debug)]
pub struct Member {
    ticks: Ticks,
    /// Only what needs no waiting is done on it, since a QEMU that is held does not answer.
    monitor: Channel,
    /// By the monitor's latest word, and so never [`State::Held`].
    run_state: State,
    is_held: bool,
    interval: Duration,
    /// What QEMU's own clock read at the latest tick.
    reading: Option<Duration>,
    /// That tick, on the common clock.
    pub time: Duration,
    /// How far that tick is past the last time at which the guest was owed nothing.
    pub lead: Duration,
}

impl Member {
    pub fn new(mut qmp: Qmp, pipe: &Path, socket: &Path, cancel: Cancel) -> Result<Self, Failure> {
        Ok(Self {
            ticks: Ticks::new(&mut qmp, SHORT_TICK, pipe, socket, cancel)?,
            monitor: qmp.into_channel(),
            run_state: State::Stopped,
            is_held: false,
            interval: SHORT_TICK,
            reading: None,
            time: Duration::ZERO,
            lead: Duration::ZERO,
        })
    }

    pub fn state(&self) -> State {
        if self.is_held { State::Held } else { self.run_state }
    }

    /// Such as `the QEMU of h1`.
    pub fn name(&self) -> &str {
        self.monitor.peer()
    }

    /// What becomes readable when [`Self::read`] has something to do.
    pub fn descriptors(&self) -> impl Iterator<Item = PollFd<'_>> {
        let pipe = (!self.is_held).then(|| PollFd::new(&self.ticks.pipe, PollFlags::IN));
        pipe.into_iter().chain([PollFd::new(self.monitor.socket(), PollFlags::IN)])
    }

    /// Takes in what QEMU has sent. An error means that it has gone.
    pub fn read(&mut self, now: Duration) -> io::Result<()> {
        while let Some(object) = self.monitor.try_receive().map_err(gone)? {
            self.run_state = match (object["event"].as_str(), object["return"]["status"].as_str()) {
                (Some("RESUME"), _) | (_, Some("running")) => State::Running,
                (_, Some(state)) if GUEST_STATES.contains(&state) => State::Halted,
                (_, Some(_)) => State::Stopped,
                _ => self.run_state,
            };
            if object.get("event").is_some() {
                self.send("query-status", &json!({}))?;
            }
        }
        if !self.is_held
            && let Some(reading) = self.ticks.next()?
        {
            let run = reading.saturating_sub(self.reading.replace(reading).unwrap_or(reading));
            // A guest that has just arrived, or was stopped while others ran, goes on from now.
            (self.time, self.is_held) = ((self.time + run).max(now), true);
            self.lead += run;
        }
        Ok(())
    }

    /// Lets the guest run to its next tick. It was last owed nothing at `settled`.
    pub fn release(&mut self, settled: Duration, interval: Duration) -> io::Result<()> {
        if std::mem::replace(&mut self.interval, interval) != interval {
            self.send("qom-set", &Ticks::interval(interval))?;
        }
        (self.lead, self.is_held) = (self.time.saturating_sub(settled), false);
        self.ticks.release()
    }

    fn send(&mut self, command: &str, arguments: &Value) -> io::Result<()> {
        let line = format!("{}\n", json!({"execute": command, "arguments": arguments}));
        let now = Clock::WALL.after(Duration::ZERO);
        self.monitor.send(line.as_bytes(), &now, &|| Ok(())).map(drop).map_err(gone)
    }
}

fn gone(failure: Failure) -> io::Error {
    io::Error::other(failure.message)
}
