//! The figures by which settings are compared. With several hosts, each is that of the worst.

use serde::Serialize;

use super::beliefs::Beliefs;
use super::history::{Condition, History, Interval};
use super::pauses::Pauses;
use crate::control::GroupState;
use crate::record::{PathChange, Run};

/// A host can fail a path this many seconds after the array has mended it, for what it met before.
const LATE_FAILURE: f64 = 1.0;

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Figure {
    pub seconds: f64,
    /// The run ended first, so the real time is longer.
    pub open: bool,
}

/// Each is `None` where there was no such thing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct Figures {
    pub longest_pause: Option<Figure>,
    /// From the step that stopped a workload's I/O, until a read or write of it failed.
    pub first_error: Option<Figure>,
    /// From the array's mending of the last path, until the kernel had every working one active.
    pub paths_back: Option<Figure>,
    /// The longest read or write by fio's own clock, to check the pause against.
    pub longest_latency: Option<Figure>,
}

/// One figure over several runs, of which `count` have it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Spread {
    pub count: usize,
    pub min: f64,
    pub median: f64,
    pub max: f64,
    /// So it is in one run or more.
    pub open: bool,
}

impl Figure {
    fn closed(seconds: f64) -> Self {
        Self { seconds, open: false }
    }
}

impl Figures {
    pub fn new(run: &Run, pauses: &Pauses) -> Self {
        let workloads = run.hosts.iter().flat_map(|host| &host.workloads);
        let latency = workloads.filter_map(|it| it.longest_latency).reduce(f64::max);
        let pause = pauses.longest();
        Self {
            longest_pause: pause.map(|it| Figure { seconds: it.length(), open: it.is_endless() }),
            first_error: first_error(run, pauses).map(Figure::closed),
            paths_back: paths_back(run),
            longest_latency: latency.map(Figure::closed),
        }
    }
}

impl Spread {
    pub fn of(figures: impl IntoIterator<Item = Figure>) -> Option<Self> {
        let mut all = Vec::from_iter(figures);
        all.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
        let (min, max, count) = (all.first()?.seconds, all.last()?.seconds, all.len());
        let median = f64::midpoint(all[(count - 1) / 2].seconds, all[count / 2].seconds);
        Some(Self { count, min, median, max, open: all.iter().any(|it| it.open) })
    }
}

fn first_error(run: &Run, pauses: &Pauses) -> Option<f64> {
    let errors = run.hosts.iter().flat_map(|host| {
        let deaths = host.workloads.iter().filter_map(|it| it.death);
        deaths.filter(|it| it.is_io_error).map(|it| (&host.name, it.time))
    });
    let errors = errors.filter(|(_, time)| *time <= run.span().1);
    let (host, time) = errors.min_by(|a, b| a.1.total_cmp(&b.1))?;
    // Steps that came while the I/O was waiting did not start that wait.
    let pause = pauses.all.iter().find(|it| it.host == host && it.start <= time && time <= it.end);
    let step = pause.and_then(|it| it.step).map(|at| run.steps[at].start);
    Some(time - step.filter(|start| *start <= time).or_else(|| last_action(run, time))?)
}

fn last_action(run: &Run, until: f64) -> Option<f64> {
    run.judged_steps().filter(|it| it.acts && it.start <= until).map(|it| it.start).last()
}

fn paths_back(run: &Run) -> Option<Figure> {
    let history = History::new(run)?;
    let (start, end) = (run.span().0, run.verdict_time());
    let of_hosts = run.hosts.iter().filter_map(|host| {
        let beliefs = Beliefs::new(host);
        let mut returns = Vec::new();
        for nexus in history.nexuses(&host.name) {
            for set in history.sets(&host.name) {
                let intervals = history.path(nexus, set).intervals(start, end);
                let changes = set.ids.iter().map(|&lun| beliefs.changes(&nexus.name, lun));
                returns.extend(changes.filter_map(|it| Return::new(run, &intervals, it)));
            }
        }
        let mended = returns.iter().map(|it| it.mended).reduce(f64::max)?;
        let back = returns.iter().map(|it| it.back.unwrap_or(end)).fold(mended, f64::max);
        Some(Figure { seconds: back - mended, open: returns.iter().any(|it| it.back.is_none()) })
    });
    of_hosts.max_by(|a, b| a.open.cmp(&b.open).then(a.seconds.total_cmp(&b.seconds)))
}

/// The last return of one path that the host had lost.
struct Return {
    mended: f64,
    /// `None` if the host lacks it still.
    back: Option<f64>,
}

impl Return {
    /// `None` if the host never lost the path, or it does not work at the end.
    fn new(run: &Run, intervals: &[Interval], changes: &[&PathChange]) -> Option<Self> {
        let last = intervals.last().filter(|it| works(it.condition))?;
        let changes = &changes[..changes.partition_point(|it| it.time <= last.end)];
        // A path that was never in a map has not been lost.
        let changes = &changes[changes.iter().position(|it| is_active(it))?..];
        let down = changes.iter().rposition(|it| !is_active(it))?;
        let back = changes.get(down + 1).map(|it| it.time);
        let lost = changes[changes[..down].iter().rposition(|it| is_active(it))? + 1].time;
        let until = back.unwrap_or(last.end);
        let outages = intervals.iter().filter(|it| !works(it.condition) && it.end <= until);
        let mended = outages.map(|it| it.end).next_back().filter(|end| *end >= lost - LATE_FAILURE);
        // A fault rule, or a step in the guest, takes a path away with no change in its condition.
        Some(Self { mended: mended.or_else(|| last_action(run, until))?, back })
    }
}

fn works(condition: Condition) -> bool {
    condition.is_active() || condition == Condition::State(GroupState::Standby)
}

/// While multipathd is not running the map's state is not read, which is no loss of the path.
fn is_active(change: &PathChange) -> bool {
    change.belief.as_ref().is_some_and(|belief| {
        let is_unread = belief.dm_state.is_none() && belief.checker_state.is_none();
        (belief.dm_state.as_deref() == Some("active") || is_unread)
            && belief.device_state.as_deref().is_none_or(|state| state == "running")
    })
}
