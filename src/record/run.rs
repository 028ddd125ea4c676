//! The record of one run of one scenario. Times are seconds since its array started.

use std::time::Duration;

use super::host::HostRecord;
use super::series::Series;
use crate::control::{Error, Event, EventKind, Status};
use crate::failure::Cause;

#[derive(Debug, Clone, Default)]
pub struct Run {
    /// The scenario's file, or the name of a generated one.
    pub name: String,
    /// The comment that the scenario opens with.
    pub description: String,
    pub seed: u64,
    /// On a simulated clock, the furthest that a guest ran while the array or the runner owed it something.
    pub lead: Option<Duration>,
    /// Why the run did not pass. Its kind tells a failing host from a run that broke down.
    pub error: Option<Error>,
    /// What was seen that led to `error`.
    pub cause: Option<Cause>,
    /// What a reader should know, though it sets no exit status.
    pub notices: Vec<String>,
    /// In the order in which they began.
    pub steps: Vec<Step>,
    /// The array before the first step, and after the last, if it could be asked.
    pub first: Option<Status>,
    pub last: Option<Status>,
    /// The events from `first.next_event` on.
    pub events: Vec<Event>,
    pub series: Series,
    /// The hosts that the runner could watch.
    pub hosts: Vec<HostRecord>,
    /// For a host that has no record in `hosts`.
    pub consoles: Vec<Console>,
}

#[derive(Debug, Clone, Default)]
pub struct Step {
    /// `FILE:LINE`.
    pub place: String,
    /// The number in `place`.
    pub line: usize,
    /// The line as it was written.
    pub text: String,
    /// Whether the step does something to the array or its paths, and so can cause a pause.
    pub acts: bool,
    pub start: f64,
    pub end: f64,
    pub outcome: Outcome,
    /// Each of these is empty where the step has none.
    pub expected: String,
    pub seen: String,
    /// What a guest command printed.
    pub output: String,
    /// The exit status of a guest command.
    pub status: Option<i64>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Outcome {
    Passed,
    Failed,
    /// Never begun, or cut short because another step failed.
    #[default]
    Skipped,
}

/// The end of what one guest wrote to its console.
#[derive(Debug, Clone)]
pub struct Console {
    pub host: String,
    pub tail: String,
}

impl Run {
    pub fn failed_step(&self) -> Option<&Step> {
        self.steps.iter().find(|step| step.outcome == Outcome::Failed)
    }

    pub fn is_skipped(&self) -> bool {
        self.cause == Some(Cause::UnmetNeed)
    }

    pub fn host(&self, name: &str) -> Option<&HostRecord> {
        self.hosts.iter().find(|host| host.name == name)
    }

    /// Each host's name, and what its guest wrote to its console.
    pub fn consoles(&self) -> impl Iterator<Item = (&str, &str)> {
        let others = self.consoles.iter().filter(|console| self.host(&console.host).is_none());
        (self.hosts.iter().map(|host| (&*host.name, &*host.console)))
            .chain(others.map(|console| (&*console.host, &*console.tail)))
    }

    /// When the run failed, or ended if it passed.
    pub fn verdict_time(&self) -> f64 {
        self.failed_step().map_or_else(|| self.span().1, |step| step.end)
    }

    /// The events in which the array lost or changed data on purpose, up to the verdict.
    pub fn data_events(&self) -> impl Iterator<Item = &Event> + Clone {
        let end = self.verdict_time();
        self.events.iter().filter(move |it| it.kind == EventKind::Data && it.time <= end)
    }

    /// The steps that ran to a verdict.
    pub fn judged_steps(&self) -> impl Iterator<Item = &Step> + Clone {
        self.steps.iter().filter(|step| step.outcome != Outcome::Skipped)
    }

    /// When the run began and ended.
    pub fn span(&self) -> (f64, f64) {
        let statuses = self.first.iter().chain(&self.last).map(|status| status.time);
        let times = self.judged_steps().flat_map(|step| [step.start, step.end]).chain(statuses);
        let start = times.clone().reduce(f64::min).unwrap_or_default();
        (start, times.fold(start, f64::max))
    }
}
