//! The virtio-scsi adapter of every nexus: the turns of its queues, and the chains of the requests that
//! are with the engine.

use std::sync::Arc;
use std::time::Duration;

use slab::Slab;

use super::pending_events::PendingEvents;
use super::wire::{self, CONTROL_QUEUE, EVENT_QUEUE};
use crate::array::events::DRIVER_CAUSE;
use crate::array::{Command, Completion};
use crate::config::NexusId;
use crate::engine::{Delivery, Engine, Token, TransportId};
use crate::store::GuestRam;
use crate::virtio::ring::{Queue, QueueId, Rings, TakenChain};

/// A ring's turn ends after this many chains, so that other rings and verbs wait little.
pub(super) const TURN_CHAINS: usize = 16;

#[derive(Debug)]
pub struct Adapters {
    pub rings: Rings,
    pub transport: TransportId,
    /// By the id in each request's token.
    open: Slab<Box<TakenChain>>,
    /// Completions that came while their queues were stopped.
    pub(super) unsent: Vec<(Box<TakenChain>, Completion)>,
    /// By nexus.
    pub(super) events: Vec<PendingEvents>,
    /// Room for the commands of one ring's turn.
    pub(super) turn: Vec<(Box<TakenChain>, Command)>,
}

impl Adapters {
    pub fn new(transport: TransportId, nexuses: usize) -> Self {
        Self {
            rings: Rings::new(nexuses),
            transport,
            open: Slab::new(),
            unsent: Vec::new(),
            events: (0..nexuses).map(|_| PendingEvents::default()).collect(),
            turn: Vec::new(),
        }
    }

    /// Gives each polled ring a turn.
    pub fn serve(&mut self, engine: &mut Engine, wall: Duration) {
        self.collect(engine);
        let mut at = 0;
        while let Some(id) = self.rings.polled(at) {
            let chains = match id.index {
                CONTROL_QUEUE => self.run_functions(engine, id),
                EVENT_QUEUE => self.send_events(id),
                _ => self.run_commands(engine, id),
            };
            if chains == 0 {
                let wants_chains = self.wants_chains(id);
                at += usize::from(self.rings.found_empty(at, wall, wants_chains));
            } else {
                self.rings.found_work(at, wall);
                self.rings.send_interrupts();
                engine.tick();
                at += 1;
            }
        }
    }

    /// Whether chains should be taken from this queue now. Task management waits for request
    /// queues that are about to resume, or it could overtake the commands on them.
    pub(super) fn wants_chains(&self, id: QueueId) -> bool {
        let device = &self.rings[id.nexus];
        let resuming = |queue: &Queue| {
            !queue.started
                && queue.kick.is_some()
                && (queue.ring.is_some() || device.inflight.is_some())
        };
        match id.index {
            CONTROL_QUEUE => !device.queues.iter().skip(EVENT_QUEUE + 1).any(resuming),
            EVENT_QUEUE => !self.events[id.nexus.0].is_empty(),
            _ => true,
        }
    }

    /// Keeps the chain of a request that goes to the engine.
    pub(super) fn keep(&mut self, taken: Box<TakenChain>) -> Token {
        Token { transport: self.transport, id: self.open.insert(taken) }
    }

    /// `None` for a request of another transport.
    fn chain(&self, token: Token) -> Option<&TakenChain> {
        (token.transport == self.transport).then(|| &*self.open[token.id])
    }

    /// Picks the requests that came on this queue.
    pub fn is_on(&self, id: QueueId) -> impl Fn(Token) -> bool {
        move |token| self.chain(token).is_some_and(|taken| taken.queue == id)
    }

    /// The chains of a queue that have no answer yet, in the order of arrival.
    pub fn open_heads(&self, engine: &Engine, id: QueueId) -> Vec<u16> {
        let chains = engine.open_requests().filter_map(|token| self.chain(token));
        chains.filter(|taken| taken.queue == id).map(|taken| taken.head).collect()
    }

    pub fn can_resume(&self, id: usize) -> bool {
        let id = self.open[id].queue;
        let queue = &self.rings[id.nexus].queues[id.index];
        match id.index {
            CONTROL_QUEUE => queue.started && self.wants_chains(id),
            _ => queue.takes_work(),
        }
    }

    pub fn memory(&self, id: usize) -> &Arc<GuestRam> {
        &self.rings[self.open[id].queue.nexus].memory.ram
    }

    /// Puts what the engine has for the drivers on their rings.
    pub fn collect(&mut self, engine: &mut Engine) {
        while let Some(delivery) = engine.next_delivery(self.transport) {
            match delivery {
                Delivery::Completion { id, buffer, completion } => {
                    let mut taken = self.open.remove(id);
                    *taken.data() = buffer;
                    self.complete(taken, completion);
                }
                Delivery::Response { id, response } => {
                    let code = wire::function_response_code(response);
                    self.rings.respond(self.open.remove(id), &[code]);
                }
                Delivery::Dropped { id } => drop(self.open.remove(id)),
                Delivery::Change(nexus, change) => self.notify(nexus, change),
                Delivery::Signal(..) => {}
            }
        }
        for (nexus, message) in self.rings.take_warnings() {
            engine.array.warn(Some(nexus), message, DRIVER_CAUSE);
        }
    }

    /// Lets the commands of a queue that has started again go on, and answers those that have ended.
    pub fn resume(&mut self, engine: &mut Engine, id: QueueId) {
        for (taken, completion) in Vec::from_iter(self.unsent.extract_if(.., |it| it.0.queue == id))
        {
            self.complete(taken, completion);
        }
        engine.retry_commands(self.is_on(id));
    }

    /// Reports a nexus loss, ends its requests, and drops the rings of the queues that are stopped.
    pub fn lose_nexus(&mut self, engine: &mut Engine, nexus: NexusId, cause: &str) {
        let is_gone = |rings: &Rings, id: QueueId| {
            id.nexus == nexus && !rings[nexus].queues[id.index].started
        };
        let has_no_ring =
            |token| self.chain(token).is_some_and(|it| is_gone(&self.rings, it.queue));
        engine.lose_nexus(nexus, cause, has_no_ring);
        self.collect(engine);
        self.events[nexus.0] = PendingEvents::default();
        self.unsent.retain(|(taken, _)| !is_gone(&self.rings, taken.queue));
        for queue in self.rings[nexus].queues.iter_mut().filter(|queue| !queue.started) {
            (queue.ring, queue.broken) = (None, false);
        }
    }
}
