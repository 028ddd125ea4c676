//! The work of each kind of queue: commands, task management and events.

use std::time::Duration;

use zerocopy::{FromZeros, IntoBytes};

use super::Engine;
use super::chain::Damage;
use super::device::{QueueId, Taken};
use super::ring::Fault;
use super::wire::{
    self, CONTROL_QUEUE, Control, EVENT_QUEUE, Event, RESPONSE_SIZE, Request, Response,
};
use crate::array::events::DRIVER_CAUSE;
use crate::array::{Answer, Command, Notice};
use crate::config::NexusId;
use crate::scsi::cdb::Cdb;
use crate::store::MAX_BATCH;

/// A ring's turn ends after this many chains or bytes, so that other rings and verbs wait little.
const TURN_CHAINS: usize = 16;
const _: () = assert!(TURN_CHAINS <= MAX_BATCH);
const TURN_BYTES: usize = 512 << 10;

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
            }
            Some(Err(fault)) => self.break_queue(id, &fault),
            None => {}
        }
    }

    /// Gives each polled ring a turn, and stops polling those that have been dry for `window`.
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

    /// Asks for kicks again. Returns true if a chain came too soon for that, and polling must go on.
    fn end_polling(&mut self, id: QueueId) -> bool {
        let device = &mut self.devices[id.nexus.0];
        let wanted = device.wants_chains(id.index);
        match device.queues[id.index].open_ring().map(|ring| ring.end_polling(&device.memory.ram)) {
            Some(Ok(waiting)) => waiting && wanted,
            Some(Err(fault)) => {
                self.break_queue(id, &fault);
                false
            }
            None => false,
        }
    }

    /// Returns the number of chains taken.
    fn take_turn(&mut self, id: QueueId) -> usize {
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

    /// Takes a turn's commands before it runs any, so that the waits for their data overlap.
    fn run_commands(&mut self, id: QueueId) -> usize {
        let mut commands = std::mem::take(&mut self.turn);
        let (mut chains, mut bytes) = (0, 0);
        while chains < TURN_CHAINS && bytes < TURN_BYTES {
            let Some((taken, verdict)) = self.take(id) else { break };
            chains += 1;
            if let Some((taken, command)) = self.accept(taken, verdict) {
                // Other commands can do much work with small buffers, so each ends the turn.
                bytes += if command.is_plain_io() { taken.data_len } else { TURN_BYTES };
                commands.push((taken, command));
            }
        }
        self.begin(&mut commands);
        self.turn = commands;
        chains
    }

    fn take(&mut self, id: QueueId) -> Option<(Box<Taken>, Result<(), Damage>)> {
        let device = &mut self.devices[id.nexus.0];
        let sizes = match id.index {
            _ if !device.wants_chains(id.index) => return None,
            CONTROL_QUEUE => wire::CONTROL_SIZES,
            EVENT_QUEUE => (0, size_of::<Event>()),
            _ => (size_of::<Request>(), RESPONSE_SIZE),
        };
        let (ring, ram) = (device.queues[id.index].open_ring()?, &device.memory.ram);
        let head = match ring.take(ram) {
            Ok(head) => head?,
            Err(fault) => {
                self.break_queue(id, &fault);
                return None;
            }
        };
        let mut taken = self.tasks.blank(id, head);
        let verdict = taken.chain.read(ram, ring.table(), head, sizes);
        taken.is_read = taken.chain.data_out.len() == 0;
        taken.data_len = taken.chain.data().len();
        Some((taken, verdict))
    }

    /// Reads the command in a chain, or answers a chain that has none for us.
    fn accept(
        &mut self,
        taken: Box<Taken>,
        verdict: Result<(), Damage>,
    ) -> Option<(Box<Taken>, Command)> {
        let (nexus, chain) = (taken.queue.nexus, &taken.chain);
        let mut request = Request::new_zeroed();
        let verdict = verdict.and_then(|()| {
            let whole = chain
                .request
                .read(&self.devices[nexus.0].memory.ram, 0, request.as_mut_bytes())
                .is_ok();
            if !whole || chain.response.len() < RESPONSE_SIZE {
                return Err(Damage::TooShort);
            }
            if chain.data_out.len() != 0 && chain.data_in.len() != 0 {
                Err(Damage::Bidirectional)
            } else {
                Ok(())
            }
        });
        let response = match (verdict, request.address.lun()) {
            (Ok(()), Some(lun)) => {
                let command = Command::new(
                    nexus,
                    lun,
                    request.tag.get(),
                    Cdb(request.cdb),
                    chain.data_out.len(),
                    chain.data_in.len(),
                );
                return Some((taken, command));
            }
            (Ok(()), None) => wire::BAD_TARGET,
            (Err(damage), _) => {
                self.report_damage(taken.queue, damage);
                wire::FAILURE
            }
        };
        let response =
            Response { residual: (taken.data_len as u32).into(), response, ..Response::default() };
        self.respond(taken, response.as_bytes(), 0);
        None
    }

    /// Gives a command's answer to the driver, now or when its queue starts again.
    pub(super) fn deliver(&mut self, taken: Box<Taken>, answer: Answer) {
        let device = &mut self.devices[taken.queue.nexus.0];
        let queue = &mut device.queues[taken.queue.index];
        if !queue.started {
            return queue.outbox.push((taken, answer));
        }
        let (mut response, status) = wire::delivery_codes(answer.delivery);
        if !answer.data.is_empty()
            && taken.chain.data_in.write(&device.memory.ram, &answer.data).is_err()
        {
            response = wire::FAILURE;
        }
        let residual = (taken.data_len - answer.transferred) as u32;
        let header = Response {
            sense_len: (answer.sense.len() as u32).into(),
            residual: residual.into(),
            status,
            response,
            ..Response::default()
        };
        let data_in = if taken.is_read { answer.transferred } else { 0 };
        if answer.sense.is_empty() {
            self.respond(taken, header.as_bytes(), data_in);
        } else {
            self.respond(taken, &[header.as_bytes(), &answer.sense].concat(), data_in);
        }
    }

    /// Writes a response if there is room for it, and gives the chain back.
    fn respond(&mut self, taken: Box<Taken>, response: &[u8], data_in: usize) {
        let (id, room) = (taken.queue, taken.chain.response.len());
        let device = &mut self.devices[id.nexus.0];
        let ram = &device.memory.ram;
        let written = match id.index {
            _ if room < response.len() || taken.chain.response.write(ram, response).is_err() => 0,
            CONTROL_QUEUE | EVENT_QUEUE => response.len(),
            _ => room + data_in,
        };
        if let Some(ring) = &mut device.queues[id.index].ring {
            match ring.give(ram, taken.head, written) {
                Ok(()) if ring.untold() == 1 => self.untold.push(id),
                Ok(()) => {}
                Err(fault) => self.break_queue(id, &fault),
            }
        }
        self.tasks.reuse(taken);
    }

    pub(super) fn send_interrupts(&mut self) {
        for id in self.untold.drain(..) {
            let device = &mut self.devices[id.nexus.0];
            let queue = &mut device.queues[id.index];
            if queue.ring.as_mut().is_some_and(|ring| ring.wants_interrupt(&device.memory.ram)) {
                queue.interrupt();
            }
        }
    }

    fn manage(&mut self, taken: Box<Taken>, verdict: Result<(), Damage>) {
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

    pub(super) fn notify(&mut self, nexus: NexusId, notice: Notice) {
        let device = &mut self.devices[nexus.0];
        if device.has(Event::feature(notice)) {
            device.notices.push(notice);
            let id = QueueId { nexus, index: EVENT_QUEUE };
            device.queue(id.index);
            self.take_turn(id);
            self.poll(id);
        }
    }

    fn send_event(&mut self, taken: Box<Taken>, verdict: Result<(), Damage>) {
        let fits = if taken.chain.response.len() == size_of::<Event>() {
            Ok(())
        } else {
            Err(Damage::TooShort)
        };
        let notice = match verdict.and(fits) {
            Ok(()) => self.devices[taken.queue.nexus.0].notices.pop(),
            Err(damage) => {
                self.report_damage(taken.queue, damage);
                None
            }
        };
        self.respond(taken, notice.map(Event::new).as_ref().map_or(&[], IntoBytes::as_bytes), 0);
    }

    fn report_damage(&mut self, id: QueueId, damage: Damage) {
        self.array.because(DRIVER_CAUSE);
        self.array.complain(
            Some(id.nexus),
            format!("a descriptor chain on queue {} {damage}, and is refused", id.index),
        );
    }

    fn break_queue(&mut self, id: QueueId, fault: &Fault) {
        self.devices[id.nexus.0].queues[id.index].broken = true;
        self.array.because(DRIVER_CAUSE);
        self.array.complain(
            Some(id.nexus),
            format!("queue {} is out of service until the device is reset: {fault}", id.index),
        );
    }
}
