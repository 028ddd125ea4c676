//! What `run` and its kin print while they run, and the verdict that they end with.

use std::time::Duration;

use super::output;
use crate::clock::Clock;
use crate::control::Error;
use crate::record::Run;
use crate::report::{Entry, Verdict, text};
use crate::scenario::Progress;
use crate::text::count;

/// Prints a run's verdict, its notices, and why it did not pass. `start` is on the wall clock.
pub fn announce(run: &Run, entry: &Entry, start: Duration) {
    show(headline(run, entry, start));
    text::notices(run).lines().for_each(show);
    if run.is_skipped() {
        return;
    }
    if run.error.is_some() {
        output::note(text::failure(run));
    } else if let summary = text::host_summary(run)
        && !summary.is_empty()
    {
        show(summary);
    }
}

/// The first line of that.
pub fn headline(run: &Run, entry: &Entry, start: Duration) -> String {
    let standing = match (&entry.news, entry.is_known) {
        (Some(news), _) => format!(", {news}"),
        (None, true) => ", a known failure".to_owned(),
        (None, false) => String::new(),
    };
    let (word, seconds) = (text::verdict_word(run), Clock::WALL.since(start).as_secs_f64());
    let simulated = text::simulation(run).map(|it| format!("; {it}")).unwrap_or_default();
    let reason = if run.is_skipped() { format!(": {}", entry.headline) } else { String::new() };
    format!("{word} {} ({seconds:.1}s{simulated}){reason}{standing}", run.name)
}

/// Prints how many ended in each way, and again those that a reader must not miss.
pub fn summarize(entries: &[Entry]) {
    show(format_args!("{}: {}", count(entries.len(), "scenario"), text::tally(entries.iter())));
    let notable = entries.iter().filter(|it| it.news.is_some() || it.status().is_some());
    notable.map(text::news).for_each(show);
}

/// The host is blamed only if every run that did not pass points at it.
pub fn verdict(entries: &[Entry], noun: &str) -> Result<(), Error> {
    let bad = Vec::from_iter(entries.iter().filter_map(|it| Some((it, it.status()?))));
    let Some(kind) = bad.iter().map(|&(_, kind)| kind).max_by_key(|kind| kind.exit_status()) else {
        return match entries.iter().all(|it| it.verdict == Verdict::Skipped) {
            true => Err(Error::refused(format!("no {noun} ran, so nothing was tested"))),
            false => Ok(()),
        };
    };
    let places = Vec::from_iter(bad.iter().map(|(it, _)| it.place.as_deref().unwrap_or(&it.name)));
    let all = count(entries.len(), noun);
    Err(Error {
        kind,
        message: format!("{} of {all} did not pass: {}", bad.len(), places.join(", ")),
    })
}

pub fn time_left(left: Duration) -> String {
    match left.as_secs() {
        seconds @ ..100 => format!("{seconds}s"),
        seconds => format!("{}m", seconds.div_ceil(60)),
    }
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
