//! Takes commands through the array and the stores, to their completion.

use std::sync::Arc;

use super::Engine;
use super::state::{Answer, State, Task};
use super::transport::Transports;
use super::types::{Request, Token};
use crate::array::{Command, Outcome, Step, Then, Wait, WaitKey};
use crate::store::{Buffer, GuestRam, MAX_BATCH, Op, OpResult, Output, Range};

impl Engine {
    /// Starts to fetch this part of what a read or write will copy.
    #[inline]
    pub fn prefetch(&mut self, command: &Command, part: Range) {
        if let Some(offset) = self.array.store_offset(command) {
            let range = Range { offset: offset.wrapping_add(part.offset), ..part };
            self.disks.prefetch(command.lun.0, range);
        }
    }

    /// Does a read or write that needs only a copy, and whose status is then GOOD. Returns false, with
    /// nothing changed, for a command that must be submitted.
    #[inline]
    pub fn run_plainly(
        &mut self,
        command: &Command,
        is_read: bool,
        data: (&GuestRam, &Buffer),
    ) -> bool {
        let Some(range) = self.array.plain_range(command) else { return false };
        let is_done = self.disks.copy_plainly(command.lun.0, range, is_read, data);
        if is_done {
            self.array.count_plain_io(command, range);
        }
        is_done
    }

    /// Takes a command as far as it goes without waiting. With `in_batch`, a read may be kept for
    /// [`Self::end_batch`], which must then come before any call but one of these with the same memory.
    pub fn submit(&mut self, request: Request, ram: &Arc<GuestRam>, in_batch: bool) {
        // Any other command may abort the reads in the batch, which an abort does not see.
        let is_plain_io = request.command.is_plain_io();
        if !is_plain_io || self.batch.len() == MAX_BATCH {
            self.end_batch(ram);
        }
        self.capture_command(&request, ram);
        let task = Task { serial: self.serials.next(), request };
        self.advance(task, ram, in_batch && is_plain_io);
    }

    /// Does the reads that [`Self::submit`] has kept.
    pub fn end_batch(&mut self, ram: &Arc<GuestRam>) {
        if self.batch.is_empty() {
            return;
        }
        let mut batch = std::mem::take(&mut self.batch);
        let reads = batch
            .iter()
            .map(|(Task { request, .. }, range)| (request.command.lun.0, *range, &request.buffer));
        let served = self.disks.read_together(ram, reads);
        for (index, (task, range)) in batch.drain(..).enumerate() {
            if served >> index & 1 == 1 {
                self.store_done(task, ram, Ok(Output::Nothing), Then::Complete);
            } else {
                self.start_job(task, ram, Op::Read(range), Then::Complete);
            }
        }
        self.batch = batch;
    }

    /// Tries again to resume these commands, which their transport has held back.
    pub fn retry_commands(&mut self, wanted: impl Fn(Token) -> bool) {
        self.tasks.retry(wanted);
    }

    pub(super) fn resume_commands(&mut self, transports: &Transports) {
        while let Some(task) = self.tasks.take_ready(|token| transports.can_resume(token)) {
            let ram = transports.memory(task.request.token);
            self.advance(task, ram, false);
        }
    }

    /// Only a command that must wait enters the task set.
    fn advance(&mut self, mut task: Task, ram: &Arc<GuestRam>, in_batch: bool) {
        let Request { command, buffer, is_read, .. } = &mut task.request;
        if self.cache_losses.is_pending(command.lun) {
            let wait = Wait { key: WaitKey::CacheLoss(command.lun), until: None };
            self.tasks.insert(task, State::Waiting(wait));
            return;
        }
        let data_out =
            |list: &mut [u8]| list.is_empty() || (!*is_read && buffer.read(ram, 0, list).is_ok());
        let step = self.array.step(command, &data_out);
        let jobs = self.array.has_effects().then(|| self.noting_jobs(|_| ()).1);
        match (step, jobs.filter(|jobs| !jobs.is_empty())) {
            (Step::Done(outcome), None) => self.complete(task, outcome),
            (Step::Done(outcome), Some(jobs)) => {
                let ticket = self.tasks.insert(task, State::Answering);
                self.awaited.postpone(jobs, Answer::Command(ticket, outcome));
            }
            (Step::Wait(wait), _) => _ = self.tasks.insert(task, State::Waiting(wait)),
            (Step::Media { op: Op::Read(range), then: Then::Complete }, _)
                if in_batch && self.disks.suits_batch(command.lun.0, range, ram, buffer) =>
            {
                self.batch.push((task, range))
            }
            (Step::Media { op, then }, _) => self.run_on_store(task, ram, op, then),
        }
    }

    fn run_on_store(&mut self, task: Task, ram: &Arc<GuestRam>, op: Op, then: Then) {
        let Request { command, buffer, .. } = &task.request;
        match self.disks.run_now(command.store_lun().0, &op, ram, buffer) {
            Some(result) => self.store_done(task, ram, result, then),
            None => self.start_job(task, ram, op, then),
        }
    }

    pub(super) fn store_done(
        &mut self,
        mut task: Task,
        ram: &Arc<GuestRam>,
        result: OpResult,
        then: Then,
    ) {
        let command = &mut task.request.command;
        match then {
            Then::Flush if result.is_ok() => {
                self.array.written_through(command);
                self.run_on_store(task, ram, Op::Flush, Then::Complete)
            }
            // The command resumes from the task set, which asks its transport whether it may.
            Then::Resume if result.is_ok() => _ = self.tasks.insert(task, State::Ready),
            _ => match self.array.store_done(command, result) {
                Some(outcome) => {
                    // The log must have a store's failure before the host has its answer.
                    self.apply_effects();
                    self.complete_in(task, outcome, Some(ram))
                }
                // A copy goes on in the engine's next turn, so that a long one holds up nothing.
                None => {
                    let wait = Wait { key: WaitKey::Latency, until: Some(self.array.now()) };
                    self.tasks.insert(task, State::Waiting(wait));
                }
            },
        }
    }

    pub(super) fn complete(&mut self, task: Task, outcome: Outcome) {
        self.complete_in(task, outcome, None);
    }

    /// `ram` has the command's buffer, if a store may have filled that.
    fn complete_in(&mut self, task: Task, outcome: Outcome, ram: Option<&GuestRam>) {
        let Request { token, command, buffer, .. } = task.request;
        let completion = self.array.complete(command, outcome);
        self.capture_completion(token, &completion, (&buffer, ram));
        self.outbox.complete(token, buffer, completion);
    }
}
