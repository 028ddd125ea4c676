//! The control protocol: one typed request per verb, one JSON line each way, and its client.
//! The same types are the grammar of the command line and of scenarios.

mod client;
mod dir;
mod error;
mod verb;
mod wire;

pub use client::Client;
pub use dir::Dir;
pub use error::{Error, ErrorKind};
pub use verb::*;
pub use wire::*;

pub use crate::array::events::{DRIVER_CAUSE, Event, EventKind};
pub use crate::array::status::*;
