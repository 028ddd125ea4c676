//! A sweep as a page, as JUnit XML, as JSON and as a summary, and the folder that holds them.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use maud::{Markup, PreEscaped, html};
use serde_json::{Value, json};

use super::files::{self, JUNIT, PAGE, file_name};
use super::page;
use crate::control::Error;
use crate::record::Run;
use crate::record::sweep::{Case, CaseOutcome, DistinctFailure, Sweep, Table};
use crate::report::wording::{legible, one_line};
use crate::text::count;

const VERSION: u32 = 1;
const JSON: &str = "sweep.json";
const CASES: &str = "cases";
const FAILURES: &str = "failures";
const MINIMAL: &str = "minimal.scenario";
const SCENARIOS: [&str; 3] = ["case.scenario", "untouched.scenario", MINIMAL];

/// Each outcome with its word, its style and its meaning.
const OUTCOMES: [(CaseOutcome, &str, &str, &str); 6] = [
    (CaseOutcome::Passed, "pass", "passed", "passed"),
    (CaseOutcome::CommandFailed, "cmd", "passed partly", "failed only a guest's command"),
    (CaseOutcome::Failed, "fail", "failed", "failed"),
    (CaseOutcome::NotFired, "unfired", "unjudged", "never fired"),
    (CaseOutcome::NoVerdict, "error", "error", "had no verdict"),
    (CaseOutcome::NotRun, "not run", "unjudged", "not run"),
];

fn row_of(outcome: CaseOutcome) -> (&'static str, &'static str) {
    let row = OUTCOMES.iter().find(|row| row.0 == outcome).expect("every outcome has a row");
    (row.1, row.2)
}

/// Makes `folder`, and removes the files of an earlier sweep, which would pass for this one's.
pub fn prepare(folder: &Path) -> Result<(), Error> {
    files::prepare(folder)?;
    if folder.join(JSON).exists() {
        [CASES, FAILURES].iter().try_for_each(|name| remove_runs(&folder.join(name), 2))?;
    }
    files::remove(folder, &[JSON])
}

fn remove_runs(folder: &Path, depth: u8) -> Result<(), Error> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    for entry in entries.filter(|it| depth > 0 && it.file_type().is_ok_and(|it| it.is_dir())) {
        remove_runs(&entry.path(), depth - 1)?;
    }
    files::remove(folder, &SCENARIOS)?;
    // This fails, as it should, while the folder has files of the user's.
    fs::remove_dir(folder).ok();
    Ok(())
}

/// Gives folders to the sweep's next table and its cases.
pub fn name_folders(sweep: &Sweep, table: &mut Table) {
    let stem = Path::new(&table.scenario).file_stem().unwrap_or_default().to_string_lossy();
    let parent = format!("{CASES}/{}-{}", sweep.tables.len() + 1, file_name(&stem));
    table.folder = format!("{parent}/untouched");
    for (number, case) in (1..).zip(&mut table.cases) {
        let command = table.commands[case.command].replace([' ', '#'], "-").replace("--", "-");
        case.folder = format!("{parent}/{number}-{}", file_name(&command));
    }
}

/// The folder of the sweep's next distinct failure.
pub fn failure_folder(sweep: &Sweep) -> String {
    format!("{FAILURES}/{}", sweep.failures.len() + 1)
}

/// Writes one run's report, and the scenario that the run is named after.
pub fn write_run(folder: &Path, text: &str, run: &Run) -> Result<(), Error> {
    super::folder::write(folder, std::slice::from_ref(run))?;
    files::save(&folder.join(&run.name), text)
}

/// Writes a failure's scenario, and the report of a run that has failed in that way.
pub fn write_failure(folder: &Path, text: &str, run: &Run) -> Result<(), Error> {
    super::folder::write(folder, std::slice::from_ref(run))?;
    files::save(&folder.join(MINIMAL), text)
}

/// Each file appears whole, so that a sweep which is killed leaves its last one.
pub fn write(folder: &Path, sweep: &Sweep) -> Result<(), Error> {
    let json = format!("{:#}\n", json(folder, sweep));
    for (name, text) in [(JSON, json), (JUNIT, junit(sweep)), (PAGE, render(sweep))] {
        let (draft, path) = (folder.join(format!(".{name}.new")), folder.join(name));
        files::save(&draft, &text)?;
        fs::rename(draft, &path)
            .map_err(|error| Error::refused(format!("cannot write {}: {error}", path.display())))?;
    }
    Ok(())
}

pub fn json(folder: &Path, sweep: &Sweep) -> Value {
    let path = |place: &str, name| folder.join(place).join(name).display().to_string();
    let failures = sweep.failures.iter().enumerate().map(|(index, it)| {
        let cases = Vec::from_iter(sweep.cases_of(index).map(|case| &case.name));
        let scenario = path(&it.folder, MINIMAL);
        json!({"scenario": scenario, "cause": it.reason, "replays": it.replays, "cases": cases})
    });
    let results = sweep.tables.iter().flat_map(|table| {
        table.cases.iter().map(move |case| {
            let report = (case.outcome != CaseOutcome::NotRun).then(|| path(&case.folder, PAGE));
            let cause = Some(&case.reason).filter(|it| !it.is_empty());
            json!({"scenario": table.scenario, "case": case.name, "outcome": case.outcome, "cause": cause, "report": report})
        })
    });
    let unswept = sweep.tables.iter().filter_map(|table| {
        Some(json!({"scenario": table.scenario, "cause": table.error.as_ref()?}))
    });
    json!({
        "version": VERSION,
        "cases": sweep.tried(),
        "failures": Vec::from_iter(failures),
        "results": Vec::from_iter(results),
        "unswept": Vec::from_iter(unswept),
    })
}

/// One case on one line.
pub fn case_line(case: &Case) -> String {
    let reason = if case.reason.is_empty() { String::new() } else { format!(": {}", case.reason) };
    one_line(&format!("{} {}{reason}", row_of(case.outcome).0.to_uppercase(), case.name))
}

/// Such as `12 cases: 11 passed, 1 failed`.
fn tally(sweep: &Sweep) -> String {
    let counts = OUTCOMES.iter().map(|&(outcome, _, _, words)| (sweep.count(outcome), words));
    let parts = counts.filter(|(count, _)| *count != 0).map(|(count, it)| format!("{count} {it}"));
    let text =
        format!("{}: {}", count(sweep.cases().count(), "case"), Vec::from_iter(parts).join(", "));
    text.trim_end_matches(": ").to_owned()
}

fn about(sweep: &Sweep, index: usize) -> String {
    let replays = match sweep.failures[index].replays {
        Some(true) => "it failed again when replayed",
        Some(false) => "it did not fail when replayed",
        None => "it was not replayed",
    };
    format!("{} failed alike, and {replays}", count(sweep.cases_of(index).count(), "case"))
}

pub fn summary(folder: &Path, sweep: &Sweep) -> String {
    let failures = sweep.failures.iter().enumerate().map(|(index, it)| {
        let (file, case, reason) = (folder.join(&it.folder).join(MINIMAL), &it.case, &it.reason);
        let (case, reason) = (one_line(case), one_line(reason));
        format!("{}: {}\n    {case}\n    {reason}", file.display(), about(sweep, index))
    });
    let page = format!("The page is {}", folder.join(PAGE).display());
    Vec::from_iter([tally(sweep)].into_iter().chain(failures).chain([page])).join("\n")
}

fn render(sweep: &Sweep) -> String {
    let title = format!("Sweep of {}", tally(sweep));
    let body = html! {
        section {
            h1 { (title) }
            p.dim {
                @for (outcome, word, class, meaning) in OUTCOMES {
                    @if sweep.count(outcome) != 0 && outcome != CaseOutcome::NotRun {
                        span class={"badge " (class)} { (word) } (meaning) " \u{2003}"
                    }
                }
            }
            @for (index, it) in sweep.failures.iter().enumerate() { (failure(sweep, index, it)) }
        }
        @for table in &sweep.tables { (grid(table)) }
    };
    page::document(&title, body)
}

fn failure(sweep: &Sweep, index: usize, failure: &DistinctFailure) -> Markup {
    html! {
        h2 { "Failure " (index + 1) ": " a href={(failure.folder) "/" (PAGE)} { (one_line(&failure.case)) } }
        dl.cause {
            dt { "Seen" } dd { (legible(&failure.reason)) }
            dt { "Cases" } dd { (about(sweep, index)) }
            dt { a href={(failure.folder) "/" (MINIMAL)} { "Scenario" } }
            dd { pre.trace { (legible(&failure.scenario)) } }
        }
    }
}

fn grid(table: &Table) -> Markup {
    let cases: HashMap<_, _> = table.cases.iter().map(|it| ((it.command, it.action), it)).collect();
    html! {
        section {
            h1 { (one_line(&table.scenario)) }
            @if let Some(error) = &table.error { p.notice { b { "not swept:" } " " (legible(error)) } }
            @for notice in &table.notices { p.notice { b { "notice:" } " " (one_line(notice)) } }
            @if !table.folder.is_empty() { p { a href={(table.folder) "/" (PAGE)} { "The run with no fault" } } }
            @if !table.cases.is_empty() {
                figure { table.sweep {
                    tr { th { "Command" } @for action in &table.actions { th { (one_line(action)) } } }
                    @for (row, command) in table.commands.iter().enumerate() {
                        tr {
                            td.paths { code { (one_line(command)) } }
                            @for column in 0..table.actions.len() {
                                td { @if let Some(case) = cases.get(&(row, column)) { (cell(case)) } }
                            }
                        }
                    }
                } }
            }
        }
    }
}

fn cell(case: &Case) -> Markup {
    let (word, class) = row_of(case.outcome);
    html! {
        @if case.outcome == CaseOutcome::NotRun { span.dim title=(word) { "\u{b7}" } } @else {
            a href={(case.folder) "/" (PAGE)} title=(case_line(case)) {
                span class={"badge " (class)} { (word) @if let Some(index) = case.failure { " " (index + 1) } }
            }
        }
    }
}

fn junit(sweep: &Sweep) -> String {
    let unswept = sweep.tables.iter().filter(|table| table.error.is_some()).count();
    let (tests, failures) = (sweep.cases().count() + unswept, sweep.count(CaseOutcome::Failed));
    let unreached = sweep.tables.iter().filter(|table| table.is_skipped).count();
    let errors = sweep.count(CaseOutcome::NoVerdict) + unswept - unreached;
    let skipped = sweep.count(CaseOutcome::NotFired) + sweep.count(CaseOutcome::NotRun) + unreached;
    let xml = html! {
        (PreEscaped("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n"))
        testsuites tests=(tests) failures=(failures) errors=(errors) {
            testsuite name="vhost-alua sweep" tests=(tests) failures=(failures) errors=(errors) skipped=(skipped) {
                @for table in &sweep.tables {
                    @let class = one_line(&table.scenario);
                    @if let Some(why) = &table.error {
                        "\n" testcase classname=(class) name="untouched" {
                            @if table.is_skipped { skipped message=(why) {} } @else { error message=(one_line(why)) {} }
                        }
                    }
                    @for case in &table.cases {
                        @let reason = one_line(&case.reason);
                        "\n"
                        testcase classname=(class) name=(one_line(&case.name)) time=(format!("{:.3}", case.seconds)) {
                            @match case.outcome {
                                CaseOutcome::Passed => {},
                                CaseOutcome::CommandFailed => system-out { (reason) },
                                CaseOutcome::Failed => failure message=(reason) {},
                                CaseOutcome::NoVerdict => error message=(reason) {},
                                CaseOutcome::NotFired => skipped message={"never fired: " (reason)} {},
                                CaseOutcome::NotRun => skipped message="not run" {},
                            }
                        }
                    }
                }
                "\n"
            }
        }
    };
    xml.0 + "\n"
}
