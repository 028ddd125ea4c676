//! Reading a guest's logs, console and paths while a scenario runs. Watching changes nothing.

pub mod beliefs;
pub mod crash;
pub mod known_luns;
pub mod log;
pub mod monitor;
pub mod seen;
pub mod signs;
pub mod snapshot;
mod tail;
