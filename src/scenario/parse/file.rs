//! A scenario file: its array and guest, its lines, and the order in which they run.

use std::fmt;
use std::path::Path;

use super::grammar::{self, Grammar};
use super::host_step::{HostAction, HostStep, Load};
use super::requirement::Requirement;
use super::step::Step;
use super::{here_document, words};
use crate::clock::ClockKind;
use crate::config::{Preset, Source, TransportKind};
use crate::qemu::vm::VmOptions;
use crate::text::shell_word;
use crate::text::{self, FileError};

const MAX_LINE_BYTES: usize = 16 << 10;
const MAX_STEPS: usize = 20_000;
/// Each is compiled, and those of `allow log` are tried on every crash report.
const MAX_PATTERNS: usize = 500;
const MAX_ON_HIT: usize = 256;
const MAX_REQUIREMENTS: usize = 256;
const MAX_DEPTH: usize = 8;
/// With every `repeat` written out.
const MAX_RUN: u64 = 1_000_000;

#[derive(Debug, Clone, Default)]
pub struct Scenario {
    /// The file's name in messages.
    pub name: String,
    pub text: String,
    /// Of its `needs` lines.
    pub requirements: Vec<Requirement>,
    pub preset: Option<Preset>,
    pub config: Option<Source>,
    /// The built-in guest that the scenario needs.
    pub vm: Option<VmOptions>,
    /// The `--clock` of the `vm` line, which holds for any guest that the runner starts.
    pub clock: Option<ClockKind>,
    /// Its `--transport`, which does so too.
    pub transport: Option<TransportKind>,
    /// The lines between `setup` and its `end`.
    pub setup: Vec<Line>,
    /// Here and in `setup`, every `repeat` has its `end`.
    pub lines: Vec<Line>,
    /// It is a lab's, whose lines are yet to come, and may be for any host.
    pub is_open: bool,
}

/// What the lines before a lab's call have added.
#[derive(Debug, Clone, Copy, Default)]
pub struct Earlier {
    pub rules: u32,
    pub on_hit: usize,
}

#[derive(Debug, Clone)]
pub struct Line {
    pub number: usize,
    /// As written, without its indentation or here-document.
    pub text: String,
    pub step: Step,
    /// The rule at whose first hit the step is taken, beside the lines that follow.
    pub on_hit: Option<u32>,
}

/// The words that parse back to it.
impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.on_hit.iter().try_for_each(|rule| write!(f, "on-hit {rule} "))?;
        self.step.fmt(f)
    }
}

/// A file that is being read.
struct Parser<'a, Rows> {
    scenario: Scenario,
    rows: Rows,
    base: &'a Path,
    grammar: Grammar,
    /// While `setup` is open: its line, and how many `repeat`s are open inside it.
    open_setup: Option<(usize, usize)>,
    patterns: usize,
}

impl Scenario {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let base = path.parent().unwrap_or(Path::new(""));
        Self::parse(&path.display().to_string(), &text::read(path)?, base)
    }

    /// Reads `text`, in which paths are relative to `base`. Touches no file.
    pub fn parse(name: &str, text: &str, base: &Path) -> Result<Self, FileError> {
        Self::parse_after(name, text, base, Earlier::default())
    }

    /// As [`Self::parse`], for further lines on an array and guests that are running.
    pub fn parse_more(
        name: &str,
        text: &str,
        base: &Path,
        earlier: Earlier,
    ) -> Result<Self, FileError> {
        let more = Self::parse_after(name, text, base, earlier)?;
        if more.preset.is_some()
            || more.config.is_some()
            || more.vm.is_some()
            || !more.requirements.is_empty()
            || !more.setup.is_empty()
        {
            let advice = "`needs`, `preset`, `config`, `vm` and `setup` belong in a file; `up` takes options";
            return Err(FileError::new(name, advice));
        }
        Ok(more)
    }

    fn parse_after(
        name: &str,
        text: &str,
        base: &Path,
        earlier: Earlier,
    ) -> Result<Self, FileError> {
        let mut parser = Parser {
            scenario: Self { name: name.to_owned(), text: text.to_owned(), ..Self::default() },
            rows: (1..).zip(text.lines()),
            base,
            grammar: Grammar::new(),
            open_setup: None,
            patterns: 0,
        };
        while let Some((number, row)) = parser.rows.next() {
            if !row.trim().is_empty() && !row.trim_start().starts_with('#') {
                let added = parser.add(number, row);
                added.map_err(|message| parser.scenario.error(number, message))?;
            }
        }
        let scenario = parser.scenario;
        if let Some((number, _)) = parser.open_setup {
            return Err(scenario.error(number, "this `setup` has no `end`"));
        }
        if scenario.lines.is_empty() {
            return Err(FileError::new(name, "has no steps"));
        }
        scenario.check_repeats()?;
        scenario.check_on_hit(earlier)?;
        Ok(scenario)
    }

    /// The lines of `setup` and then the others, each once.
    pub fn all_lines(&self) -> impl Iterator<Item = &Line> + Clone {
        self.setup.iter().chain(&self.lines)
    }

    /// The number of the last line that has a step.
    pub fn last_number(&self) -> usize {
        self.lines.last().map_or(0, |line| line.number)
    }

    /// Each line as it was understood, without the array's config.
    pub fn as_read(&self) -> Vec<String> {
        let steps = |lines: &[Line]| lines.iter().map(Line::to_string).collect::<Vec<_>>();
        let vm = self.vm.iter().map(|options| {
            let words = options
                .words()
                .into_iter()
                .map(|word| format!(" {}", shell_word(&word.to_string_lossy())));
            let clock = self.clock.map(|clock| format!(" --clock {clock}"));
            let transport = self.transport.map(|transport| format!(" --transport {transport}"));
            format!("vm{}", words.chain(clock).chain(transport).collect::<String>())
        });
        let needs = String::from_iter(self.requirements.iter().map(|it| format!(" {it}")));
        let needs = (!needs.is_empty()).then(|| format!("needs{needs}"));
        let mut lines: Vec<_> = needs.into_iter().chain(vm).collect();
        if !self.setup.is_empty() {
            lines.extend(
                [vec!["setup".to_owned()], steps(&self.setup), vec!["end".to_owned()]].concat(),
            );
        }
        [lines, steps(&self.lines)].concat()
    }

    /// Gives `--overwrite` to every step that takes it.
    pub fn allow_overwrite(&mut self) {
        for line in self.setup.iter_mut().chain(&mut self.lines) {
            let overwrite = match &mut line.step {
                Step::Host(HostStep {
                    action: HostAction::Load(Load::Start { overwrite, .. }),
                    ..
                }) => Some(overwrite),
                step => step.guest_mut().and_then(|it| it.shorthand.as_mut()?.overwrite_mut()),
            };
            overwrite.into_iter().for_each(|overwrite| *overwrite = true);
        }
    }

    pub fn error(&self, line: usize, message: impl ToString) -> FileError {
        FileError::new(format!("{}:{line}", self.name), message)
    }

    /// Each `on-hit` is a thread until its rule hits.
    fn check_on_hit(&self, earlier: Earlier) -> Result<(), FileError> {
        let Earlier { mut rules, on_hit: mut waiting } = earlier;
        for line in unrolled(&self.setup).chain(unrolled(&self.lines)) {
            rules += u32::from(line.step.added_rule().is_some());
            waiting += usize::from(line.on_hit.is_some());
            let message = match line.on_hit {
                Some(rule) if rule > rules => no_such_rule(rule, rules as usize),
                Some(_) if waiting > MAX_ON_HIT => {
                    format!("this would run more than the limit of {MAX_ON_HIT} `on-hit` steps")
                }
                _ => continue,
            };
            return Err(self.error(line.number, message));
        }
        Ok(())
    }

    fn check_repeats(&self) -> Result<(), FileError> {
        // For each open `repeat`: its line, and how often its body runs in all.
        let mut open: Vec<(usize, u64)> = Vec::new();
        let mut total = 0u64;
        for line in self.all_lines() {
            let times = open.last().map_or(1, |&(_, times)| times);
            total = total.saturating_add(times);
            if total > MAX_RUN {
                let number = open.last().map_or(line.number, |&(number, _)| number);
                let message = format!("this would run more than the limit of {MAX_RUN} lines");
                return Err(self.error(number, message));
            }
            match line.step {
                Step::Repeat { .. } if open.len() == MAX_DEPTH => {
                    let message = format!("`repeat` is nested over the limit of {MAX_DEPTH} deep");
                    return Err(self.error(line.number, message));
                }
                Step::Repeat { count } => {
                    open.push((line.number, times.saturating_mul(count.max(1).into())));
                }
                Step::End if open.pop().is_none() => {
                    return Err(self.error(line.number, "this `end` has no `repeat`"));
                }
                _ => {}
            }
        }
        match open.pop() {
            Some((number, _)) => Err(self.error(number, "this `repeat` has no `end`")),
            None => Ok(()),
        }
    }
}

impl<'a, Rows: Iterator<Item = (usize, &'a str)>> Parser<'_, Rows> {
    fn add(&mut self, number: usize, row: &str) -> Result<(), String> {
        if row.trim().len() > MAX_LINE_BYTES {
            return Err(format!("the line is over the limit of {} KiB", MAX_LINE_BYTES >> 10));
        }
        let scenario = &mut self.scenario;
        let has_begun = !scenario.lines.is_empty() || self.open_setup.is_some();
        let words = words::split(row.trim()).unwrap_or_default();
        match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            [word @ ("config" | "preset" | "vm" | "setup" | "needs"), ..] if has_begun => {
                return Err(format!("`{word}` must come before the first step"));
            }
            ["needs", ..] => {
                let wanted = Requirement::parse_all(words::first_word(row.trim()).1)?;
                scenario.requirements.extend(wanted);
                if scenario.requirements.len() > MAX_REQUIREMENTS {
                    return Err(format!("the file is over the limit of {MAX_REQUIREMENTS} needs"));
                }
            }
            ["preset", name] if scenario.preset.is_none() => scenario.preset = Some(name.parse()?),
            ["preset", ..] => return Err("write `preset NAME`, once".to_owned()),
            ["config"] if scenario.config.is_none() => {
                scenario.config = Some(Source {
                    name: scenario.name.clone(),
                    text: rows_until_end(&mut self.rows).ok_or("this `config` has no `end`")?,
                    first_line: number + 1,
                    base: self.base.to_owned(),
                });
            }
            ["config", ..] => {
                return Err("write `config` once, alone on its line, then TOML, then `end`".into());
            }
            ["vm", ..] if scenario.vm.is_none() => {
                let line = grammar::vm_line(&words, self.base)?;
                (scenario.vm, scenario.clock) = (Some(line.options), line.clock);
                scenario.transport = line.transport;
            }
            ["vm", ..] => return Err("write `vm` once, with all of its options".to_owned()),
            ["setup"] if scenario.setup.is_empty() => self.open_setup = Some((number, 0)),
            ["setup", ..] => {
                return Err("write `setup` once, alone on its line, then steps, then `end`".into());
            }
            _ => self.add_step(number, row)?,
        }
        Ok(())
    }

    fn add_step(&mut self, number: usize, row: &str) -> Result<(), String> {
        if self.scenario.setup.len() + self.scenario.lines.len() == MAX_STEPS {
            return Err(format!("the file is over the limit of {MAX_STEPS} steps"));
        }
        let text = row.trim();
        let (on_hit, words) = grammar::on_hit(text)?;
        let mut step = self.grammar.step(words, self.base)?;
        step.check()?;
        if on_hit.is_some() && (self.open_setup.is_some() || !step.suits_on_hit()) {
            return Err(
                "`on-hit` stands after `setup`, and takes any step but `repeat`, `end`, `pause`, `fault add` and those in the background".to_owned()
            );
        }
        self.patterns += usize::from(step.has_pattern());
        if self.patterns > MAX_PATTERNS {
            return Err(format!(
                "the file is over the limit of {MAX_PATTERNS} regular expressions"
            ));
        }
        if let Step::Host(HostStep { action: HostAction::Guest(guest), .. }) = &mut step {
            let indent = &row[..row.len() - row.trim_start().len()];
            let mut rows = self.rows.by_ref().map(|(_, row)| row);
            here_document::append(&mut guest.command, indent, &mut rows)?;
        }
        let line = Line { number, text: text.to_owned(), step, on_hit };
        match (&mut self.open_setup, &line.step) {
            (None, _) => self.scenario.lines.push(line),
            (Some((_, 0)), Step::End) => self.open_setup = None,
            (Some((_, depth)), step) => {
                *depth += usize::from(matches!(step, Step::Repeat { .. }));
                *depth -= usize::from(*step == Step::End);
                self.scenario.setup.push(line);
            }
        }
        Ok(())
    }
}

/// `lines` in the order in which they run, without `repeat` and `end`.
pub fn unrolled(lines: &[Line]) -> impl Iterator<Item = &Line> {
    let mut next = 0;
    // For each open `repeat`: where its body starts, and how many rounds are left.
    let mut open: Vec<(usize, u32)> = Vec::new();
    std::iter::from_fn(move || {
        loop {
            let line = lines.get(next)?;
            next += 1;
            let skipping = open.last().is_some_and(|&(_, left)| left == 0);
            match line.step {
                Step::Repeat { count } => open.push((next, if skipping { 0 } else { count })),
                Step::End => {
                    if let Some((start, left @ 2..)) = open.pop() {
                        open.push((start, left - 1));
                        next = start;
                    }
                }
                _ if skipping => {}
                _ => return Some(line),
            }
        }
    })
}

pub fn no_such_rule(id: u32, added: usize) -> String {
    format!("there is no rule {id} at this point; the scenario has added {added}")
}

fn rows_until_end<'a>(rows: &mut impl Iterator<Item = (usize, &'a str)>) -> Option<String> {
    let mut text = String::new();
    for (_, row) in rows {
        if row.split('#').next().is_some_and(|code| code.trim().eq_ignore_ascii_case("end")) {
            return Some(text);
        }
        text.extend([row, "\n"]);
    }
    None
}
