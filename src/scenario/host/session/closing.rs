//! What a guest that still answers is asked for the report, once its verdict is in.

use std::collections::HashMap;
use std::time::Duration;

use super::guest::{Readiness, Session};
use crate::record::{Death, HostRecord};
use crate::scenario::host::watch::log::seconds;
use crate::wait::{Cancel, locked, time_limit};

/// No verdict depends on the answers.
const LIMIT: Duration = Duration::from_secs(15);
/// `alua-load` keeps it, with lines such as `412.fio error 63.20`.
const HISTORY: &str = "/run/alua-load.history";

/// One workload's lines. Times are the guest's uptime.
#[derive(Default)]
struct Life {
    started: Option<f64>,
    error: Option<f64>,
    died: Option<f64>,
    latency: Option<f64>,
}

impl Session<'_> {
    pub fn add_last_answers(&self, record: &mut HostRecord, cancel: Cancel) {
        let limit = time_limit(LIMIT);
        let cancel = &|| cancel().and_then(|()| limit());
        let seen = self.monitor.seen();
        let Some(booted) = seen.booted.filter(|_| seen.is_attached) else { return };
        drop(seen);
        if !record.workloads.is_empty() {
            let exit = self.monitor.shell.run(&format!("exec cat {HISTORY}"), cancel);
            let history = exit.map(|exit| exit.bytes).unwrap_or_default();
            add_history(record, &String::from_utf8_lossy(&history), booted);
        }
        // Until then multipathd may not have read the files that the guest now has.
        if *locked(&self.readiness) == Readiness::Ready {
            record.maps = self.settings_in_force(cancel);
        }
    }
}

fn add_history(record: &mut HostRecord, history: &str, booted: f64) {
    let mut lives = HashMap::<_, Life>::new();
    for line in history.lines() {
        let [id, what, number] = Vec::from_iter(line.split(' '))[..] else { continue };
        let life = lives.entry(id).or_default();
        let field = match what {
            "started" => &mut life.started,
            "error" => &mut life.error,
            "died" => &mut life.died,
            "latency" => &mut life.latency,
            _ => continue,
        };
        *field = field.or(seconds(number));
    }
    for Life { started, error, died, latency } in lives.into_values() {
        let Some(started) = started.map(|uptime| booted + uptime) else { continue };
        let distance = |start: f64| (start - started).abs();
        let workloads = record.workloads.iter_mut();
        let own = workloads.min_by(|a, b| distance(a.start).total_cmp(&distance(b.start)));
        let Some(own) = own else { continue };
        let death = |uptime| Death { time: booted + uptime, is_io_error: error.is_some() };
        own.death = error.or(died).map(death);
        // fio does not time an I/O that fails, and that one may have been the longest by far.
        own.longest_latency = latency.filter(|_| error.is_none());
    }
}
