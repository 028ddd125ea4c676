//! Unit attentions and deferred errors, queued for each nexus and LUN (T10/02-232r0 5.8.5).

use std::sync::Arc;

use crate::scsi::sense::{Asc, Sense};

#[derive(Debug, Clone)]
pub struct Attention {
    pub asc: Asc,
    pub cause: Arc<str>,
}

/// The unit attentions and the deferred error that wait for the next commands on one path.
#[derive(Debug, Clone, Default)]
pub struct Pending {
    /// The broadest 29/xx, which comes first.
    reset: Option<Attention>,
    others: Vec<Attention>,
    deferred: Option<Box<Sense>>,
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

    /// How many attentions are queued, apart from a reset's.
    pub fn queued(&self) -> usize {
        self.others.len()
    }

    /// Keeps the first error of background work for the nexus's next command.
    pub fn defer(&mut self, sense: Sense) {
        self.deferred.get_or_insert_with(|| Box::new(Sense { deferred: true, ..sense }));
    }

    pub fn is_empty(&self) -> bool {
        self.attentions().next().is_none() && !self.has_deferred()
    }

    pub fn has_deferred(&self) -> bool {
        self.deferred.is_some()
    }

    /// In the order in which they will be reported.
    pub fn attentions(&self) -> impl Iterator<Item = &Attention> {
        self.reset.iter().chain(&self.others)
    }

    pub fn take_deferred(&mut self) -> Option<Sense> {
        self.deferred.take().map(|sense| *sense)
    }

    pub fn take(&mut self) -> Option<Attention> {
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
