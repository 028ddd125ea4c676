//! A scenario file: its array, its lines, and the order in which they run.

use std::path::Path;

use super::grammar::{self, Grammar};
use super::step::Step;
use crate::config::{Preset, Source};
use crate::text::{self, FileError};

const MAX_LINE_BYTES: usize = 16 << 10;
const MAX_STEPS: usize = 20_000;
const MAX_DEPTH: usize = 8;
/// With every `repeat` written out.
const MAX_RUN: u64 = 1_000_000;

#[derive(Debug, Clone)]
pub struct Scenario {
    /// The file's name in messages.
    pub name: String,
    pub text: String,
    pub preset: Option<Preset>,
    pub config: Option<Source>,
    /// Every `repeat` among them has its `end`.
    pub lines: Vec<Line>,
}

#[derive(Debug, Clone)]
pub struct Line {
    pub number: usize,
    /// As written, without its indentation.
    pub text: String,
    pub step: Step,
}

impl Scenario {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let base = path.parent().unwrap_or(Path::new(""));
        Self::parse(&path.display().to_string(), &text::read(path)?, base)
    }

    /// Reads `text`, in which paths are relative to `base`. Touches no file.
    pub fn parse(name: &str, text: &str, base: &Path) -> Result<Self, FileError> {
        let mut scenario = Self {
            name: name.to_owned(),
            text: text.to_owned(),
            preset: None,
            config: None,
            lines: Vec::new(),
        };
        let mut grammar = Grammar::new();
        let mut rows = (1..).zip(text.lines());
        while let Some((number, row)) = rows.next() {
            let row = row.trim();
            if !row.is_empty() && !row.starts_with('#') {
                let added = scenario.add(number, row, &mut rows, &mut grammar, base);
                added.map_err(|message| scenario.error(number, message))?;
            }
        }
        if scenario.lines.is_empty() {
            return Err(FileError::new(name, "has no steps"));
        }
        scenario.check_repeats()?;
        Ok(scenario)
    }

    fn add<'a>(
        &mut self,
        number: usize,
        row: &str,
        rows: &mut impl Iterator<Item = (usize, &'a str)>,
        grammar: &mut Grammar,
        base: &Path,
    ) -> Result<(), String> {
        if row.len() > MAX_LINE_BYTES {
            return Err(format!("the line is over the limit of {} KiB", MAX_LINE_BYTES >> 10));
        }
        let words = grammar::words(row).unwrap_or_default();
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        match words[..] {
            [word @ ("config" | "preset"), ..] if !self.lines.is_empty() => {
                return Err(format!("`{word}` must come before the first step"));
            }
            ["preset", name] if self.preset.is_none() => self.preset = Some(name.parse()?),
            ["preset", ..] => return Err("write `preset NAME`, once".to_owned()),
            ["config"] if self.config.is_none() => {
                self.config = Some(Source {
                    name: self.name.clone(),
                    text: block(rows).ok_or("this `config` has no `end`")?,
                    first_line: number + 1,
                    base: base.to_owned(),
                });
            }
            ["config", ..] => {
                return Err("write `config` once, alone on its line, then TOML, then `end`".into());
            }
            _ if self.lines.len() == MAX_STEPS => {
                return Err(format!("the file is over the limit of {MAX_STEPS} steps"));
            }
            _ => {
                let step = grammar.step(row, base)?;
                if let Step::Array(verb) = &step {
                    verb.check()?;
                }
                self.lines.push(Line { number, text: row.to_owned(), step });
            }
        }
        Ok(())
    }

    fn check_repeats(&self) -> Result<(), FileError> {
        // For each open `repeat`: its line, and how often its body runs in all.
        let mut open: Vec<(usize, u64)> = Vec::new();
        let mut total = 0u64;
        for line in &self.lines {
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

    pub fn error(&self, line: usize, message: impl ToString) -> FileError {
        FileError::new(format!("{}:{line}", self.name), message)
    }

    /// The lines in the order in which they run, without `repeat` and `end`.
    pub fn unrolled(&self) -> impl Iterator<Item = &Line> {
        let mut next = 0;
        // For each open `repeat`: where its body starts, and how many rounds are left.
        let mut open: Vec<(usize, u32)> = Vec::new();
        std::iter::from_fn(move || {
            loop {
                let line = self.lines.get(next)?;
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
}

/// The rows up to the next `end`.
fn block<'a>(rows: &mut impl Iterator<Item = (usize, &'a str)>) -> Option<String> {
    let mut text = String::new();
    for (_, row) in rows {
        if row.split('#').next().is_some_and(|code| code.trim().eq_ignore_ascii_case("end")) {
            return Some(text);
        }
        text.extend([row, "\n"]);
    }
    None
}

/// Reads and checks any bytes as a scenario, touching no file. Panics if a step that was accepted
/// does not read back from its own words.
#[cfg(any(test, fuzzing))]
pub fn fuzz(bytes: &[u8]) {
    let base = Path::new("/");
    let parsed = text::decode("f", bytes).and_then(|text| Scenario::parse("f", &text, base));
    let Ok(scenario) = parsed else { return };
    let _ = scenario.array(&Default::default());
    let mut grammar = Grammar::new();
    // Other names are refused by the check above, and `Display` does not quote them.
    let plain = |c: char| c.is_ascii_alphanumeric() || " -_./%".contains(c);
    for line in scenario.lines.iter().filter(|line| line.text.chars().all(plain)) {
        let words = line.step.to_string();
        let again = grammar.step(&words, base).map(|step| step.to_string());
        assert_eq!(again.as_ref(), Ok(&words), "from {:?}", line.text);
    }
}
