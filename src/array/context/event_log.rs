//! The event log, which keeps the latest events in bounded memory.

use std::collections::VecDeque;

use crate::array::types::events::{About, Event, EventKind, Events, VERSION};

/// How many changes are kept, and how many events of single commands. The oldest go first.
const CAPACITY: usize = 16384;

#[derive(Debug, Clone, Default)]
pub struct EventLog {
    changes: VecDeque<Event>,
    /// The events that single commands cause. They are kept apart, so that a flood of them
    /// cannot push `changes` out of the log.
    per_command: VecDeque<Event>,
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
        let is_per_command = kind == EventKind::Command
            || (about.nexus.is_some()
                && (about.lun.is_some()
                    || matches!(kind, EventKind::Fault | EventKind::TaskManagement)));
        let kept = if is_per_command { &mut self.per_command } else { &mut self.changes };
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
        let mut page: Vec<_> = [&self.changes, &self.per_command]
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
