//! The steps for the host. Each says what it saw, and leaves the verdict to others.

pub mod admin;
pub mod claims;
pub mod command;
pub mod iscsi;
pub mod load;
pub mod log;
pub mod maps;
pub mod needs;
pub mod paths;
pub mod priorities;
pub mod timeouts;
pub mod transfer;
