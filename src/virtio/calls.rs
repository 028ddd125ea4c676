//! How other threads call the engine. A call that has to wait for a disk is parked, and only its
//! own thread waits.

use std::sync::{Arc, mpsc};

use vmm_sys_util::eventfd::EventFd;

use super::engine::{Call, Engine};

/// Runs closures on the engine's thread.
#[derive(Debug, Clone)]
pub struct Handle {
    calls: mpsc::Sender<Call>,
    wake: Arc<EventFd>,
}

impl Handle {
    pub fn of(engine: &Engine) -> Self {
        Self { calls: engine.caller.clone(), wake: Arc::clone(&engine.wake) }
    }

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
        let (sender, result) = mpsc::sync_channel(1);
        let (mut value, mut awaited) = (None, Vec::new());
        let call = move |engine: &mut Engine| {
            if value.is_none() {
                (value, awaited) = engine.noting_jobs(&mut attempt);
                if value.is_none() {
                    return false;
                }
                // A timer of zero length must expire before the caller gets its result.
                engine.tick();
            }
            if !engine.are_over(&mut awaited) {
                return false;
            }
            engine.settle();
            sender.send(value.take()).ok();
            true
        };
        self.calls.send(Box::new(call)).ok()?;
        self.wake.write(1).ok()?;
        result.recv().ok()?
    }

    /// Makes [`Engine::run`] return.
    pub fn stop(&self) {
        self.call(|engine| engine.stopping = true);
    }
}
