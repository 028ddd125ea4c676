//! How a front end starts, stops and resets a device, and what each means for its nexus.

use std::fs::File;

use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;

use super::backend::Backend;
use super::front_ends::{FrontEnd, TURNED_AWAY};
use crate::config::NexusId;
use crate::engine::Engine;
use crate::virtio::features::PROTOCOL_FEATURES;
use crate::virtio::memory::{MemoryTable, SHARE_RAM};
use crate::virtio::ring::{Call, Device, Queue, QueueConfig, QueueId, Ring};
use crate::virtio::scsi::CONTROL_QUEUE;

impl Backend {
    fn queue(&mut self, id: QueueId) -> &mut Queue {
        self.device(id.nexus).queue(id.index)
    }

    /// Changes a queue's settings, and starts it if they are complete.
    pub(super) fn configure(
        &mut self,
        engine: &mut Engine,
        front_end: FrontEnd,
        index: usize,
        change: impl FnOnce(&mut Queue),
    ) -> Result<(), String> {
        let id = QueueId { nexus: front_end.nexus, index };
        let queue = self.device_of(front_end).queue(index);
        change(queue);
        if queue.is_ready_to_start() {
            if self.is_second(front_end) {
                self.take_over(engine, id)?;
            }
            self.start(engine, id)?;
            self.adapters.rings.poll(QueueId { index: CONTROL_QUEUE, ..id });
        }
        self.adapters.rings.poll(id);
        Ok(())
    }

    fn take_over(&mut self, engine: &mut Engine, id: QueueId) -> Result<(), String> {
        if !self.may_take_over(id) {
            return Err(TURNED_AWAY.to_owned());
        }
        debug(engine, id.nexus, format_args!("the second front end takes over"));
        self.swap_front_ends(id.nexus)
            .map_err(|error| format!("a kick descriptor cannot be used: {error}"))
    }

    pub(super) fn attach_kick(
        &mut self,
        engine: &mut Engine,
        front_end: FrontEnd,
        index: usize,
        kick: File,
    ) -> Result<(), String> {
        if self.is_second(front_end) {
            self.device_of(front_end).queue(index).kick = Some(kick);
        } else {
            self.set_kick(QueueId { nexus: front_end.nexus, index }, Some(kick)).map_err(
                |error| format!("the kick descriptor of queue {index} cannot be used: {error}"),
            )?;
        }
        let needs_enabling = self.device_of(front_end).has(PROTOCOL_FEATURES);
        self.configure(engine, front_end, index, |queue| queue.enabled |= !needs_enabling)
    }

    /// QEMU sends the call descriptor after it has enabled the ring, so commands may have completed
    /// with no interrupt. One is sent in case they have.
    pub(super) fn attach_call(&mut self, front_end: FrontEnd, index: usize, call: Option<Call>) {
        let queue = self.device_of(front_end).queue(index);
        queue.call = call;
        if queue.started {
            queue.interrupt();
        }
    }

    fn start(&mut self, engine: &mut Engine, id: QueueId) -> Result<(), String> {
        let device = &self.adapters.rings[id.nexus];
        let QueueConfig { size, base, .. } = device.queues[id.index].config;
        let layout = device.layout(id.index).ok_or_else(|| {
            format!("queue {} lies outside the memory table, so {SHARE_RAM}", id.index)
        })?;
        debug(
            engine,
            id.nexus,
            format_args!("queue {} starts at {base}, with {size} entries", id.index),
        );
        if device.queues[id.index]
            .ring
            .as_ref()
            .is_some_and(|ring| !ring.continues(layout, base, &device.memory.ram))
        {
            // Without RESET_DEVICE, a ring at a new address or index is the only sign of a reset.
            self.lose_rings(engine, id.nexus, "the rings were set up anew");
            self.forget_inflight(id.nexus);
        }

        let device = &mut self.adapters.rings[id.nexus];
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
        self.adapters.resume(engine, id);

        engine.array.attach(id.nexus, "the guest started its rings");
        if server_restarted {
            engine.array.outlived_server(id.nexus, "the server was restarted under a live guest");
        }
        Ok(())
    }

    /// Stops a queue, and returns the index to go on from, or `None` until its jobs have ended.
    /// Commands that are held stay held.
    pub(super) fn stop(
        &mut self,
        engine: &mut Engine,
        front_end: FrontEnd,
        index: usize,
    ) -> Option<u16> {
        if self.is_second(front_end) {
            let queue = self.device_of(front_end).queue(index);
            queue.kick = None;
            return Some(queue.config.base);
        }
        let id = QueueId { nexus: front_end.nexus, index };
        let migrates = self.device(id.nexus).logging().is_some();
        // On another nexus, a command that only awaits its flush or answer would be run again.
        let waits = match migrates {
            true => engine.is_waiting_for_disk(self.adapters.is_on(id)),
            false => engine.is_moving_data(self.adapters.is_on(id)),
        };
        self.queue(id).stopping = waits;
        if waits {
            return None;
        }
        debug(engine, id.nexus, format_args!("queue {index} stops"));
        if migrates && !engine.array.has_outlived_server(id.nexus) {
            self.expect_running_guests();
        }
        self.adapters.rings.send_interrupts();
        self.set_kick(id, None).ok();
        self.adapters.rings.poll(QueueId { index: CONTROL_QUEUE, ..id });
        let heads = self.adapters.open_heads(engine, id);
        let device = &mut self.adapters.rings[id.nexus];
        let queue = &mut device.queues[index];
        if std::mem::take(&mut queue.started)
            && let Some(ring) = &mut queue.ring
        {
            queue.config.base = ring.next_available();
            ring.note_unanswered(&device.memory.ram, heads);
            device.log_used_ring(index);
        }
        Some(device.queues[index].config.base)
    }

    /// Gives back the old table, which the caller must keep until the jobs that use it have ended.
    pub(super) fn replace_memory(
        &mut self,
        engine: &mut Engine,
        front_end: FrontEnd,
        table: MemoryTable,
    ) -> MemoryTable {
        if !self.is_second(front_end) {
            engine.await_jobs(front_end.nexus);
        }
        std::mem::replace(&mut self.device_of(front_end).memory, table)
    }

    /// The device was reset: by its driver, by a reboot, or for an unplug.
    pub(super) fn reset(&mut self, engine: &mut Engine, front_end: FrontEnd, cause: &str) {
        if self.is_second(front_end) {
            for queue in &mut self.device_of(front_end).queues {
                *queue = Queue { call: queue.call.take(), ..Queue::default() };
            }
        } else {
            self.shut_down(engine, front_end.nexus, cause);
            self.forget_inflight(front_end.nexus);
        }
        self.device_of(front_end).inflight = None;
    }

    /// The front end has gone. Its inflight buffer is left as it is, for when it reconnects.
    pub(super) fn disconnect(&mut self, engine: &mut Engine, front_end: FrontEnd) {
        let nexus = front_end.nexus;
        if !self.is_second(front_end) {
            // The source of a migration may quit before its destination has started.
            // If the second front end is another guest, the loss shows when it sets its rings up anew.
            let has_migrated = !self.adapters.rings[nexus].is_running()
                && self.second[nexus.0].front_end.is_some();
            if !has_migrated {
                self.shut_down(engine, nexus, "the front end disconnected");
                let used_before = self.device(nexus).used_before;
                self.adapters.rings.replace(nexus, Device { used_before, ..Device::default() });
            }
            if let Err(error) = self.swap_front_ends(nexus) {
                let message = format!("a kick descriptor cannot be used: {error}");
                engine.array.warn(Some(nexus), message, "the front end disconnected");
            }
        }
        self.second[nexus.0] = Device::default();
        if self.device(nexus).front_end.is_none() {
            engine.release(nexus);
        }
    }

    fn shut_down(&mut self, engine: &mut Engine, nexus: NexusId, cause: &str) {
        debug(engine, nexus, format_args!("{cause}"));

        for index in 0..self.device(nexus).queues.len() {
            let id = QueueId { nexus, index };
            self.set_kick(id, None).ok();
            let queue = self.queue(id);
            (queue.started, queue.enabled, queue.config) = (false, false, QueueConfig::default());
        }
        self.lose_rings(engine, nexus, cause);
    }

    /// Loses the nexus, and the rings of its queues that are stopped.
    fn lose_rings(&mut self, engine: &mut Engine, nexus: NexusId, cause: &str) {
        let used = self.device(nexus).queues.iter().any(|queue| queue.ring.is_some());
        self.device(nexus).used_before |= used && !engine.array.has_outlived_server(nexus);
        self.adapters.lose_nexus(engine, nexus, cause);
    }

    fn forget_inflight(&self, nexus: NexusId) {
        if let Some(inflight) = &self.adapters.rings[nexus].inflight {
            inflight.empty(self.server_id);
        }
    }
}

fn debug(engine: &Engine, nexus: NexusId, what: std::fmt::Arguments<'_>) {
    log::debug!("{}: {what}", engine.array.topology().nexus_name(nexus));
}
