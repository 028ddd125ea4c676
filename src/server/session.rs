//! How a control client's thread reaches the engine: by one call, or by polling until a
//! condition holds.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};

use super::history::History;
use super::state::StateDir;
use crate::clock::{Clock, Precision};
use crate::control::{Dir, Error};
use crate::engine::Engine;
use crate::event_loop::{Handle, TransportHandle};
use crate::virtio;

/// A wait polls at the first interval, and doubles it up to the second.
const POLL_INTERVALS: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(20));

/// What the threads of a server share.
#[derive(Debug, Clone)]
pub struct Context {
    pub engine: Handle,
    pub virtio: TransportHandle<virtio::Backend>,
    /// The engine's own.
    pub clock: Clock,
    pub dir: Dir,
    pub state: StateDir,
    pub history: History,
}

/// One control client.
pub struct Session<'a> {
    pub stream: &'a UnixStream,
    pub context: &'a Context,
}

fn stopped<T>() -> Result<T, Error> {
    Err(Error::refused("the array has stopped"))
}

impl Session<'_> {
    /// Runs `call` on the engine.
    pub fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Engine) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.context.engine.call(call).unwrap_or_else(stopped)
    }

    /// Runs `attempt` on the engine until it has a value or fails.
    pub fn call_until<T: Send + 'static>(
        &self,
        mut attempt: impl FnMut(&mut Engine) -> Result<Option<T>, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let attempt = move |engine: &mut Engine| attempt(engine).transpose();
        self.context.engine.call_until(attempt).unwrap_or_else(stopped)
    }

    /// As [`Self::poll`], with a `probe` that runs on the engine.
    pub fn wait_for<T: Send + 'static>(
        &self,
        limit: Duration,
        probe: impl Fn(&mut Engine) -> Result<Option<T>, Error> + Clone + Send + 'static,
    ) -> Result<Option<T>, Error> {
        self.poll(limit, || self.call(probe.clone()))
    }

    /// Runs `probe` until it has an answer, and a last time when `limit` is over on the array's
    /// clock. The client's thread does the waiting, so that it holds up no command.
    pub fn poll<T>(
        &self,
        limit: Duration,
        mut probe: impl FnMut() -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        let end = self.context.clock.after(limit);
        let mut interval = POLL_INTERVALS.0;
        loop {
            let left = end.left();
            let answer = probe()?;
            if answer.is_some() || left.is_zero() {
                return Ok(answer);
            }
            let mut pause = interval.min(left);
            if end.clock().is_simulated() {
                end.at_most(std::mem::take(&mut pause)).pause(Precision::Rough, POLL_INTERVALS.1);
            }
            // With no flags, this ends early only if the client has closed both directions.
            let pause = Timespec::try_from(pause).unwrap_or_default();
            if rustix::event::poll(
                &mut [PollFd::new(self.stream, PollFlags::empty())],
                Some(&pause),
            )
            .is_ok_and(|ready| ready != 0)
            {
                return Err(Error::refused("the client has gone"));
            }
            interval = (interval * 2).min(POLL_INTERVALS.1);
        }
    }
}
