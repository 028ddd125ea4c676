//! Turns moves into steps, and tracks what they do to the array and the hosts. A move that their state
//! does not allow is left out, and repairs are put in before an outage passes `--max-outage`.

mod hosts;
mod luns;
mod paths;
mod reservations;
mod timeline;

pub use timeline::Schedule;
