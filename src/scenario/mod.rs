//! Scenarios: files of verbs, expectations and steps for the host, and running them to a verdict.
//! `parse` turns text into steps, `host` asks things of a guest, `run` joins the two, and
//! `verdict` judges what they have seen.

mod array_time;
mod caveats;
mod host;
mod parse;
mod run;
mod verdict;

pub use host::{ConfFile, GivenSettings};
#[cfg(fuzzing)]
pub use parse::fuzz;
pub use parse::{
    BUNDLED, Bundled, Claim, CommandTimeout, Disks, GuestCommand, HostAction, HostExpect, HostStep,
    Line, Load, LoadTarget, MultipathConf, Requirement, Scenario, ScenarioKind, SomeDisks, Step,
    unrolled,
};
pub use run::{
    GuestSockets, Lab, Launch, Limits, Progress, Runner, Start, Testbed, Trials, interrupt,
};
