//! The event log: what happened and what caused it, in bounded memory.

use std::collections::VecDeque;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::config::LunId;
use crate::scsi::alua::GroupState;

/// The version of the event format. Every event carries it.
const VERSION: u32 = 1;
/// The cause of an error that is the host's own doing.
pub const DRIVER_CAUSE: &str = "the guest's driver";
/// How many changes are kept, and how many events of single commands. The oldest go first.
const CAPACITY: usize = 16384;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EventKind {
    /// The array began to serve.
    Start,
    /// A LUN's states or owner changed: `lun`, `owner`, `states`.
    State,
    /// `port`, `up`.
    Port,
    /// `nexus`, `up`.
    Link,
    /// `controller`, `up`.
    Controller,
    /// A nexus came up or was lost: `nexus`, `up`.
    Nexus,
    /// A unit attention was delivered: `nexus`, `lun`, `code`.
    Attention,
    /// A task management function was answered: `nexus`, `lun`, `function`, `response`; `fault`
    /// if a rule hit it; `tag` if it names a command, and `command` if the array had that one.
    TaskManagement,
    /// A rule was added, ended or hit: `fault`, and for a hit `nexus` and `lun`.
    Fault,
    /// An LU reset, hard reset or power cycle.
    Reset,
    /// A LUN was added, removed or resized: `lun`, and for the first two `up`.
    Lun,
    /// A registration, reservation or path assignment changed: `nexus`, `lun`.
    Reservation,
    /// A PREF bit, mode page, lag or other setting changed.
    Setting,
    /// `message` is the label.
    Mark,
    /// The backing store, the saved state or a front end failed.
    Error,
    /// One command and its answer, while tracing: `nexus`, `lun`.
    Command,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub version: u32,
    /// Counts from 0. A gap is events that have left the log.
    pub seq: u64,
    /// Seconds since the array started.
    pub time: f64,
    pub kind: EventKind,
    /// What happened, in words that stand alone.
    pub message: String,
    /// The verb, command or front-end action behind it.
    pub cause: String,
    #[serde(flatten)]
    pub about: About,
}

/// What an event concerns. [`EventKind`] says which fields each kind has.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct About {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nexus: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub controller: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lun: Option<LunId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub up: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub states: Option<Box<IndexMap<String, GroupState>>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fault: Option<u32>,
    /// Such as `ABORT TASK`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub function: Option<String>,
    /// Such as `FUNCTION COMPLETE`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response: Option<String>,
    /// In hex, since a JSON number may not hold 64 bits.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tag: Option<String>,
    /// Such as `WRITE(10) lba 2048 blocks 8`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub command: Option<String>,
}

/// One page of the log.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Events {
    pub events: Vec<Event>,
    /// The number to ask for next.
    pub next: u64,
    /// Whether the log already goes on past `next`.
    pub more: bool,
    /// How many of the events asked for had left the log.
    pub lost: u64,
}

#[derive(Debug, Default)]
pub struct EventLog {
    changes: VecDeque<Event>,
    /// The events that single commands cause. They can come in storms, which must not push
    /// the changes out.
    chatter: VecDeque<Event>,
    next: u64,
}

impl EventLog {
    /// Small enough that copying a page does not hold up I/O.
    const PAGE: usize = 1024;

    pub fn push(
        &mut self,
        time: f64,
        kind: EventKind,
        message: String,
        cause: String,
        about: About,
    ) {
        let is_chatter = kind == EventKind::Command
            || (about.nexus.is_some()
                && (about.lun.is_some()
                    || matches!(kind, EventKind::Fault | EventKind::TaskManagement)));
        let kept = if is_chatter { &mut self.chatter } else { &mut self.changes };
        if kept.len() == CAPACITY {
            kept.pop_front();
        }
        kept.push_back(Event {
            version: VERSION,
            seq: self.next,
            time,
            kind,
            message,
            cause,
            about,
        });
        self.next += 1;
    }

    pub fn next(&self) -> u64 {
        self.next
    }

    pub fn since(&self, since: u64) -> Events {
        let mut page: Vec<_> = [&self.changes, &self.chatter]
            .into_iter()
            .flat_map(|kept| {
                kept.range(kept.partition_point(|event| event.seq < since)..).take(Self::PAGE)
            })
            .collect();
        page.sort_by_key(|event| event.seq);
        let events: Vec<_> = page.into_iter().take(Self::PAGE).cloned().collect();
        let next = events.last().map_or(self.next, |event| event.seq + 1);
        let lost = next.saturating_sub(since) - events.len() as u64;
        Events { events, next, more: next < self.next, lost }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_storm_drops_only_its_own_kind_and_the_reader_is_told_how_many() {
        let mut log = EventLog::default();
        for kind in [EventKind::Mark].into_iter().chain([EventKind::Command; 20_000]) {
            log.push(0.0, kind, String::new(), String::new(), About::default());
        }
        let page = log.since(0);
        assert_eq!(
            (page.events[0].seq, page.events[1].seq, page.lost, page.more),
            (0, 3617, 3616, true)
        );
        let end = log.since(u64::MAX);
        assert_eq!((end.events.len(), end.next, end.more, end.lost), (0, 20_001, false, 0));
    }
}
