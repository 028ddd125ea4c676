//! The scenario runner and chaos, driven as a user would, on the real guest.

#[path = "../common/mod.rs"]
mod common;

mod administration;
mod agents;
mod bad_hosts;
mod bundled;
mod chaos;
mod checkpoints;
mod cloud_image;
mod data_faults;
mod endings;
mod fairness;
mod field_cases;
mod findings;
mod from_logs;
mod full;
mod full_disks;
mod guests;
mod healthy_hosts;
mod hosts;
mod infeasible;
mod iscsi;
mod lab;
mod maps;
mod migration;
mod notices;
mod parts;
mod plain_debian;
mod python;
mod real_hosts;
mod serving;
mod settings;
mod sick_hosts;
mod simulated;
mod suites;
mod support;
mod sweep;
mod timeouts;
mod tutorial;
mod vendors;
mod versions;

use std::time::Duration;

/// Enough to build the guest and run the longest test on a loaded machine.
const PATIENCE: Duration = Duration::from_secs(1500);
const RETRY: Duration = Duration::from_millis(20);
