//! `status` and `events`: looking at an array, once or for as long as someone reads.

use std::time::Duration;

use super::output;
use crate::control::{Client, Dir, Error};
use crate::report::text;

#[derive(Debug, clap::Args)]
pub struct StatusArgs {
    /// Print JSON
    #[arg(long)]
    json: bool,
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
    let status = Client::connect(dir)?.status()?;
    if args.json {
        output::json(&status)
    } else {
        output::raw(text::status(&status, output::look()))
    }
}

pub fn events(args: EventsArgs, dir: &Dir) -> Result<(), Error> {
    let mut client = Client::connect(dir)?;
    // A trace can grow faster than it is read, so a plain listing ends where the log ends now.
    let end = if args.follow { u64::MAX } else { client.status()?.next_event };
    let wait = Duration::from_secs(args.follow.into());
    let mut next = args.since;
    while next < end && !output::is_closed() {
        let page = client.events(next, wait)?;
        if page.lost > 0 {
            output::note(format_args!(
                "vhost-alua: {} earlier events have left the log",
                page.lost
            ));
        }
        let mut lines = String::new();
        for event in page.events.iter().filter(|event| event.seq < end) {
            lines += &if args.json {
                serde_json::to_string(event).map_err(Error::refused)?
            } else {
                text::event(event)
            };
            lines.push('\n');
        }
        output::raw(lines)?;
        next = next.max(page.next);
    }
    Ok(())
}
