//! Takes commands through the array and the stores, to their completion.

use std::sync::Arc;

use super::Engine;
use super::device::{QueueId, TakenChain};
use super::tasks::{Answer, BatchedRead, State, Task};
use crate::array::{Command, Outcome, Step, Then, Wait, WaitKey};
use crate::config::LunId;
use crate::store::{Job, Op, OpResult, Order, Output, Range, Ticket, fence_stores};

/// The part of a read's data that is fetched while the turn's other chains are taken, and the part
/// that is fetched while the command before it is copied. The processor fetches the rest by itself.
pub const FETCHED_EARLY: Range = Range { offset: 0, len: 1536 };
const FETCHED_NEXT: Range = Range { offset: 1536, len: 2560 };

impl Engine {
    /// Runs the commands that were taken from one ring in one turn. All but the last are reads or
    /// writes.
    pub(super) fn begin(&mut self, id: QueueId, commands: &mut Vec<(Box<TakenChain>, Command)>) {
        self.batching = commands.len() > 1;
        let mut commands = commands.drain(..);
        while let Some((mut taken, command)) = commands.next() {
            if let [(taken, command), ..] = commands.as_slice() {
                self.prefetch(taken, command, FETCHED_NEXT);
            }
            if self.run_plainly(&mut taken, &command) {
                self.respond_good(taken);
                continue;
            }
            // What this command does to the others must find them answered.
            self.publish(id);
            if !command.is_plain_io() {
                // This command may abort others, and an abort does not see the reads in the batch.
                self.read_batch();
            }
            let serial = self.tasks.next_serial();
            self.advance(serial, taken, command);
        }
        fence_stores();
        self.publish(id);
        self.read_batch();
    }

    /// Starts to fetch a part of what a read will copy.
    #[inline]
    pub(super) fn prefetch(&mut self, taken: &TakenChain, command: &Command, part: Range) {
        if taken.is_read
            && let Some(offset) = self.array.store_offset(command)
        {
            let len = part.end().min(taken.data_len as u64).saturating_sub(part.offset);
            let range = Range { offset: offset.wrapping_add(part.offset), len };
            self.disks.prefetch(command.lun.0, range);
        }
    }

    /// Returns false, with nothing changed, for a command that must go the long way.
    #[inline]
    fn run_plainly(&mut self, taken: &mut TakenChain, command: &Command) -> bool {
        let Some(range) = self.array.plain_range(command) else { return false };
        let (ram, is_read) = (&*self.devices[command.nexus.0].memory.ram, taken.is_read);
        let is_done =
            self.disks.copy_plainly(command.lun.0, range, is_read, (ram, taken.chain.data()));
        if is_done {
            self.array.count_plain_io(command, range);
        }
        is_done
    }

    fn read_batch(&mut self) {
        self.batching = false;
        let Some(nexus) = self.batch.first().map(|read| read.command.nexus) else {
            return;
        };
        let mut batch = std::mem::take(&mut self.batch);
        let reads =
            batch.iter().map(|read| (read.command.lun.0, read.range, &read.taken.chain.data_in));
        let served = self.disks.read_together(&self.devices[nexus.0].memory.ram, reads);
        for (index, BatchedRead { serial, taken, command, range }) in batch.drain(..).enumerate() {
            if served >> index & 1 == 1 {
                self.store_done(serial, taken, command, Ok(Output::Nothing), Then::Complete);
            } else {
                self.submit(serial, taken, command, Op::Read(range), Then::Complete);
            }
        }
        self.batch = batch;
    }

    /// Takes a command as far as it goes without waiting. Only one that must wait enters the task
    /// set.
    fn advance(&mut self, serial: u64, taken: Box<TakenChain>, mut command: Command) {
        if self.is_losing_cache(command.lun) {
            let wait = Wait { key: WaitKey::CacheLoss(command.lun), until: None };
            self.keep(serial, State::Waiting(wait), taken, command);
            return;
        }
        let ram = &self.devices[command.nexus.0].memory.ram;
        let step =
            self.array.step(&mut command, &|list| taken.chain.data_out.read(ram, 0, list).is_ok());
        let jobs = if self.array.has_effects() { self.noting_jobs(|_| ()).1 } else { Vec::new() };
        match step {
            Step::Done(outcome) if jobs.is_empty() => self.complete(taken, command, outcome),
            Step::Done(outcome) => {
                let ticket = self.keep(serial, State::Answering, taken, command);
                self.answers.push((jobs, Answer::Command(ticket, outcome)));
            }
            Step::Wait(wait) => _ = self.keep(serial, State::Waiting(wait), taken, command),
            Step::Media { op, then } => self.run_on_store(serial, taken, command, op, then),
        }
    }

    fn keep(
        &mut self,
        serial: u64,
        state: State,
        taken: Box<TakenChain>,
        command: Command,
    ) -> Ticket {
        self.tasks.insert(Task { serial, state, taken, command })
    }

    fn run_on_store(
        &mut self,
        serial: u64,
        mut taken: Box<TakenChain>,
        command: Command,
        op: Op,
        then: Then,
    ) {
        let (lun, ram) = (command.store_lun().0, &self.devices[command.nexus.0].memory.ram);
        if let Op::Read(range) = op
            && self.batching
            && then == Then::Complete
            && self.disks.suits_batch(lun, range, ram, &taken.chain.data_in)
        {
            return self.batch.push(BatchedRead { serial, taken, command, range });
        }
        match self.disks.run_now(lun, &op, ram, taken.chain.data()) {
            Some(result) => self.store_done(serial, taken, command, result, then),
            None => self.submit(serial, taken, command, op, then),
        }
    }

    fn submit(
        &mut self,
        serial: u64,
        mut taken: Box<TakenChain>,
        command: Command,
        op: Op,
        then: Then,
    ) {
        let (lun, ram) = (command.store_lun().0, &self.devices[command.nexus.0].memory.ram);
        let (ram, buffer) = (Arc::clone(ram), std::mem::take(taken.chain.data()));
        let state = State::OnDisk { moves_data: op.moves_data(), then };
        let ticket = self.keep(serial, state, taken, command);
        self.disks.submit(Job { ticket, lun, op, order: Order::Any, ram, buffer });
    }

    fn store_done(
        &mut self,
        serial: u64,
        taken: Box<TakenChain>,
        mut command: Command,
        result: OpResult,
        then: Then,
    ) {
        match then {
            Then::Flush if result.is_ok() => {
                self.array.written_through(&mut command);
                self.run_on_store(serial, taken, command, Op::Flush, Then::Complete)
            }
            // The command resumes from the task set, which checks that its queue has not stopped
            // meanwhile.
            Then::Resume if result.is_ok() => {
                let ticket = self.keep(serial, State::Ready, taken, command);
                self.tasks.ready.push_back(ticket);
            }
            _ => match self.array.store_done(&mut command, result) {
                Some(outcome) => self.complete(taken, command, outcome),
                // A copy goes on in the engine's next turn, so that a long one holds up nothing.
                None => {
                    let wait = Wait { key: WaitKey::Latency, until: Some(self.array.now()) };
                    self.keep(serial, State::Waiting(wait), taken, command);
                }
            },
        }
    }

    pub(super) fn complete(&mut self, taken: Box<TakenChain>, command: Command, outcome: Outcome) {
        let completion = self.array.complete(command, outcome);
        self.deliver(taken, completion);
    }

    pub(super) fn resume_ready(&mut self) {
        while let Some(ticket) = self.tasks.ready.pop_front() {
            let can_go = |task: &Task| {
                let queue = task.taken.queue;
                matches!(task.state, State::Ready)
                    && self.devices[queue.nexus.0].queues[queue.index].takes_work()
            };
            if self.tasks.get(ticket).is_some_and(can_go)
                && let Some(task) = self.tasks.remove(ticket)
            {
                self.advance(task.serial, task.taken, task.command);
            }
        }
    }

    /// Returns false if no job has finished.
    pub(super) fn finish_one_job(&mut self, wait: bool) -> bool {
        let Some((job, result)) = self.disks.finished(wait) else { return false };
        let lun = LunId(job.lun);
        if let Some(mut task) = self.tasks.remove(job.ticket) {
            let chain = &mut task.taken.chain;
            *(if task.taken.is_read { &mut chain.data_in } else { &mut chain.data_out }) =
                job.buffer;
            let then =
                if let State::OnDisk { then, .. } = task.state { then } else { Then::Complete };
            match self.tasks.aborts.remove(&task.serial) {
                None => self.store_done(task.serial, task.taken, task.command, result, then),
                Some(reason) => {
                    // The cache and the log must still learn what the job has done.
                    self.array.store_done(&mut task.command, result);
                    self.end_aborted(task, &reason);
                }
            }
        } else {
            self.background_job_done(job.ticket.serial, lun, result);
        }
        self.lose_cache_if_due(lun);
        self.give_due_answers();
        true
    }
}
