//! Results, events and failures as plain text, for the command line and the scenario runner alike.
//! Whatever a user or a guest wrote comes out escaped.

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::Value;

use super::grid::{Cell, Grid, Look};
use super::settings;
use super::status::faults;
use crate::control::{Event, EventKind, Fault, FaultAdded, Observed, Verb};
use crate::record::Run;
use crate::report::analysis::beliefs::{Beliefs, Observer};
use crate::report::analysis::history::History;
use crate::report::analysis::{detection, error_handling, findings, host_log};
use crate::report::entry::{Entry, Verdict};
use crate::report::wording::{duration, few, guest_text, legible, lun_list, one_line};

/// How many events are shown as leading up to a failure.
const LAST_EVENTS: usize = 12;
/// The most rows of any other list.
const MAX_ROWS: usize = 12;
const MAX_SETTINGS_TABLES: usize = 2;
const MAX_TRACE_LINES: usize = 40;

/// What to print after `verb` has returned `result`, if anything. It has no final newline.
pub fn result(verb: &Verb, result: &Value) -> Option<String> {
    match verb {
        Verb::Fault(Fault::Add(_)) => Some(FaultAdded::deserialize(result).ok()?.id.to_string()),
        Verb::Fault(Fault::List { .. }) => Some(faults(&Vec::deserialize(result).ok()?)),
        Verb::Expect(_) => Some(legible(&Observed::deserialize(result).ok()?.seen)),
        _ => None,
    }
}

/// For a run on a simulated clock: how long it was there, and how fair.
pub fn simulation(run: &Run) -> Option<String> {
    let ((start, end), lead) = (run.span(), duration(run.lead?.as_secs_f64()));
    Some(format!("{} simulated, in which no guest was over {lead} ahead", duration(end - start)))
}

pub fn verdict_word(run: &Run) -> &'static str {
    word(Verdict::of(run))
}

fn word(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Passed => "PASS",
        Verdict::Failed => "FAIL",
        Verdict::Skipped => "SKIP",
        Verdict::Mistake | Verdict::Error => "ERROR",
    }
}

/// One line on an entry that is news, or that sets the exit status.
pub fn news(entry: &Entry) -> String {
    let (word, name) = (word(entry.verdict), &entry.name);
    one_line(&match &entry.news {
        Some(news) => format!("news: {word} {name}, {news}"),
        None => format!("{word} {name}: {}", entry.headline),
    })
}

/// How many ended in each way.
pub fn tally<'a>(entries: impl Iterator<Item = &'a Entry>) -> String {
    let mut counts =
        ["passed", "failed as known", "failed", "skipped", "had no verdict"].map(|it| (it, 0));
    for entry in entries {
        let at = match entry.verdict {
            Verdict::Passed => 0,
            Verdict::Failed if entry.is_known => 1,
            Verdict::Failed => 2,
            Verdict::Skipped => 3,
            Verdict::Mistake | Verdict::Error => 4,
        };
        counts[at].1 += 1;
    }
    let some = counts.iter().enumerate().filter(|(at, (_, count))| *at == 0 || *count > 0);
    Vec::from_iter(some.map(|(_, (way, count))| format!("{count} {way}"))).join(", ")
}

/// One run of `compare`, on one line.
pub fn compared(run: &Run, guest: &str) -> String {
    let cause = findings::headline(run).map_or(String::new(), |cause| format!(": {cause}"));
    one_line(&format!("{} {} on {guest}{cause}", verdict_word(run), run.name))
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

/// Why a run failed: the step, what was expected and seen, the guest's output, the host's side and
/// the last events. Empty for a run that passed.
pub fn failure(run: &Run) -> String {
    if run.error.is_none() {
        return String::new();
    }
    let mut text = Sections::default();
    text.add_list(findings::DATA_CHANGES, &findings::data_changes(run));
    let seen = seen(run);
    match run.failed_step() {
        Some(step) => {
            text.add("step", &format!("{}: {}", step.place, step.text));
            text.add("expected", &step.expected);
            text.add("seen", &seen);
            text.add("output", &guest_text(&step.output));
        }
        None => text.add("error", &seen),
    }
    for host in &run.hosts {
        let crashes = host_log::crashes(host);
        let crash = crashes.iter().find(|crash| crash.excuse().is_none());
        if let Some(crash) = crash.filter(|crash| !seen.contains(&crash.headline())) {
            let trace: Vec<_> =
                crash.text().lines().take(MAX_TRACE_LINES).map(Into::into).collect();
            text.add_list(&format!("{} logged", host.name), &trace);
        }
    }
    text.add("the array saw", &findings::findings(run).join("\n"));
    // The gist of a host's state has a newer table of its paths.
    if run.hosts.iter().any(|host| host.state.is_none()) {
        text.add("the host last showed", &beliefs_at_failure(run));
    }
    add_host_summary(&mut text, run);
    for host in &run.hosts {
        text.add(&format!("state of {}", host.name), &guest_text(&host.gist));
        let end = run.verdict_time();
        let lines =
            host.log.iter().filter(|it| !it.before_first_step && !it.crash && it.time <= end);
        let lines: Vec<_> = lines.map(host_log::line).collect();
        text.add_list(&format!("last log lines of {}", host.name), last_rows(&lines));
    }
    text.add_list("last events", &Vec::from_iter(last_events(run).into_iter().map(event)));
    text.finish()
}

/// A line for each notice.
pub fn notices(run: &Run) -> String {
    run.notices.iter().map(|notice| format!("notice: {}\n", one_line(notice))).collect()
}

/// What is worth knowing of the hosts whatever the verdict: crashes that failed nothing, timeouts
/// and task management, how long each change took to be noticed, and what became of the settings
/// that the command line gave. It may be empty.
pub fn host_summary(run: &Run) -> String {
    let mut text = Sections::default();
    add_host_summary(&mut text, run);
    text.finish()
}

fn add_host_summary(text: &mut Sections, run: &Run) {
    for host in &run.hosts {
        let crashes = host_log::crashes(host);
        let excused = crashes.iter().filter_map(|crash| Some((crash, crash.excuse()?)));
        for (crash, excuse) in excused.take(MAX_ROWS) {
            text.add(&format!("{} logged this, {excuse}", host.name), &crash.headline());
        }
    }
    let entries = error_handling::entries(run);
    let lines = last_rows(&entries).iter().map(|it| format!("{:9.3}  {}", it.time, it.text()));
    text.add_list("timeouts and task management", &Vec::from_iter(lines));

    let mut rows = detection::detections(run);
    let dropped = detection::keep_slowest(&mut rows, MAX_ROWS);
    let heading = ["AT", "PATHS", "BECAME", "KERNEL", "MULTIPATHD"];
    let rows = rows.iter().map(|row| {
        let [kernel, multipathd] = row.delays.map(|it| it.map_or("-".into(), |it| it.text()));
        [format!("{:.3}", row.time), row.paths(run), row.condition.name(), kernel, multipathd]
    });
    text.add("time to notice", &table(heading, rows.collect(), dropped));

    // The page has them for every run.
    for it in settings::tables(run).filter(settings::Table::is_given).take(MAX_SETTINGS_TABLES) {
        let heading = settings::HEADING.map(str::to_uppercase);
        let rows = table(heading.each_ref().map(String::as_str), it.rows(), 0);
        text.add(&format!("settings in force on {}", it.title()), &rows);
    }
}

/// What the failed step saw, or else why the run did not pass.
pub(super) fn seen(run: &Run) -> String {
    let seen = run.failed_step().map(|step| &step.seen).filter(|seen| !seen.is_empty());
    guest_text(seen.or(run.error.as_ref().map(|error| &error.message)).map_or("", |it| it))
}

/// A table of each path's real condition when the run failed, and the host's latest beliefs.
pub(super) fn beliefs_at_failure(run: &Run) -> String {
    let Some(history) = History::new(run) else { return String::new() };
    let time = run.verdict_time();
    let mut paths: IndexMap<_, Vec<_>> = IndexMap::new();
    for host in &run.hosts {
        let beliefs = Beliefs::new(host);
        for change in beliefs.at(time, &history) {
            let Some(path) = history.find(&host.name, &change.nexus, change.lun) else { continue };
            let condition = path.at(time);
            let views = Observer::ALL.map(|observer| beliefs.view(observer, change));
            paths.entry((&change.nexus, condition, views)).or_default().push(change);
        }
    }
    // Where there are too many rows, nexuses that are alike share one.
    let (mut rows, is_long) = (IndexMap::<_, (Vec<_>, Vec<_>)>::new(), paths.len() > MAX_ROWS);
    for ((nexus, condition, views), changes) in paths {
        let luns = lun_list(&Vec::from_iter(changes.iter().map(|change| change.lun)));
        let row = rows.entry(((!is_long).then_some(nexus), luns, condition, views)).or_default();
        row.0.push(nexus.as_str());
        row.1.extend(changes);
    }
    let dropped = rows.len().saturating_sub(MAX_ROWS);
    if dropped > 0 {
        // The paths that the host is wrong about are the ones to keep.
        rows.sort_by_cached_key(|(_, _, condition, views), _| {
            views.iter().flatten().all(|view| view.agrees_with(*condition))
        });
    }
    let rows = rows.into_iter().take(MAX_ROWS);
    let rows = rows.map(|((_, luns, condition, views), (nexuses, changes))| {
        let disk = if let [only] = changes[..] { guest_text(&only.disk) } else { "-".into() };
        let [kernel, multipathd] = views.map(|view| view.map_or("-".into(), |view| view.text));
        [few(&nexuses), luns, disk, condition.name(), kernel, multipathd]
    });
    table(["NEXUS", "LUN", "DISK", "ARRAY", "KERNEL", "MULTIPATHD"], rows.collect(), dropped)
}

/// Empty if there are no rows.
fn table<const N: usize>(heading: [&str; N], rows: Vec<[String; N]>, dropped: usize) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let mut grid = Grid(vec![heading.map(Cell::heading).into()]);
    grid.0.extend(rows.into_iter().map(|row| row.map(Cell::new).into()));
    let more = if dropped > 0 { format!("and {dropped} more") } else { String::new() };
    (grid.render(Look::PLAIN) + &more).trim_end().into()
}

fn last_rows<T>(rows: &[T]) -> &[T] {
    &rows[rows.len().saturating_sub(MAX_ROWS)..]
}

/// Titled pieces of text. One that is empty is left out.
#[derive(Default)]
struct Sections(Vec<String>);

impl Sections {
    fn add(&mut self, title: &str, body: &str) {
        match body.trim_end() {
            "" => {}
            body if body.contains('\n') => {
                self.add_list(title, &Vec::from_iter(body.lines().map(Into::into)));
            }
            body => self.0.push(format!("{:9} {body}", format!("{title}:"))),
        }
    }

    fn add_list(&mut self, title: &str, lines: &[String]) {
        if !lines.is_empty() {
            self.0.push(format!("{title}:"));
            self.0.extend(lines.iter().map(|line| format!("    {line}")));
        }
    }

    fn finish(self) -> String {
        legible(&self.0.join("\n"))
    }
}

/// The events just before a run failed, oldest first.
pub(super) fn last_events(run: &Run) -> Vec<&Event> {
    let end = run.failed_step().map_or(f64::INFINITY, |step| step.end);
    let before = run.events.iter().filter(|event| event.time <= end);
    let mut last: Vec<_> = before.rev().take(LAST_EVENTS).collect();
    last.reverse();
    last
}
