//! The record of a sweep: how each case ended, and the failures that they come to.

use serde::Serialize;

#[derive(Debug, Clone, Default)]
pub struct Sweep {
    pub tables: Vec<Table>,
    pub failures: Vec<DistinctFailure>,
}

/// The cases of one scenario. Folders are relative to the sweep's.
#[derive(Debug, Clone, Default)]
pub struct Table {
    pub scenario: String,
    pub folder: String,
    /// Why it has no cases.
    pub error: Option<String>,
    /// That is only because the sweep had ended before its turn.
    pub is_skipped: bool,
    pub notices: Vec<String>,
    pub commands: Vec<String>,
    pub actions: Vec<String>,
    pub cases: Vec<Case>,
}

#[derive(Debug, Clone, Default)]
pub struct Case {
    /// Indexes of the table's `commands` and `actions`.
    pub command: usize,
    pub action: usize,
    pub name: String,
    pub folder: String,
    pub outcome: CaseOutcome,
    /// Why it is no plain pass.
    pub reason: String,
    /// An index of the sweep's `failures`.
    pub failure: Option<usize>,
    /// Of this machine's time.
    pub seconds: f64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum CaseOutcome {
    Passed,
    /// A `guest` step failed as the fault hit it, and the host was well afterwards.
    CommandFailed,
    Failed,
    /// The host did not send the command this time.
    NotFired,
    NoVerdict,
    #[default]
    NotRun,
}

/// What stands for all the cases that failed alike.
#[derive(Debug, Clone, Default)]
pub struct DistinctFailure {
    /// The name of the first of them.
    pub case: String,
    pub reason: String,
    /// Has the scenario that replays it, and that scenario's report.
    pub folder: String,
    pub scenario: String,
    /// Whether that scenario failed again. `None` until it has come to a verdict.
    pub replays: Option<bool>,
}

impl Sweep {
    pub fn cases(&self) -> impl Iterator<Item = &Case> + Clone {
        self.tables.iter().flat_map(|table| &table.cases)
    }

    pub fn count(&self, outcome: CaseOutcome) -> usize {
        self.cases().filter(|case| case.outcome == outcome).count()
    }

    pub fn cases_of(&self, failure: usize) -> impl Iterator<Item = &Case> {
        self.cases().filter(move |case| case.failure == Some(failure))
    }

    /// How many cases have been run.
    pub fn tried(&self) -> usize {
        self.cases().count() - self.count(CaseOutcome::NotRun)
    }
}
