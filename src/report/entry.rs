//! What is kept of one scenario's run: enough to judge it against a baseline, and to put it into a
//! report, in this process or a later one.

use serde::{Deserialize, Serialize};

use super::analysis::findings;
use super::analysis::signature::Signature;
use crate::control::ErrorKind;
use crate::record::Run;

/// A line of `results.jsonl`.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Entry {
    /// As the command line has it, and with a number after a repeat.
    pub name: String,
    /// Its name in a baseline.
    pub scenario: String,
    /// A digest of the scenario, its options and its guest.
    pub inputs: String,
    pub verdict: Verdict,
    /// The failure was expected, and sets no exit status.
    pub is_known: bool,
    /// How the verdict differs from what was expected, in words that follow the name and a comma.
    pub news: Option<String>,
    pub failure: Option<Signature>,
    /// Why it did not pass, on one line.
    pub headline: String,
    /// `FILE:LINE` of the step that failed.
    pub place: Option<String>,
    /// On the array's clock.
    pub seconds: f64,
    pub kernel: Option<String>,
    pub multipath_tools: Option<String>,
    /// The hosts' files, from the report's folder.
    pub files: Vec<String>,
    pub drawn: Drawn,
}

/// The parts of a report that need the whole record of the run. They are empty without a report.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Drawn {
    pub longest_pause: String,
    /// For JUnit.
    pub details: String,
    pub log: String,
    /// The page's section, below its heading.
    pub html: String,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Passed,
    Failed,
    Skipped,
    Mistake,
    #[default]
    Error,
}

impl Verdict {
    pub fn of(run: &Run) -> Self {
        match run.error.as_ref().map(|error| error.kind) {
            None => Self::Passed,
            Some(_) if run.is_skipped() => Self::Skipped,
            Some(ErrorKind::Failed) => Self::Failed,
            Some(ErrorKind::Usage) => Self::Mistake,
            Some(ErrorKind::Refused) => Self::Error,
        }
    }

    pub fn is_of_host(self) -> bool {
        matches!(self, Self::Passed | Self::Failed)
    }
}

impl Entry {
    pub fn new(run: &Run) -> Self {
        let ((start, end), host) = (run.span(), run.hosts.first());
        Self {
            name: run.name.clone(),
            verdict: Verdict::of(run),
            failure: Signature::of(run),
            headline: findings::headline(run).unwrap_or_default(),
            place: run.failed_step().map(|step| step.place.clone()),
            seconds: end - start,
            kernel: host.and_then(|host| host.kernel.clone()),
            multipath_tools: host.and_then(|host| host.multipathd.clone()),
            ..Self::default()
        }
    }

    /// Stands for work that has left no result.
    pub fn missing(name: &str, why: &str) -> Self {
        Self { name: name.to_owned(), headline: why.to_owned(), ..Self::default() }
    }

    /// Whatever its failure is, as `--known-failure` has it.
    pub fn excuse(&mut self) {
        self.is_known = self.verdict == Verdict::Failed;
        self.news = (self.verdict == Verdict::Passed)
            .then(|| "though it is named as a known failure".to_owned());
    }

    /// What it makes of the exit status. A skip that is news may hide any regression.
    pub fn status(&self) -> Option<ErrorKind> {
        match self.verdict {
            Verdict::Passed => None,
            Verdict::Failed => (!self.is_known).then_some(ErrorKind::Failed),
            Verdict::Skipped => self.news.is_some().then_some(ErrorKind::Refused),
            Verdict::Mistake => Some(ErrorKind::Usage),
            Verdict::Error => Some(ErrorKind::Refused),
        }
    }
}
