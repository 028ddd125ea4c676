//! The front ends of a nexus. During a migration there are two: the one that has the nexus, and a
//! second, whose messages touch nothing but its own settings until it starts a ring.

use std::mem::swap;

use super::backend::Backend;
use crate::config::NexusId;
use crate::engine::Engine;
use crate::virtio::ring::{Device, QueueId};

pub const TURNED_AWAY: &str =
    "a second front end is turned away, as the nexus is in use; give each guest a host of its own";

/// One connection to a nexus's socket.
#[derive(Debug, Clone, Copy)]
pub struct FrontEnd {
    pub nexus: NexusId,
    serial: u64,
}

impl Backend {
    /// `None` if the nexus has two front ends already, or an iSCSI session.
    pub(super) fn connect(&mut self, engine: &mut Engine, nexus: NexusId) -> Option<FrontEnd> {
        if !engine.claim(nexus, self.adapters.transport) {
            let message = "a front end is turned away, as the nexus has an iSCSI session";
            engine.array.warn(Some(nexus), message.to_owned(), "a connection");
            return None;
        }
        self.connections += 1;
        let serial = self.connections;
        let mut devices = [&mut self.adapters.rings[nexus], &mut self.second[nexus.0]].into_iter();
        devices.find(|device| device.front_end.is_none())?.front_end = Some(serial);
        Some(FrontEnd { nexus, serial })
    }

    pub(super) fn is_second(&self, front_end: FrontEnd) -> bool {
        self.second[front_end.nexus.0].front_end == Some(front_end.serial)
    }

    pub(super) fn device_of(&mut self, front_end: FrontEnd) -> &mut Device {
        match self.is_second(front_end) {
            true => &mut self.second[front_end.nexus.0],
            false => &mut self.adapters.rings[front_end.nexus],
        }
    }

    /// Whether the second front end, which is ready to start this queue, may have the nexus. It may if no
    /// driver is using it, or if the rings are stopped and the second continues them.
    pub(super) fn may_take_over(&self, id: QueueId) -> bool {
        let (owner, second) = (&self.adapters.rings[id.nexus], &self.second[id.nexus.0]);
        let ram = &second.memory.ram;
        let continues = || {
            let ring = owner.queues.get(id.index)?.ring.as_ref()?;
            Some(ring.continues(second.layout(id.index)?, second.queues[id.index].config.base, ram))
        };
        // Another guest with the same kernel has its rings at the same addresses, and its unused
        // control queue at the same index. So every ring is compared.
        let mut rings = owner.queues.iter().filter_map(|queue| queue.ring.as_ref()).peekable();
        rings.peek().is_none()
            || (!owner.is_running()
                && continues() == Some(true)
                && rings.all(|ring| ring.is_in(ram)))
    }

    /// From now on, a guest whose rings have been used comes from a migration or a checkpoint, and
    /// not from an earlier server.
    pub fn expect_running_guests(&mut self) {
        (0..self.second.len()).for_each(|nexus| self.device(NexusId(nexus)).used_before = true);
    }

    /// Has the two front ends change places. The rings stay with the nexus, and so do the commands
    /// on them, whose buffers are guest addresses.
    pub(super) fn swap_front_ends(&mut self, nexus: NexusId) -> std::io::Result<()> {
        let queues = self.adapters.rings[nexus].queues.len().max(self.second[nexus.0].queues.len());
        let mut kicks = Vec::new();
        for index in 0..queues {
            let old_kick = self.set_kick(QueueId { nexus, index }, None)?;
            let (old, new) =
                (self.adapters.rings[nexus].queue(index), self.second[nexus.0].queue(index));
            kicks.push(std::mem::replace(&mut new.kick, old_kick));
            swap(&mut old.config, &mut new.config);
            swap(&mut old.call, &mut new.call);
            swap(&mut old.enabled, &mut new.enabled);
        }
        let (old, new) = (&mut self.adapters.rings[nexus], &mut self.second[nexus.0]);
        swap(&mut old.front_end, &mut new.front_end);
        swap(&mut old.features, &mut new.features);
        swap(&mut old.memory, &mut new.memory);
        swap(&mut old.inflight, &mut new.inflight);
        swap(&mut old.dirty_log, &mut new.dirty_log);
        kicks
            .into_iter()
            .enumerate()
            .try_for_each(|(index, kick)| self.set_kick(QueueId { nexus, index }, kick).map(drop))
    }
}
