//! What is worked out from the record of a run, however it is then shown.

pub mod beliefs;
pub mod detection;
pub mod error_handling;
pub mod figures;
pub mod findings;
pub mod history;
pub mod host_log;
pub mod pauses;
pub mod signature;
pub mod symptom;
pub mod why;
pub mod workloads;
