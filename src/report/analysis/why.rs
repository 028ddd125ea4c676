//! Why a host failed a run, in two sentences: what the array did, and then what the host should have
//! done and where the two parted. Steps and a host's own words stand in backquotes.

use std::collections::BTreeSet;

use indexmap::{IndexMap, IndexSet};

use super::beliefs::{Beliefs, Health, Observer};
use super::history::{Condition, History};
use super::pauses::Pauses;
use super::{findings, symptom};
use crate::control::{ErrorKind, Event, EventKind};
use crate::failure::{Cause, WorkloadError};
use crate::record::{PathChange, Run, Step};
use crate::report::wording::{clip, duration, few, guest_text, lun_list};

/// A belief that has been wrong for fewer seconds may only be one that the runner has yet to renew.
const SETTLED: f64 = 1.0;
/// Steps that are closer than this many seconds count as one, since their effects cannot be told apart.
const TOGETHER: f64 = 0.1;
/// The most characters of a step or a message.
const MAX_QUOTED: usize = 160;

/// `None` unless the host has failed.
pub fn why(run: &Run, pauses: &Pauses) -> Option<String> {
    let error = run.error.as_ref().filter(|error| error.kind == ErrorKind::Failed)?;
    let (history, now) = (History::new(run)?, run.verdict_time());
    let seen = clip(guest_text(&error.message).lines().next().unwrap_or_default(), MAX_QUOTED);
    let stopped = pauses.all.iter().find(|pause| pause.open).map(|pause| {
        let words = format!("the I/O of {} stopped at {:.1} s", pause.host, pause.start);
        // The last success comes a little before the step that ends the I/O.
        (pause.step.map_or(pause.start, |at| run.steps[at].start.max(pause.start)), words)
    });
    let (duty, breach) = duty(run);
    // The time is that of the parting. A crash or a failed read says more than any belief.
    let (time, breach) = match breach {
        Breach::Sickness(what) => {
            let mut lines = run.hosts.iter().flat_map(|host| &host.log);
            let time = lines.find(|line| symptom::fails(line)).map_or(now, |line| line.time);
            (time, format!("at {time:.1} s {what}: {seen}"))
        }
        Breach::Workload(what) => match stopped {
            Some((time, words)) => (time, format!("{words}, and {what}")),
            None => (now, format!("by {now:.1} s {what}")),
        },
        Breach::Unknown => wrong_belief(run, &history)
            .or(stopped.map(|(time, words)| (time, words + " and never resumed")))
            .or_else(|| Some((now, findings::wrong_paths(run, &history)?)))
            .unwrap_or_else(|| (now, format!("at {now:.1} s the result was: {seen}"))),
    };
    let array = array_side(run, &history, time);
    Some(format!("{array}. {duty}, but {}.", breach.trim_end_matches('.')))
}

/// What the host did wrong, as far as the cause tells.
enum Breach {
    Sickness(&'static str),
    Workload(&'static str),
    Unknown,
}

/// What the host should have done, and what it did.
fn duty(run: &Run) -> (String, Breach) {
    use self::Breach::{Sickness, Unknown, Workload};
    const IO: &str = "completed every read and write";
    let (duty, breach) = match (run.cause, symptom::workload_error(run)) {
        (Some(Cause::Crash), _) => ("stayed well", Sickness("it reported a fault")),
        (Some(Cause::Restart), _) => ("stayed up", Sickness("it had restarted")),
        (Some(Cause::Lockup | Cause::Silent | Cause::DaemonHung), _) => {
            ("gone on answering", Sickness("it was stuck"))
        }
        (_, Some(WorkloadError::NotFenced)) => ("stayed fenced", Workload("a write succeeded")),
        (_, Some(WorkloadError::WrongData)) => {
            ("read back what it wrote", Workload("its workload read other data"))
        }
        (_, Some(WorkloadError::ReservationConflict)) => {
            (IO, Workload("its workload met a reservation conflict"))
        }
        (_, Some(WorkloadError::Io)) => (IO, Workload("its workload got an I/O error")),
        (_, Some(WorkloadError::Other)) => (IO, Workload("its workload failed")),
        (_, Some(WorkloadError::Stuck)) => (IO, Unknown),
        (cause, None) => match run.failed_step() {
            Some(step) => return (expectation(step, cause), Unknown),
            None => ("been well at the end", Unknown),
        },
    };
    (format!("The host should have {duty}"), breach)
}

fn expectation(step: &Step, cause: Option<Cause>) -> String {
    if step.expected.is_empty() || matches!(cause, Some(Cause::Command | Cause::Overdue)) {
        format!("{} should have succeeded", quoted(&step.text))
    } else {
        format!("The scenario expected {}", clip(&step.expected, MAX_QUOTED))
    }
}

/// Data that was changed on purpose; or else the last steps that acted by `until`, and the last hit of a rule.
fn array_side(run: &Run, history: &History, until: f64) -> String {
    if let Some(Event { time, message, .. }) = run.data_events().next() {
        return format!("At {time:.1} s {}: {}", findings::DATA_CHANGES, clip(message, MAX_QUOTED));
    }
    let hit = run.events.iter().rfind(|event| is_hit(event) && event.time <= until);
    let mut clauses = Vec::from_iter(hit.map(|Event { time, cause, about, .. }| {
        let command = about.command.as_deref().unwrap_or("a command");
        let nexus = about.nexus.as_deref().unwrap_or_default();
        (*time, format!("{} hit {command} on {nexus}", quoted(cause)))
    }));
    let actions = Vec::from_iter(run.judged_steps().filter(|step| step.acts));
    let bursts = Vec::from_iter(actions.chunk_by(|a, b| b.start - a.end < TOGETHER));
    let (before, after) = bursts.split_at(bursts.partition_point(|steps| steps[0].start <= until));
    if let Some(steps) = before.last() {
        let start = steps[0].start;
        let end = after.first().map_or(f64::INFINITY, |next| next[0].start).min(run.verdict_time());
        match changes(history, start, end) {
            Some(changes) => clauses.push((start, format!("{} left {changes}", named(steps)))),
            // The step is the rule's own, or its hit is the later news.
            None if steps.len() == 1 && hit.is_some_and(|hit| start <= hit.time) => {}
            None => clauses.push((start, format!("came {}", named(steps)))),
        }
    }
    clauses.sort_by(|a, b| a.0.total_cmp(&b.0));
    let clauses = Vec::from_iter(clauses.iter().map(|(time, what)| format!("{time:.1} s {what}")));
    match clauses.is_empty() {
        true => "No step had acted by then".into(),
        false => format!("At {}", clauses.join(", and at ")),
    }
}

fn named(steps: &[&Step]) -> String {
    let name = |at: usize| quoted(&steps[at].text);
    match steps.len() {
        all @ 4.. => format!("{all} steps from {} to {}", name(0), name(all - 1)),
        all => Vec::from_iter((0..all).map(name)).join(" and "),
    }
}

fn is_hit(event: &Event) -> bool {
    event.kind == EventKind::Fault && event.about.nexus.is_some()
}

/// The paths that were in another condition at `end` than before `start`, by that condition.
fn changes(history: &History, start: f64, end: f64) -> Option<String> {
    let mut changed: IndexMap<_, IndexSet<_>> = IndexMap::new();
    for nexus in &history.first.nexuses {
        for path in history.sets(&nexus.host).map(|set| history.path(nexus, set)) {
            let [before, after] = [start, end].map(|time| path.at(time.next_down()));
            if before != after {
                changed.entry(after).or_default().insert(nexus.name.as_str());
            }
        }
    }
    let words = changed.iter().map(|(state, paths)| format!("{} {}", few(paths), state.name()));
    (!changed.is_empty()).then(|| Vec::from_iter(words).join(", and "))
}

/// The latest of the beliefs that were still wrong at the verdict, and since when it was wrong.
fn wrong_belief(run: &Run, history: &History) -> Option<(f64, String)> {
    let (start, now) = (run.span().0, run.verdict_time());
    let rules = run.last.iter().flat_map(|status| &status.faults);
    let active = IndexSet::<_>::from_iter(rules.filter(|rule| rule.active).map(|rule| rule.id));
    let hits = run.events.iter().filter(|it| it.about.fault.is_some_and(|id| active.contains(&id)));
    // A host is right to distrust a path that a rule is still failing, whatever its state.
    let faulted = IndexSet::<_>::from_iter(hits.filter_map(|hit| hit.about.nexus.as_deref()));
    let mut wrong: IndexMap<_, (f64, _, _)> = IndexMap::new();
    for host in &run.hosts {
        let beliefs = Beliefs::new(host);
        let latest = beliefs.at(now, history);
        let has_maps = latest.iter().any(|it| is_mapped(&beliefs, it));
        for change in latest.into_iter().filter(|it| !faulted.contains(it.nexus.as_str())) {
            let Some(path) = history.find(&host.name, &change.nexus, change.lun) else { continue };
            let Some(real) = path.intervals(start, now).pop() else { continue };
            let error = |change| error(&beliefs, change, real.condition, has_maps);
            let Some(words) = error(change) else { continue };
            let earlier = beliefs.changes(&change.nexus, change.lun).iter().rev();
            let held = earlier.filter(|it| it.time <= now).take_while(|it| error(it).is_some());
            let since = held.last().map_or(now, |first| first.time).max(real.start);
            if now - since >= SETTLED {
                let (first, paths, luns) = wrong.entry((words, real.condition)).or_insert((
                    since,
                    IndexSet::new(),
                    BTreeSet::new(),
                ));
                *first = since.min(*first);
                paths.insert(change.nexus.as_str());
                luns.insert(change.lun);
            }
        }
    }
    let ((words, condition), (since, paths, luns)) =
        wrong.into_iter().max_by(|(_, a), (_, b)| a.0.total_cmp(&b.0))?;
    let words = format!(
        "from {since:.1} s until the verdict, {} later, {words} for LUN {} on {}, which {} {}",
        duration(now - since),
        lun_list(&Vec::from_iter(luns)),
        few(&paths),
        if paths.len() == 1 { "was" } else { "were" },
        condition.name()
    );
    Some((since, words))
}

fn is_mapped(beliefs: &Beliefs, change: &PathChange) -> bool {
    change.belief.is_some() && beliefs.view(Observer::Multipathd, change).is_some()
}

/// Who is wrong about a path in that condition, and how. The kernel's access state is left out, since
/// it is renewed only when the path is used.
fn error(
    beliefs: &Beliefs,
    change: &PathChange,
    condition: Condition,
    has_maps: bool,
) -> Option<String> {
    let [kernel, daemon] = Observer::ALL.map(|observer| beliefs.view(observer, change));
    let works = condition.is_active();
    match (kernel.filter(|view| works && view.health != Health::Usable), daemon) {
        (Some(view), _) => Some(format!("the kernel showed `{}`", view.text)),
        (_, Some(view)) if view.agrees_with(condition) => None,
        (_, Some(view)) => Some(format!("multipathd showed `{}`", view.text)),
        (_, None) => (works && has_maps).then(|| "multipathd showed no path".into()),
    }
}

fn quoted(text: &str) -> String {
    format!("`{}`", clip(text, MAX_QUOTED))
}
