//! `expect log` and `expect no log`.

use crate::failure::{Cause, Failure};
use crate::record::Step;
use crate::scenario::host::watch::monitor::Monitor;
use crate::scenario::parse::Pattern;
use crate::units::Span;
use crate::wait::{Cancel, TICK, sleep_about};

const LINES_SHOWN: usize = 10;

pub fn expect(
    monitor: &Monitor,
    pattern: &Pattern,
    within: Span,
    record: &mut Step,
    cancel: Cancel,
) -> Result<(), Failure> {
    record.expected = format!("{} to log {pattern} within {within}", monitor.shell.host);
    match search(monitor, pattern, within, cancel)? {
        Search::Found(line) => {
            record.seen = line;
            Ok(())
        }
        Search::NotFound { .. } => {
            record.output = monitor.seen().log.last_lines(LINES_SHOWN);
            Err(Failure::new(Cause::NoLogLine, "no such line since the last `mark`"))
        }
    }
}

pub fn expect_none(
    monitor: &Monitor,
    pattern: &Pattern,
    duration: Option<Span>,
    record: &mut Step,
    cancel: Cancel,
) -> Result<(), Failure> {
    let host = monitor.shell.host;
    let time = duration.map(|duration| format!(", and for {duration}")).unwrap_or_default();
    record.expected = format!("{host} not to log {pattern} since the last `mark`{time}");
    let facts = monitor.seen().facts.clone().unwrap_or_default();
    if facts.multipathd.is_some() && !facts.has_daemon_log {
        return Err(Failure::unfit(format!(
            "{host} has no journal or syslog file, so what multipathd logs cannot be seen"
        )));
    }
    let has_dropped_lines = monitor.seen().log.has_dropped_since_mark();
    match search(monitor, pattern, duration.unwrap_or_default(), cancel)? {
        Search::Found(line) => Err(Failure::new(Cause::UnwantedLogLine, line)),
        Search::NotFound { is_whole: false } => {
            Err(Failure::new(Cause::Silent, format!("the log of {host} can no longer be read")))
        }
        Search::NotFound { .. } if has_dropped_lines => Err(Failure::machinery(format!(
            "{host} has logged more since the last `mark` than is kept; put a `mark` nearer to this step"
        ))),
        Search::NotFound { .. } => Ok(()),
    }
}

enum Search {
    Found(String),
    /// `is_whole` says whether the log could be read to its end.
    NotFound {
        is_whole: bool,
    },
}

fn search(
    monitor: &Monitor,
    pattern: &Pattern,
    limit: Span,
    cancel: Cancel,
) -> Result<Search, Failure> {
    let end = monitor.shell.after(limit.0);
    let mut searched = 0;
    loop {
        let last_read = end.has_passed().then(|| monitor.catch_up_wholly(cancel)).transpose()?;
        let mut seen = monitor.seen();
        seen.is_awaited = true;
        if let Some(line) = seen.log.find(pattern, &mut searched) {
            return Ok(Search::Found(line.to_owned()));
        }
        if let Some(uptime) = last_read {
            return Ok(Search::NotFound { is_whole: uptime.is_some() });
        }
        drop(seen);
        sleep_about(monitor.clock(), TICK, cancel)?;
    }
}
