//! `status` and `events`: print an array's state or its log, once or continuously.

use std::time::Duration;

use super::output;
use crate::control::{Client, Dir, Error};
use crate::report::{status_tables, text};
use crate::units::Span;

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";

#[derive(Debug, clap::Args)]
pub struct StatusArgs {
    /// Print JSON; with --watch, one object on each line
    #[arg(long)]
    json: bool,
    /// Go on showing the states, with each path's rate of I/O
    #[arg(long, short)]
    watch: bool,
    /// How often --watch looks
    #[arg(long, value_name = "D", default_value = "1s", requires = "watch")]
    interval: Span,
}

#[derive(Debug, clap::Args)]
pub struct EventsArgs {
    /// Go on printing events as they happen
    #[arg(long, short)]
    follow: bool,
    /// Print one JSON object on each line
    #[arg(long)]
    json: bool,
    /// Begin at the event with this number
    #[arg(long, value_name = "SEQ", default_value_t = 0)]
    since: u64,
}

pub fn status(args: StatusArgs, dir: &Dir) -> Result<(), Error> {
    let mut client = Client::connect(dir)?;
    let mut earlier = client.status()?;
    match args {
        StatusArgs { watch: true, .. } => {}
        StatusArgs { json: true, .. } => return output::json(&earlier),
        _ => return output::raw(status_tables(&earlier, None, output::look())),
    }
    let mut pause = SHORTEST_INTERVAL;
    while !output::closes_within(pause) {
        let status = client.status()?;
        output::raw(if args.json {
            output::json_line(&status)?
        } else {
            frame(&status_tables(&status, Some(&earlier), output::look()))
        })?;
        earlier = status;
        pause = args.interval.0.max(SHORTEST_INTERVAL);
    }
    Ok(())
}

/// One update of `--watch`. On a terminal it overwrites the previous one, without flicker.
fn frame(tables: &str) -> String {
    let Some((rows, _)) = output::screen() else { return format!("{tables}\n") };
    let mut lines: Vec<_> = tables.lines().collect();
    if lines.len() >= rows {
        lines.truncate(rows.saturating_sub(2));
        lines.push("(more than this window holds)");
    }
    let lines: String = lines.iter().map(|line| format!("{line}{CLEAR_LINE}\n")).collect();
    format!("{HOME}{lines}{CLEAR_BELOW}")
}

pub fn events(args: EventsArgs, dir: &Dir) -> Result<(), Error> {
    let mut client = Client::connect(dir)?;
    // A trace can grow faster than it is read, so a plain listing ends where the log ends now.
    let end = if args.follow { u64::MAX } else { client.status()?.next_event };
    let wait = Duration::from_secs(args.follow.into());
    let mut next = args.since;
    while next < end && !output::closes_within(Duration::ZERO) {
        let page = client.events(next, wait)?;
        if page.lost > 0 {
            output::note(format_args!("vhost-alua: {} events have left the log", page.lost));
        }
        let mut lines = String::new();
        for event in page.events.iter().filter(|event| event.seq < end) {
            lines += &if args.json { output::json_line(event)? } else { text::event(event) + "\n" };
        }
        output::raw(lines)?;
        next = next.max(page.next);
    }
    Ok(())
}
