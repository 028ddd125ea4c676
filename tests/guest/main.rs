//! What a real Linux guest sees, under QEMU 7.2 and 10. A boot is the costly part, so a test
//! takes one guest through several checks, each a function named for what it shows.

mod conformance;
mod file_system;
mod full;
mod harness;
mod lifecycle;
mod recipe;
mod restart;
mod tools;
