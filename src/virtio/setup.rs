//! How a front end starts, stops and resets a device, and what each means for its nexus.

use std::fs::File;

use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;

use super::Engine;
use super::device::{Call, Device, Queue, QueueConfig, QueueId};
use super::features::PROTOCOL_FEATURES;
use super::memory::SHARE_RAM;
use super::ring::{Layout, Ring};
use super::wire::CONTROL_QUEUE;
use crate::config::NexusId;

impl Engine {
    pub(super) fn device(&mut self, nexus: NexusId) -> &mut Device {
        &mut self.devices[nexus.0]
    }

    pub(super) fn queue(&mut self, id: QueueId) -> &mut Queue {
        self.device(id.nexus).queue(id.index)
    }

    pub(super) fn configure(
        &mut self,
        id: QueueId,
        change: impl FnOnce(&mut QueueConfig),
    ) -> Result<(), String> {
        change(&mut self.queue(id).config);
        self.start_if_ready(id)
    }

    pub(super) fn enable(&mut self, id: QueueId, enabled: bool) -> Result<(), String> {
        self.queue(id).enabled = enabled;
        self.start_if_ready(id)
    }

    pub(super) fn attach_kick(&mut self, id: QueueId, kick: File) -> Result<(), String> {
        self.set_kick(id, Some(kick)).map_err(|error| {
            format!("the kick descriptor of queue {} cannot be used: {error}", id.index)
        })?;
        let device = self.device(id.nexus);
        device.queues[id.index].enabled |= !device.has(PROTOCOL_FEATURES);
        self.start_if_ready(id)
    }

    /// QEMU sends the call descriptor after it has enabled the ring, so commands may have completed
    /// with no interrupt. One is sent in case they have.
    pub(super) fn attach_call(&mut self, id: QueueId, call: Option<Call>) {
        let queue = self.queue(id);
        queue.call = call;
        if queue.started {
            queue.interrupt();
        }
    }

    fn start_if_ready(&mut self, id: QueueId) -> Result<(), String> {
        let queue = self.queue(id);
        if let Some(addresses) = queue
            .config
            .addresses
            .filter(|_| !queue.started && queue.enabled && queue.kick.is_some())
        {
            self.start(id, addresses)?;
            self.poll(QueueId { index: CONTROL_QUEUE, ..id });
        }
        self.poll(id);
        Ok(())
    }

    fn start(&mut self, id: QueueId, addresses: [u64; 3]) -> Result<(), String> {
        let device = &self.devices[id.nexus.0];
        let QueueConfig { size, base, .. } = device.queues[id.index].config;
        let [Some(descriptors), Some(available), Some(used)] =
            addresses.map(|address| device.memory.translate(address))
        else {
            return Err(format!(
                "queue {} lies outside the memory table, so {SHARE_RAM}",
                id.index
            ));
        };
        let layout = Layout { size, descriptors, available, used };
        self.debug(
            id.nexus,
            format_args!("queue {} starts at {base}, with {size} entries", id.index),
        );
        if device.queues[id.index]
            .ring
            .as_ref()
            .is_some_and(|ring| !ring.continues(layout, base, &device.memory.ram))
        {
            // Without RESET_DEVICE, a ring at a new address or index is the only sign of a reset.
            self.lose_rings(id.nexus, "the rings were set up anew", |queue| !queue.started);
            self.forget_inflight(id.nexus);
        }

        let device = &mut self.devices[id.nexus.0];
        let tracker =
            device.inflight.as_ref().and_then(|inflight| inflight.tracker(id.index, size));
        let event_idx = device.has(VIRTIO_RING_F_EVENT_IDX);
        let queue = &mut device.queues[id.index];
        let mut server_restarted = false;
        match &mut queue.ring {
            Some(ring) => ring.track(tracker),
            None => {
                let ring = Ring::new(layout, base, event_idx, tracker, &device.memory.ram);
                let ring =
                    queue.ring.insert(ring.map_err(|error| {
                        format!("queue {} cannot be started: {error}", id.index)
                    })?);
                server_restarted = match &device.inflight {
                    Some(inflight) => inflight.server() != self.server_id,
                    None => !device.used_before && !ring.is_untouched(),
                };
            }
        }
        queue.started = true;
        // An earlier server may have died between a completion and its interrupt.
        queue.interrupt();
        for (taken, completion) in std::mem::take(&mut queue.outbox) {
            self.deliver(taken, completion);
        }
        self.tasks.wake_queue(id);

        self.array.attach(id.nexus, "the guest started its rings");
        if server_restarted {
            self.array.outlived_server(id.nexus, "the server was restarted under a live guest");
        }
        Ok(())
    }

    /// Stops a queue, and returns the index to go on from. Commands that are held stay held.
    pub(super) fn stop(&mut self, id: QueueId) -> u16 {
        self.debug(id.nexus, format_args!("queue {} stops", id.index));
        self.finish_jobs(|task| task.taken.queue == id);
        self.send_interrupts();
        self.set_kick(id, None).ok();
        self.poll(QueueId { index: CONTROL_QUEUE, ..id });
        let queue = self.queue(id);
        if let Some(ring) = queue.ring.as_ref().filter(|_| queue.started) {
            queue.config.base = ring.next_available();
        }
        queue.started = false;
        queue.config.base
    }

    /// The device was reset: by its driver, by a reboot, or for an unplug.
    pub(super) fn reset(&mut self, nexus: NexusId, cause: &str) {
        self.shut_down(nexus, cause);
        self.forget_inflight(nexus);
        self.device(nexus).inflight = None;
    }

    /// The front end has gone. Its inflight buffer is left as it is, for when it reconnects.
    pub(super) fn disconnect(&mut self, nexus: NexusId) {
        self.shut_down(nexus, "the front end disconnected");
        self.polled.retain(|id| id.nexus != nexus);
        self.unsignalled.retain(|id| id.nexus != nexus);
        let device = self.device(nexus);
        *device = Device { used_before: device.used_before, ..Device::default() };
    }

    fn shut_down(&mut self, nexus: NexusId, cause: &str) {
        self.debug(nexus, format_args!("{cause}"));

        for index in 0..self.device(nexus).queues.len() {
            let id = QueueId { nexus, index };
            self.set_kick(id, None).ok();
            let queue = self.queue(id);
            (queue.started, queue.enabled, queue.config) = (false, false, QueueConfig::default());
        }
        self.lose_rings(nexus, cause, |_| true);
    }

    /// Reports a nexus loss, ends its commands, and drops the rings of the queues that `discard`
    /// picks.
    fn lose_rings(&mut self, nexus: NexusId, cause: &str, discard: impl Fn(&Queue) -> bool) {
        let used = self.device(nexus).queues.iter().any(|queue| queue.ring.is_some());
        self.device(nexus).used_before |= used && !self.array.has_outlived_server(nexus);
        self.array.detach(nexus, cause);
        self.apply_effects();
        self.end_all(nexus);
        let device = self.device(nexus);
        device.pending_events = Default::default();
        for queue in device.queues.iter_mut().filter(|queue| discard(queue)) {
            (queue.ring, queue.broken) = (None, false);
            queue.outbox.clear();
        }
    }

    fn debug(&self, nexus: NexusId, what: std::fmt::Arguments<'_>) {
        log::debug!("{}: {what}", self.array.topology().nexus_name(nexus));
    }

    fn forget_inflight(&self, nexus: NexusId) {
        if let Some(inflight) = &self.devices[nexus.0].inflight {
            inflight.empty(self.server_id);
        }
    }
}
