//! Task management functions that a fault rule delays or holds, or that wait for the jobs of
//! the commands which they have ended.

use crate::array::{FunctionRequest, FunctionResponse, Time, Wait, WaitKey};
use crate::config::NexusId;
use crate::engine::types::Token;

#[derive(Debug)]
pub struct WaitingFunction {
    pub token: Token,
    pub request: FunctionRequest,
    pub wait: Wait,
    /// Present once it has been carried out.
    pub response: Option<FunctionResponse>,
}

/// In the order of arrival.
#[derive(Debug, Default)]
pub struct Functions(Vec<WaitingFunction>);

impl Functions {
    pub fn push(&mut self, function: WaitingFunction) {
        self.0.push(function);
    }

    /// Takes the oldest function whose wait is over, among those that can resume.
    pub fn take_due(
        &mut self,
        now: Time,
        can_resume: impl Fn(Token) -> bool,
    ) -> Option<WaitingFunction> {
        let is_due = |function: &WaitingFunction| {
            function.wait.until.is_some_and(|until| until <= now) && can_resume(function.token)
        };
        self.0.iter().position(is_due).map(|at| self.0.remove(at))
    }

    /// When the next delay ends. One that has ended already needs no timer: its function is waiting
    /// for its transport.
    pub fn next_due(&self, now: Time) -> Option<Time> {
        self.0.iter().filter_map(|function| function.wait.until).filter(|&until| until > now).min()
    }

    pub fn iter(&self) -> impl Iterator<Item = &WaitingFunction> {
        self.0.iter()
    }

    pub fn tokens(&self) -> impl Iterator<Item = Token> {
        self.0.iter().map(|function| function.token)
    }

    pub fn release(&mut self, key: WaitKey) {
        self.end_waits(|function| function.wait.key == key);
    }

    pub fn release_nexus(&mut self, nexus: NexusId) {
        self.end_waits(|function| function.request.nexus == nexus && function.response.is_none());
    }

    fn end_waits(&mut self, wanted: impl Fn(&WaitingFunction) -> bool) {
        for function in self.0.iter_mut().filter(|function| wanted(function)) {
            function.wait.until = Some(Time::ZERO);
        }
    }

    pub fn forget(&mut self, nexus: NexusId) -> impl Iterator<Item = Token> {
        self.0.extract_if(.., move |it| it.request.nexus == nexus).map(|it| it.token)
    }
}
