//! vhost-user and the rings. Turns descriptor chains into commands, and what happens on a
//! connection into what happens to a nexus.
//!
//! One thread, the [`Engine`], owns the array, every ring and every store, so commands take no
//! lock and an abort cannot race with what it aborts. Other threads reach it through a [`Handle`].

mod answers;
mod background;
mod calls;
mod chain;
mod commands;
pub mod connection;
mod device;
mod dirty_log;
mod effects;
mod engine;
mod events;
mod features;
mod front_ends;
mod inflight;
mod management;
mod memory;
mod own_jobs;
mod pending_events;
mod queues;
mod requests;
mod ring;
mod saver;
mod setup;
mod sigbus;
mod split;
mod tasks;
mod waiting_functions;
mod wire;

pub use calls::Handle;
#[cfg(fuzzing)]
pub use chain::fuzz as fuzz_chain;
pub use engine::Engine;
pub use front_ends::TURNED_AWAY;
pub use wire::REQUEST_QUEUES;
