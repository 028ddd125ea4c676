//! multipath-tools' settings: those that the command line gives, and those that are in force.

pub mod files;
mod given;
pub mod in_force;
mod syntax;

pub use given::{ConfFile, GivenSettings};
