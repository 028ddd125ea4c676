//! Expectations of the paths: `io`, `quiet`, `nexus` and `gap`.

use std::time::Duration;

use super::verdict::{Watch, verdict};
use crate::array::{Array, Time};
use crate::config::{LunId, Place};
use crate::control::{Error, NexusState, Observed, Where};
use crate::units::Span;

/// The paths that an expectation is about, and words for them.
#[derive(Clone)]
struct Subject {
    place: Place,
    lun: Option<LunId>,
    words: String,
}

impl Subject {
    fn new(array: &Array, on: Option<&str>, lun: Option<LunId>) -> Result<Self, Error> {
        let place = array.topology().place(on)?;
        lun.map(|lun| array.check_lun(lun)).transpose()?;
        let to = lun.map_or(String::new(), |lun| format!(" to LUN {lun}"));
        let on =
            array.topology().place_name(place).map_or(String::new(), |name| format!(" on {name}"));
        Ok(Self { place, lun, words: format!("I/O{to}{on}") })
    }

    /// Says when and where I/O succeeded after `start`, if it has.
    fn io_after(&self, array: &Array, start: Time) -> Result<Option<String>, Error> {
        let latest = array.last_io(self.place, self.lun)?.filter(|(time, _)| *time > start);
        Ok(latest.map(|(time, nexus)| {
            format!("I/O on {} after {}", array.topology().nexus_name(nexus), seconds(time - start))
        }))
    }
}

fn seconds(duration: Duration) -> String {
    format!("{:.3}s", duration.as_secs_f64())
}

pub fn io(watch: &Watch<'_>, on: String, lun: Option<LunId>) -> Result<Observed, Error> {
    let (subject, start, seen) = watch_io(watch, on, lun)?;
    if let Some(seen) = seen {
        return Ok(Observed { seen });
    }
    let expected = format!("{} within {}", subject.words, watch.window);
    let anywhere = Subject { place: Place::Everywhere, ..subject };
    let seen = match watch.session.call(move |engine| anywhere.io_after(&engine.array, start))? {
        Some(latest) => format!("none there; the latest was {latest}"),
        None => "none there or on any other path".into(),
    };
    verdict(false, &expected, seen)
}

pub fn quiet(watch: &Watch<'_>, on: String, lun: Option<LunId>) -> Result<Observed, Error> {
    let (subject, _, seen) = watch_io(watch, on, lun)?;
    let quiet = format!("no {} for {}", subject.words, watch.window);
    verdict(seen.is_none(), &quiet, seen.unwrap_or_else(|| quiet.clone()))
}

/// Watches until I/O succeeds or the window is over. Returns when it began, and what it saw.
fn watch_io(
    watch: &Watch<'_>,
    on: String,
    lun: Option<LunId>,
) -> Result<(Subject, Time, Option<String>), Error> {
    let (subject, start) = watch.session.call(move |engine| {
        Ok((Subject::new(&engine.array, Some(&on), lun)?, engine.array.now()))
    })?;
    let watched = subject.clone();
    let seen = watch
        .session
        .wait_for(watch.window.0, move |engine| watched.io_after(&engine.array, start))?;
    Ok((subject, start, seen))
}

pub fn nexus(watch: &Watch<'_>, name: String, state: NexusState) -> Result<Observed, Error> {
    let wanted = name.clone();
    let (nexus, losses) = watch.session.call(move |engine| {
        let nexus = engine.array.topology().nexus(&wanted)?;
        Ok((nexus, engine.array.presence(nexus).1))
    })?;
    let reached = watch.session.wait_for(watch.window.0, move |engine| {
        let (up, losses_now) = engine.array.presence(nexus);
        let holds = match state {
            NexusState::Up => up,
            // A loss counts even if the nexus was back before the next poll.
            NexusState::Lost => !up || losses_now != losses,
        };
        Ok(holds.then_some(()))
    })?;
    let seen = if reached.is_some() == (state == NexusState::Up) { "up" } else { "lost" };
    let expected = format!("{name} {state} within {}", watch.window);
    verdict(reached.is_some(), &expected, format!("{name} {seen}"))
}

pub fn gap(watch: &Watch<'_>, under: Span, at: Where) -> Result<Observed, Error> {
    let (subject, gap) = watch.session.call(move |engine| {
        let subject = Subject::new(&engine.array, at.on.as_deref(), at.lun)?;
        let gap = engine.array.longest_gap(subject.place, subject.lun)?;
        Ok((subject, gap))
    })?;
    let open = if gap.open { ", not over yet" } else { "" };
    let seen = format!(
        "a longest pause of {}, from {} on the array's clock{open}",
        seconds(gap.length),
        seconds(gap.start)
    );
    let expected = format!("every pause in {} to be under {under}", subject.words);
    verdict(gap.length < under.0, &expected, seen)
}
