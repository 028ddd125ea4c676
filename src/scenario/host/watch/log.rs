//! One host's log during one scenario: its lines on the array's clock, and the crashes among them.

use std::collections::{HashMap, VecDeque};

use super::crash::{Kind, Report, Reports, daemon};
use crate::record::{LogLine, LogSource};
use crate::scenario::parse::Pattern;
use crate::text::printable;

/// The newest lines are kept, and all those of a crash report.
const MAX_LINES: usize = 20_000;
const MAX_LINES_BEFORE: usize = 200;
const MAX_LINE_BYTES: usize = 1000;
/// A hung-task notice can come this many seconds later than the wait that it tells of.
const NOTICE_DELAY: f64 = 5.0;

/// A line as the guest has written it.
#[derive(Debug, PartialEq)]
pub struct Entry<'a> {
    /// Seconds since the guest's boot, if the line says.
    pub stamp: Option<f64>,
    pub source: LogSource,
    pub text: &'a str,
}

impl<'a> Entry<'a> {
    /// A record of /dev/kmsg, such as `6,339,5140900,-;text`, with its sequence number.
    pub fn of_kmsg(line: &'a str) -> Option<(u64, Self)> {
        let (fields, text) = line.split_once(';')?;
        let mut numbers = fields.split(',').map(str::parse::<u64>);
        let [_, Ok(sequence), Ok(microseconds)] =
            [numbers.next()?, numbers.next()?, numbers.next()?]
        else {
            return None;
        };
        Some((
            sequence,
            Self { stamp: Some(microseconds as f64 / 1e6), source: LogSource::Kernel, text },
        ))
    }

    /// A line of the journal, such as `[   13.879182] host multipathd[300]: text`.
    pub fn of_journal(line: &'a str) -> Option<Self> {
        let (stamp, rest) = bracketed_stamp(line)?;
        let (sender, text) = rest.split_once(' ')?.1.split_once(": ")?;
        let sender = sender.split('[').next()?;
        // systemd begins what it says of a service with the service's name.
        let source = daemon(sender).or_else(|| daemon(text.split(':').next()?));
        Some(Self { stamp: Some(stamp), source: source.unwrap_or(LogSource::Udev), text })
    }

    /// A line of multipathd's own output, such as `13.879182 | text`.
    pub fn of_multipathd(line: &'a str) -> Self {
        let stamped =
            line.split_once(" | ").and_then(|(stamp, text)| Some((seconds(stamp)?, text)));
        let (stamp, text) = stamped.map_or((None, line), |(stamp, text)| (Some(stamp), text));
        Self { stamp, source: LogSource::Multipathd, text }
    }

    /// A line of a syslog file, if it is from multipathd or udev.
    pub fn of_syslog(line: &'a str) -> Option<Self> {
        let (head, text) = line.split_once(": ")?;
        let source = daemon(head.rsplit(' ').next()?.split('[').next()?)?;
        Some(Self { stamp: None, source, text })
    }

    /// A line of the console, where the kernel's begin like `[    5.140900] `.
    pub fn of_console(line: &'a str) -> Self {
        let stamped = line.match_indices('[').find_map(|(at, _)| bracketed_stamp(&line[at..]));
        Self {
            stamp: None,
            source: LogSource::Kernel,
            text: stamped.map_or(line, |(_, text)| text),
        }
    }
}

fn bracketed_stamp(line: &str) -> Option<(f64, &str)> {
    let (stamp, rest) = line.strip_prefix('[')?.split_once(']')?;
    // A kernel with CONFIG_PRINTK_CALLER adds a second pair of brackets.
    let rest = if rest.starts_with('[') { rest.split_once(']')?.1 } else { rest };
    Some((seconds(stamp)?, rest.strip_prefix(' ')?))
}

pub fn seconds(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|seconds: &f64| (0.0..1e10).contains(seconds))
}

/// A place in the log.
#[derive(Debug, Clone, Copy, Default)]
pub struct Position {
    number: usize,
    /// The journal's lines can arrive late, so those are placed by this time since the boot.
    uptime: f64,
}

#[derive(Debug, Default)]
pub struct Log {
    pub allowed: Vec<Pattern>,
    /// Each with its time since the boot, if that is what places it.
    lines: VecDeque<(LogLine, Option<f64>)>,
    /// How many lines have left the front of `lines`.
    dropped: usize,
    reports: Reports,
    first_step: Option<Position>,
    mark: Position,
    /// When the array was last seen keeping this host's I/O waiting.
    pub withheld_at: Option<f64>,
}

impl Log {
    pub fn new(allowed: Vec<Pattern>) -> Self {
        Self { allowed, ..Self::default() }
    }

    fn next_number(&self) -> usize {
        self.dropped + self.lines.len()
    }

    pub fn add(&mut self, time: f64, entry: &Entry, nexus: Option<String>) {
        let stamp = entry.stamp.filter(|_| entry.source != LogSource::Kernel);
        let number = self.next_number();
        let line = LogLine {
            time,
            source: entry.source,
            text: printable(&entry.text[..entry.text.floor_char_boundary(MAX_LINE_BYTES)])
                .into_owned(),
            nexus,
            before_first_step: self.first_step.is_none_or(|first| !first.precedes(number, stamp)),
            ..LogLine::default()
        };
        if let Some(report) = self.reports.add(number, &line) {
            let is_ours = |seconds: u32| {
                self.withheld_at.is_some_and(|at| at >= time - f64::from(seconds) - NOTICE_DELAY)
            };
            report.is_excused = is_allowed(&self.allowed, report)
                || matches!(report.kind, Kind::HungTask(seconds) if is_ours(seconds));
        }
        self.push(line, stamp);
    }

    /// Records a failure of the host that it has not logged itself.
    pub fn add_unlogged(&mut self, time: f64, kind: Kind, text: String) {
        let source = if let Kind::Daemon(source) = kind { source } else { LogSource::Kernel };
        let line = LogLine {
            time,
            source,
            text,
            before_first_step: self.first_step.is_none(),
            ..LogLine::default()
        };
        let report = self.reports.add_unlogged(self.dropped + self.lines.len(), kind, &line);
        report.is_excused = is_allowed(&self.allowed, report);
        self.push(line, None);
    }

    fn push(&mut self, line: LogLine, stamp: Option<f64>) {
        self.lines.push_back((line, stamp));
        if self.lines.len() > MAX_LINES {
            self.lines.pop_front();
            self.dropped += 1;
        }
    }

    /// What is logged from here on can fail the scenario.
    pub fn begin(&mut self, uptime: f64) {
        self.mark(uptime);
        self.first_step = Some(self.mark);
    }

    pub fn has_begun(&self) -> bool {
        self.first_step.is_some()
    }

    pub fn mark(&mut self, uptime: f64) {
        self.mark = Position { number: self.next_number(), uptime };
    }

    /// The guest's clock begins again at zero.
    pub fn note_restart(&mut self) {
        self.first_step
            .iter_mut()
            .chain([&mut self.mark])
            .for_each(|position| position.uptime = 0.0);
    }

    /// The first line since the last mark that matches. `searched` keeps the place between calls.
    pub fn find(&self, pattern: &Pattern, searched: &mut usize) -> Option<&str> {
        let mut numbered =
            (self.dropped..).zip(&self.lines).skip(searched.saturating_sub(self.dropped));
        *searched = self.next_number();
        let found = numbered.find(|(number, (line, stamp))| {
            self.mark.precedes(*number, *stamp) && pattern.matches(&line.text)
        });
        found.map(|(_, (line, _))| line.text.as_str())
    }

    pub fn has_dropped_since_mark(&self) -> bool {
        self.dropped > self.mark.number
    }

    pub fn last_lines(&self, count: usize) -> String {
        let numbered = (self.dropped..).zip(&self.lines);
        let since: Vec<_> =
            numbered.filter(|(number, (_, stamp))| self.mark.precedes(*number, *stamp)).collect();
        since[since.len().saturating_sub(count)..]
            .iter()
            .map(|(_, (line, _))| format!("{}\n", line.text))
            .collect()
    }

    pub fn reports(&self) -> impl Iterator<Item = &Report> {
        self.reports.iter()
    }

    pub fn note_reports_told(&mut self) {
        self.reports.note_told();
    }

    pub fn excused_hung_tasks(&self) -> impl Iterator<Item = &Report> {
        self.reports().filter(|it| {
            it.is_excused && !it.is_before_first_step() && !is_allowed(&self.allowed, it)
        })
    }

    /// The lines for the run's record, in order of time.
    pub fn record(&self) -> Vec<LogLine> {
        let mut crashes = HashMap::new();
        for report in self.reports() {
            let flagged = |line: &LogLine| LogLine {
                crash: true,
                allowed: report.is_excused,
                awaits_array: report.is_excused && !is_allowed(&self.allowed, report),
                ..line.clone()
            };
            crashes.extend(report.lines.iter().map(|(number, line)| (*number, flagged(line))));
        }
        let others =
            (self.dropped..).zip(&self.lines).filter(|(number, _)| !crashes.contains_key(number));
        let (mut before, after): (Vec<_>, Vec<_>) = others
            .map(|(number, (line, _))| (number, line.clone()))
            .partition(|(_, line)| line.before_first_step);
        before.drain(..before.len().saturating_sub(MAX_LINES_BEFORE));
        let mut lines: Vec<_> = before.into_iter().chain(after).chain(crashes).collect();
        lines.sort_by(|(a, first), (b, second)| first.time.total_cmp(&second.time).then(a.cmp(b)));
        lines.into_iter().map(|(_, line)| line).collect()
    }
}

impl Position {
    fn precedes(self, number: usize, stamp: Option<f64>) -> bool {
        number >= self.number && stamp.is_none_or(|stamp| stamp >= self.uptime)
    }
}

fn is_allowed(allowed: &[Pattern], report: &Report) -> bool {
    allowed.iter().any(|pattern| report.headlines.iter().any(|line| pattern.matches(line)))
}
