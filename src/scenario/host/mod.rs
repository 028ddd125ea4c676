//! What a scenario asks of a guest, and how the answers are read.

pub mod command;
