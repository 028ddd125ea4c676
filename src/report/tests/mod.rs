//! Reports of made-up runs, in which every number is known.

mod array;
mod baseline;
mod figures;
mod files;
mod host;
mod support;
mod why;
