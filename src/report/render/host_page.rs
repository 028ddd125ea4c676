//! The parts of `report.html` that tell the host's side: crashes, how long it took to notice each
//! change, its error handling, its log, and what was collected from it.

use maud::{Markup, html};

use crate::record::{HostRecord, LogLine};
use crate::record::{Run, Step};
use crate::report::analysis::beliefs::Observer;
use crate::report::analysis::detection::{self, Delay};
use crate::report::analysis::error_handling;
use crate::report::analysis::host_log::{self, Crash};
use crate::report::wording::{guest_line, guest_text, one_line};
use crate::text::count;

const MAX_ROWS: usize = 100;
const MAX_LOG_LINES: usize = 1000;
const MAX_CRASHES: usize = 5;
/// In bytes. `HOST-console.log` has more.
const MAX_CONSOLE: usize = 256 << 10;

/// Such as `h1: Linux 6.12.0, multipath-tools 0.11.1`.
pub fn versions(run: &Run) -> Markup {
    let describe = |host: &HostRecord| Some(format!("{}: {}", host.name, software(host)?));
    html! { @for host in run.hosts.iter().filter_map(describe) { p.description { (host) } } }
}

pub(super) fn software(host: &HostRecord) -> Option<String> {
    let kernel = host.kernel.iter().map(|it| format!("Linux {it}"));
    let tools = host.multipathd.iter().map(|it| format!("multipath-tools {it}"));
    let parts: Vec<_> = kernel.chain(tools).collect();
    (!parts.is_empty()).then(|| guest_line(&parts.join(", ")))
}

/// The crashes and warnings that failed nothing, which a reader should still know of.
pub fn excused_crashes(run: &Run) -> Markup {
    html! {
        @for host in &run.hosts {
            @let crashes = host_log::crashes(host);
            @let excused = crashes.iter().filter_map(|crash| Some((crash, crash.excuse()?)));
            @for (crash, excuse) in excused.take(MAX_CRASHES) {
                details.excused {
                    summary { (host.name) " logged this, " (excuse) ": " code { (crash.headline()) } }
                    pre { (crash.text()) }
                }
            }
        }
    }
}

/// Rows for the list that gives the cause of a failure. `seen` is already in that list.
pub fn failing_crashes(run: &Run, seen: &str) -> Markup {
    let is_new = |crash: &&Crash| crash.excuse().is_none() && !seen.contains(&crash.headline());
    html! {
        @for host in &run.hosts {
            @for crash in host_log::crashes(host).iter().filter(is_new).take(MAX_CRASHES) {
                dt { (host.name) " logged" } dd { pre.trace { (crash.text()) } }
            }
        }
    }
}

/// Rows for the same list, with what was collected from each host after the failure.
pub fn states(run: &Run) -> Markup {
    html! {
        @for host in &run.hosts {
            @if let Some(state) = &host.state {
                dt { "State of " (host.name) }
                dd { details { summary { "Maps, devices and blocked tasks" } pre.trace { (guest_text(state)) } } }
            }
            @for core in &host.cores {
                dt { "Core of " (guest_line(&core.name)) " on " (host.name) }
                dd { @match &core.backtrace {
                    Some(text) => details { summary { "Backtrace" } pre.trace { (guest_text(text)) } },
                    None => "It is in the report's folder. A guest with gdb also gives a backtrace.",
                } }
            }
        }
    }
}

pub fn detections(run: &Run) -> Markup {
    let mut rows = detection::detections(run);
    let dropped = detection::keep_slowest(&mut rows, MAX_ROWS);
    html! {
        @if !rows.is_empty() {
            h2 { "How long the host took to notice" }
            table.detections {
                tr {
                    th.number { "At" } th { "Paths" } th { "Became" }
                    @for observer in Observer::ALL { th.number { (observer.name()) } }
                }
                @for row in &rows {
                    tr {
                        td.number.dim { (format!("{:.2}", row.time)) }
                        td.paths { code { (row.paths(run)) } }
                        td { (row.condition.name()) }
                        @for delay in row.delays {
                            @match delay {
                                Some(delay @ Delay::Noticed(_)) => td.number { b { (delay.text()) } },
                                Some(delay) => td.number.missed { (delay.text()) },
                                None => td.number.dim { "-" },
                            }
                        }
                    }
                }
            }
            p.dim {
                "The host is asked only at intervals, so these times and its bands can be late, by seconds on a slow guest."
                @if dropped > 0 { " Not shown: " (count(dropped, "quicker change")) "." }
            }
        }
    }
}

pub fn error_handling(run: &Run) -> Markup {
    let entries = error_handling::entries(run);
    let skipped = entries.len().saturating_sub(MAX_ROWS);
    html! {
        @if !entries.is_empty() {
            h2 { "Timeouts and task management" }
            @if skipped > 0 { p.dim { "The first " (skipped) " are not shown." } }
            table.events {
                @for entry in &entries[skipped..] {
                    tr { td.number.dim { (format!("{:.3}", entry.time)) } td.step { (entry.text()) } }
                }
            }
        }
    }
}

/// Each host's log and console, folded away.
pub fn attachments(run: &Run) -> Markup {
    html! {
        @for host in &run.hosts {
            @let (before, during): (Vec<_>, Vec<_>) = host.log.iter().partition(|it| it.before_first_step);
            @let actions: Vec<_> = run.judged_steps().filter(|step| step.acts).collect();
            (log(&format!("The log of {}", host.name), &during, &actions))
            (log(&format!("Logged by {} before the first step", host.name), &before, &[]))
        }
        @for (host, console) in run.consoles() {
            @let text = guest_text(console);
            @let end = &text[text.ceil_char_boundary(text.len().saturating_sub(MAX_CONSOLE))..];
            @if !end.is_empty() { details { summary { "The console of " (host) } pre { (end) } } }
        }
    }
}

/// The last lines of a log, with the steps that acted among them.
fn log(title: &str, lines: &[&LogLine], actions: &[&Step]) -> Markup {
    let skipped = lines.len().saturating_sub(MAX_LOG_LINES);
    // Only the latest step before each line is shown, which bounds the rows in a long run.
    let action_before = |line: &LogLine| actions.partition_point(|step| step.start <= line.time);
    html! {
        @if !lines.is_empty() {
            details {
                summary { (title) " (" (count(lines.len(), "line")) ")" }
                @if skipped > 0 { p.dim { "The first " (skipped) " are not shown." } }
                table.events {
                    @for lines in lines[skipped..].chunk_by(|a, b| action_before(a) == action_before(b)) {
                        @if let Some(step) = actions[..action_before(lines[0])].last() {
                            tr {
                                td.number.dim { (format!("{:.3}", step.start)) } td.dim { "step" } td {}
                                td { code.acts { (one_line(&step.text)) } }
                            }
                        }
                        @for line in lines {
                            tr.failed[line.crash] {
                                td.number.dim { (format!("{:.3}", line.time)) }
                                td.dim { (host_log::source(line)) }
                                td.dim.paths { (line.nexus.as_deref().unwrap_or_default()) }
                                td.step { code { (guest_line(&line.text)) } @if line.allowed { " " span.dim { "allowed" } } }
                            }
                        }
                    }
                }
            }
        }
    }
}
