//! Unit attentions and deferred errors, queued for each nexus and LUN (T10/02-232r0 5.8.5).

use std::sync::Arc;

use super::events::{About, EventKind};
use super::{Array, Refusal};
use crate::config::{LunId, NexusId, Place};
use crate::scsi::sense::{Asc, Key, Sense};

/// How many different attentions a script may leave pending on one path.
const MAX_SCRIPTED: usize = 64;

#[derive(Debug, Clone)]
struct Attention {
    asc: Asc,
    cause: Arc<str>,
}

/// What a path reports instead of running its next commands.
#[derive(Debug, Default)]
pub struct Pending {
    /// The broadest 29/xx, which comes first.
    reset: Option<Attention>,
    others: Vec<Attention>,
    pub deferred: Option<Box<Sense>>,
}

impl Pending {
    pub fn raise(&mut self, asc: Asc, cause: &Arc<str>) {
        let attention = || Attention { asc, cause: Arc::clone(cause) };
        if asc.0 == 0x29 {
            if self.reset.as_ref().is_none_or(|kept| breadth(asc) < breadth(kept.asc)) {
                self.reset = Some(attention());
            }
        } else if self.others.iter().all(|other| other.asc != asc) {
            self.others.push(attention());
        }
    }

    pub fn forget(&mut self, asc: Asc) {
        self.others.retain(|other| other.asc != asc);
    }

    fn take(&mut self) -> Option<Attention> {
        self.reset.take().or_else(|| (!self.others.is_empty()).then(|| self.others.remove(0)))
    }
}

/// Lower is broader. The qualifiers run in that order, but for DEVICE INTERNAL RESET and the
/// transceiver changes, which stand with power on and hard reset (T10/02-232r0 N.1.1).
fn breadth(asc: Asc) -> u8 {
    match asc.1 {
        0x04 => 0x01,
        0x05 | 0x06 => 0x02,
        ascq => ascq,
    }
}

impl Array {
    /// Queues an attention for those nexuses of a LUN that `wanted` picks.
    pub(super) fn raise(&mut self, lun: LunId, asc: Asc, wanted: impl Fn(NexusId) -> bool) {
        for (index, path) in self.luns[lun].paths.iter_mut().enumerate() {
            if path.mapped && wanted(NexusId(index)) {
                path.pending.raise(asc, &self.cause);
            }
        }
    }

    pub(super) fn raise_on_all_luns(&mut self, asc: Asc, wanted: impl Fn(NexusId) -> bool) {
        for lun in self.luns.ids() {
            self.raise(lun, asc, &wanted);
        }
    }

    /// The `attention` verb.
    pub fn attention(&mut self, asc: Asc, place: Place, lun: Option<LunId>) -> Result<(), Refusal> {
        let (luns, nexuses) = (self.chosen_luns(lun)?, self.topology().nexuses_in(place));
        for &lun in &luns {
            if let Some(&nexus) = nexuses
                .iter()
                .find(|&&nexus| self.luns[lun][nexus].pending.others.len() >= MAX_SCRIPTED)
            {
                let path = self.path_name(nexus, lun);
                return Err(Refusal::NotNow(format!(
                    "{path} has {MAX_SCRIPTED} unit attentions pending, which is the limit"
                )));
            }
        }
        for lun in luns {
            self.raise(lun, asc, |nexus| nexuses.binary_search(&nexus).is_ok());
        }
        Ok(())
    }

    /// Keeps the first error of background work for the nexus's next command.
    pub(super) fn defer(&mut self, nexus: NexusId, lun: LunId, sense: Sense) {
        if let Some(lun) = self.luns.get_mut(lun) {
            lun[nexus]
                .pending
                .deferred
                .get_or_insert_with(|| Box::new(Sense { deferred: true, ..sense }));
        }
    }

    /// Takes the next attention, or else a deferred error, to be reported.
    pub(super) fn take_pending_sense(&mut self, nexus: NexusId, lun: LunId) -> Option<Sense> {
        let pending = &mut self.luns[lun][nexus].pending;
        let Some(Attention { asc, cause }) = pending.take() else {
            return pending.deferred.take().map(|sense| *sense);
        };
        if asc == Asc::REPORTED_LUNS_DATA_HAS_CHANGED {
            self.forget_inventory_change(nexus);
        }
        self.because(cause);
        let message = format!("{}: unit attention {}", self.path_name(nexus, lun), asc.describe());
        self.record(
            EventKind::Attention,
            message,
            About { code: Some(asc.to_string()), ..self.about(Some(nexus), Some(lun)) },
        );
        Some(Sense::new(Key::UNIT_ATTENTION, asc))
    }

    /// A nexus is told of a changed inventory once, whichever LUN it asks (SPC-4, LUICLR).
    pub(super) fn forget_inventory_change(&mut self, nexus: NexusId) {
        self.luns
            .iter_mut()
            .for_each(|lun| lun[nexus].pending.forget(Asc::REPORTED_LUNS_DATA_HAS_CHANGED));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_broadest_reset_comes_first_and_equal_attentions_merge() {
        let mut pending = Pending::default();
        for (asc, ascq) in [(0x2a, 6), (0x29, 7), (0x2a, 9), (0x29, 2), (0x2a, 6), (0x29, 3)] {
            pending.raise(Asc(asc, ascq), &"".into());
        }
        let order: Vec<_> = std::iter::from_fn(|| pending.take())
            .map(|attention| attention.asc.to_string())
            .collect();
        assert_eq!(order, ["29/02", "2A/06", "2A/09"]);
    }
}
