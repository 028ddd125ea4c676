//! What a guest's boot leaves in a LUN, to be kept with that guest. It is a cache for this very
//! program and config, so it has no version and names things by their index.

use serde::{Deserialize, Serialize};

use super::access::AccessStates;
use super::attention::Pending;
use super::set::Luns;
use super::unit::Lun;
use crate::config::{ControllerId, LunId, NexusId, Topology};
use crate::scsi::alua::{AccessState, StatusCode};
use crate::scsi::inquiry::Wwid;
use crate::scsi::log::Counters;
use crate::scsi::sense::Asc;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LunCheckpoint {
    pub id: LunId,
    pub wwid: Wwid,
    owner: usize,
    states: Vec<AccessState>,
    status: Vec<StatusCode>,
    counters: Counters,
    /// By nexus: the code and the cause of each.
    attentions: Vec<Vec<(u8, u8, String)>>,
}

impl Luns {
    /// For LUNs that no verb has touched. An error says what a host has done that is not kept.
    pub fn checkpoint(&self, topology: &Topology) -> Result<Vec<LunCheckpoint>, String> {
        let checkpoint = |(id, lun): (LunId, &Lun)| {
            let pending = || topology.nexuses().map(|nexus| &lun[nexus].pending);
            let changes = [
                (lun.stopped, "stopped"),
                (lun.access.transition().is_some(), "begun a transition of"),
                (!lun.pages.is_empty() || !self.shared_pages.is_empty(), "changed a mode page of"),
                (lun.reserved_by.is_some(), "reserved"),
                (lun.reservations != Default::default(), "registered with"),
                (lun.pathing != Default::default(), "named a path to"),
                (pending().any(Pending::has_deferred), "met an error on"),
            ];
            if let Some((_, what)) = changes.iter().find(|(is_so, _)| *is_so) {
                return Err(format!("a host has {what} LUN {id}"));
            }
            let attentions = |pending: &Pending| {
                pending.attentions().map(|it| (it.asc.0, it.asc.1, it.cause.to_string())).collect()
            };
            Ok(LunCheckpoint {
                id,
                wwid: lun.wwid,
                owner: lun.access.current.owner.0,
                states: lun.access.current.states.clone(),
                status: lun.access.status.clone(),
                counters: lun.counters,
                attentions: pending().map(attentions).collect(),
            })
        };
        self.iter().map(checkpoint).collect()
    }

    /// For LUNs that have just been mapped, with the checkpoint's WWIDs.
    pub fn restore(&mut self, checkpoint: Vec<LunCheckpoint>) {
        for saved in checkpoint {
            let Some(lun) = self.get_mut(saved.id) else { continue };
            lun.access.current =
                AccessStates { owner: ControllerId(saved.owner), states: saved.states };
            (lun.access.status, lun.counters) = (saved.status, saved.counters);
            for (nexus, attentions) in saved.attentions.into_iter().enumerate() {
                let pending = &mut lun[NexusId(nexus)].pending;
                *pending = Pending::default();
                for (asc, ascq, cause) in attentions {
                    pending.raise(Asc(asc, ascq), &cause.into());
                }
            }
        }
    }
}
