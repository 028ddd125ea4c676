//! Writes that `late-write` has failed, and whose data is yet to land.

use std::sync::Arc;

use crate::array::context::Context;
use crate::array::fabric::Initiator;
use crate::array::lun::{Lun, Luns, Sharing};
use crate::array::types::events::{About, EventKind};
use crate::array::types::{AbortReason, Effect, Scope, Time};
use crate::config::LunId;
use crate::store::Op;

/// Past either limit, a write is failed and never lands.
const MAX_WRITES: usize = 4096;
const MAX_BYTES: usize = 64 << 20;

#[derive(Debug, Clone)]
pub struct LateWrite {
    pub sender: Initiator,
    pub lun: LunId,
    pub op: Op,
    pub data: Vec<u8>,
    pub due: Time,
    /// The command, for events.
    pub name: String,
    pub rule: u32,
    pub cause: Arc<str>,
}

impl LateWrite {
    fn record(&self, kind: EventKind, what: &str, cx: &mut Context<'_>) {
        let (nexus, cx) = (self.sender.nexus, &mut cx.with_cause(Arc::clone(&self.cause)));
        let message =
            format!("{}: {}, which was failed, {what}", cx.path_name(nexus, self.lun), self.name);
        cx.record(
            kind,
            message,
            About { fault: Some(self.rule), ..cx.about(Some(nexus), Some(self.lun)) },
        );
    }

    /// Why the LUN would refuse the write now. The access state does not count, as the controller
    /// has taken the write already.
    fn obstacle(&mut self, lun: &Lun) -> Option<&'static str> {
        let capacity = lun.geometry.bytes(lun.geometry.blocks);
        if !lun.admits(self.sender, Sharing::Writer) || !lun.pathing.would_admit(self.sender.nexus)
        {
            Some("will not land, as a reservation now keeps its host out")
        } else if lun.read_only || lun[self.sender.nexus].modes.write_protect {
            Some("will not land, as the LUN is now write protected")
        } else if self.op.written().iter().any(|range| range.end() > capacity) {
            Some("will not land, as the LUN has shrunk")
        } else {
            None
        }
    }
}

/// In the order of arrival.
#[derive(Debug, Clone, Default)]
pub struct LateWrites(Vec<LateWrite>);

impl LateWrites {
    pub fn count(&self, lun: LunId) -> usize {
        self.0.iter().filter(|write| write.lun == lun).count()
    }

    pub fn add(&mut self, write: LateWrite, cx: &mut Context<'_>) {
        let bytes: usize = self.0.iter().chain([&write]).map(|write| write.data.len()).sum();
        if self.0.len() == MAX_WRITES || bytes > MAX_BYTES {
            return write.record(EventKind::Fault, "will not land, as too many are waiting to", cx);
        }
        cx.wake_at(write.due);
        self.0.push(write);
    }

    /// Drops the writes that an abort of this scope would have ended. The host has had its answer, so
    /// an abort by tag, or one that has failed, is not about them.
    pub fn abort(&mut self, scope: Scope, reason: &AbortReason, cx: &mut Context<'_>) {
        if scope.tag.is_some() || *reason == AbortReason::Abandoned {
            return;
        }
        let is_covered = |write: &mut LateWrite| scope.covers(write.sender.nexus, write.lun);
        for write in self.0.extract_if(.., is_covered) {
            write.record(EventKind::Fault, "is aborted, and will not land", cx);
        }
    }

    pub fn land_due(&mut self, luns: &mut Luns, cx: &mut Context<'_>) {
        let mut due: Vec<_> = self.0.extract_if(.., |write| cx.is_due(write.due)).collect();
        due.sort_by_key(|write| write.due);
        for mut write in due {
            let Some(lun) = luns.get_mut(write.lun) else { continue };
            if let Some(why) = write.obstacle(lun) {
                write.record(EventKind::Fault, why, cx);
                continue;
            }
            write.record(EventKind::Data, "lands late", cx);
            write.op.written().iter().for_each(|&range| lun.write_cache.write_late(range));
            let op = Op::Staged(write.op.into(), write.data.into());
            cx.emit(Effect::Write(write.sender.nexus, write.lun, op));
        }
    }
}
