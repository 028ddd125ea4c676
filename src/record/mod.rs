//! What a run leaves behind: plain data, which the runner fills in and reports read.

mod host;
mod run;
mod series;
mod settings;
pub mod sweep;

pub use host::{
    CommandTimeout, Core, Death, HostRecord, LogLine, LogSource, PathBelief, PathChange, Workload,
};
pub use run::{Console, Outcome, Run, Step};
pub use series::{Activity, Series};
pub use settings::{MapSettings, Origin, SettingInForce};
