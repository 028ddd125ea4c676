//! The event queue: telling a driver of LUNs that came, went or changed in size.

use zerocopy::IntoBytes;

use super::Engine;
use super::chain::ChainError;
use super::device::{QueueId, TakenChain};
use super::wire::{EVENT_QUEUE, Event};
use crate::array::LunChange;
use crate::config::NexusId;

impl Engine {
    pub(super) fn notify(&mut self, nexus: NexusId, change: LunChange) {
        let device = &mut self.devices[nexus.0];
        if device.has(Event::feature(change)) {
            device.pending_events.push(change);
            let id = QueueId { nexus, index: EVENT_QUEUE };
            device.queue(id.index);
            self.take_turn(id);
            self.poll(id);
        }
    }

    pub(super) fn send_event(&mut self, taken: Box<TakenChain>, parsed: Result<(), ChainError>) {
        let size_check = if taken.chain.response.len() == size_of::<Event>() {
            Ok(())
        } else {
            Err(ChainError::TooShort)
        };
        let change = match parsed.and(size_check) {
            Ok(()) => self.devices[taken.queue.nexus.0].pending_events.pop(),
            Err(error) => {
                self.report_bad_chain(taken.queue, error);
                None
            }
        };
        self.respond(taken, change.map(Event::new).as_ref().map_or(&[], IntoBytes::as_bytes), 0);
    }
}
