//! Task management functions that a fault rule delays or holds, or that wait for the jobs of
//! the commands which they have ended.

use super::device::TakenChain;
use crate::array::{FunctionRequest, FunctionResponse, Time, Wait, WaitKey};
use crate::config::NexusId;

#[derive(Debug)]
pub struct Waiting {
    pub taken: Box<TakenChain>,
    pub request: FunctionRequest,
    pub wait: Wait,
    /// Present once it has been carried out.
    pub response: Option<FunctionResponse>,
}

/// In the order of arrival.
#[derive(Debug, Default)]
pub struct WaitingFunctions(Vec<Waiting>);

impl WaitingFunctions {
    pub fn push(&mut self, function: Waiting) {
        self.0.push(function);
    }

    /// Takes the oldest function whose wait is over, among the nexuses that `can_run`.
    pub fn take_due(&mut self, now: Time, can_run: impl Fn(NexusId) -> bool) -> Option<Waiting> {
        let is_due = |function: &Waiting| {
            function.wait.until.is_some_and(|until| until <= now) && can_run(function.request.nexus)
        };
        self.0.iter().position(is_due).map(|at| self.0.remove(at))
    }

    /// When the next delay ends. One that has ended already needs no timer: its function is waiting
    /// for its queue to start.
    pub fn next_due(&self, now: Time) -> Option<Time> {
        self.0.iter().filter_map(|function| function.wait.until).filter(|&until| until > now).min()
    }

    pub fn chains(&self) -> impl Iterator<Item = &TakenChain> {
        self.0.iter().map(|function| &*function.taken)
    }

    pub fn release(&mut self, key: WaitKey) {
        self.end_waits(|function| function.wait.key == key);
    }

    pub fn release_nexus(&mut self, nexus: NexusId) {
        self.end_waits(|function| function.request.nexus == nexus && function.response.is_none());
    }

    fn end_waits(&mut self, wanted: impl Fn(&Waiting) -> bool) {
        for function in self.0.iter_mut().filter(|function| wanted(function)) {
            function.wait.until = Some(Time::ZERO);
        }
    }

    pub fn forget(&mut self, nexus: NexusId) {
        self.0.retain(|function| function.request.nexus != nexus);
    }
}
