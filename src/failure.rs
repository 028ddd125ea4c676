//! Why a step or a run could not go on. A failure says what was seen; whose fault that is, and so
//! the exit status, is for `scenario::verdict` alone to decide.

use serde::{Deserialize, Serialize};

use crate::config::UnknownName;
use crate::control::{Error, ErrorKind};
use crate::text::FileError;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub cause: Cause,
    pub message: String,
}

/// Baselines hold these names, and those of the two types within.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Cause {
    /// An expectation did not come true in its time.
    Unmet,
    /// As `Unmet`, of one that needs a workload.
    NoIo,
    /// As `Unmet`, of `expect log`.
    NoLogLine,
    /// `expect no log` has found its line.
    UnwantedLogLine,
    /// A command in the guest ended, and not with status 0.
    Command,
    /// A command in the guest was still running at its limit.
    Overdue,
    /// The guest's agent did not answer, or has lost a command.
    Silent,
    /// multipathd runs, and does not answer.
    DaemonHung,
    /// The guest restarted, and no step asked for that.
    Restart,
    /// The kernel reported that a CPU or a task was stuck.
    Lockup,
    /// The kernel or a daemon reported a fault of its own.
    Crash,
    /// In the scenario or on the command line.
    Mistake,
    /// The guest lacks what the test needs.
    Unfit,
    /// It lacks what a `needs` line names, so the scenario is skipped.
    UnmetNeed,
    /// Trouble in the array, QEMU or the runner.
    Machinery,
    /// A signal, or the end of the work that a wait belonged to.
    CalledOff,
    /// As `Unmet`, of `expect maps`.
    #[serde(untagged)]
    Maps(Disagreement),
    #[serde(untagged)]
    Workload(WorkloadError),
}

/// How a host's multipath devices can differ from the array.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Disagreement {
    #[error("a map mixes LUNs")]
    MixedLuns,
    #[error("a dead path is taken to be up")]
    DeadPathUp,
    #[error("a working path has no disk")]
    NoDisk,
    #[error("a working path is in no map")]
    NoMap,
    #[error("a working path is not up")]
    NotUp,
    #[error("a path has the wrong priority")]
    #[serde(rename = "wrong-priority")]
    Priority,
    #[error("a map has the wrong size")]
    #[serde(rename = "wrong-size")]
    Size,
    #[error("a path lacks the key that others have")]
    MissingKey,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum WorkloadError {
    /// A fenced host's write succeeded.
    NotFenced,
    ReservationConflict,
    WrongData,
    /// A read or write failed.
    #[serde(rename = "io-error")]
    Io,
    /// Its I/O waits, though a path works.
    #[serde(rename = "stuck-io")]
    Stuck,
    #[serde(rename = "workload-error")]
    Other,
}

impl Cause {
    /// Whether the watch on a host finds it, and not a step.
    pub fn is_report(self) -> bool {
        matches!(self, Self::Crash | Self::Lockup | Self::Restart)
    }
}

impl Failure {
    pub fn new(cause: Cause, message: impl ToString) -> Self {
        Self { cause, message: message.to_string() }
    }

    pub fn mistake(message: impl ToString) -> Self {
        Self::new(Cause::Mistake, message)
    }

    pub fn unfit(message: impl ToString) -> Self {
        Self::new(Cause::Unfit, message)
    }

    pub fn machinery(message: impl ToString) -> Self {
        Self::new(Cause::Machinery, message)
    }
}

impl From<Error> for Failure {
    fn from(Error { kind, message }: Error) -> Self {
        let cause = match kind {
            ErrorKind::Failed => Cause::Unmet,
            ErrorKind::Usage => Cause::Mistake,
            ErrorKind::Refused => Cause::Machinery,
        };
        Self { cause, message }
    }
}

impl From<UnknownName> for Failure {
    fn from(error: UnknownName) -> Self {
        Self::mistake(error)
    }
}

impl From<FileError> for Failure {
    fn from(error: FileError) -> Self {
        Self::mistake(error)
    }
}
