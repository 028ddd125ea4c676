//! The device server: every rule of the T10 documents. It does no I/O and has no threads.
//! Time comes in through [`Array::advance`], and whatever must happen outside leaves as a
//! [`Step`] or an [`Effect`].
//!
//! [`Array`] only owns the parts and lends them out. Imports run down this list:
//!
//! - `dispatch`, `plain_io`, `completion`, `task_management`, `queries`, `sessions`, `copying`, `alteration`, `caching`: the methods of [`Array`]
//! - `referring`: the LBA-dependent state
//! - `admin`: the verbs
//! - `faults`: fault rules
//! - `commands`: the command table and the handlers
//! - `disruption`: resets and outages, which change both `lun` and `fabric`
//! - `lun`: the logical units
//! - `fabric`, `activity`: controllers, ports and nexuses; the times of successful I/O
//! - `context`: the time, the cause, and where events and effects go
//! - `types`: the values that other modules import

mod activity;
mod admin;
mod alteration;
mod caching;
mod commands;
mod completion;
mod context;
mod copying;
mod dispatch;
mod disruption;
mod fabric;
mod faults;
mod lun;
mod plain_io;
mod queries;
mod referring;
mod sessions;
mod task_management;
mod types;

use std::sync::Arc;

use self::activity::Activity;
pub use self::admin::Admin;
pub use self::commands::Command;
#[cfg(any(test, fuzzing))]
pub use self::commands::table::ROWS;
pub use self::completion::STORE_CAUSE;
use self::context::Environment;
use self::fabric::Fabric;
use self::faults::{Faults, LateWrites};
pub use self::faults::{RuleSpec, fault_spec};
use self::lun::Luns;
pub use self::lun::{LunCheckpoint, Medium, SaveJob, saved};
pub use self::task_management::FunctionRequest;
use self::types::events::{About, EventKind};
pub use self::types::{
    AbortReason, Background, CacheFailure, Completion, Effect, Function, FunctionResponse, Keep,
    LunChange, Outage, Outcome, Refusal, Scope, ServiceResponse, Step, Then, Time, TransitionId,
    Wait, WaitKey, events, iscsi, status, transition_spec,
};
use crate::config::{Config, LunId, NexusId, Topology};

/// The cause of what the array does as it starts.
pub const START_CAUSE: &str = "serve";
const SAVE_CAUSE: &str = "saving state";

#[derive(Clone)]
pub struct Array {
    env: Environment,
    luns: Luns,
    fabric: Fabric,
    faults: Faults,
    late_writes: LateWrites,
    activity: Activity,
    /// No less than what all volatile caches hold, so that few writes have to add that up.
    dirty_at_most: u64,
}

impl Array {
    /// An array with no LUNs yet. Those of `config` are for the caller to open and [`Admin::map`].
    pub fn new(config: Config, seed: u64) -> Self {
        let mut array = Self {
            luns: Luns::default(),
            fabric: Fabric::new(&config.topology),
            faults: Faults::new(&config.topology, seed),
            late_writes: LateWrites::default(),
            activity: Activity::new(&config.topology),
            dirty_at_most: 0,
            env: Environment::new(config),
        };
        let mut cx = array.env.context(START_CAUSE);
        cx.record(EventKind::Start, "the array is powered on".into(), About::default());
        array
    }

    pub fn topology(&self) -> &Topology {
        &self.env.config.topology
    }

    pub fn now(&self) -> Time {
        self.env.now
    }

    /// When [`Self::advance`] next has something to do.
    pub fn alarm(&self) -> Option<Time> {
        self.env.outputs.alarm
    }

    /// Moves the clock, and does what has come due.
    pub fn advance(&mut self, now: Time) {
        self.env.now = now;
        if self.env.outputs.alarm.take_if(|alarm| *alarm <= now).is_none() {
            return;
        }
        // Each of these sets the alarm again for its timers that have not expired, and gives its
        // events the cause that set the timer.
        let cx = &mut self.env.context("a timer");
        self.luns.iter_mut().for_each(|lun| lun.end_transition_if_due(&self.fabric, cx));
        disruption::remove_due_disks(&self.luns, &mut self.fabric, cx);
        self.admin("lag").end_due_lags();
        self.faults.end_due(&mut self.env.context("a timer"));
        self.late_writes.land_due(&mut self.luns, &mut self.env.context("a timer"));
        self.admin("follow_io").follow_io();
    }

    pub fn has_effects(&self) -> bool {
        !self.env.outputs.effects.is_empty()
    }

    /// The transport must carry out every effect after each call that can change the array, and
    /// before it delivers a completion from that call.
    pub fn next_effect(&mut self) -> Option<Effect> {
        let effect = self.env.outputs.effects.pop_front()?;
        // Every abort passes here, and the transport knows nothing of late writes.
        if let Effect::Abort(scope, reason) = &effect {
            self.late_writes.abort(*scope, reason, &mut self.env.context("an abort"));
        }
        Some(effect)
    }

    pub fn next_save(&mut self) -> Option<SaveJob> {
        self.luns.next_save()
    }

    /// The transport then lets everything that waits for a save run again, and calls
    /// [`Self::undo_unadopted_saves`].
    pub fn save_done(&mut self, job: SaveJob, result: Result<(), String>) {
        self.luns.save_done(job, result, &mut self.env.context(SAVE_CAUSE));
    }

    pub fn undo_unadopted_saves(&mut self) {
        self.luns.undo_unadopted(&mut self.env.context(SAVE_CAUSE));
    }

    /// While this holds, the LUN may not be removed.
    pub fn is_saving(&self, lun: LunId) -> bool {
        self.luns.is_saving(lun)
    }

    /// Lends the parts to a verb. `cause` is the verb's words.
    pub fn admin(&mut self, cause: impl Into<Arc<str>>) -> Admin<'_> {
        let Self { env, luns, fabric, faults, activity, .. } = self;
        Admin { luns, fabric, faults, activity, cx: env.context(cause) }
    }

    /// Reports an error that no script asked for, as an event and in the log, with a rate limit.
    pub fn warn(&mut self, nexus: Option<NexusId>, message: String, cause: &str) {
        self.env.context(cause).warn(nexus, message);
    }

    /// What hosts have left in an array that no verb has touched. An error says why that cannot be kept.
    pub fn checkpoint(&self) -> Result<Vec<LunCheckpoint>, String> {
        let topology = self.topology();
        if topology.nexuses().any(|id| self.fabric[id].is_cut() || self.fabric[id].echo.is_some()) {
            return Err("a host has taken a port offline, or written its echo buffer".to_owned());
        }
        self.luns.checkpoint(topology)
    }

    /// A copy for guests that are saved now. They lose no nexus as they come back to it.
    pub fn for_saved_guests(&self) -> Self {
        let mut copy = self.clone();
        self.topology().nexuses().for_each(|id| copy.fabric[id].await_saved_guest());
        copy
    }

    pub fn restore(&mut self, checkpoint: Vec<LunCheckpoint>) {
        self.luns.restore(checkpoint);
    }

    /// The guest has started its rings.
    pub fn attach(&mut self, nexus: NexusId, cause: &str) {
        self.fabric[nexus].attach(None, &mut self.env.context(cause));
    }

    /// The rings that just started were already in use under an earlier server.
    pub fn outlived_server(&mut self, id: NexusId, cause: &str) {
        if self.fabric[id].mark_outlived_server() {
            self.luns.announce_state_change(|nexus| nexus == id, &self.env.context(cause));
        }
    }

    /// The guest's device was reset or unplugged, or its front end went away.
    pub fn detach(&mut self, nexus: NexusId, cause: &str) {
        if self.fabric[nexus].detach() {
            let cx = &mut self.env.context(cause);
            cx.emit(Effect::Abort(
                Scope { nexus: Some(nexus), ..Scope::default() },
                AbortReason::Abandoned,
            ));
            disruption::lose_nexus(nexus, &mut self.luns, &mut self.fabric, cx);
        }
    }
}
