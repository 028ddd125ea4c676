//! All that has been learnt of one guest during a scenario, and when to look at its paths again.

use std::time::Duration;

use super::beliefs::Beliefs;
use super::crash::{CRASH_SIGNALS, Kind};
use super::known_luns::KnownLuns;
use super::log::Log;
use super::snapshot::Snapshot;
use crate::clock::Clock;
use crate::record::LogSource;

/// multipathd logs no priorities, so a line with one of these brings the next snapshot forward.
const MAP_CHANGES: [&str; 3] = [": reload [", ": addmap [", ": switch to path group"];
/// Other snapshots that no step waits for take at most one part in this many of the guest's time.
const DUTY: u32 = 10;
const BUSY_PERIOD: Duration = Duration::from_millis(250);
const IDLE_PERIOD: Duration = Duration::from_secs(3);
/// A host that has logged something, or met a change, is watched closely for this long.
const BUSY_FOR: Duration = Duration::from_secs(6);
/// On a simulated clock, looking at a guest costs more than all that it does while idle. So the logs are
/// read after this part of the time since the last step, up to a limit, which is lower while a step waits.
const LOG_SHARE: u32 = 20;
const LONGEST_LOG_PERIOD: Duration = Duration::from_secs(10);
const AWAITED_LOG_PERIOD: Duration = Duration::from_secs(1);
/// Snapshots there come after three quarters of that time, within these bounds, and after the first of
/// them if a map has changed.
const SNAPSHOT_PERIODS: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(600));

/// What `scripts/watch` says of a guest.
#[derive(Debug, Clone, Default)]
pub struct Facts {
    pub boot: String,
    pub kernel: Option<String>,
    pub multipathd: Option<String>,
    /// The minimal built-in guest, whose agent starts only when its boot is over.
    pub is_minimal: bool,
    pub is_built_in: bool,
    pub has_root_on_array: bool,
    pub has_systemd: bool,
    /// multipathd's log can be read.
    pub has_daemon_log: bool,
    pub reports_lockups: bool,
    pub reports_hung_tasks: bool,
}

/// Its lock is never held during a wait.
pub struct Seen {
    pub log: Log,
    pub beliefs: Beliefs,
    pub facts: Option<Facts>,
    pub latest: Option<Snapshot>,
    /// False once the logs can no longer be read, as after a restart of the guest or its agent.
    pub is_attached: bool,
    /// Whether multipathd has had any of the array's disks in a map.
    pub has_had_map: bool,
    /// Whether the array was keeping the guest's I/O waiting when that was last looked at.
    pub is_withheld: bool,
    /// The array's time at which the guest booted. It errs late, so that a host never seems to
    /// notice a change before it is made.
    pub booted: Option<f64>,
    /// The first uptime read in this boot, and the array's time just before.
    first_uptime: Option<(f64, f64)>,
    /// The guest's clock has run at least this many times as fast as ours.
    pub clock_speed: f64,
    /// The most seconds that it has lost between two readings.
    pub lost_time: f64,
    pub next_sequence: u64,
    pending_signals: u64,
    pub luns: KnownLuns,
    /// The kernel's log has a gap, and the console has not been searched for what was in it.
    pub has_gap: bool,
    /// When a report that fails the scenario was first found.
    pub reported_at: Option<Duration>,
    clock: Clock,
    active_at: Duration,
    stepped_at: Duration,
    /// A step has looked for news since the logs were last read.
    pub is_awaited: bool,
    /// When the latest line was read.
    pub logged_at: Duration,
    /// Since the latest snapshot began.
    pub has_map_changed: bool,
    /// When the latest snapshot ended, and how long it took.
    pub snapshot_at: (Duration, Duration),
}

impl Seen {
    pub fn new(log: Log, beliefs: Beliefs, clock: &Clock) -> Self {
        Self {
            log,
            beliefs,
            facts: None,
            latest: None,
            is_attached: false,
            has_had_map: false,
            is_withheld: false,
            booted: None,
            first_uptime: None,
            clock_speed: 0.0,
            lost_time: 0.0,
            next_sequence: 0,
            pending_signals: 0,
            luns: KnownLuns::default(),
            has_gap: false,
            reported_at: None,
            clock: clock.clone(),
            active_at: clock.now(),
            stepped_at: clock.now(),
            is_awaited: false,
            logged_at: Duration::ZERO,
            has_map_changed: false,
            snapshot_at: (clock.now(), Duration::ZERO),
        }
    }

    /// Whether the array is keeping the I/O of the guest's root file system waiting.
    pub fn is_root_withheld(&self) -> bool {
        self.is_withheld && self.facts.as_ref().is_some_and(|facts| facts.has_root_on_array)
    }

    pub fn note_line(&mut self, text: &str) {
        self.active_at = self.clock.now();
        self.logged_at = self.active_at;
        self.has_map_changed |= MAP_CHANGES.iter().any(|words| text.contains(words));
    }

    /// A step has acted, or the guest has restarted.
    pub fn note_change(&mut self) {
        (self.active_at, self.stepped_at) = (self.clock.now(), self.clock.now());
    }

    /// Whether the logs are to be read again, if that was last done at `then`.
    pub fn is_poll_due(&self, then: Duration) -> bool {
        let longest = if self.is_awaited { AWAITED_LOG_PERIOD } else { LONGEST_LOG_PERIOD };
        let period = (self.clock.since(self.stepped_at) / LOG_SHARE).min(longest);
        !self.clock.is_simulated() || self.clock.since(then) >= period
    }

    pub fn is_snapshot_due(&self) -> bool {
        let (ended, took) = self.snapshot_at;
        if self.clock.is_simulated() {
            let (shortest, longest) = SNAPSHOT_PERIODS;
            let calm = (self.clock.since(self.stepped_at) * 3 / 4).clamp(shortest, longest);
            return self.clock.since(ended) >= if self.has_map_changed { shortest } else { calm };
        }
        if self.has_map_changed {
            return self.clock.since(ended) >= took * 2;
        }
        let period =
            if self.clock.since(self.active_at) < BUSY_FOR { BUSY_PERIOD } else { IDLE_PERIOD };
        self.clock.since(ended) >= period.max((took * (DUTY - 1)).min(IDLE_PERIOD * DUTY))
    }

    /// The guest gave `uptime` between the array's times `asked` and `answered`.
    pub fn note_uptime(&mut self, uptime: f64, asked: f64, answered: f64) {
        let (first, first_asked) = *self.first_uptime.get_or_insert((uptime, asked));
        // /proc/uptime has two decimals.
        self.clock_speed = (uptime - first - 0.01) / (answered - first_asked);
        // The closest estimate is kept, unless the guest's clock has stood still since, as in a pause.
        let (earliest, latest) = (asked - uptime, answered - uptime);
        self.lost_time = self.booted.map_or(0.0, |known| earliest - known).max(self.lost_time);
        self.booted = Some(
            self.booted
                .filter(|&known| known >= earliest)
                .map_or(latest, |known| known.min(latest)),
        );
    }

    pub fn note_restart(&mut self, time: f64) {
        self.note_change();
        self.log.note_restart();
        self.first_uptime = None;
        self.beliefs.note_restart(time);
        (self.booted, self.latest, self.next_sequence, self.pending_signals) = (None, None, 0, 0);
    }

    /// multipathd blocks every signal, so one that `kill` or systemd's watchdog sends to crash it
    /// stays pending, and is logged nowhere.
    pub fn note_pending_signals(&mut self, time: f64, mask: u64) {
        let new = mask & !std::mem::replace(&mut self.pending_signals, mask);
        for (_, name) in CRASH_SIGNALS.iter().filter(|(number, _)| new >> (number - 1) & 1 == 1) {
            let text = format!(
                "multipathd was sent {name}, and runs on only because it blocks that signal"
            );
            self.log.add_unlogged(time, Kind::Daemon(LogSource::Multipathd), text);
        }
    }
}
