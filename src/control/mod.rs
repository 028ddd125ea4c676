//! The control protocol: one typed request per verb, one JSON line each way, and its client.
//! The same types are the grammar of the command line and of scenarios.

mod check;
mod client;
mod dir;
mod verb;
mod wire;
mod words;

pub use client::Client;
pub use dir::Dir;
pub use verb::*;
pub use wire::*;

pub use crate::array::events::{DRIVER_CAUSE, Event, EventKind, Events};
pub use crate::array::status::*;
