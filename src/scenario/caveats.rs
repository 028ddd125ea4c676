//! Collects, from all the threads of a run, what its verdict must take into account.

use std::sync::Mutex;

use super::verdict::{Caveat, CaveatKind};
use crate::wait::locked;

/// The first of a kind decides as much as any later one.
const MAX_OF_A_KIND: usize = 50;

#[derive(Debug, Default)]
pub struct Caveats(Mutex<Vec<Caveat>>);

impl Caveats {
    pub fn add(&self, kind: CaveatKind, text: impl ToString) {
        let (mut all, caveat) = (locked(&self.0), Caveat::new(kind, text));
        let alike = all.iter().filter(|it| it.kind == kind).count();
        if alike < MAX_OF_A_KIND && !all.contains(&caveat) {
            all.push(caveat);
        }
    }

    pub fn remark(&self, text: impl ToString) {
        self.add(CaveatKind::Remark, text);
    }

    /// All so far. Those that tell only of this moment are then forgotten.
    pub fn so_far(&self) -> Vec<Caveat> {
        let mut kept = locked(&self.0);
        let all = kept.clone();
        kept.retain(|it| !matches!(it.kind, CaveatKind::RootWithheld | CaveatKind::NoWorkload));
        all
    }

    pub fn take(&self) -> Vec<Caveat> {
        std::mem::take(&mut locked(&self.0))
    }
}
