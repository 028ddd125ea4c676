//! A lab from the outside: the requests that its control socket takes beside the array's, their
//! client, and the list of the labs that are running. `scenario::run` carries the requests out.

mod client;
mod listener;
mod registry;
mod wire;

pub use client::Client;
pub use listener::{Listener, Owner};
pub use registry::running;
pub use wire::{Answer, Reply, Request, Taken, Terminal};
