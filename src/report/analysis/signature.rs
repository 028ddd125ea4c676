//! The way in which a host failed a scenario, in terms that stay the same from run to run.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::host_log::crashes;
use crate::control::ErrorKind;
use crate::failure::Cause;
use crate::record::{Run, Step};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature {
    /// The step that failed, or nothing after the last. Any step may come to notice a crash or a
    /// workload's error, so for those it is the last before them that acted.
    pub step: String,
    /// Which of the scenario's lines with that text, from 1.
    pub occurrence: usize,
    pub cause: Cause,
    /// The first line of each crash report, without its numbers.
    pub crashes: BTreeSet<String>,
}

impl Signature {
    /// `None` unless the host has failed the run.
    pub fn of(run: &Run) -> Option<Self> {
        run.error.as_ref().filter(|error| error.kind == ErrorKind::Failed)?;
        let cause = run.cause?;
        let all = run.hosts.iter().flat_map(crashes);
        let crashes = Vec::from_iter(all.filter(|crash| crash.excuse().is_none()));
        let step = if cause.is_report() || matches!(cause, Cause::Workload(_)) {
            let time = crashes.iter().map(|it| it.first().time).fold(run.verdict_time(), f64::min);
            run.judged_steps().filter(|step| step.acts && step.start <= time).last()
        } else {
            run.failed_step()
        };
        Some(Self {
            step: step.map(|step| step.text.clone()).unwrap_or_default(),
            occurrence: step.map_or(1, |step| occurrence(run, step)),
            cause,
            crashes: crashes.iter().map(|crash| without_numbers(&crash.headline())).collect(),
        })
    }

    /// Whether `other` is this failure again. It may lack some of the crashes, which can be races.
    pub fn covers(&self, other: &Self) -> bool {
        (&self.step, self.occurrence, self.cause) == (&other.step, other.occurrence, other.cause)
            && self.crashes.is_superset(&other.crashes)
    }
}

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cause = serde_json::to_value(self.cause).unwrap_or_default();
        f.write_str(cause.as_str().unwrap_or_default())?;
        match (self.step.as_str(), self.occurrence) {
            ("", _) => Ok(()),
            (step, 1) => write!(f, " at `{step}`"),
            (step, number) => write!(f, " at `{step}` number {number}"),
        }?;
        self.crashes.iter().try_for_each(|crash| write!(f, " with `{crash}`"))
    }
}

fn occurrence(run: &Run, step: &Step) -> usize {
    let alike = run.steps.iter().filter(|it| it.text == step.text && it.line <= step.line);
    BTreeSet::from_iter(alike.map(|it| it.line)).len()
}

/// Process ids, addresses and offsets differ between runs and builds, and a function's name does not.
fn without_numbers(line: &str) -> String {
    let is_in_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let plain = |part: &str| {
        let word = part.trim_end_matches(|c| !is_in_word(c));
        let is_address = word.len() >= 8 && word.chars().all(|c| c.is_ascii_hexdigit());
        match is_address || word.starts_with(|c: char| c.is_ascii_digit()) {
            true => format!("N{}", &part[word.len()..]),
            false => part.to_owned(),
        }
    };
    line.split_inclusive(|c| !is_in_word(c)).map(plain).collect()
}
