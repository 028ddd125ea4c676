//! What `run` and `chaos` print while they run, and the verdict that they end with.

use std::time::Duration;

use super::output;
use crate::clock::Clock;
use crate::control::Error;
use crate::record::Run;
use crate::report::text;
use crate::scenario::Progress;
use crate::text::count;

/// Prints a run's verdict, its notices, and why it did not pass. `start` is on the wall clock.
pub fn announce(run: &Run, start: Duration) {
    let known = match (run.is_known_failure(), run.is_known_to_fail && run.error.is_none()) {
        (true, _) => ", a known failure",
        (_, true) => ", though it is named as a known failure",
        _ => "",
    };
    let (word, seconds) = (text::verdict_word(run), Clock::WALL.since(start).as_secs_f64());
    let simulated = text::simulation(run).map(|it| format!("; {it}")).unwrap_or_default();
    show(format_args!("{word} {} ({seconds:.1}s{simulated}){known}", run.name));
    text::notices(run).lines().for_each(show);
    if run.error.is_some() {
        output::note(text::failure(run));
    } else if let summary = text::host_summary(run)
        && !summary.is_empty()
    {
        show(summary);
    }
}

/// The host is blamed only if every run that did not pass points at it.
pub fn verdict(runs: &[Run], noun: &str) -> Result<(), Error> {
    let bad: Vec<_> = runs
        .iter()
        .filter(|run| !run.is_known_failure())
        .filter_map(|run| Some((run, run.error.as_ref()?.kind)))
        .collect();
    let Some(kind) = bad.iter().map(|&(_, kind)| kind).max_by_key(|kind| kind.exit_status()) else {
        return Ok(());
    };
    let places: Vec<_> = (bad.iter())
        .map(|(run, _)| run.failed_step().map_or(run.name.as_str(), |step| &step.place))
        .collect();
    let message =
        format!("{} of {} did not pass: {}", bad.len(), count(runs.len(), noun), places.join(", "));
    Err(Error { kind, message })
}

pub fn tell(progress: Progress) {
    match progress {
        Progress::Line { elapsed, number, text } => {
            show(format_args!("{elapsed:6.1}s {number:>3}  {text}"))
        }
        Progress::Note(text) => output::note(text),
        Progress::Output(text) => {
            let lines: Vec<_> = text.lines().map(|line| format!("{:15}{line}", "")).collect();
            show(lines.join("\n"));
        }
    }
}

/// A run goes on to its verdict and its report, whatever has become of standard output.
pub fn show(text: impl std::fmt::Display) {
    let _ = output::print(text);
}
