//! Showing what an array did: as text for a terminal, and as the files of `--report`.

mod analysis;
mod baseline;
mod entry;
mod render;
pub mod results;
#[cfg(test)]
mod tests;
mod wording;

pub use analysis::findings::headline;
pub use analysis::symptom::{Symptom, likeness};
pub use baseline::Baseline;
pub use entry::{Entry, Verdict};
pub use render::comparison::{Column, Comparison};
pub use render::files::{prepare, prepare_to_resume, save};
pub use render::folder::{Report, unique_names, write, write_not_started};
pub use render::grid::Look;
pub use render::status::status_tables;
pub use render::{sweep, text};
