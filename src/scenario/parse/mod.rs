//! From text to steps, and every check of them that needs no running array or guest.

mod bundled;
mod check;
mod file;
mod grammar;
mod step;
#[cfg(test)]
mod tests;

pub use bundled::BUNDLED;
pub use check::check_serving;
#[cfg(fuzzing)]
pub use file::fuzz;
pub use file::{Line, Scenario};
pub use step::{GuestCommand, Step, expectation};
