//! Collects an array's counters and events while a scenario runs.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, RecvTimeoutError, TryRecvError};
use std::time::Duration;

use crate::clock::{Clock, Precision};
use crate::control::{Client, Event, Status};
use crate::failure::Failure;
use crate::record::Series;
use crate::wait::{TICK, locked};

const PERIOD: Duration = Duration::from_millis(100);
/// On a simulated clock the period grows to this, so long as a chart of the run has [`POINTS`].
const LONGEST_PERIOD: Duration = Duration::from_secs(2);
const POINTS: u32 = 600;
/// The newest are kept.
const MAX_EVENTS: usize = 200_000;
/// Pages of events per round: enough for the array's whole log, and an end under any flood.
const MAX_PAGES: usize = 32;

#[derive(Debug, Clone, Default)]
pub struct Recording {
    pub series: Series,
    pub events: VecDeque<Event>,
    /// How many events are missing.
    pub lost: u64,
    /// The array at the end.
    pub last: Option<Status>,
}

impl Recording {
    /// Records, from event `next` on, until the sender of `stop` is dropped.
    pub fn record(
        this: &Mutex<Self>,
        client: &mut Client,
        clock: &Clock,
        mut next: u64,
        stop: &Receiver<()>,
    ) -> Result<(), Failure> {
        let (mut is_last, start) = (false, clock.now());
        loop {
            let sample = client.sample()?;
            locked(this).series.push(sample);
            for _ in 0..MAX_PAGES {
                let page = client.events(next, Duration::ZERO)?;
                next = page.next;
                let mut this = locked(this);
                this.events.extend(page.events);
                let excess = this.events.len().saturating_sub(MAX_EVENTS);
                this.events.drain(..excess);
                this.lost += page.lost + excess as u64;
                if !page.more {
                    break;
                }
            }
            if is_last {
                locked(this).last = Some(client.status()?);
                return Ok(());
            }
            is_last = stops_in_pause(clock, start, stop);
        }
    }
}

fn stops_in_pause(clock: &Clock, start: Duration, stop: &Receiver<()>) -> bool {
    if !clock.is_simulated() {
        return stop.recv_timeout(PERIOD) != Err(RecvTimeoutError::Timeout);
    }
    let end = clock.after((clock.since(start) / POINTS).clamp(PERIOD, LONGEST_PERIOD));
    while stop.try_recv() == Err(TryRecvError::Empty) {
        if end.has_passed() {
            return false;
        }
        end.pause(Precision::Rough, TICK);
    }
    true
}
