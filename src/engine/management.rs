//! Runs task management functions. A function responds after the commands that it ends.

use super::Engine;
use super::state::{Answer, WaitingFunction};
use super::transport::Transports;
use super::types::Token;
use crate::array::{Function, FunctionRequest, FunctionResponse, Wait, WaitKey};
use crate::config::{LunId, NexusId};

impl Engine {
    /// The transport must first submit every command that was sent before the function. Otherwise one
    /// could run after its own abort.
    pub fn manage(&mut self, token: Token, nexus: NexusId, lun: LunId, function: Function) {
        self.capture_function(token, (nexus, lun, function));
        let find = |scope| self.tasks.command_in(scope);
        let request = self.array.receive_function(nexus, lun, function, find);
        self.run_function(token, request);
    }

    fn run_function(&mut self, token: Token, mut request: FunctionRequest) {
        let (result, jobs) = self.noting_jobs(|Self { array, tasks, .. }| {
            array.manage(&mut request, |scope| tasks.command_in(scope).is_some())
        });
        let (wait, response) = match result {
            Ok(response) if jobs.is_empty() => return self.respond(token, response),
            Ok(response) => {
                let key = WaitKey::Jobs(self.serials.next());
                self.awaited.postpone(jobs, Answer::Function(key));
                (Wait { key, until: None }, Some(response))
            }
            Err(wait) => (wait, None),
        };
        self.functions.push(WaitingFunction { token, request, wait, response });
    }

    fn respond(&mut self, token: Token, response: FunctionResponse) {
        self.capture_response(token, Some(response));
        self.outbox.respond(token, response);
    }

    /// Runs the functions whose wait is over.
    pub(super) fn resume_functions(&mut self, transports: &Transports) {
        while let Some(WaitingFunction { token, request, response, .. }) =
            self.functions.take_due(self.array.now(), |token| transports.can_resume(token))
        {
            match response {
                Some(response) => {
                    let response = self.array.response_after_wait(&request, response);
                    self.respond(token, response)
                }
                None => self.run_function(token, request),
            }
            self.resume_commands(transports);
        }
    }
}
