//! Whether a host was trying to do I/O. The array sees only that I/O stops, which is no fault of
//! the host's if its workload has finished.

use crate::record::Workload;
use crate::record::{Outcome, Run, Step};

/// I/O counts as steady if there was some in each of three periods of this many seconds.
const PERIOD: f64 = 0.2;
/// I/O that stops within this many seconds of a step that acts was stopped by that step.
const PROMPT: f64 = 1.0;

/// The workloads of one host.
pub struct Workloads<'a> {
    run: &'a Run,
    host: &'a str,
    /// Those that the scenario started by name.
    known: &'a [Workload],
    /// The commands that ran in the foreground on this host, and passed.
    commands: Vec<&'a Step>,
}

impl<'a> Workloads<'a> {
    pub fn new(run: &'a Run, host: &'a str) -> Self {
        let commands: Vec<_> = (run.steps.iter())
            .filter(|step| step.outcome == Outcome::Passed && is_command_on(run, step, host))
            .collect();
        let known = run.host(host).map_or(&[][..], |host| &host.workloads);
        Self { run, host, known, commands }
    }

    /// Whether a gap in I/O from `start` to `end` held up a workload.
    pub fn was_paused(&self, start: f64, end: f64) -> bool {
        // With neither a record nor a command, the workload is outside the scenario and unknown.
        let is_external = self.run.host(self.host).is_none() && self.commands.is_empty();
        // A workload that is told to stop during a pause still finishes the I/O that it has sent.
        let is_stopping = |workload: &Workload| {
            let stop = workload.end.unwrap_or_default();
            self.run
                .steps
                .iter()
                .any(|step| step.start <= stop && stop < step.end && end <= step.end)
        };
        is_external
            || self.at(start).any(|it| it.end.is_none_or(|stop| end <= stop) || is_stopping(it))
            || self.was_interrupted(start)
    }

    /// Whether the host, whose last I/O was at `last`, had more to do when the run failed.
    pub fn was_stopped(&self, last: f64) -> bool {
        let failed = self.run.failed_step().map_or(self.run.span().1, |step| step.start);
        self.at(last).any(|it| it.end.is_none_or(|end| end >= failed)) || self.was_interrupted(last)
    }

    /// Whether the scenario had a workload running at `time`.
    pub fn is_running(&self, time: f64) -> bool {
        self.at(time).next().is_some()
    }

    /// When the last of the workloads that were to run at `time` died, if all of them have.
    pub fn died(&self, time: f64) -> Option<f64> {
        let deaths: Option<Vec<_>> = self.at(time).map(|it| Some(it.death?.time)).collect();
        deaths?.into_iter().reduce(f64::max)
    }

    /// The times at which the host was left with no living workload.
    pub fn deaths(&self) -> impl Iterator<Item = f64> {
        let deaths = self.known.iter().filter_map(|it| Some((it.start, it.end, it.death?.time)));
        // A workload can die of its last I/O, after it was told to stop.
        let is_last = |&(start, end, time): &(f64, Option<f64>, f64)| {
            self.died(end.map_or(time, |end| end.min(time)).max(start)) == Some(time)
        };
        deaths.filter(is_last).map(|(.., time)| time)
    }

    fn at(&self, time: f64) -> impl Iterator<Item = &Workload> {
        self.known.iter().filter(move |it| it.start <= time && it.end.is_none_or(|end| time <= end))
    }

    /// Whether steady I/O stopped at `time` as a step acted, and not because a command finished.
    /// That is the only sign of a workload that the scenario did not start by name.
    fn was_interrupted(&self, time: f64) -> bool {
        let acted = |step: &Step| step.acts && (step.start - time).abs() <= PROMPT;
        let Some(action) = self.run.judged_steps().find(|step| acted(step)) else { return false };
        let until = time.min(action.start);
        let nexuses = self.run.first.iter().flat_map(|status| &status.nexuses);
        let is_steady = [0.0, 1.0, 2.0].iter().map(|back| until - back * PERIOD).all(|end| {
            (nexuses.clone().filter(|nexus| nexus.host == self.host))
                .any(|nexus| self.run.series.between(&nexus.name, end - PERIOD, end).io > 0.0)
        });
        let finished = |step: &&Step| step.start < time - PERIOD && time <= step.end;
        let was_told_to_stop =
            |it: &Workload| it.end.is_some_and(|end| (end - time).abs() <= PROMPT);
        is_steady && !self.commands.iter().any(finished) && !self.known.iter().any(was_told_to_stop)
    }
}

fn is_command_on(run: &Run, step: &Step, host: &str) -> bool {
    let words: Vec<_> = step.text.split([' ', '\t', '=']).filter(|it| !it.is_empty()).collect();
    let named = words.windows(2).find(|pair| pair[0] == "--host").map(|pair| pair[1]);
    let first_host = run.first.as_ref().and_then(|status| status.hosts.first());
    words.first().is_some_and(|word| word.eq_ignore_ascii_case("guest"))
        && !words.contains(&"--background")
        && named.or(first_host.map(String::as_str)).is_some_and(|it| it.eq_ignore_ascii_case(host))
}
