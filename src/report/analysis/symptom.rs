//! How a host failed. A smaller scenario counts as the same failure only with the same symptom.

use crate::config::Topology;
use crate::failure::{Cause, WorkloadError};
use crate::record::{HostRecord, LogLine, Run};

/// A crash or a failed workload is noticed by whichever step is running or comes next, so that
/// step is no part of its symptom.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Symptom {
    /// A kernel warning, or a crash of the kernel or a daemon.
    Crash,
    /// The default workload met an I/O or verify error.
    WorkloadError,
    /// The step with this text failed. For `expect maps`, the kind of disagreement follows.
    Step(String),
    /// Every step passed, and then a guest did not answer.
    AfterLastStep,
}

impl Symptom {
    /// For a run that the host has failed.
    pub fn of(run: &Run) -> Self {
        let has_crashed = |host: &HostRecord| host.log.iter().any(fails);
        if run.hosts.iter().any(has_crashed) {
            Self::Crash
        } else if workload_error(run).is_some() {
            Self::WorkloadError
        } else {
            run.failed_step().map_or(Self::AfterLastStep, |step| {
                Self::Step(match run.cause {
                    Some(Cause::Maps(kind)) => format!("{}: {kind}", step.text),
                    _ => step.text.clone(),
                })
            })
        }
    }
}

pub(super) fn fails(line: &LogLine) -> bool {
    line.crash && !line.allowed && !line.before_first_step
}

pub(super) fn workload_error(run: &Run) -> Option<WorkloadError> {
    match run.cause {
        Some(Cause::Workload(error)) => Some(error),
        _ => run.hosts.iter().find_map(|host| host.workload_error),
    }
}

/// A failure in words that leave out which host, path or LUN it was, and every number.
pub fn likeness(run: &Run, topology: &Topology) -> String {
    let text = match Symptom::of(run) {
        Symptom::Crash => {
            let mut lines = run.hosts.iter().flat_map(|host| &host.log);
            lines.find(|line| fails(line)).map(|line| line.text.clone()).unwrap_or_default()
        }
        Symptom::WorkloadError => format!("workload {:?}", workload_error(run)),
        Symptom::Step(text) => text,
        Symptom::AfterLastStep => "no answer".to_owned(),
    };
    let is_plain = |word: &&str| {
        !word.contains(|c: char| c.is_ascii_digit()) && topology.place(Some(word)).is_err()
    };
    text.split([' ', '=', '+']).filter(is_plain).collect::<Vec<_>>().join(" ")
}
