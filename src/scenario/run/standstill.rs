//! Noticing that the runner, the array or a guest has stood still, as under SIGSTOP, a laptop's
//! closed lid or a paused CI machine. Time limits run on meanwhile, and would blame the host.
//!
//! A simulated clock stands still with any of them, but for one guest of several that is stopped.

use std::ops::Range;
use std::sync::Mutex;
use std::thread::Scope;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::testbed::Testbed;
use crate::clock::Clock;
use crate::control::Client;
use crate::scenario::array_time::ArrayTime;
use crate::scenario::verdict::{Caveat, CaveatKind};
use crate::wait::{self, Cancel, locked};

const PERIOD: Duration = Duration::from_millis(200);
/// In seconds. A machine that is merely busy gives every thread a turn much more often.
const SHORTEST: f64 = 2.0;
/// After this many seconds, a host may have slept through a fault.
const LONG: f64 = 10.0;
const MAX_KEPT: usize = 1000;

#[derive(Debug, Clone, PartialEq)]
struct Standstill {
    /// `None` is the runner.
    who: Option<String>,
    /// On the array's clock.
    span: Range<f64>,
}

pub struct Standstills<'a> {
    time: &'a ArrayTime,
    clock: &'a Clock,
    found: Mutex<Vec<Standstill>>,
}

impl<'a> Standstills<'a> {
    pub fn new(time: &'a ArrayTime, clock: &'a Clock) -> Self {
        Self { time, clock, found: Mutex::default() }
    }

    /// Watches in threads of `scope` until `stop` fails.
    pub fn watch<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        testbed: &'scope Testbed,
        stop: Cancel<'scope>,
    ) {
        for machine in testbed.machines.iter().filter(|it| it.agent.is_some() || it.qmp.is_some()) {
            let who = Some(format!("the QEMU of {}", machine.host));
            let (mut next_look, mut was_stopped) = (Clock::WALL.after(Duration::ZERO), false);
            let is_stopped = move || {
                // A simulated period can be over in a millisecond.
                if !self.clock.is_simulated() || next_look.has_passed() || machine.has_news() {
                    was_stopped = machine.is_stopped(stop);
                    next_look = Clock::WALL.after(PERIOD);
                }
                was_stopped
            };
            // QEMU's monitor can be seconds late while its guest runs on, as during a boot.
            wait::spawn(self.clock, scope, move || self.follow(who, LONG, stop, is_stopped));
        }
        if self.clock.is_simulated() {
            return;
        }
        scope.spawn(move || self.follow(None, SHORTEST, stop, || false));
        // An array that has gone is met by the recorder.
        if let Ok(mut client) = Client::connect(&testbed.dir) {
            let is_stopped = move || {
                drop(client.sample());
                false
            };
            scope.spawn(move || {
                self.follow(Some("the array".to_owned()), SHORTEST, stop, is_stopped)
            });
        }
    }

    /// `is_stopped` may also show a standstill by not returning for `patience` seconds or more.
    fn follow(
        &self,
        who: Option<String>,
        patience: f64,
        stop: Cancel,
        mut is_stopped: impl FnMut() -> bool,
    ) {
        let (mut alive_at, mut was_stopped) = (self.now(), false);
        loop {
            let (is_last, is_stopped) = (stop().is_err(), is_stopped());
            if is_last || !is_stopped {
                let length = self.now() - std::mem::replace(&mut alive_at, self.now());
                let (end, mut found) = (self.time.latest(), locked(&self.found));
                let shortest = if was_stopped { SHORTEST } else { patience };
                if length >= shortest && found.len() < MAX_KEPT {
                    found.push(Standstill { who: who.clone(), span: end - length..end });
                }
            }
            if is_last {
                return;
            }
            was_stopped = is_stopped;
            let _is_last = wait::sleep_about(self.clock, PERIOD, stop);
        }
    }

    fn now(&self) -> f64 {
        if self.clock.is_simulated() { self.clock.now().as_secs_f64() } else { uptime() }
    }

    /// `waits` are the steps in which the host was only given time, such as a `sleep`.
    pub fn caveats(&self, waits: &[Range<f64>]) -> Vec<Caveat> {
        caveats(&locked(&self.found), waits)
    }
}

/// Unlike the clock of our deadlines, this one runs on while the machine is suspended.
fn uptime() -> f64 {
    let now = clock_gettime(ClockId::Boottime);
    now.tv_sec as f64 + now.tv_nsec as f64 / 1e9
}

fn caveats(found: &[Standstill], waits: &[Range<f64>]) -> Vec<Caveat> {
    let length = |span: &Range<f64>| span.end - span.start;
    let covers = |outer: &Range<f64>, inner: &Range<f64>| {
        outer.end.min(inner.end) - outer.start.max(inner.start) > length(inner) / 2.0
    };
    // All others seem to stand still with the runner, which looks at them.
    let is_own = |it: &&Standstill| {
        it.who.is_none()
            || !found.iter().any(|other| other.who.is_none() && covers(&other.span, &it.span))
    };
    let caveat = |Standstill { who, span }: &Standstill| {
        let is_long = length(span) >= LONG || waits.iter().any(|wait| covers(span, wait));
        let kind = if is_long { CaveatKind::LongStandstill } else { CaveatKind::Standstill };
        let who = who.as_deref().unwrap_or("the runner");
        Caveat::new(kind, format!("{who} stood still for {:.0}s", length(span)))
    };
    found.iter().filter(is_own).map(caveat).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_standstill_is_long_if_the_host_has_missed_a_wait_and_is_told_of_its_origin() {
        let still = |who: Option<&str>, span| Standstill { who: who.map(str::to_owned), span };
        let found = [
            still(None, 1.0..4.0),
            still(Some("the array"), 1.1..4.1),
            still(Some("QEMU"), 10.0..13.0),
            still(Some("QEMU"), 20.0..32.0),
        ];
        let expected = [
            (CaveatKind::Standstill, "the runner stood still for 3s"),
            (CaveatKind::LongStandstill, "QEMU stood still for 3s"),
            (CaveatKind::LongStandstill, "QEMU stood still for 12s"),
        ];
        let waits = [0.0..9.0, 9.0..14.0];
        assert_eq!(caveats(&found, &waits), expected.map(|(kind, text)| Caveat::new(kind, text)));
    }
}
