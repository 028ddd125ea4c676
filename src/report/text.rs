//! Results as plain text, for the command line and the scenario runner alike.
//! Whatever a user or a guest wrote comes out escaped.

use serde::Deserialize;
use serde_json::Value;

use super::{Run, findings};
use crate::config::LunId;
use crate::control::{Event, EventKind, Fault, FaultAdded, Observed, RuleStatus, Status, Verb};
use crate::text::printable;

/// How many events are shown as leading up to a failure.
const LAST_EVENTS: usize = 12;

/// What the reader's screen can show.
#[derive(Debug, Clone, Copy)]
pub struct Look {
    pub color: bool,
    pub width: usize,
}

impl Look {
    pub const PLAIN: Self = Self { color: false, width: 160 };
}

/// The whole array, as lines that each end in a newline.
pub fn status(status: &Status, look: Look) -> String {
    super::status::render(status, None, look)
}

/// As [`status`], with the rates of I/O since an `earlier` status in the place of totals.
pub fn live_status(status: &Status, earlier: &Status, look: Look) -> String {
    super::status::render(status, Some(earlier), look)
}

/// What to print after `verb` has returned `result`, if anything. It has no final newline.
pub fn result(verb: &Verb, result: &Value) -> Option<String> {
    match verb {
        Verb::Fault(Fault::Add(_)) => Some(FaultAdded::deserialize(result).ok()?.id.to_string()),
        Verb::Fault(Fault::List { .. }) => Some(faults(&Vec::deserialize(result).ok()?)),
        Verb::Expect(_) => Some(legible(&Observed::deserialize(result).ok()?.seen)),
        _ => None,
    }
}

/// The fault rules, with no final newline.
pub fn faults(rules: &[RuleStatus]) -> String {
    let rows = rules.iter().map(|rule| {
        let state = if rule.active { "active" } else { "ended" };
        format!("\n{:<5}  {:>8}  {state:6}  {}", rule.id, rule.hits, one_line(&rule.rule))
    });
    format!("FAULT      HITS  STATE   RULE{}", rows.collect::<String>())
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

/// Such as `1 LUN` or `4 ports`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Rising LUN numbers in short, such as `0-3,7` or `0,2,4,...,254 (128)`.
pub(super) fn lun_list(ids: &[LunId]) -> String {
    let ranges: Vec<_> = ids
        .chunk_by(|a, b| a.0 + 1 == b.0)
        .map(|range| match range {
            [first, .., last] => format!("{first}-{last}"),
            _ => range[0].to_string(),
        })
        .collect();
    match &ranges[..] {
        [a, b, c, _, .., last] => format!("{a},{b},{c},...,{last} ({})", ids.len()),
        _ => ranges.join(","),
    }
}

/// A count or rate in a few characters, such as `950`, `1.2k` or `31M`. Only nothing is `0`.
pub(super) fn rounded(number: f64) -> String {
    let (scaled, unit) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(scale, _)| number >= *scale)
        .map_or((if number > 0.0 { number.max(1.0) } else { 0.0 }, ""), |(scale, unit)| {
            (number / scale, unit)
        });
    format!("{scaled:.*}{unit}", usize::from(scaled < 10.0 && !unit.is_empty()))
}

/// A length of time, such as `350 ms` or `2.1 s`.
pub(super) fn duration(seconds: f64) -> String {
    if seconds < 1.0 { format!("{:.0} ms", seconds * 1e3) } else { format!("{seconds:.1} s") }
}

/// Text that is safe on a terminal, and holds only characters that XML allows.
pub(super) fn legible(text: &str) -> String {
    printable(&text.replace("\r\n", "\n")).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

/// As [`legible`], for a place where a line break would pass for a new record.
pub(super) fn one_line(text: &str) -> String {
    legible(text).replace('\n', "\\n").replace('\t', "\\t")
}
