//! Under which number each nexus sees a LUN. Everywhere else in the array a LUN has its own.

use std::collections::BTreeMap;

use super::saving::Unsaved;
use super::set::Luns;
use crate::array::context::Context;
use crate::array::fabric::Nexus;
use crate::config::{LunId, NexusId, Topology};

/// A nexus, and the number that it is to have for a LUN.
pub type Mapping = (NexusId, Option<LunId>);

impl Luns {
    /// The LUN that a nexus's commands for `number` are meant for. It need not exist, or be visible.
    #[inline]
    pub fn at(&self, nexus: NexusId, number: LunId) -> LunId {
        if self.renumbered.is_empty() {
            return number;
        }
        match self.renumbered.get(&(nexus, number)) {
            Some(&id) => id,
            None if self.get(number).is_some_and(|lun| lun[nexus].is_renumbered(number)) => {
                LunId::NONE
            }
            None => number,
        }
    }

    /// The numbers that a nexus sees, in order.
    pub fn numbers_of(&self, nexus: &Nexus) -> Vec<LunId> {
        let mut numbers = Vec::from_iter(self.iter().filter_map(|(_, lun)| lun.number_for(nexus)));
        numbers.sort_unstable();
        numbers
    }

    /// Refuses to give LUN `id` a number that another has on that nexus.
    pub fn check_free(
        &self,
        id: LunId,
        (nexus, number): Mapping,
        topology: &Topology,
    ) -> Result<(), String> {
        let Some(number) = number else { return Ok(()) };
        let has_it = |other: &LunId| {
            *other != id && self.get(*other).is_some_and(|lun| lun[nexus].number == Some(number))
        };
        match [self.at(nexus, number), number].into_iter().find(has_it) {
            Some(other) => Err(format!(
                "LUN {id} cannot be number {number} on {}, as LUN {other} is",
                topology.nexus_name(nexus)
            )),
            None => Ok(()),
        }
    }

    /// Returns the number that the nexus had. A nexus that loses the LUN loses its attentions too.
    pub fn set_number(&mut self, id: LunId, (nexus, number): Mapping) -> Option<LunId> {
        let path = &mut self[id][nexus];
        let before = std::mem::replace(&mut path.number, number);
        if number.is_none() {
            path.pending = Default::default();
        }
        before.and_then(|before| self.renumbered.remove(&(nexus, before)));
        self.renumbered.extend(number.filter(|&it| it != id).map(|it| ((nexus, it), id)));
        before
    }

    /// Saves where a LUN will differ from its config after these changes, which are sorted.
    pub fn save_mappings(
        &mut self,
        id: LunId,
        changes: &[Mapping],
        cx: &mut Context<'_>,
    ) -> Result<(), Unsaved> {
        let (lun, topology) = (&self[id], cx.topology());
        let differs = |nexus: NexusId| {
            let change = changes.binary_search_by_key(&nexus, |change| change.0);
            let number = change.map_or(lun[nexus].number, |at| changes[at].1);
            (number != lun[nexus].is_configured.then_some(id))
                .then(|| (topology.nexus_name(nexus).to_owned(), number))
        };
        let mut state = lun.saved.clone();
        state.mappings = BTreeMap::from_iter(topology.nexuses().filter_map(differs));
        self.save(vec![(id, state)], cx)
    }

    /// Gives the LUNs their saved mappings, once all are there. An error names the LUN whose state does not fit.
    pub fn restore_mappings(&mut self, topology: &Topology) -> Result<(), (LunId, String)> {
        let mut saved = Vec::new();
        for (id, lun) in self.iter() {
            for (name, &number) in &lun.saved.mappings {
                let nexus = topology.nexus(name).map_err(|error| (id, error.to_string()))?;
                saved.push((id, (nexus, number)));
            }
        }
        // Two LUNs may have swapped their numbers.
        saved.iter().for_each(|&(id, (nexus, _))| self[id][nexus].number = None);
        for (id, mapping) in saved {
            self.check_free(id, mapping, topology).map_err(|why| (id, why))?;
            self.set_number(id, mapping);
        }
        Ok(())
    }
}
