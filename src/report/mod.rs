//! Showing what an array did: as text for a terminal, and as the files of `--report`.

mod beliefs;
mod chart;
mod comparison;
mod detection;
mod error_handling;
mod files;
mod findings;
mod grid;
mod history;
mod host;
mod host_log;
mod host_page;
mod junit;
mod page;
mod pauses;
mod run;
mod series;
mod status;
#[cfg(test)]
mod tests;
pub mod text;
mod wording;
mod workloads;

pub use comparison::Comparison;
pub use files::{prepare, save, write, write_not_started};
pub use grid::Look;
pub use host::{CommandTimeout, HostRecord, LogLine, LogSource, PathBelief, PathChange, Workload};
pub use run::{Console, Outcome, Run, Step};
pub use series::Series;
pub use status::status_tables;
