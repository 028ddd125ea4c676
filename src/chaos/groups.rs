//! Failures that look alike, so that one fault of a host is shrunk once.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::generator::Generated;
use super::kind::Kind;
use super::minimize::Minimized;
use crate::config::Topology;
use crate::control::Error;
use crate::record::Run;
use crate::report::likeness;
use crate::wait::locked;

/// A failure that has been shrunk.
#[derive(Debug)]
pub struct Group {
    pub seed: u64,
    pub minimized: Minimized,
}

type Alike = Arc<Mutex<Vec<Arc<Group>>>>;

#[derive(Debug, Default)]
pub struct Groups(Mutex<HashMap<String, Alike>>);

impl Groups {
    /// Gives the group of an earlier failure that reads like this one, and whose kinds of move this
    /// one has too; or else makes one with `minimize`. Waits for a failure of the same words that
    /// another job is shrinking.
    pub fn find_or_add(
        &self,
        (seed, original, run): (u64, &Generated, &Run),
        topology: &Topology,
        minimize: impl FnOnce() -> Result<Minimized, Error>,
    ) -> Result<Arc<Group>, Error> {
        let alike = locked(&self.0).entry(likeness(run, topology)).or_default().clone();
        let mut groups = locked(&alike);
        let kinds = original.selection.kinds();
        let explains = |group: &&Arc<Group>| {
            group.minimized.kinds.iter().all(|kind: &Kind| kinds.contains(kind))
        };
        if let Some(group) = groups.iter().find(explains) {
            return Ok(group.clone());
        }
        let group = Arc::new(Group { seed, minimized: minimize()? });
        groups.push(group.clone());
        Ok(group)
    }
}
