//! One run's section of `report.html`, which opens with its cause, and the frame of every page.

use std::collections::BTreeSet;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::grid::Look;
use super::status::status_tables;
use super::{chart, host_page, settings, spread, text};
use crate::control::{Error, ErrorKind, Event, Status, Traffic};
use crate::record::{Outcome, Run, Step};
use crate::report::analysis::figures::Figures;
use crate::report::analysis::findings;
use crate::report::analysis::history::History;
use crate::report::analysis::pauses::{Effect, Pause, Pauses};
use crate::report::analysis::why::why;
use crate::report::wording::{duration, guest_text, legible, one_line, rounded};
use crate::text::count;

/// A long run shows this many of its first steps, its last, and those with the longest pauses.
const STEPS: usize = 100;
const EVENTS: usize = 1000;

pub(super) fn document(title: &str, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { (title) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                (body)
                footer { "vhost-alua " (env!("CARGO_PKG_VERSION")) ". Times are seconds since the array started." }
            }
        }
    };
    page.0 + "\n"
}

/// The HTML below a scenario's heading, and its longest pause in words.
pub(super) fn section(run: &Run) -> (String, String) {
    let pauses = &Pauses::new(run);
    (body(run, pauses).0, pauses.longest().map(length).unwrap_or_default())
}

fn body(run: &Run, pauses: &Pauses) -> Markup {
    let (start, end) = run.span();
    html! {
            @if let Some(why) = why(run, pauses) { p.why { (with_code(&why)) } }
            @if let Some(error) = &run.error { (cause(run, error)) }
            @for notice in &run.notices { p.notice { b { "notice:" } " " (one_line(notice)) } }
            @if !run.description.is_empty() { p.description { (legible(&run.description)) } }
            (host_page::versions(run))
            (host_page::excused_crashes(run))
            (figures(run, pauses))
            @if let Some(history) = History::new(run) {
                @if let Some((from, to)) = close_up(run) {
                    h2 { "Around the failure" }
                    (chart::render(run, &history, pauses, from, to))
                    h2 { "The whole run" }
                }
                (chart::render(run, &history, pauses, start, end))
            }
            (host_page::detections(run))
            (settings::page(run))
            (host_page::error_handling(run))
            @if !run.steps.is_empty() { (steps(run, pauses)) }
            @if !run.events.is_empty() {
                @let skipped = run.events.len().saturating_sub(EVENTS);
                details {
                    summary { (count(run.events.len(), "event")) }
                    @if skipped > 0 { p.dim { "The first " (skipped) " are only in events.jsonl." } }
                    (events(&run.events[skipped..]))
                }
            }
            @if let Some(last) = &run.last {
                details { summary { "The array at the end" } pre { (status_tables(last, None, Look::PLAIN)) } }
            }
            (host_page::attachments(run))
    }
}

fn cause(run: &Run, error: &Error) -> Markup {
    let findings = findings::findings(run);
    let changes = findings::data_changes(run);
    let last = text::last_events(run);
    let seen = text::seen(run);
    let (seen_line, seen_rest) = seen.split_once('\n').unwrap_or((&seen, ""));
    let beliefs = text::beliefs_at_failure(run);
    html! {
        dl.cause {
            @if !changes.is_empty() {
                dt { "Note" }
                dd { strong { (findings::DATA_CHANGES) ":" } @for change in changes { div { (with_code(&change)) } } }
            }
            @if let Some(step) = run.failed_step() {
                dt { "Step" } dd { code { (one_line(&step.text)) } " " span.dim { (one_line(&step.place)) } }
                @if !step.expected.is_empty() { dt { "Expected" } dd { (legible(&step.expected)) } }
            }
            dt { @if run.failed_step().is_some() { "Seen" } @else { "Cause" } }
            dd { strong { (seen_line) } @if !seen_rest.is_empty() { pre.trace { (seen_rest) } } }
            (host_page::failing_crashes(run, &seen))
            @if error.kind != ErrorKind::Failed {
                dt { "Meaning" } dd { "The run broke down. This is no verdict on the host." }
            }
            @if !findings.is_empty() {
                dt { "The array saw" } dd { @for finding in findings { div { (with_code(&finding)) } } }
            }
            @if !beliefs.is_empty() { dt { "The host last showed" } dd { pre.trace { (beliefs) } } }
            (host_page::states(run))
            @if let Some(step) = run.failed_step().filter(|step| !step.output.trim().is_empty()) {
                dt { "Output" } dd { pre { (guest_text(&step.output)) } }
            }
            @if !last.is_empty() {
                dt { "Before it" } dd { details { summary { "The last " (count(last.len(), "event")) } (events(last)) } }
            }
        }
    }
}

/// Sets what stands in backquotes as code, unless a quoted text has left one of them unpaired.
fn with_code(text: &str) -> Markup {
    let text = one_line(text);
    let parts = if text.matches('`').count().is_multiple_of(2) { usize::MAX } else { 1 };
    html! {
        @for (at, part) in text.splitn(parts, '`').enumerate() {
            @if at % 2 == 1 { code { (part) } } @else { (part) }
        }
    }
}

fn figures(run: &Run, pauses: &Pauses) -> Markup {
    let (start, end) = run.span();
    let grown = |counter: fn(&Traffic) -> u64| {
        let total = |status: &Status| {
            status.nexuses.iter().map(|nexus| counter(&nexus.traffic)).sum::<u64>()
        };
        Some(rounded(total(run.last.as_ref()?).saturating_sub(total(run.first.as_ref()?)) as f64))
    };
    let Figures { first_error, paths_back, longest_latency, .. } = Figures::new(run, pauses);
    let figures = [
        (
            Some(duration(end - start)),
            if run.lead.is_some() { "of simulated time" } else { "in all" },
        ),
        (
            run.lead.map(|lead| duration(lead.as_secs_f64())),
            "at most by which a guest was ahead of us",
        ),
        (pauses.longest().map(length), "longest pause after a step"),
        (longest_latency.map(spread::figure), "longest I/O by fio"),
        (first_error.map(spread::figure), "to the first I/O error"),
        (paths_back.map(spread::figure), "until every path was back"),
        (grown(|traffic| traffic.reads + traffic.writes), "reads and writes"),
        (grown(|traffic| traffic.errors), "commands failed by the array"),
        (Some(run.seed.to_string()), "seed"),
    ];
    html! {
        ul.figures {
            @for (figure, name) in figures { @if let Some(figure) = figure { li { b { (figure) } " " (name) } } }
        }
    }
}

/// The times of a second chart, of the last actions before a failure, if the chart of the whole
/// run would draw them too small.
fn close_up(run: &Run) -> Option<(f64, f64)> {
    let (start, end) = run.span();
    let failed = run.failed_step()?.end;
    let actions = run.steps.iter().rev().filter(|step| step.outcome != Outcome::Skipped);
    let from = actions.filter(|step| step.acts && step.start <= failed).take(4).last()?.start;
    let margin = ((failed - from) / 10.0).max(1.0);
    let (from, to) = ((from - margin).max(start), (failed + margin).min(end));
    (to - from < (end - start) / 4.0).then_some((from, to))
}

fn steps(run: &Run, pauses: &Pauses) -> Markup {
    let all = run.steps.len();
    let judged = run.steps.iter().rposition(|step| step.outcome != Outcome::Skipped).unwrap_or(0);
    let shown: BTreeSet<_> = (0..all.min(STEPS))
        .chain(judged.saturating_sub(STEPS)..all.min(judged + STEPS))
        .chain(pauses.all.iter().filter_map(|pause| pause.step).take(STEPS))
        .chain(run.steps.iter().position(|step| step.outcome == Outcome::Failed))
        .collect();
    let longest = pauses.longest().map_or(1.0, Pause::length);
    let several_hosts = run.series.hosts.len() > 1;
    html! {
        h2 { "Steps" }
        table.steps {
            tr { th {} th.number { "At" } th { "Line" } th { "Step" } th.number { "Took" } th colspan="2" { "Pause in I/O" } }
            @for &at in &shown {
                @let step = &run.steps[at];
                tr class=(format!("{:?}", step.outcome).to_lowercase()) {
                    (step_cells(step))
                    @match (step.acts && step.outcome != Outcome::Skipped).then(|| pauses.effect(at)) {
                        Some(Effect::Paused(pause)) => {
                            td.number { b { (length(&pause)) } @if pause.is_fatal { ", and the workload died" } @if several_hosts { " on " (pause.host) } }
                            td.bar { i style=(format!("width:{:.0}%", (100.0 * pause.length() / longest).max(2.0))) {} }
                        }
                        Some(Effect::NoPause) => { td.number.dim { "< " (duration(pauses.shortest)) } td {} }
                        Some(Effect::Idle) => { td.number.dim { "no I/O" } td {} }
                        Some(Effect::Ended) => { td.number.dim { "no I/O after it" } td {} }
                        None => { td {} td {} }
                    }
                }
                @let next = shown.range(at + 1..).next().unwrap_or(&all);
                @if next - at > 1 { tr { td {} td.dim colspan="6" { (count(next - at - 1, "more step")) } } }
            }
        }
    }
}

fn step_cells(step: &Step) -> Markup {
    let ran = step.outcome != Outcome::Skipped;
    html! {
        td.mark { @match step.outcome { Outcome::Passed => "✓", Outcome::Failed => "✗", Outcome::Skipped => "–" } }
        td.number.dim { @if ran { (format!("{:.2}", step.start)) } }
        td.dim title=(one_line(&step.place)) { (one_line(step.place.rsplit(':').next().unwrap_or_default())) }
        td.step {
            code.acts[step.acts] { (one_line(&step.text)) }
            @if !step.seen.is_empty() { " " span.dim { (guest_text(&step.seen).lines().next().unwrap_or_default()) } }
            @if !step.output.trim().is_empty() { details { summary { "output" } pre { (guest_text(&step.output)) } } }
        }
        td.number.dim { @if ran { (duration(step.end - step.start)) } }
    }
}

fn events<'a>(events: impl IntoIterator<Item = &'a Event>) -> Markup {
    html! {
        table.events {
            tr { th.number { "At" } th { "Kind" } th { "Event" } th { "Cause" } }
            @for event in events {
                tr {
                    td.number.dim { (format!("{:.3}", event.time)) }
                    td.dim { (text::kind(event.kind)) }
                    td { (one_line(&event.message)) }
                    td { code { (one_line(&event.cause)) } }
                }
            }
        }
    }
}

fn length(pause: &Pause) -> String {
    duration(pause.length()) + if pause.is_endless() { "+" } else { "" }
}
