//! How other threads call the engine, or one of its transports: they send a closure, and wait.

use std::marker::PhantomData;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use vmm_sys_util::eventfd::EventFd;

use crate::engine::{Call, Engine, Reply, Transport, TransportId, Transports};

pub(super) enum Message {
    Call(Call),
    Settle(mpsc::Sender<Settled>),
    Stop,
}

/// What the engine says once it has nothing left to do at the clock's present reading.
#[derive(Debug, Clone, Copy)]
pub struct Settled {
    /// How long it is until its next timer.
    pub next_due: Option<Duration>,
    /// Whether a transport has had work since it last said so.
    pub was_active: bool,
}

/// Runs closures on the engine's thread.
#[derive(Debug, Clone)]
pub struct Handle {
    pub(super) messages: mpsc::Sender<Message>,
    pub(super) wake: Arc<EventFd>,
}

impl Handle {
    /// Returns once the closure has run, its effects are carried out and nothing that it has ended
    /// can land any more, or `None` if the engine has stopped.
    pub fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Option<T> {
        let mut call = Some(call);
        self.call_until(move |engine| call.take().map(|call| call(engine)))
    }

    /// As [`Self::call`], with an `attempt` that is repeated, each time that the engine has done
    /// something, until it has a value.
    pub fn call_until<T: Send + 'static>(
        &self,
        mut attempt: impl FnMut(&mut Engine) -> Option<T> + Send + 'static,
    ) -> Option<T> {
        self.request(move |engine, _| attempt(engine))
    }

    /// Has the engine do all that is due, or that its transports have for it, and wait for its disks.
    /// Whatever moves a simulated clock must call this, as the loop then sets no timer.
    pub fn settle(&self) -> mpsc::Receiver<Settled> {
        let (sender, settled) = mpsc::channel();
        self.send(Message::Settle(sender));
        settled
    }

    /// Ends the event loop, after the calls that were sent before.
    pub fn stop(&self) {
        self.send(Message::Stop);
    }

    fn request<T: Send + 'static>(
        &self,
        mut attempt: impl FnMut(&mut Engine, &mut Transports) -> Option<T> + Send + 'static,
    ) -> Option<T> {
        let (sender, result) = mpsc::sync_channel(1);
        self.send(Message::Call(Box::new(move |engine, transports| {
            let (value, sender) = (attempt(engine, transports)?, sender.clone());
            Some(Box::new(move || _ = sender.send(value)) as Reply)
        })))?;
        result.recv().ok()
    }

    fn send(&self, message: Message) -> Option<()> {
        self.messages.send(message).ok()?;
        self.wake.write(1).ok()
    }
}

/// A [`Handle`] whose closures are given one transport too.
pub struct TransportHandle<T> {
    handle: Handle,
    id: TransportId,
    transport: PhantomData<fn(T)>,
}

impl<T> std::fmt::Debug for TransportHandle<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.id.fmt(f)
    }
}

impl<T> Clone for TransportHandle<T> {
    fn clone(&self) -> Self {
        Self { handle: self.handle.clone(), ..*self }
    }
}

impl<T: Transport> TransportHandle<T> {
    pub(super) fn new(handle: Handle, id: TransportId) -> Self {
        Self { handle, id, transport: PhantomData }
    }

    /// As [`Handle::call`].
    pub fn call<V: Send + 'static>(
        &self,
        call: impl FnOnce(&mut T, &mut Engine) -> V + Send + 'static,
    ) -> Option<V> {
        let mut call = Some(call);
        self.call_until(move |transport, engine| call.take().map(|call| call(transport, engine)))
    }

    /// As [`Handle::call_until`].
    pub fn call_until<V: Send + 'static>(
        &self,
        mut attempt: impl FnMut(&mut T, &mut Engine) -> Option<V> + Send + 'static,
    ) -> Option<V> {
        let id = self.id;
        self.handle.request(move |engine, transports| {
            attempt(transports.get(id).expect("the handle was made with its transport"), engine)
        })
    }
}
