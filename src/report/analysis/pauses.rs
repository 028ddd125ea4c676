//! The pauses in each host's I/O, and which step each of them followed.

use std::collections::HashMap;

use super::workloads::Workloads;
use crate::record::{Activity, Outcome, Run};

/// The array reports no shorter pause. So where I/O is flowing, its last success before a step
/// is at most this much before it.
const SHORTEST: f64 = 0.05;
/// On a simulated clock the workload rests for 0.2 s, and each end of that is known only to a tick.
const SHORTEST_SIMULATED: f64 = 0.5;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Pause<'a> {
    pub host: &'a str,
    pub start: f64,
    pub end: f64,
    /// I/O had not resumed when the run failed.
    pub open: bool,
    /// It ends with the death of the host's workloads, and not with their next success.
    pub is_fatal: bool,
    /// The index of the step that it followed.
    pub step: Option<usize>,
}

impl Pause<'_> {
    pub fn length(&self) -> f64 {
        self.end - self.start
    }

    /// Whether it would have grown, had the run gone on.
    pub fn is_endless(&self) -> bool {
        self.open && !self.is_fatal
    }
}

/// What one step did to I/O.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Effect<'a> {
    /// The longest pause that began before the next step acted.
    Paused(Pause<'a>),
    NoPause,
    /// No I/O was flowing when the step began.
    Idle,
    /// None succeeded after it, so nothing shows that it caused no pause.
    Ended,
}

#[derive(Debug)]
pub struct Pauses<'a> {
    run: &'a Run,
    /// A shorter pause is not known.
    pub shortest: f64,
    pub all: Vec<Pause<'a>>,
    by_step: HashMap<usize, Pause<'a>>,
}

impl<'a> Pauses<'a> {
    pub fn new(run: &'a Run) -> Self {
        let (start, end) = run.span();
        let acts = |at: &usize| run.steps[*at].acts && run.steps[*at].outcome != Outcome::Skipped;
        let actions: Vec<_> = (0..run.steps.len()).filter(acts).collect();
        let times: Vec<_> = actions.iter().map(|&at| run.steps[at].start).collect();
        let step = |start, end| preceding_action(&times, start, end).map(|action| actions[action]);
        let shortest = if run.lead.is_some() { SHORTEST_SIMULATED } else { SHORTEST };
        let mut all = Vec::new();
        for (host, activity) in &run.series.hosts {
            let workloads = Workloads::new(run, host);
            let finished = (activity.pauses.iter())
                .filter(|pause| run.lead.is_none() || pause.end - pause.start >= shortest)
                .filter(|pause| workloads.was_paused(pause.start, pause.end))
                .map(|pause| (pause.start, pause.end, false));
            // In a run that passes, I/O stops for good only because its workload is done.
            let last = activity.last_io.filter(|_| run.error.is_some());
            let open = last
                .filter(|last| end - last > 10.0 * SHORTEST && workloads.was_stopped(*last))
                .map(|last| (last, end, true));
            let pause = |start, end, open, is_fatal| Pause {
                host,
                start,
                end,
                open,
                is_fatal,
                step: step(start, end),
            };
            // The time after a workload's death is no wait of its.
            let is_alive = |from, to| workloads.died(from).is_none_or(|death| death > to);
            let waits = finished.chain(open).filter(|&(from, to, _)| is_alive(from, to));
            let waits = waits.map(|(from, to, open)| pause(from, to, open, false));
            let fatal = workloads.deaths().filter(|death| *death <= end).filter_map(|death| {
                let from = last_success(activity, death)?;
                let is_open = run.error.is_some() && activity.last_io <= Some(death + shortest);
                Some(pause(from, death, is_open, true))
            });
            all.extend(waits.chain(fatal).filter(|pause| pause.start >= start));
        }
        if let Some(&first) = actions.first() {
            // Before its first action a scenario is still starting its workload.
            all.retain(|pause| pause.end > run.steps[first].start);
        }
        all.sort_by(|a, b| b.length().total_cmp(&a.length()));
        let by_step = all.iter().rev().filter_map(|pause| Some((pause.step?, *pause))).collect();
        Self { run, shortest, all, by_step }
    }

    /// The longest pause that followed any step.
    pub fn longest(&self) -> Option<&Pause<'a>> {
        self.all.iter().find(|pause| pause.step.is_some())
    }

    pub fn caused_by(&self, step: usize) -> Option<&Pause<'a>> {
        self.by_step.get(&step)
    }

    pub fn effect(&self, step: usize) -> Effect<'a> {
        if let Some(pause) = self.caused_by(step) {
            return Effect::Paused(*pause);
        }
        let (time, series) = (self.run.steps[step].start, &self.run.series);
        let mut nexuses = self.run.first.iter().flat_map(|status| &status.nexuses);
        let flowing = nexuses.any(|nexus| {
            let paused =
                |pause: &Pause| pause.host == nexus.host && pause.start < time && time < pause.end;
            series.between(&nexus.name, time - 4.0 * self.shortest, time).io > 0.0
                && !self.all.iter().any(paused)
        });
        let goes_on = |(host, activity): (&String, &Activity)| {
            let is_over =
                |it: &Pause| it.is_fatal && it.host == host && it.start <= time + SHORTEST;
            let died = Workloads::new(self.run, host).died(time);
            activity.last_io > Some(time + SHORTEST)
                && !self.all.iter().any(|it| is_over(it) && died == Some(it.end))
        };
        match flowing {
            true if series.hosts.iter().any(goes_on) => Effect::NoPause,
            true => Effect::Ended,
            false => Effect::Idle,
        }
    }
}

/// When I/O last succeeded, as of `time`.
fn last_success(activity: &Activity, time: f64) -> Option<f64> {
    let gap = activity.pauses.iter().find(|gap| gap.start <= time && time < gap.end);
    Some(gap.map_or(activity.last_io?.min(time), |gap| gap.start))
}

/// Which of the actions at `times` a pause followed. Of several in quick succession it is the last.
fn preceding_action(times: &[f64], start: f64, end: f64) -> Option<usize> {
    let latest = |time: f64| times.partition_point(|at| *at <= time + SHORTEST).checked_sub(1);
    let before = latest(start);
    // A slow workload, or a guest that is short of CPU, has its last success well before the
    // action that stops it.
    let distance = before.map_or(f64::INFINITY, |action| (start - times[action]).abs());
    match times.get(before.map_or(0, |action| action + 1)) {
        Some(&next) if next - start < distance.min((end - start) / 2.0) => latest(next),
        _ => before,
    }
}
