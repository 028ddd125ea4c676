//! `report.html`: one page that needs no other file, no network and no script. It has each scenario's
//! section, and before those a table of them. What sets the exit status comes first, then other news.

use maud::{Markup, PreEscaped, html};

use super::page::document;
use super::text;
use crate::report::entry::{Entry, Verdict};
use crate::report::wording::{duration, one_line};
use crate::text::count;

pub fn render(entries: &[Entry]) -> String {
    let mut entries = Vec::from_iter(entries);
    entries.sort_by_key(|it| {
        (it.status().is_none(), it.news.is_none(), it.verdict == Verdict::Passed)
    });
    let passed = entries.iter().filter(|it| it.verdict == Verdict::Passed).count();
    let title = match entries[..] {
        [entry] => format!("{}: {}", one_line(&entry.name), verdict(entry)),
        _ => format!("{passed} of {} passed", count(entries.len(), "scenario")),
    };
    let body = html! {
        @if entries.len() != 1 { (table(&title, &entries)) }
        @for (number, entry) in (1..).zip(&entries) {
            section id={"run-" (number)} {
                h1 { (badge(entry)) " " (one_line(&entry.name)) }
                @if let Some(news) = &entry.news { p.notice { b { "news:" } " " (verdict(entry)) ", " (one_line(news)) } }
                @if entry.drawn.html.is_empty() { p.why { (one_line(&entry.headline)) } }
                (PreEscaped(&entry.drawn.html))
            }
        }
    };
    document(&title, body)
}

fn verdict(entry: &Entry) -> &'static str {
    match entry.verdict {
        Verdict::Passed => "passed",
        Verdict::Failed => "failed",
        Verdict::Skipped => "skipped",
        Verdict::Mistake | Verdict::Error => "error",
    }
}

fn badge(entry: &Entry) -> Markup {
    let known = if entry.is_known { " known" } else { "" };
    html! { span class={"badge " (verdict(entry)) (known)} { (verdict(entry)) @if entry.is_known { ", as known" } } }
}

fn table(title: &str, entries: &[&Entry]) -> Markup {
    html! {
        section {
            h1 { (title) }
            p.dim { (text::tally(entries.iter().copied())) }
            table {
                tr { th {} th { "Scenario" } th.number { "Took" } th.number { "Longest pause" } th { "Cause" } }
                @for (number, entry) in (1..).zip(entries) {
                    tr {
                        td { (badge(entry)) }
                        td { a href={"#run-" (number)} { (one_line(&entry.name)) } }
                        td.number { (duration(entry.seconds)) }
                        td.number { (entry.drawn.longest_pause) }
                        td {
                            @if let Some(news) = &entry.news { div { b { "news:" } " " (verdict(entry)) ", " (one_line(news)) } }
                            (one_line(&entry.headline))
                        }
                    }
                }
            }
        }
    }
}
