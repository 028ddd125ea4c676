//! What every part of the array is handed while it acts: the configuration, the time, the cause
//! of the action, and the place to put events and effects.

mod event_log;
mod rate_limit;

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::Arc;

use self::event_log::EventLog;
use self::rate_limit::RateLimit;
use super::types::events::{About, EventKind};
use super::types::{Effect, Time, seconds};
use crate::config::{Config, LunId, NexusId, Topology};

/// Why the array is acting. Events and unit attentions carry it.
pub enum Cause {
    /// A command or task management function. It becomes text only if it is recorded, so that a
    /// read or write allocates nothing.
    Request {
        name: &'static str,
        nexus: NexusId,
    },
    Text(Arc<str>),
}

impl<T: Into<Arc<str>>> From<T> for Cause {
    fn from(text: T) -> Self {
        Self::Text(text.into())
    }
}

/// What the array has produced for its caller to collect.
#[derive(Clone)]
pub struct Outputs {
    /// No timer expires before this.
    pub alarm: Option<Time>,
    pub effects: VecDeque<Effect>,
    pub log: EventLog,
    /// Whether each command is logged as it completes.
    pub tracing: bool,
    /// One for the array, then one for each nexus.
    warning_limits: Vec<RateLimit>,
}

/// The lasting state that each [`Context`] borrows.
#[derive(Clone)]
pub struct Environment {
    pub config: Config,
    pub now: Time,
    pub outputs: Outputs,
}

impl Environment {
    pub fn new(config: Config) -> Self {
        let outputs = Outputs {
            alarm: None,
            effects: VecDeque::new(),
            log: EventLog::default(),
            tracing: false,
            warning_limits: vec![RateLimit::default(); config.topology.nexuses().len() + 1],
        };
        Self { config, now: Time::ZERO, outputs }
    }

    pub fn context(&mut self, cause: impl Into<Cause>) -> Context<'_> {
        let Self { config, now, outputs } = self;
        Context { config, now: *now, cause: cause.into(), outputs }
    }
}

/// One action of the array: a command, a verb, a connection's event or an expired timer.
pub struct Context<'a> {
    pub config: &'a Config,
    pub now: Time,
    cause: Cause,
    outputs: &'a mut Outputs,
}

impl<'a> Context<'a> {
    pub fn topology(&self) -> &'a Topology {
        &self.config.topology
    }

    /// The cause as text, to be kept with something that is reported later.
    pub fn cause(&self) -> Arc<str> {
        match &self.cause {
            Cause::Request { name, nexus } => {
                format!("{name} on {}", self.topology().nexus_name(*nexus)).into()
            }
            Cause::Text(text) => Arc::clone(text),
        }
    }

    /// A context for a part of this action that has a cause of its own.
    pub fn with_cause(&mut self, cause: impl Into<Cause>) -> Context<'_> {
        Context { config: self.config, now: self.now, cause: cause.into(), outputs: self.outputs }
    }

    pub fn emit(&mut self, effect: Effect) {
        self.outputs.effects.push_back(effect);
    }

    pub fn set_tracing(&mut self, on: bool) {
        self.outputs.tracing = on;
    }

    /// The number that the next event will have.
    pub fn next_event(&self) -> u64 {
        self.outputs.log.next()
    }

    /// Whether `time` has come. If not, the alarm is set for it.
    pub fn is_due(&mut self, time: Time) -> bool {
        if time > self.now {
            self.wake_at(time);
        }
        time <= self.now
    }

    /// Sets the alarm for `time`, unless it is set for an earlier one. Returns `time`.
    pub fn wake_at(&mut self, time: Time) -> Time {
        self.outputs.alarm = Some(self.outputs.alarm.map_or(time, |alarm| alarm.min(time)));
        time
    }

    /// Reports an error that no script asked for, as an event and as an [`Effect::Warn`]. A peer
    /// can cause any number of them, so those over the rate limit are only counted.
    pub fn warn(&mut self, nexus: Option<NexusId>, message: String) {
        let Some(unreported) =
            self.outputs.warning_limits[nexus.map_or(0, |nexus| nexus.0 + 1)].admit(self.now)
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
        self.emit(Effect::Warn(message.clone()));
        self.record(EventKind::Error, message, self.about(nexus, None));
    }

    pub fn record(&mut self, kind: EventKind, message: String, about: About) {
        self.outputs.log.push(seconds(self.now), kind, message, self.cause().to_string(), about);
    }

    pub fn about(&self, nexus: Option<NexusId>, lun: Option<LunId>) -> About {
        let nexus = nexus.map(|id| self.topology().nexus_name(id).to_owned());
        About { nexus, lun: lun.filter(|&lun| lun.0 <= LunId::MAX), ..About::default() }
    }

    /// Logs `what` as having happened to one LUN on one nexus.
    pub fn record_on_path(
        &mut self,
        kind: EventKind,
        nexus: NexusId,
        lun: LunId,
        what: impl Display,
    ) {
        self.record(
            kind,
            format!("{}: {what}", self.path_name(nexus, lun)),
            self.about(Some(nexus), Some(lun)),
        );
    }

    pub fn path_name(&self, nexus: NexusId, lun: LunId) -> String {
        let nexus = self.topology().nexus_name(nexus);
        if lun == LunId::NONE {
            format!("{nexus} (bad LUN address)")
        } else if lun == LunId::REPORT_LUNS {
            format!("{nexus} REPORT LUNS well-known LUN")
        } else {
            format!("{nexus} LUN {lun}")
        }
    }
}
