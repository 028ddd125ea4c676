//! The iSCSI transport (RFC 7143): error recovery level 0, one connection for each session, and one
//! session for each nexus. All of it runs on the engine's thread, and none of it waits.
//!
//! Imports run down this list:
//!
//! - `fuzz`: a stream of any bytes, for the fuzzer and the property tests
//! - `target`: the [`crate::engine::Transport`], and the admission of logins
//! - `connection`: one stream's bytes, phase and time limit
//! - `capture`: the PDUs that stand for any transport's commands in `trace on --pcap`
//! - `login`, `session`: the two phases of the protocol
//! - `network`: where streams come from
//! - `negotiation`, `chap`: the keys of a login
//! - `output`, `pdu`, `text`: wire formats

pub mod capture;
mod chap;
mod connection;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod login;
mod negotiation;
mod network;
mod output;
mod pdu;
mod session;
mod target;
mod text;

#[cfg(fuzzing)]
pub use self::fuzz::fuzz;
pub use self::network::{GuestNetwork, Listeners, Sockets, guest_address, guest_portal};
pub use self::target::Target;
