//! `expect hits`: how often a fault rule has hit, whether or not the array still has the rule.

use super::verdict::{Watch, verdict};
use crate::array::Array;
use crate::control::{Error, Observed};
use crate::server::history::History;
use crate::text::count;

#[derive(Clone, Copy, PartialEq)]
enum RuleState {
    Active,
    /// Its `--count` or `--for` has run out.
    Spent,
    Removed,
}

pub fn check(watch: &Watch<'_>, id: u32, at_least: u64) -> Result<Observed, Error> {
    let history = watch.session.context.history.clone();
    let mut seen = (0, RuleState::Active);
    watch.session.poll(watch.window.0, || {
        let history = history.clone();
        seen = watch.session.call(move |engine| hits(&engine.array, &history, id))?;
        // A rule that has ended can gain no more hits, so there is nothing to wait for.
        Ok((seen.0 >= at_least || seen.1 != RuleState::Active).then_some(()))
    })?;
    let (hits, state) = seen;
    let ending = match state {
        RuleState::Active => "",
        RuleState::Spent => ", and the rule has run out",
        RuleState::Removed => ", and the rule has been removed",
    };
    verdict(hits >= at_least, &watch.expected, format!("{}{ending}", count(hits as usize, "hit")))
}

fn hits(array: &Array, history: &History, id: u32) -> Result<(u64, RuleState), Error> {
    let rules = array.rules();
    if let Some(rule) = rules.iter().find(|rule| rule.id == id) {
        return Ok((rule.hits, if rule.active { RuleState::Active } else { RuleState::Spent }));
    }
    let hits = history.lock().hits(id).ok_or_else(|| {
        Error::usage(format!("there is no rule {id}; give an id that `fault add` has printed"))
    })?;
    Ok((hits, RuleState::Removed))
}
