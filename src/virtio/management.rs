//! The control queue: task management functions.

use super::Engine;
use super::chain::Damage;
use super::device::{QueueId, Taken};
use super::wire::{self, Control, EVENT_QUEUE};
use crate::config::NexusId;

impl Engine {
    pub(super) fn manage(&mut self, taken: Box<Taken>, verdict: Result<(), Damage>) {
        let nexus = taken.queue.nexus;
        let mut bytes = vec![0; taken.chain.request.len()];
        let control = verdict.and_then(|()| {
            taken
                .chain
                .request
                .read(&self.devices[nexus.0].memory.ram, 0, &mut bytes)
                .map_err(|_| Damage::OutOfRange)?;
            Control::parse(&bytes)
                .filter(|_| taken.chain.response.len() != 0)
                .ok_or(Damage::NotARequest)
        });
        let response = match control {
            Ok(Control::Answer(response)) => response,
            Ok(Control::Manage(lun, function)) => {
                self.take_all_commands(nexus);
                let service =
                    self.array.manage(nexus, lun, function, |scope| self.tasks.any(scope));
                self.apply_effects();
                vec![wire::service_code(service)]
            }
            Err(damage) => {
                self.report_damage(taken.queue, damage);
                vec![wire::FAILURE]
            }
        };
        self.respond(taken, &response, 0);
    }

    /// A command that was sent before a task management function must not be overtaken by it,
    /// or it would run after its own abort.
    fn take_all_commands(&mut self, nexus: NexusId) {
        for index in EVENT_QUEUE + 1..self.devices[nexus.0].queues.len() {
            let mut left = usize::from(super::ring::MAX_SIZE);
            while left != 0 {
                match self.take_turn(QueueId { nexus, index }) {
                    0 => break,
                    taken => left = left.saturating_sub(taken),
                }
            }
            // With EVENT_IDX, taking chains moves the index at which the driver has to kick.
            self.poll(QueueId { nexus, index });
        }
    }
}
