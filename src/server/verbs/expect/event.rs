//! `expect event`: searches the event log from the last mark on. The log is bounded, so if an
//! event that could have matched was dropped unread, the result is a refusal and not a failure.

use super::verdict::{Watch, verdict};
use crate::array::Array;
use crate::config::{Place, Topology};
use crate::control::{Error, Event, EventKind, Observed};
use crate::server::session::Session;
use crate::text::count;

/// The `seq` that the array's next event will have.
fn next_event(array: &Array) -> u64 {
    array.events(u64::MAX).next
}

pub fn check(watch: &Watch<'_>, kind: EventKind, on: Option<String>) -> Result<Observed, Error> {
    let Watch { session, expected, .. } = watch;
    let history = session.context.history.clone();
    let (topology, mark) = session
        .call(move |engine| Ok((engine.array.topology().clone(), history.lock().last_mark)))?;
    let place = topology.place(on.as_deref())?;
    let next = mark.map_or(0, |seq| seq + 1);
    let mut search = Search { kind, place, topology, next, lost: 0, elsewhere: None };
    if let Some(event) = session.poll(watch.window.0, || search.catch_up(session))? {
        return Ok(Observed { seen: describe(&event) });
    }
    // The log has one bound for the events of single commands and another for all other events.
    // While it still has the mark (or the start), it has dropped none of the others since.
    let first = mark.unwrap_or(0);
    let has_first = session.call(move |engine| {
        Ok(engine.array.events(first).events.first().is_some_and(|event| event.seq == first))
    })?;
    if search.lost > 0 && (source(kind) == Source::Command || !has_first) {
        return Err(Error::refused(format!(
            "expected {expected}, and cannot tell: {} left the log unread; expect it sooner after the mark, or turn `trace` off",
            count(search.lost as usize, "event")
        )));
    }
    if kind == EventKind::Command && !session.context.history.lock().tracing {
        return Err(Error::usage("commands are not being logged; give `trace on` first"));
    }
    let seen = match &search.elsewhere {
        Some(event) => format!("none there; the latest of that kind was {}", describe(event)),
        None => "none".into(),
    };
    verdict(false, expected, seen)
}

fn describe(event: &Event) -> String {
    format!("\"{}\" at {:.3}s on the array's clock", event.message, event.time)
}

#[derive(PartialEq)]
enum Source {
    /// It happens to the whole array, and so on every path.
    Array,
    /// It happens where the event's `nexus`, `port` or `controller` says.
    Path,
    /// As `Path`, and a single command can cause it.
    Command,
}

fn source(kind: EventKind) -> Source {
    use EventKind as Kind;
    match kind {
        Kind::Start | Kind::State | Kind::Reset | Kind::Lun | Kind::Mark => Source::Array,
        Kind::Port | Kind::Link | Kind::Controller | Kind::Nexus | Kind::Session | Kind::Error => {
            Source::Path
        }
        Kind::Attention
        | Kind::TaskManagement
        | Kind::Fault
        | Kind::Reservation
        | Kind::Setting
        | Kind::Command
        | Kind::Data => Source::Command,
    }
}

struct Search {
    kind: EventKind,
    place: Place,
    topology: Topology,
    /// The `seq` to read next.
    next: u64,
    /// How many events had left the log before they were read.
    lost: u64,
    /// The latest event of the right kind in another place.
    elsewhere: Option<Event>,
}

impl Search {
    /// Reads up to where the log ends now, since a trace can grow faster than it is read.
    fn catch_up(&mut self, session: &Session<'_>) -> Result<Option<Event>, Error> {
        let end = session.call(|engine| Ok(next_event(&engine.array)))?;
        while self.next < end {
            let since = self.next;
            let page = session.call(move |engine| Ok(engine.array.events(since)))?;
            self.next = page.next;
            self.lost += page.lost;
            for event in page.events.into_iter().filter(|event| event.kind == self.kind) {
                if self.is_in_place(&event) {
                    return Ok(Some(event));
                }
                self.elsewhere = Some(event);
            }
        }
        Ok(None)
    }

    /// Whether the event and `--on` have a nexus in common.
    fn is_in_place(&self, event: &Event) -> bool {
        let is_mapping = event.kind == EventKind::Lun && event.about.nexus.is_some();
        if self.place == Place::Everywhere || (source(event.kind) == Source::Array && !is_mapping) {
            return true;
        }
        let (about, topology) = (&event.about, &self.topology);
        let name = about.nexus.as_ref().or(about.port.as_ref()).or(about.controller.as_ref());
        name.and_then(|name| topology.place(Some(name)).ok()).is_some_and(|place| {
            topology
                .nexuses()
                .any(|nexus| topology.covers(place, nexus) && topology.covers(self.place, nexus))
        })
    }
}
