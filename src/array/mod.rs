//! The device server: every rule of the T10 documents. It does no I/O and has no threads.
//! Time comes in through [`Array::advance`], and whatever must happen outside leaves as a
//! [`Step`] or an [`Effect`].

mod access;
mod activity;
mod attention;
mod block;
mod clearing;
mod command;
mod diagnostics;
mod dispatch;
pub mod events;
#[cfg(any(test, fuzzing))]
pub mod exercise;
mod fabric;
pub mod fault_spec;
mod faults;
mod inventory;
mod journal;
mod lag;
mod lun;
mod management;
mod mode_pages;
mod outcome;
mod ownership;
mod pathing;
mod persistent;
mod port_groups;
mod primary;
mod quota;
mod reserve;
pub mod saved;
pub mod status;
mod table;
pub mod transition_spec;
mod view;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

pub use self::access::TransitionId;
pub use self::command::{
    Answer, Background, Command, Delivery, Effect, Ending, Notice, Reply, Scope, Step, Then, Wait,
    WaitKey,
};
use self::events::{About, EventKind, EventLog};
pub use self::fabric::Outage;
pub use self::faults::RuleSpec;
pub use self::inventory::Medium;
pub use self::management::{Function, FunctionRequest, Service};
use crate::config::{Config, Topology};

/// Time since the array started.
pub type Time = Duration;

/// Why the array did not do what a verb asked. Nothing has changed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Refusal {
    /// The request could never work, as with a LUN that does not exist.
    Mistake(String),
    /// The array's mode or present state forbids it.
    NotNow(String),
}

pub struct Array {
    config: Config,
    now: Time,
    /// Nothing is due before this.
    alarm: Option<Time>,
    luns: lun::Luns,
    fabric: fabric::Fabric,
    lags: lag::Lags,
    faults: faults::Faults,
    activity: activity::Activity,
    /// The mode pages that all LUNs share.
    port_pages: mode_pages::Copies,
    nvram: Box<dyn saved::Nvram>,
    /// Numbers transitions and generations of background work.
    serial: u64,
    /// When `follow_io` next looks at the traffic.
    follow_at: Option<Time>,
    effects: VecDeque<Effect>,
    log: EventLog,
    /// What the array is acting on, for the events and attentions that follow.
    cause: Arc<str>,
    tracing: bool,
    /// One for the array, then one for each nexus.
    complaints: Vec<quota::Quota>,
}

impl Array {
    /// An array with no LUNs yet. Those of `config` are for the caller to open and [`Self::map`].
    pub fn new(config: Config, seed: u64, nvram: Box<dyn saved::Nvram>) -> Self {
        let mut array = Self {
            now: Time::ZERO,
            alarm: None,
            luns: lun::Luns::default(),
            fabric: fabric::Fabric::new(&config.topology),
            lags: lag::Lags::default(),
            faults: faults::Faults::new(&config.topology, seed),
            activity: activity::Activity::new(&config.topology),
            port_pages: mode_pages::Copies::default(),
            nvram,
            serial: 0,
            follow_at: None,
            effects: VecDeque::new(),
            log: EventLog::default(),
            cause: "serve".into(),
            tracing: false,
            complaints: vec![quota::Quota::default(); config.topology.nexuses().len() + 1],
            config,
        };
        array.record(EventKind::Start, "the array is powered on".into(), About::default());
        array
    }

    pub fn topology(&self) -> &Topology {
        &self.config.topology
    }

    pub fn now(&self) -> Time {
        self.now
    }

    /// When [`Self::advance`] next has something to do.
    pub fn alarm(&self) -> Option<Time> {
        self.alarm
    }

    /// Moves the clock, and does what has come due.
    pub fn advance(&mut self, now: Time) {
        self.now = now;
        if self.alarm.is_some_and(|alarm| alarm <= now) {
            // Each of these sets the alarm again for what it still awaits.
            self.alarm = None;
            self.end_due_transitions();
            self.end_due_outages();
            self.end_due_lags();
            self.end_due_rules();
            self.follow_io();
        }
    }

    /// The caller drains these after every call that can change the array, and before it
    /// delivers that call's answer.
    pub fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    /// Whether `time` has come. If not, the alarm will ring for it.
    fn is_due(&mut self, time: Time) -> bool {
        if time > self.now {
            self.wake_at(time);
        }
        time <= self.now
    }

    fn wake_at(&mut self, time: Time) -> Time {
        self.alarm = Some(self.alarm.map_or(time, |alarm| alarm.min(time)));
        time
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}

/// A time as JSON shows it, to the microsecond.
fn seconds(time: Time) -> f64 {
    time.as_micros() as f64 / 1e6
}
