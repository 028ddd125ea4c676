//! What every queue has in common: polling its ring, taking chains in turns, and giving them back.

use std::time::Duration;

use virtio_bindings::virtio_scsi::VIRTIO_SCSI_F_T10_PI;

use super::Engine;
use super::chain::{Chain, ChainError};
use super::device::{QueueId, TakenChain};
use super::split::RingError;
use super::wire::{self, CONTROL_QUEUE, EVENT_QUEUE, Event, RESPONSE_SIZE, Request};
use crate::array::events::DRIVER_CAUSE;

/// A ring's turn ends after this many chains, so that other rings and verbs wait little.
pub const TURN_CHAINS: usize = 16;

impl Engine {
    /// Begins to poll a queue.
    pub(super) fn poll(&mut self, id: QueueId) {
        let device = &mut self.devices[id.nexus.0];
        let Some(queue) = device.queues.get_mut(id.index).filter(|queue| queue.polled.is_none())
        else {
            return;
        };
        match queue.open_ring().map(|ring| ring.begin_polling(&device.memory.ram)) {
            Some(Ok(())) => {
                queue.polled = Some(self.array.now());
                self.polled.push(id);
                device.log_used_ring(id.index);
            }
            Some(Err(error)) => self.break_queue(id, &error),
            None => {}
        }
    }

    /// Gives each polled ring a turn, and stops polling those that have been empty for `window`.
    /// Returns whether there was work.
    pub(super) fn poll_rings(&mut self, window: Duration) -> bool {
        let (mut at, mut any) = (0, false);
        while let Some(&id) = self.polled.get(at) {
            let worked = self.take_turn(id) != 0;
            if worked {
                any = true;
                self.send_interrupts();
                self.tick();
            }
            let now = self.array.now();
            let since = &mut self.devices[id.nexus.0].queues[id.index].polled;
            if worked {
                *since = Some(now);
            }
            if worked || since.is_some_and(|since| now - since < window) || self.end_polling(id) {
                at += 1;
            } else {
                self.devices[id.nexus.0].queues[id.index].polled = None;
                self.polled.swap_remove(at);
            }
        }
        any
    }

    /// Asks for kicks again. Returns true if a chain arrived meanwhile without one, so that
    /// polling must go on.
    fn end_polling(&mut self, id: QueueId) -> bool {
        let device = &mut self.devices[id.nexus.0];
        let wanted = device.wants_chains(id.index);
        match device.queues[id.index].open_ring().map(|ring| ring.end_polling(&device.memory.ram)) {
            Some(Ok(waiting)) => {
                device.log_used_ring(id.index);
                waiting && wanted
            }
            Some(Err(error)) => {
                self.break_queue(id, &error);
                false
            }
            None => false,
        }
    }

    /// Returns the number of chains taken.
    pub(super) fn take_turn(&mut self, id: QueueId) -> usize {
        if id.index > EVENT_QUEUE {
            return self.run_commands(id);
        }
        for chains in 0..TURN_CHAINS {
            match self.take(id) {
                Some((taken, verdict)) if id.index == CONTROL_QUEUE => self.manage(taken, verdict),
                Some((taken, verdict)) => self.send_event(taken, verdict),
                None => return chains,
            }
        }
        TURN_CHAINS
    }

    pub(super) fn take(
        &mut self,
        id: QueueId,
    ) -> Option<(Box<TakenChain>, Result<(), ChainError>)> {
        let device = &mut self.devices[id.nexus.0];
        let sizes = match id.index {
            _ if !device.wants_chains(id.index) => return None,
            CONTROL_QUEUE => wire::CONTROL_SIZES,
            EVENT_QUEUE => (0, size_of::<Event>()),
            _ if device.has(VIRTIO_SCSI_F_T10_PI) => (Request::SIZE_WITH_TAGS, RESPONSE_SIZE),
            _ => (size_of::<Request>(), RESPONSE_SIZE),
        };
        let (ring, ram) = (device.queues[id.index].open_ring()?, &device.memory.ram);
        let head = match ring.take(ram) {
            Ok(head) => head?,
            Err(error) => {
                self.break_queue(id, &error);
                return None;
            }
        };
        let mut taken = self.tasks.blank(id, head);
        let verdict = taken.chain.read(ram, ring.table(), head, sizes);
        taken.is_read = taken.chain.data_out.len() == 0;
        taken.data_len = taken.chain.data().len();
        Some((taken, verdict))
    }

    /// Writes a response if there is room for it, and gives the chain back.
    pub(super) fn respond(&mut self, taken: Box<TakenChain>, response: &[u8], data_in: usize) {
        let id = taken.queue;
        self.add_used(taken, response, data_in);
        self.publish(id);
    }

    /// As [`Self::respond`], but the driver sees the chain only after [`Self::publish`].
    #[inline]
    pub(super) fn add_used(&mut self, taken: Box<TakenChain>, response: &[u8], data_in: usize) {
        let (id, room) = (taken.queue, taken.chain.response.len());
        let device = &mut self.devices[id.nexus.0];
        let ram = &device.memory.ram;
        let written = match id.index {
            _ if room < response.len() || taken.chain.response.write(ram, response).is_err() => 0,
            CONTROL_QUEUE | EVENT_QUEUE => response.len(),
            _ => room + data_in,
        };
        if let Some(ring) = &mut device.queues[id.index].ring
            && let Err(error) = ring.add_used(ram, taken.head, written)
        {
            self.break_queue(id, &error);
        }
        let device = &self.devices[id.nexus.0];
        if let Some(log) = device.logging() {
            // The whole data buffer, since a read that failed may have filled some of it.
            let Chain { response, data_in, .. } = &taken.chain;
            response.segments().chain(data_in.segments()).for_each(|(at, len)| log.mark(at, len));
        }
        self.tasks.reuse(taken);
    }

    pub(super) fn publish(&mut self, id: QueueId) {
        let device = &mut self.devices[id.nexus.0];
        let ring = device.queues[id.index].ring.as_mut();
        let Some(ring) = ring.filter(|ring| ring.has_unpublished()) else { return };
        if ring.unsignalled() == 0 {
            self.unsignalled.push(id);
        }
        let result = ring.publish(&device.memory.ram);
        device.log_used_ring(id.index);
        if let Err(error) = result {
            self.break_queue(id, &error);
        }
    }

    pub(super) fn send_interrupts(&mut self) {
        for id in self.unsignalled.drain(..) {
            let device = &mut self.devices[id.nexus.0];
            let queue = &mut device.queues[id.index];
            if queue.ring.as_mut().is_some_and(|ring| ring.wants_interrupt(&device.memory.ram)) {
                queue.interrupt();
            }
        }
    }

    pub(super) fn report_bad_chain(&mut self, id: QueueId, error: ChainError) {
        self.array.warn(
            Some(id.nexus),
            format!("a descriptor chain on queue {} {error}, and is refused", id.index),
            DRIVER_CAUSE,
        );
    }

    fn break_queue(&mut self, id: QueueId, error: &RingError) {
        self.devices[id.nexus.0].queues[id.index].broken = true;
        self.array.warn(
            Some(id.nexus),
            format!("queue {} is out of service until the device is reset: {error}", id.index),
            DRIVER_CAUSE,
        );
    }
}
