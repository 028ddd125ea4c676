//! One host's virtual machine: whichever of its agent, monitor and console can be reached.

use std::fs;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard};

use super::agent::Agent;
use super::console::Console;
use super::monitor::{GuestEvents, Qmp};
use crate::failure::{Cause, Failure};
use crate::wait::{Cancel, locked};

/// QEMU's states that a guest is in by its own doing.
pub const GUEST_STATES: [&str; 5] =
    ["running", "guest-panicked", "watchdog", "shutdown", "suspended"];

#[derive(Debug, Default)]
pub struct Machine {
    pub host: String,
    pub agent: Option<Agent>,
    pub qmp: Option<Mutex<Qmp>>,
    /// Only a QEMU that the runner has started has one.
    pub console: Option<Arc<Console>>,
    /// The guest comes from a checkpoint, and no scenario has used it yet.
    pub is_restored: AtomicBool,
    events: Mutex<GuestEvents>,
}

impl Machine {
    pub fn new(host: &str, agent: Option<Agent>, qmp: Option<Qmp>) -> Self {
        Self { host: host.to_owned(), agent, qmp: qmp.map(Mutex::new), ..Self::default() }
    }

    pub fn monitor(&self) -> Result<MutexGuard<'_, Qmp>, Failure> {
        self.qmp.as_ref().map(locked).ok_or_else(|| Failure::mistake("this step needs --qmp"))
    }

    /// Keeps a gdb stub open while `debug` runs, which is given its socket.
    pub fn lend_debugger(&self, cancel: Cancel, debug: impl FnOnce(&Path)) -> Result<(), Failure> {
        let clock = self.monitor()?.clock().clone();
        let attendance = clock.attend();
        let stub = self.monitor()?.open_stub(cancel)?;
        drop(attendance);
        debug(&stub.socket);
        let _attendance = clock.attend();
        self.monitor()?.close_stub(stub)
    }

    /// Tells whether QEMU is keeping the guest from running, and takes in its events. A QEMU that
    /// is frozen keeps this from returning. One that has gone is not said to be stopped.
    pub fn is_stopped(&self, cancel: Cancel) -> bool {
        let is_signalled =
            || self.agent.as_ref().and_then(Agent::qemu_pid).is_some_and(is_stopped_by_signal);
        if is_signalled() {
            return true;
        }
        let cancel = &|| match is_signalled() {
            true => Err(Failure::new(Cause::CalledOff, "QEMU is stopped")),
            false => cancel(),
        };
        // A step that holds the monitor may stop the guest on purpose.
        let Some(mut qmp) = self.qmp.as_ref().and_then(|qmp| qmp.try_lock().ok()) else {
            return false;
        };
        let state = qmp.run_state(cancel);
        let (new, mut events) = (qmp.take_events(), locked(&self.events));
        events.resets += new.resets;
        events.closed_ports += new.closed_ports;
        events.has_powered_off = new.has_powered_off || (events.has_powered_off && new.resets == 0);
        match state {
            Ok(state) => !GUEST_STATES.contains(&state.as_str()),
            Err(_) => qmp.check_open().is_ok(),
        }
    }

    /// Whether [`Self::is_stopped`] has an event to take in.
    pub fn has_news(&self) -> bool {
        self.qmp.as_ref().and_then(|qmp| qmp.try_lock().ok()).is_some_and(|qmp| qmp.has_news())
    }

    /// All that [`Self::is_stopped`] has taken in so far.
    pub fn events(&self) -> GuestEvents {
        *locked(&self.events)
    }

    /// The last lines of the console, worded to follow a message.
    pub fn console_tail(&self) -> String {
        self.console.as_ref().map(|console| console.tail()).unwrap_or_default()
    }
}

fn is_stopped_by_signal(pid: i32) -> bool {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with('T'))
}
