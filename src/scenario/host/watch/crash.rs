//! Finding the reports of crashes and kernel warnings among a guest's log lines.

mod kernel;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;

use regex::Regex;

use self::kernel::{Part, begins_stack};
use crate::record::{LogLine, LogSource};

/// A line that comes later than this, in seconds, is not part of the trace before it.
const MAX_GAP: f64 = 1.0;
/// The kernel, systemd and a sanitizer each log one death of a daemon, within this many seconds.
const SAME_DEATH: f64 = 5.0;
/// A remark on a report can follow the stacks of every CPU, which take this many seconds to print.
const MAX_REMARK_GAP: f64 = 5.0;
const MAX_TRACE_LINES: usize = 120;
const MAX_REPORTS: usize = 1000;

/// The signals of a crash, by their numbers on Linux.
pub const CRASH_SIGNALS: [(u32, &str); 7] = [
    (4, "SIGILL"),
    (5, "SIGTRAP"),
    (6, "SIGABRT"),
    (7, "SIGBUS"),
    (8, "SIGFPE"),
    (11, "SIGSEGV"),
    (31, "SIGSYS"),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Kernel,
    /// An RCU stall or a lockup, which a frozen or starved machine can cause in a healthy kernel.
    Lockup,
    /// The task has been blocked for this many seconds.
    HungTask(u32),
    Daemon(LogSource),
    /// Of the guest, with no step asking for it.
    Restart,
    /// Some process died of this signal. A later line of the trace names it.
    Signal(&'static str),
}

#[derive(Debug)]
pub struct Report {
    pub kind: Kind,
    /// The lines that say what happened. `allow log` is matched against these.
    pub headlines: Vec<String>,
    /// Its lines, each with its number in the log.
    pub lines: Vec<(usize, LogLine)>,
    /// By `allow log`, or because the array kept the task waiting.
    pub is_excused: bool,
    /// It has failed a call of a lab, which goes on.
    is_told: bool,
    is_open: bool,
    /// That of its latest headline, if the kernel has reported a fault of its own.
    part: Option<Part>,
}

#[derive(Debug, Default)]
pub struct Reports(Vec<Report>);

impl Reports {
    /// Takes in a line, and gives the report if the line is one of its headlines.
    pub fn add(&mut self, number: usize, line: &LogLine) -> Option<&mut Report> {
        let Some((kind, part)) = header(line) else { return self.continue_trace(number, line) };
        let same = self.0.iter().rposition(|report| report.is_same_event(kind, part, line));
        if same.is_none() {
            self.0.retain(|report| !matches!(report.kind, Kind::Signal(_)));
            // Past the limit, only a report that could still decide the verdict is worth keeping.
            if self.0.len() >= MAX_REPORTS {
                let spare = self.0.iter().position(|report| !report.fails_scenario())?;
                self.0.remove(spare);
            }
            let (headlines, lines) = (Vec::new(), Vec::new());
            self.0.push(Report {
                kind,
                headlines,
                lines,
                is_excused: false,
                is_told: false,
                is_open: true,
                part,
            });
        }
        let at = same.unwrap_or(self.0.len() - 1);
        let report = &mut self.0[at];
        report.part = part;
        if report.lines.len() < MAX_TRACE_LINES {
            report.headlines.push(line.text.clone());
            report.lines.push((number, line.clone()));
        }
        Some(report)
    }

    fn continue_trace(&mut self, number: usize, line: &LogLine) -> Option<&mut Report> {
        let is_kernel = |line: &LogLine| line.source == LogSource::Kernel;
        let at = self.0.iter().rposition(|report| {
            report.lines.iter().any(|(_, own)| is_kernel(own) == is_kernel(line))
        })?;
        let report = &mut self.0[at];
        report.is_open &=
            report.lines.len() < MAX_TRACE_LINES && line.time - report.last_time() <= MAX_GAP;
        if !report.is_open {
            return None;
        }
        report.lines.push((number, line.clone()));
        let is_hung_task_end =
            matches!(report.kind, Kind::HungTask(_)) && line.text.contains("</TASK>");
        report.is_open = !is_hung_task_end
            && !["---[ end ", "SUMMARY: "].iter().any(|end| line.text.starts_with(end));
        let (Kind::Signal(signal), Some((_, rest))) =
            (report.kind, line.text.split_once(" Comm: "))
        else {
            return None;
        };
        // The process is known at last, and the report may turn out to continue an earlier one.
        let mut report = self.0.remove(at);
        let name = rest.split(' ').next()?;
        report.kind = Kind::Daemon(daemon(name)?);
        report.headlines.insert(0, format!("{name} died of {signal}"));
        match self.0.iter().rposition(|earlier| earlier.is_same_event(report.kind, None, line)) {
            Some(at) => {
                let earlier = &mut self.0[at];
                earlier.headlines.extend(report.headlines);
                earlier.lines.extend(report.lines);
                earlier.is_open = true;
                Some(earlier)
            }
            None => {
                self.0.push(report);
                self.0.last_mut()
            }
        }
    }

    /// Adds a failure that the guest has not logged, and that `line` describes.
    pub fn add_unlogged(&mut self, number: usize, kind: Kind, line: &LogLine) -> &mut Report {
        self.0.push_mut(Report {
            kind,
            headlines: vec![line.text.clone()],
            lines: vec![(number, line.clone())],
            is_excused: false,
            is_told: false,
            is_open: false,
            part: None,
        })
    }

    /// Keeps the reports so far from failing anything more.
    pub fn note_told(&mut self) {
        self.0.iter_mut().filter(|it| it.fails_scenario()).for_each(|it| it.is_told = true);
    }

    pub fn iter(&self) -> impl Iterator<Item = &Report> {
        self.0.iter().filter(|report| !matches!(report.kind, Kind::Signal(_)))
    }
}

impl Report {
    fn last_time(&self) -> f64 {
        self.lines.last().map_or(f64::MIN, |(_, line)| line.time)
    }

    fn is_same_event(&self, kind: Kind, part: Option<Part>, line: &LogLine) -> bool {
        let gap = line.time - self.last_time();
        self.kind == kind
            && self.is_before_first_step() == line.before_first_step
            && match (kind, self.part.zip(part)) {
                (Kind::Daemon(_), _) => gap <= SAME_DEATH,
                (_, Some((last, part))) if part.remarks_on(last) => gap <= MAX_REMARK_GAP,
                (_, Some((last, part))) if part.continues(last) => {
                    self.is_open
                        && gap <= MAX_GAP
                        && !self.lines.iter().any(|(_, own)| begins_stack(&own.text))
                }
                _ => false,
            }
    }

    pub fn is_before_first_step(&self) -> bool {
        self.lines.first().is_some_and(|(_, line)| line.before_first_step)
    }

    pub fn fails_scenario(&self) -> bool {
        !self.is_excused
            && !self.is_told
            && !self.is_before_first_step()
            && !matches!(self.kind, Kind::Signal(_))
    }

    pub fn trace(&self) -> String {
        self.lines.iter().map(|(_, line)| line.text.as_str()).collect::<Vec<_>>().join("\n")
    }
}

/// Which daemon a process or unit of this name belongs to.
pub fn daemon(name: &str) -> Option<LogSource> {
    match name.trim_end_matches(".service") {
        "multipathd" => Some(LogSource::Multipathd),
        "systemd-udevd" | "udevd" | "(udev-worker)" => Some(LogSource::Udev),
        _ => None,
    }
}

/// The kind of report that `line` is a headline of, and its part in one of the kernel's own.
fn header(line: &LogLine) -> Option<(Kind, Option<Part>)> {
    if line.source == LogSource::Kernel
        && let Some(part) = Part::of(&line.text)
    {
        return Some((if part.is_lockup() { Kind::Lockup } else { Kind::Kernel }, Some(part)));
    }
    static OTHERS: LazyLock<[Regex; 5]> = LazyLock::new(|| {
        [
            r"^INFO: task .* blocked .*for more than (\d+) seconds",
            r"(?:potentially unexpected fatal signal|terminated by signal|code=(?:killed|dumped), status=) ?(\d+)",
            r"^(?:traps: )?(\S+)\[\d+\]:? (?:segfault at|general protection|trap )",
            r"[Oo]ut of memory: Killed process \d+ \((\S+)\) ",
            // A leak is reported when a daemon is stopped in good order, which is no crash.
            r"(ERROR|WARNING): (Address|HWAddress|Memory|Thread|UndefinedBehavior)Sanitizer|:\d+: runtime error: ",
        ]
        .map(|pattern| Regex::new(pattern).expect("a constant pattern"))
    });
    let [hung_task, signal, fault, out_of_memory, sanitizer] = &*OTHERS;
    let text = line.text.as_str();
    let word = |pattern: &Regex| Some(pattern.captures(text)?.get(1)?.as_str());
    let signal = word(signal)
        .and_then(|number| CRASH_SIGNALS.iter().find(|(known, _)| Ok(*known) == number.parse()));
    let kind = match (line.source, signal) {
        (LogSource::Kernel, Some((_, name))) if text.contains("fatal signal") => Kind::Signal(name),
        (LogSource::Kernel, _) => match word(hung_task) {
            Some(seconds) => Kind::HungTask(seconds.parse().ok()?),
            None => Kind::Daemon(daemon(word(fault).or(word(out_of_memory))?)?),
        },
        // udev says the same of a helper that a rule has started, which is not udev.
        (source, Some(_)) if !text.contains("Process '") => Kind::Daemon(source),
        (source, _) if sanitizer.is_match(text) => Kind::Daemon(source),
        _ => return None,
    };
    Some((kind, None))
}
