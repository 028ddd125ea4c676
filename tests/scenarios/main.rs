//! The scenario runner and chaos, driven as a user would, on the real guest.

mod bad_hosts;
mod bundled;
mod chaos;
mod endings;
mod fairness;
mod full;
mod guests;
mod serving;
mod support;
