//! How a front end starts, stops and resets a device, and what each means for its nexus.

use std::fs::File;

use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;

use super::Engine;
use super::device::{Call, Device, Queue, QueueConfig, QueueId};
use super::features::PROTOCOL_FEATURES;
use super::front_ends::{FrontEnd, TURNED_AWAY};
use super::memory::{MemoryTable, SHARE_RAM};
use super::ring::Ring;
use super::tasks::{State, Task};
use super::wire::CONTROL_QUEUE;
use crate::config::NexusId;

impl Engine {
    pub(super) fn device(&mut self, nexus: NexusId) -> &mut Device {
        &mut self.devices[nexus.0]
    }

    pub(super) fn queue(&mut self, id: QueueId) -> &mut Queue {
        self.device(id.nexus).queue(id.index)
    }

    /// Changes a queue's settings, and starts it if they are complete.
    pub(super) fn configure(
        &mut self,
        front_end: FrontEnd,
        index: usize,
        change: impl FnOnce(&mut Queue),
    ) -> Result<(), String> {
        let id = QueueId { nexus: front_end.nexus, index };
        let queue = self.device_of(front_end).queue(index);
        change(queue);
        if queue.is_ready_to_start() {
            if self.is_standby(front_end) {
                self.take_over(id)?;
            }
            self.start(id)?;
            self.poll(QueueId { index: CONTROL_QUEUE, ..id });
        }
        self.poll(id);
        Ok(())
    }

    fn take_over(&mut self, id: QueueId) -> Result<(), String> {
        if !self.may_take_over(id) {
            return Err(TURNED_AWAY.to_owned());
        }
        self.debug(id.nexus, format_args!("the second front end takes over"));
        self.swap_front_ends(id.nexus)
            .map_err(|error| format!("a kick descriptor cannot be used: {error}"))
    }

    pub(super) fn attach_kick(
        &mut self,
        front_end: FrontEnd,
        index: usize,
        kick: File,
    ) -> Result<(), String> {
        if self.is_standby(front_end) {
            self.device_of(front_end).queue(index).kick = Some(kick);
        } else {
            self.set_kick(QueueId { nexus: front_end.nexus, index }, Some(kick)).map_err(
                |error| format!("the kick descriptor of queue {index} cannot be used: {error}"),
            )?;
        }
        let needs_enabling = self.device_of(front_end).has(PROTOCOL_FEATURES);
        self.configure(front_end, index, |queue| queue.enabled |= !needs_enabling)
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

    fn start(&mut self, id: QueueId) -> Result<(), String> {
        let device = &self.devices[id.nexus.0];
        let QueueConfig { size, base, .. } = device.queues[id.index].config;
        let layout = device.layout(id.index).ok_or_else(|| {
            format!("queue {} lies outside the memory table, so {SHARE_RAM}", id.index)
        })?;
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

    /// Stops a queue, and returns the index to go on from, or `None` until its jobs have ended.
    /// Commands that are held stay held.
    pub(super) fn stop(&mut self, front_end: FrontEnd, index: usize) -> Option<u16> {
        if self.is_standby(front_end) {
            let queue = self.device_of(front_end).queue(index);
            queue.kick = None;
            return Some(queue.config.base);
        }
        let id = QueueId { nexus: front_end.nexus, index };
        let migrates = self.device(id.nexus).logging().is_some();
        let is_awaited = |task: &Task| match task.state {
            State::OnDisk { moves_data: true, .. } => true,
            // On another nexus, a command that only awaits its flush or answer would be run again.
            State::OnDisk { .. } | State::Answering => migrates,
            State::Waiting(_) | State::Ready => false,
        };
        let waits = self.tasks.slab.iter().any(|(_, it)| it.taken.queue == id && is_awaited(it));
        self.queue(id).stopping = waits;
        if waits {
            return None;
        }
        self.debug(id.nexus, format_args!("queue {index} stops"));
        if migrates && !self.array.has_outlived_server(id.nexus) {
            self.expect_running_guests();
        }
        self.send_interrupts();
        self.set_kick(id, None).ok();
        self.poll(QueueId { index: CONTROL_QUEUE, ..id });
        let heads = self.unanswered_heads(id);
        let device = &mut self.devices[id.nexus.0];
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
        front_end: FrontEnd,
        table: MemoryTable,
    ) -> MemoryTable {
        if !self.is_standby(front_end) {
            self.awaited.extend(self.tasks.find(|task| task.command.nexus == front_end.nexus));
        }
        std::mem::replace(&mut self.device_of(front_end).memory, table)
    }

    /// In the order of arrival.
    fn unanswered_heads(&self, id: QueueId) -> Vec<u16> {
        let tickets = self.tasks.find(|task| task.taken.queue == id);
        let commands = tickets.iter().map(|ticket| &*self.tasks.slab[ticket.slot].taken);
        let functions = self.functions.chains().filter(|taken| taken.queue == id);
        commands.chain(functions).map(|taken| taken.head).collect()
    }

    /// The device was reset: by its driver, by a reboot, or for an unplug.
    pub(super) fn reset(&mut self, front_end: FrontEnd, cause: &str) {
        if self.is_standby(front_end) {
            for queue in &mut self.device_of(front_end).queues {
                *queue = Queue { call: queue.call.take(), ..Queue::default() };
            }
        } else {
            self.shut_down(front_end.nexus, cause);
            self.forget_inflight(front_end.nexus);
        }
        self.device_of(front_end).inflight = None;
    }

    /// The front end has gone. Its inflight buffer is left as it is, for when it reconnects.
    pub(super) fn disconnect(&mut self, front_end: FrontEnd) {
        let nexus = front_end.nexus;
        if !self.is_standby(front_end) {
            // The source of a migration may quit before its destination has started.
            // If the standby is another guest, the loss shows when it sets its rings up anew.
            let has_migrated =
                !self.devices[nexus.0].is_running() && self.standbys[nexus.0].front_end.is_some();
            if !has_migrated {
                self.shut_down(nexus, "the front end disconnected");
                self.polled.retain(|id| id.nexus != nexus);
                self.unsignalled.retain(|id| id.nexus != nexus);
                let device = self.device(nexus);
                *device = Device { used_before: device.used_before, ..Device::default() };
            }
            if let Err(error) = self.swap_front_ends(nexus) {
                let message = format!("a kick descriptor cannot be used: {error}");
                self.array.warn(Some(nexus), message, "the front end disconnected");
            }
        }
        self.standbys[nexus.0] = Device::default();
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
