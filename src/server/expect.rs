//! The `expect` verbs. Each says what it saw, whether it holds or not.

use std::time::Duration;

use super::session::Session;
use crate::array::{Array, Time};
use crate::config::{LunId, Place};
use crate::control::{Error, Expect, NexusState, Observed};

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
            format!("I/O on {} after {}", array.topology().nexus_name(nexus), shown(time - start))
        }))
    }
}

fn shown(duration: Duration) -> String {
    format!("{:.3}s", duration.as_secs_f64())
}

fn verdict(holds: bool, expected: &str, seen: String) -> Result<Observed, Error> {
    if holds {
        Ok(Observed { seen })
    } else {
        Err(Error::failed(format!("expected {expected}, but saw {seen}")))
    }
}

pub fn check(session: &Session<'_>, expect: &Expect) -> Result<Observed, Error> {
    let window = expect.window();
    match expect.clone() {
        Expect::Io { on, lun, .. } => {
            let (subject, start, seen) = watch_io(session, on, lun, window.0)?;
            let expected = format!("{} within {window}", subject.words);
            if let Some(seen) = seen {
                return Ok(Observed { seen });
            }
            let elsewhere = Subject { place: Place::Everywhere, ..subject };
            let seen = session.call(move |engine| elsewhere.io_after(&engine.array, start))?;
            verdict(
                false,
                &expected,
                seen.map_or("none there or on any other path".into(), |seen| {
                    format!("none there; the latest was {seen}")
                }),
            )
        }
        Expect::Quiet { on, lun, .. } => {
            let (subject, _, seen) = watch_io(session, on, lun, window.0)?;
            let quiet = format!("no {} for {window}", subject.words);
            verdict(seen.is_none(), &quiet, seen.unwrap_or_else(|| quiet.clone()))
        }
        Expect::Nexus { nexus: name, state, .. } => {
            let expected = format!("{name} {state} within {window}");
            let seen = |up| format!("{name} {}", if up { "up" } else { "lost" });
            let wanted = name.clone();
            let (nexus, losses) = session.call(move |engine| {
                let nexus = engine.array.topology().nexus(&wanted)?;
                Ok((nexus, engine.array.presence(nexus).1))
            })?;
            let holds = session.wait_for(window.0, move |engine| {
                let (up, losses_now) = engine.array.presence(nexus);
                // A loss counts even if the nexus was back before we looked again.
                Ok(if state == NexusState::Up { up } else { !up || losses_now != losses }
                    .then_some(()))
            })?;
            verdict(holds.is_some(), &expected, seen(holds.is_some() == (state == NexusState::Up)))
        }
        Expect::Gap { under, at } => {
            let (subject, gap) = session.call(move |engine| {
                let subject = Subject::new(&engine.array, at.on.as_deref(), at.lun)?;
                let gap = engine.array.longest_gap(subject.place, subject.lun)?;
                Ok((subject, gap))
            })?;
            let open = if gap.open { ", not over yet" } else { "" };
            let seen = format!(
                "a longest pause of {}, from {} on the array's clock{open}",
                shown(gap.length),
                shown(gap.start)
            );
            verdict(
                gap.length < under.0,
                &format!("every pause in {} to be under {under}", subject.words),
                seen,
            )
        }
    }
}

/// Watches until I/O succeeds or the window is over. Returns when it began, and what it saw.
fn watch_io(
    session: &Session<'_>,
    on: String,
    lun: Option<LunId>,
    window: Duration,
) -> Result<(Subject, Time, Option<String>), Error> {
    let (subject, start) = session.call(move |engine| {
        Ok((Subject::new(&engine.array, Some(&on), lun)?, engine.array.now()))
    })?;
    let watched = subject.clone();
    let seen = session.wait_for(window, move |engine| watched.io_after(&engine.array, start))?;
    Ok((subject, start, seen))
}
