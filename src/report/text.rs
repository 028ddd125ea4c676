//! Results, events and failures as plain text, for the command line and the scenario runner alike.
//! Whatever a user or a guest wrote comes out escaped.

use serde::Deserialize;
use serde_json::Value;

use super::status::faults;
use super::wording::{legible, one_line};
use super::{Run, findings};
use crate::control::{Event, EventKind, Fault, FaultAdded, Observed, Verb};

/// How many events are shown as leading up to a failure.
const LAST_EVENTS: usize = 12;

/// What to print after `verb` has returned `result`, if anything. It has no final newline.
pub fn result(verb: &Verb, result: &Value) -> Option<String> {
    match verb {
        Verb::Fault(Fault::Add(_)) => Some(FaultAdded::deserialize(result).ok()?.id.to_string()),
        Verb::Fault(Fault::List { .. }) => Some(faults(&Vec::deserialize(result).ok()?)),
        Verb::Expect(_) => Some(legible(&Observed::deserialize(result).ok()?.seen)),
        _ => None,
    }
}

/// One event on one line, with no newline.
pub fn event(event: &Event) -> String {
    let cause = if event.cause.is_empty() { String::new() } else { format!("  [{}]", event.cause) };
    one_line(&format!("{:9.3}  {:11}  {}{cause}", event.time, kind(event.kind), event.message))
}

pub(super) fn kind(kind: EventKind) -> String {
    serde_json::to_value(kind)
        .ok()
        .and_then(|word| word.as_str().map(Into::into))
        .unwrap_or_default()
}

/// Why a run failed: the step, what was expected and seen, the guest's output and the last
/// events. Empty for a run that passed.
pub fn failure(run: &Run) -> String {
    let Some(error) = &run.error else { return String::new() };
    let mut lines = Vec::new();
    let mut section = |title: &str, body: &str| match body.trim_end() {
        "" => {}
        body if body.contains('\n') => {
            lines.push(format!("{title}:"));
            lines.extend(body.lines().map(|line| format!("    {line}")));
        }
        body => lines.push(format!("{:9} {body}", format!("{title}:"))),
    };
    match run.failed_step() {
        Some(step) => {
            section("step", &format!("{}: {}", step.place, step.text));
            section("expected", &step.expected);
            section("seen", if step.seen.is_empty() { &error.message } else { &step.seen });
            section("output", &step.output);
        }
        None => section("error", &error.message),
    }
    section("the array saw", &findings::findings(run).join("\n"));
    section("last events", &last_events(run).into_iter().map(event).collect::<Vec<_>>().join("\n"));
    legible(&lines.join("\n"))
}

/// The events just before a run failed, oldest first.
pub(super) fn last_events(run: &Run) -> Vec<&Event> {
    let end = run.failed_step().map_or(f64::INFINITY, |step| step.end);
    let before = run.events.iter().filter(|event| event.time <= end);
    let mut last: Vec<_> = before.rev().take(LAST_EVENTS).collect();
    last.reverse();
    last
}
