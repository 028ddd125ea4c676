//! How long a host took to notice each change in its paths: the time from the change in the array
//! until the host's belief agreed with it.

use std::collections::BTreeSet;

use indexmap::{IndexMap, IndexSet};

use super::beliefs::{Beliefs, Observer};
use super::history::{Condition, History, Interval};
use crate::config::LunId;
use crate::control::GroupState;
use crate::record::PathChange;
use crate::record::Run;
use crate::report::wording::{duration, few, lun_list};

/// Changes this close, in seconds, are those of one verb.
const SIMULTANEOUS: f64 = 0.02;

/// In seconds from the change. The runner sees a belief some time after the host has formed it,
/// so both are worded as what was seen.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum Delay {
    Noticed(f64),
    /// The path changed again, or the run ended, first.
    NotWithin(f64),
}

impl Delay {
    pub fn seconds(self) -> f64 {
        let (Self::Noticed(seconds) | Self::NotWithin(seconds)) = self;
        seconds
    }

    pub fn text(self) -> String {
        match self {
            Self::Noticed(seconds) => format!("≤ {}", duration(seconds)),
            Self::NotWithin(seconds) => format!("not seen in {}", duration(seconds)),
        }
    }
}

/// Paths of one host that came into the same condition at the same time.
#[derive(Debug)]
pub struct Detection<'a> {
    pub time: f64,
    pub condition: Condition,
    nexuses: IndexSet<&'a str>,
    luns: BTreeSet<LunId>,
    /// For each of [`Observer::ALL`], that of the slowest path. `None` if it had nothing to notice.
    pub delays: [Option<Delay>; 2],
}

impl Detection<'_> {
    /// Such as `h1-a1, h1-a2 (LUN 0-3)`.
    pub fn paths(&self, run: &Run) -> String {
        let nexuses = few(&self.nexuses);
        let luns = Vec::from_iter(self.luns.iter().copied());
        match run.first.as_ref().map(|status| &status.luns[..]) {
            Some([only]) if luns == [only.id] => nexuses,
            _ => format!("{nexuses} (LUN {})", lun_list(&luns)),
        }
    }

    fn longest(&self) -> f64 {
        self.delays.iter().flatten().map(|delay| delay.seconds()).fold(0.0, f64::max)
    }
}

/// In order of time.
pub fn detections(run: &Run) -> Vec<Detection<'_>> {
    let Some(history) = History::new(run) else { return Vec::new() };
    let (start, end) = (run.span().0, run.verdict_time());
    let mut all = Vec::new();
    for host in &run.hosts {
        let beliefs = Beliefs::new(host);
        let mut found = Vec::new();
        for (nexus, set) in history
            .nexuses(&host.name)
            .flat_map(|nexus| history.sets(&host.name).map(move |set| (nexus, set)))
        {
            // A transition has no state that multipathd could show, so its end is what counts.
            let intervals = history.path(nexus, set).intervals(start, end).into_iter().skip(1);
            let transitioning = Condition::State(GroupState::Transitioning);
            for interval in intervals.filter(|it| it.condition != transitioning) {
                for &lun in &set.ids {
                    let changes = beliefs.changes(&nexus.name, lun);
                    let delays = Observer::ALL.map(|it| delay(&beliefs, it, changes, interval));
                    if delays != [None; 2] {
                        found.push((interval, nexus.name.as_str(), lun, delays));
                    }
                }
            }
        }
        found.sort_by(|a, b| a.0.start.total_cmp(&b.0.start));
        for together in found.chunk_by(|a, b| b.0.start - a.0.start < SIMULTANEOUS) {
            let mut rows = IndexMap::new();
            for &(Interval { start: time, condition, .. }, nexus, lun, delays) in together {
                let row = rows.entry(condition).or_insert_with(|| Detection {
                    time,
                    condition,
                    nexuses: IndexSet::new(),
                    luns: BTreeSet::new(),
                    delays,
                });
                row.nexuses.insert(nexus);
                row.luns.insert(lun);
                for (slowest, delay) in row.delays.iter_mut().zip(delays) {
                    *slowest = if delay > *slowest { delay } else { *slowest };
                }
            }
            all.extend(rows.into_values());
        }
    }
    all.sort_by(|a, b| a.time.total_cmp(&b.time));
    all
}

/// Keeps the `most` that took longest, in order of time, and tells how many it dropped.
pub fn keep_slowest(detections: &mut Vec<Detection>, most: usize) -> usize {
    let dropped = detections.len().saturating_sub(most);
    if dropped > 0 {
        detections.sort_by(|a, b| b.longest().total_cmp(&a.longest()));
        detections.truncate(most);
        detections.sort_by(|a, b| a.time.total_cmp(&b.time));
    }
    dropped
}

fn delay(
    beliefs: &Beliefs,
    observer: Observer,
    changes: &[&PathChange],
    interval: Interval,
) -> Option<Delay> {
    let agrees = |change: &PathChange| {
        beliefs.view(observer, change).map(|view| view.agrees_with(interval.condition))
    };
    let (before, after) = changes.split_at(changes.partition_point(|it| it.time < interval.start));
    // A path with no earlier belief is new to the host, as after `lun add`. Until it works, there
    // is nothing to find.
    let is_unfound = after.is_empty() || !matches!(interval.condition, Condition::State(_));
    if before.last().map_or(is_unfound, |change| agrees(change) != Some(false)) {
        return None;
    }
    let mut during = after.iter().take_while(|change| change.time <= interval.end);
    Some(match during.find(|change| agrees(change) == Some(true)) {
        Some(change) => Delay::Noticed(change.time - interval.start),
        None => Delay::NotWithin(interval.end - interval.start),
    })
}
