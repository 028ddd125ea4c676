//! An expectation being watched, and the wording of its verdict.

use crate::control::{Error, Observed};
use crate::server::session::Session;
use crate::units::Span;

pub struct Watch<'a> {
    pub session: &'a Session<'a>,
    /// How long the expectation has to come true.
    pub window: Span,
    /// The expectation in words.
    pub expected: String,
}

pub fn verdict(holds: bool, expected: &str, seen: String) -> Result<Observed, Error> {
    if holds {
        Ok(Observed { seen })
    } else {
        Err(Error::failed(format!("expected {expected}, but saw {seen}")))
    }
}
