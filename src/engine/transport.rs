//! What a transport does for the engine, and the set of those that are being served.
//!
//! A transport hands its commands over by direct calls, and collects its answers likewise. The trait
//! is used once a turn, or for a request that had to wait, and never for each plain read or write.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use super::Engine;
use super::types::{Token, TransportId};
use crate::array::Time;
use crate::store::GuestRam;

pub trait Transport: Any + Send {
    /// Hands the engine a share of the requests that have arrived. `wall` is real time, which is for
    /// deciding how long to poll, and for nothing that an initiator can see.
    fn serve(&mut self, engine: &mut Engine, wall: Duration);

    /// Whether [`Self::serve`] should be called again at once, with no [`Self::wake`] before.
    fn is_polling(&self) -> bool;

    /// The array's time at which [`Self::serve`] next has something to do unasked.
    fn next_due(&self) -> Option<Time> {
        None
    }

    /// Says that the descriptor which the transport watches under this key has become ready.
    fn wake(&mut self, key: u32);

    /// Passes on all that [`Engine::next_delivery`] has.
    fn deliver(&mut self, engine: &mut Engine);

    /// Whether a request whose wait is over may go on. For a command that may not, the transport
    /// calls [`Engine::retry_commands`] later.
    fn can_resume(&self, id: usize) -> bool;

    /// The memory that a command's buffer refers to now.
    fn memory(&self, id: usize) -> &Arc<GuestRam>;
}

#[derive(Default)]
pub struct Transports(Vec<Box<dyn Transport>>);

impl Transports {
    /// The id that the next one to be added gets.
    pub fn next_id(&self) -> TransportId {
        TransportId(self.0.len())
    }

    pub(super) fn add<T: Transport>(&mut self, make: impl FnOnce(TransportId) -> T) -> TransportId {
        let id = self.next_id();
        self.0.push(Box::new(make(id)));
        id
    }

    /// `None` if that transport is of another type.
    pub fn get<T: Transport>(&mut self, id: TransportId) -> Option<&mut T> {
        (&mut *self.0[id.0] as &mut dyn Any).downcast_mut()
    }

    pub fn wake(&mut self, id: TransportId, key: u32) {
        self.0[id.0].wake(key);
    }

    pub fn are_polling(&self) -> bool {
        self.0.iter().any(|transport| transport.is_polling())
    }

    pub(super) fn next_due(&self) -> Option<Time> {
        self.0.iter().filter_map(|transport| transport.next_due()).min()
    }

    pub(super) fn serve(&mut self, engine: &mut Engine, wall: Duration) {
        self.0.iter_mut().for_each(|transport| transport.serve(engine, wall));
    }

    pub(super) fn deliver(&mut self, engine: &mut Engine) {
        self.0.iter_mut().for_each(|transport| transport.deliver(engine));
    }

    pub(super) fn can_resume(&self, token: Token) -> bool {
        self.0[token.transport.0].can_resume(token.id)
    }

    pub(super) fn memory(&self, token: Token) -> &Arc<GuestRam> {
        self.0[token.transport.0].memory(token.id)
    }
}
