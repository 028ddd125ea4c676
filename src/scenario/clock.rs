//! The array's clock, as the runner can read it. Every time in a run's record is on that clock.

use std::time::Instant;

use crate::control::{Client, Error};

#[derive(Debug, Clone, Copy)]
pub struct Clock {
    /// A time on it, and instants just before and after that.
    time: f64,
    before: Instant,
    after: Instant,
}

impl Clock {
    /// Keeps the quickest of a few round trips, as a loaded machine may delay any one of them.
    pub fn read(client: &mut Client) -> Result<Self, Error> {
        let mut once = || {
            let before = Instant::now();
            client.sample().map(|sample| Self { time: sample.time, before, after: Instant::now() })
        };
        let mut best = once()?;
        for _ in 0..4 {
            best = std::cmp::min_by_key(best, once()?, |clock| clock.after - clock.before);
        }
        Ok(best)
    }

    pub fn elapsed(&self) -> f64 {
        self.after.elapsed().as_secs_f64()
    }

    pub fn earliest(&self) -> f64 {
        self.time + self.elapsed()
    }

    pub fn latest(&self) -> f64 {
        self.time + self.before.elapsed().as_secs_f64()
    }
}
