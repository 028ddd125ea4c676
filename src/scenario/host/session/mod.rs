//! One guest during one scenario, from making it ready to its part of the record.

mod closing;
mod cores;
mod dispatch;
mod finish;
mod guest;
mod health;
mod iscsi;
mod lab;
mod prepare;
mod reboot;
mod restart;
mod settings;
mod state;

pub use guest::{Context, SavedSession, Session};
