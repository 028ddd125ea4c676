//! The control queue: task management functions.

use super::Engine;
use super::chain::ChainError;
use super::device::{QueueId, TakenChain};
use super::tasks::Answer;
use super::waiting_functions::Waiting;
use super::wire::{self, CONTROL_QUEUE, Control, EVENT_QUEUE};
use crate::array::{FunctionRequest, FunctionResponse, Wait, WaitKey};
use crate::config::NexusId;

impl Engine {
    pub(super) fn manage(&mut self, taken: Box<TakenChain>, parsed: Result<(), ChainError>) {
        let nexus = taken.queue.nexus;
        let mut bytes = vec![0; taken.chain.request.len()];
        let control = parsed.and_then(|()| {
            taken
                .chain
                .request
                .read(&self.devices[nexus.0].memory.ram, 0, &mut bytes)
                .map_err(|_| ChainError::OutOfRange)?;
            Control::parse(&bytes)
                .filter(|_| taken.chain.response.len() != 0)
                .ok_or(ChainError::NotARequest)
        });
        let response = match control {
            Ok(Control::Respond(response)) => response,
            Ok(Control::Manage(lun, function)) => {
                self.take_all_commands(nexus);
                let find = |scope| self.tasks.command_in(scope);
                let request = self.array.receive_function(nexus, lun, function, find);
                return self.run_function(taken, request);
            }
            Err(error) => {
                self.report_bad_chain(taken.queue, error);
                vec![wire::FAILURE]
            }
        };
        self.respond(taken, &response, 0);
    }

    /// The commands that the function ends reach their used rings before its response does.
    fn run_function(&mut self, taken: Box<TakenChain>, mut request: FunctionRequest) {
        let (result, jobs) = self.noting_jobs(|Self { array, tasks, .. }| {
            array.manage(&mut request, |scope| tasks.command_in(scope).is_some())
        });
        let (wait, response) = match result {
            Ok(response) if jobs.is_empty() => return self.answer_function(taken, response),
            Ok(response) => {
                let key = WaitKey::Jobs(self.tasks.next_serial());
                self.answers.push((jobs, Answer::Function(key)));
                (Wait { key, until: None }, Some(response))
            }
            Err(wait) => (wait, None),
        };
        self.functions.push(Waiting { taken, request, wait, response });
    }

    fn answer_function(&mut self, taken: Box<TakenChain>, response: FunctionResponse) {
        self.respond(taken, &[wire::function_response_code(response)], 0);
    }

    /// Runs the functions whose wait is over, on the devices that are running.
    pub(super) fn resume_functions(&mut self) {
        while let Some(Waiting { taken, request, response, .. }) =
            self.functions.take_due(self.array.now(), |nexus| {
                let device = &self.devices[nexus.0];
                device.queues[CONTROL_QUEUE].started && device.wants_chains(CONTROL_QUEUE)
            })
        {
            match response {
                Some(response) => self.answer_function(taken, response),
                None => self.run_function(taken, request),
            }
            self.resume_ready();
        }
    }

    /// Takes every command from the nexus's request queues. Otherwise a command that was sent
    /// before a task management function could run after its own abort.
    fn take_all_commands(&mut self, nexus: NexusId) {
        for index in EVENT_QUEUE + 1..self.devices[nexus.0].queues.len() {
            let mut left = usize::from(super::chain::MAX_RING_SIZE);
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
