//! From text to steps, and every check of them that needs no running array or guest.

mod admin_step;
mod bundled;
mod check;
mod claim;
mod feasible;
mod file;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod grammar;
mod guests;
mod here_document;
mod host_step;
mod luns;
mod needs;
mod pattern;
mod requirement;
mod shorthand;
mod step;
#[cfg(test)]
mod tests;
mod transport;
mod words;

pub use admin_step::{Disks, Maps, SomeDisks};
pub use bundled::{BUNDLED, Bundled, ScenarioKind};
pub use check::check_serving;
pub use claim::Claim;
pub use file::{Earlier, Line, Scenario, unrolled};
#[cfg(fuzzing)]
pub use fuzz::fuzz;
pub use host_step::{
    CommandTimeout, ExpectNo, GuestCommand, HostAction, HostExpect, HostStep, Load, LoadTarget,
    MultipathConf, Transfer,
};
pub use luns::Luns;
pub use needs::Needs;
pub use pattern::Pattern;
pub use requirement::{Requirement, Software};
pub use step::Step;
