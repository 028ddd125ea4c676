//! What the array saw of a host when a run failed, in sentences. They state facts that the
//! record holds, and leave the diagnosis to the reader.

use super::history::{Condition, History, LunSet};
use super::pauses::Pauses;
use super::workloads::Workloads;
use crate::control::{ErrorKind, GroupState, NexusStatus};
use crate::record::Run;
use crate::report::wording::{duration, few, guest_text, lun_list, one_line, rounded};

/// I/O within this many seconds before the failure counts as going on then.
const RECENT: f64 = 1.0;
const MAX_FINDINGS: usize = 6;

/// Why the run did not pass, on one line.
pub fn headline(run: &Run) -> Option<String> {
    let message = guest_text(&run.error.as_ref()?.message);
    let message = message.lines().next().unwrap_or_default();
    let note = if run.data_events().next().is_some() {
        "after the array lost or changed data on purpose, "
    } else {
        ""
    };
    Some(match run.failed_step() {
        Some(step) => format!("{note}{}: {}: {message}", step.place, step.text),
        None => format!("{note}{message}"),
    })
}

/// What the array had lost or changed on purpose when the run failed. A report says this first.
pub fn data_changes(run: &Run) -> Vec<String> {
    let changes = run.data_events();
    let mut lines: Vec<_> = changes
        .clone()
        .take(MAX_FINDINGS)
        .map(|it| one_line(&format!("{} (at {:.1} s, by `{}`)", it.message, it.time, it.cause)))
        .collect();
    let more = changes.count() - lines.len();
    lines.extend((more != 0).then(|| format!("and {more} more")));
    lines
}

pub const DATA_CHANGES: &str = "the array lost or changed data on purpose, which may be the cause";

pub fn findings(run: &Run) -> Vec<String> {
    let host_failed = run.error.as_ref().is_some_and(|error| error.kind == ErrorKind::Failed);
    let Some(history) = History::new(run).filter(|_| host_failed) else { return Vec::new() };
    let (start, now) = (run.span().0, run.verdict_time());
    let pauses = Pauses::new(run);
    let hosts = history.first.hosts.iter();
    let hosts = hosts.map(|host| HostAtFailure { run, history: &history, host, start, now });
    hosts
        .flat_map(|it| {
            let outages =
                history.sets(it.host).take(MAX_FINDINGS).filter_map(|set| it.outage(set, &pauses));
            let found = [
                it.stopped(&pauses),
                it.wrong_paths().map(|clause| clause + "."),
                it.no_io(&pauses),
            ];
            outages.chain(found.into_iter().flatten()).collect::<Vec<_>>()
        })
        .take(MAX_FINDINGS)
        .collect()
}

/// A clause on the first host whose I/O went only to its non-optimized paths at the verdict.
pub(super) fn wrong_paths(run: &Run, history: &History) -> Option<String> {
    let (start, now) = (run.span().0, run.verdict_time());
    let mut hosts = history.first.hosts.iter();
    hosts.find_map(|host| HostAtFailure { run, history, host, start, now }.wrong_paths())
}

/// One host, from the start of a run until it failed.
struct HostAtFailure<'a> {
    run: &'a Run,
    history: &'a History<'a>,
    host: &'a str,
    start: f64,
    now: f64,
}

impl HostAtFailure<'_> {
    /// The latest time during which no path to `set` was optimized or non-optimized, after one was.
    fn outage(&self, set: &LunSet, pauses: &Pauses) -> Option<String> {
        let mut usable: Vec<_> = self
            .history
            .nexuses(self.host)
            .flat_map(|nexus| self.history.path(nexus, set).intervals(self.start, self.now))
            .filter(|interval| interval.condition.is_active())
            .collect();
        usable.sort_by(|a, b| a.start.total_cmp(&b.start));
        let mut covered = usable.first()?.end;
        let mut latest = None;
        for (start, end) in usable.iter().map(|it| (it.start, it.end)).chain([(self.now, self.now)])
        {
            if start - covered > 0.01 {
                latest = Some((covered, start));
            }
            covered = covered.max(end);
        }
        let (from, to) = latest?;
        if self
            .history
            .nexuses(self.host)
            .any(|nexus| self.history.path(nexus, set).at(from) == Condition::Unmapped)
        {
            return None;
        }
        let cause =
            self.run.events.iter().find(|event| event.time == from).map(|event| &*event.cause);
        let length = if to < self.now {
            format!("for {} from", duration(to - from))
        } else {
            "since".into()
        };
        let pause = pauses.all.iter().find(|pause| {
            let has_resumed = !pause.open && !pause.is_fatal;
            pause.host == self.host && has_resumed && pause.start < to && to <= pause.end
        });
        let resumed = pause
            .map(|pause| format!(" Its next I/O came {} after that.", duration(pause.end - to)));
        Some(format!(
            "{} had no active path to LUN {} {length} {from:.1} s{}.{}",
            self.host,
            lun_list(&set.ids),
            after(cause),
            resumed.unwrap_or_default(),
        ))
    }

    fn stopped(&self, pauses: &Pauses) -> Option<String> {
        let pause = pauses.all.iter().find(|pause| pause.open && pause.host == self.host)?;
        let usable = self.paths(Condition::is_active);
        let though = match usable.len() {
            0 => String::new(),
            _ => format!(", though it had an active path at the end: {}", names(&usable)),
        };
        Some(format!(
            "The I/O of {} stopped at {:.1} s{} and never resumed{though}.",
            self.host,
            pause.start,
            after(pause.step.map(|step| &*self.run.steps[step].text)),
        ))
    }

    fn wrong_paths(&self) -> Option<String> {
        let best = self.paths(|condition| condition == Condition::State(GroupState::Optimized));
        let rate = |nexus: &&NexusStatus| {
            self.run.series.between(&nexus.name, self.now - RECENT, self.now).io / RECENT
        };
        let mut used =
            self.paths(|condition| condition == Condition::State(GroupState::NonOptimized));
        used.retain(|nexus| rate(nexus) > 0.0);
        let idle = !best.is_empty() && best.iter().all(|nexus| rate(nexus) == 0.0);
        (idle && !used.is_empty()).then(|| {
            format!(
                "{} was sending {} reads and writes a second to non-optimized {}, and none to optimized {}",
                self.host,
                rounded(used.iter().map(rate).sum()),
                names(&used),
                names(&best),
            )
        })
    }

    /// Says that a host had no I/O, or had none left to do, where that may be why the step failed.
    fn no_io(&self, pauses: &Pauses) -> Option<String> {
        let host = self.host;
        let last = self.run.series.hosts.get(host)?.last_io.filter(|last| *last >= self.start);
        let is_running = Workloads::new(self.run, host).is_running(self.now);
        let step = self.run.failed_step().map(|step| step.text.to_lowercase()).unwrap_or_default();
        let words: Vec<_> = step.split_whitespace().collect();
        let needs_io = matches!(words[..], ["expect", "io" | "gap", ..]);
        let is_stopped = pauses.all.iter().any(|pause| pause.open && pause.host == host);
        let no_workload = "The scenario had no `load` running there.";
        match last {
            None if is_running => {
                Some(format!("No read or write of {host} succeeded during the run."))
            }
            None if needs_io => {
                Some(format!("No read or write of {host} succeeded during the run. {no_workload}"))
            }
            Some(last) if needs_io && !is_running && !is_stopped && self.now - last > RECENT => {
                Some(format!("The last read or write of {host} was at {last:.1} s. {no_workload}"))
            }
            _ => None,
        }
    }

    /// The nexuses that were in such a condition, for any LUN, when the run failed.
    fn paths(&self, such: impl Fn(Condition) -> bool) -> Vec<&NexusStatus> {
        let history = self.history;
        let matches = |nexus: &&NexusStatus| {
            history.sets(self.host).any(|set| such(history.path(nexus, set).at(self.now)))
        };
        history.nexuses(self.host).filter(matches).collect()
    }
}

fn after(cause: Option<&str>) -> String {
    cause.map(|cause| format!(" (after `{cause}`)")).unwrap_or_default()
}

fn names(nexuses: &[&NexusStatus]) -> String {
    few(&Vec::from_iter(nexuses.iter().map(|nexus| nexus.name.as_str())))
}
