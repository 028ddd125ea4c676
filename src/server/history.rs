//! What `expect` needs to know of earlier verbs, and the array does not keep: the last mark, the
//! hits of rules that are gone, and whether commands are traced.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::control::RuleStatus;

/// How many rules' hits are kept. The oldest go first.
const MAX_RULES: usize = 65536;

/// A shared handle. Verbs use it inside their calls on the engine, so it agrees with the array.
#[derive(Debug, Clone)]
pub struct History(Arc<Mutex<Record>>);

#[derive(Debug)]
pub struct Record {
    /// The `seq` of the last mark's event.
    pub last_mark: Option<u64>,
    pub tracing: bool,
    /// By rule id.
    hits: BTreeMap<u32, u64>,
}

impl History {
    pub fn new(tracing: bool) -> Self {
        Self(Arc::new(Mutex::new(Record { last_mark: None, tracing, hits: BTreeMap::new() })))
    }

    pub fn lock(&self) -> MutexGuard<'_, Record> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Record {
    /// Notes the hits of `rules`, before a verb that may remove some of them.
    pub fn keep_hits(&mut self, rules: &[RuleStatus]) {
        self.hits.extend(rules.iter().map(|rule| (rule.id, rule.hits)));
        while self.hits.len() > MAX_RULES {
            self.hits.pop_first();
        }
    }

    /// The final count of a rule that the array no longer has.
    pub fn hits(&self, id: u32) -> Option<u64> {
        self.hits.get(&id).copied()
    }
}
