//! Deterministic simulation of the real engine and array. A string of bytes decides everything that
//! happens: the tests make it from a seed, and the fuzzer has its own.
//!
//! - `races`: many requests at once, judged by what becomes of each and of the data
//! - `standard`: one command at a time, judged by the rules of the T10 documents
//! - `cases`: single orders of events, written out, each with its one right outcome
//! - `testbed`: the transports, disk threads, saver and clock that they all give the engine

#[cfg(test)]
mod cases;
mod choices;
pub mod races;
pub mod standard;
mod testbed;

pub use self::testbed::Testbed;
