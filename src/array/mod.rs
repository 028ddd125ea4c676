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
mod lun;
mod management;
mod mode_pages;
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
pub use self::block::Background;
pub use self::command::{
    Answer, Command, Delivery, Effect, Ending, Notice, Reply, Scope, Step, Wait, WaitKey,
};
use self::events::{About, EventKind, EventLog, Events};
pub use self::fabric::Outage;
pub use self::faults::RuleSpec;
pub use self::inventory::Medium;
pub use self::management::{Function, Service};
use crate::config::{Config, LunId, NexusId, Topology};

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
            self.end_due_rules();
            self.follow_io();
        }
    }

    /// The caller drains these after every call that can change the array, and before it
    /// delivers that call's answer.
    pub fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    /// Names the cause of what the next calls do.
    pub fn because(&mut self, cause: impl Into<Arc<str>>) {
        self.cause = cause.into();
    }

    pub fn set_tracing(&mut self, on: bool) {
        self.tracing = on;
    }

    pub fn has_events(&self, since: u64) -> bool {
        self.log.next() > since
    }

    pub fn events(&self, since: u64) -> Events {
        self.log.since(since)
    }

    /// Reports trouble that no script asked for, as an event and as an [`Effect::Warn`]. A peer
    /// can cause any amount of it, so past a quota it is only counted.
    pub fn complain(&mut self, nexus: Option<NexusId>, message: String) {
        let Some(unreported) =
            self.complaints[nexus.map_or(0, |nexus| nexus.0 + 1)].admit(self.now)
        else {
            return;
        };
        let place =
            nexus.map_or(String::new(), |nexus| format!("{}: ", self.topology().nexus_name(nexus)));
        let rest = if unreported == 0 {
            String::new()
        } else {
            format!(" ({unreported} earlier messages were left out)")
        };
        let message = format!("{place}{message}{rest}");
        self.effects.push_back(Effect::Warn(message.clone()));
        self.record(EventKind::Error, message, self.about(nexus, None));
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

    fn record(&mut self, kind: EventKind, message: String, about: About) {
        self.log.push(seconds(self.now), kind, message, self.cause.to_string(), about);
    }

    fn about(&self, nexus: Option<NexusId>, lun: Option<LunId>) -> About {
        let nexus = nexus.map(|id| self.topology().nexus_name(id).to_owned());
        About { nexus, lun: lun.filter(|&lun| lun != LunId::NONE), ..About::default() }
    }

    /// Logs `what` as having happened to one LUN on one nexus.
    fn record_on_path(
        &mut self,
        kind: EventKind,
        nexus: NexusId,
        lun: LunId,
        what: impl std::fmt::Display,
    ) {
        self.record(
            kind,
            format!("{}: {what}", self.path_name(nexus, lun)),
            self.about(Some(nexus), Some(lun)),
        );
    }

    fn path_name(&self, nexus: NexusId, lun: LunId) -> String {
        let nexus = self.topology().nexus_name(nexus);
        if lun == LunId::NONE {
            format!("{nexus} (bad LUN address)")
        } else {
            format!("{nexus} LUN {lun}")
        }
    }
}

/// A time as JSON shows it, to the microsecond.
fn seconds(time: Time) -> f64 {
    time.as_micros() as f64 / 1e6
}
