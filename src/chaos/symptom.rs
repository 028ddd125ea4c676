//! How a host failed. A smaller scenario counts as the same failure only with the same symptom.

use crate::report::{HostRecord, Run};

/// How `alua-load` begins to say that a workload has met an I/O or verify error.
const WORKLOAD_FAILED: &str = "alua-load: the workload on";

/// A crash or a failed workload is noticed by whichever step is running or comes next, so that
/// step is no part of its symptom.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Symptom {
    /// A kernel warning, or a crash of the kernel or a daemon.
    Crash,
    /// The default workload met an I/O or verify error.
    WorkloadError,
    /// The step with this text failed.
    Step(String),
    /// Every step passed, and then a guest did not answer.
    AfterLastStep,
}

impl Symptom {
    /// For a run that the host has failed.
    pub fn of(run: &Run) -> Self {
        let has_crashed = |host: &HostRecord| {
            host.log.iter().any(|line| line.crash && !line.allowed && !line.before_first_step)
        };
        let states = run.hosts.iter().filter_map(|host| host.state.as_ref());
        let mut texts = run.error.iter().map(|error| &error.message).chain(states);
        if run.hosts.iter().any(has_crashed) {
            Self::Crash
        } else if texts.any(|text| text.contains(WORKLOAD_FAILED)) {
            Self::WorkloadError
        } else {
            run.failed_step().map_or(Self::AfterLastStep, |step| Self::Step(step.text.clone()))
        }
    }
}
