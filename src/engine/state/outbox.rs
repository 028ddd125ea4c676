//! What each transport has yet to collect, in the order in which its initiators must see it.

use std::collections::VecDeque;

use crate::array::{Completion, FunctionResponse};
use crate::engine::types::{Delivery, Token, TransportId};
use crate::store::Buffer;

/// By transport.
#[derive(Debug, Default)]
pub struct Outbox(Vec<VecDeque<Delivery>>);

impl Outbox {
    pub fn add_transport(&mut self) {
        self.0.push(VecDeque::new());
    }

    #[inline]
    pub fn take(&mut self, transport: TransportId) -> Option<Delivery> {
        self.0[transport.0].pop_front()
    }

    #[inline]
    pub fn complete(&mut self, token: Token, buffer: Buffer, completion: Completion) {
        let delivery = Delivery::Completion { id: token.id, buffer, completion };
        self.0[token.transport.0].push_back(delivery);
    }

    pub fn respond(&mut self, token: Token, response: FunctionResponse) {
        self.0[token.transport.0].push_back(Delivery::Response { id: token.id, response });
    }

    pub fn drop_function(&mut self, token: Token) {
        self.0[token.transport.0].push_back(Delivery::Dropped { id: token.id });
    }

    pub fn announce(&mut self, delivery: impl Fn() -> Delivery) {
        self.0.iter_mut().for_each(|queue| queue.push_back(delivery()));
    }
}
