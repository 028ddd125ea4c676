//! Takes commands through the array and the stores, to their answers.

use std::sync::Arc;

use super::Engine;
use super::device::TakenChain;
use super::tasks::{Gathered, State, Task};
use crate::array::{Command, Reply, Step, Then};
use crate::store::{Job, Op, Outcome};

impl Engine {
    /// Runs the commands of one ring's turn. Only the last can be other than a read or write.
    pub(super) fn begin(&mut self, commands: &mut Vec<(Box<TakenChain>, Command)>) {
        for (_, command) in commands.iter().skip(1) {
            if let Some(offset) = self.array.first_byte(command) {
                self.disks.warm(command.lun.0, offset);
            }
        }
        self.gathering = commands.len() > 1;
        for (taken, command) in commands.drain(..) {
            if !command.is_plain_io() {
                // It may end commands, so none must be out of the task set's sight.
                self.read_gathered();
            }
            let serial = self.tasks.next_serial();
            self.advance(serial, taken, command);
        }
        self.read_gathered();
    }

    fn read_gathered(&mut self) {
        self.gathering = false;
        let Some(nexus) = self.gathered.first().map(|read| read.command.nexus) else {
            return;
        };
        let mut gathered = std::mem::take(&mut self.gathered);
        let reads =
            gathered.iter().map(|read| (read.command.lun.0, read.range, &read.taken.chain.data_in));
        let served = self.disks.read_together(&self.devices[nexus.0].memory.ram, reads);
        for (index, Gathered { serial, taken, command, range }) in gathered.drain(..).enumerate() {
            if served >> index & 1 == 1 {
                self.store_done(serial, taken, command, Ok(Vec::new()), Then::Complete);
            } else {
                self.submit(serial, taken, command, Op::Read(range), Then::Complete);
            }
        }
        self.gathered = gathered;
    }

    /// Takes a command as far as it goes without waiting. Most never enter the slab.
    fn advance(&mut self, serial: u64, taken: Box<TakenChain>, mut command: Command) {
        let ram = &self.devices[command.nexus.0].memory.ram;
        let step =
            self.array.step(&mut command, &|list| taken.chain.data_out.read(ram, 0, list).is_ok());
        self.apply_effects();
        match step {
            Step::Done(reply) => self.conclude(taken, command, reply),
            Step::Wait(wait) => {
                _ = self.tasks.insert(Task { serial, state: State::Waiting(wait), taken, command })
            }
            Step::Media { op, then } => self.run_on_store(serial, taken, command, op, then),
        }
    }

    fn run_on_store(
        &mut self,
        serial: u64,
        mut taken: Box<TakenChain>,
        command: Command,
        op: Op,
        then: Then,
    ) {
        let (lun, ram) = (command.lun.0, &self.devices[command.nexus.0].memory.ram);
        if let Op::Read(range) = op
            && self.gathering
            && then == Then::Complete
            && self.disks.suits_batch(lun, range, ram, &taken.chain.data_in)
        {
            return self.gathered.push(Gathered { serial, taken, command, range });
        }
        match self.disks.run_now(lun, &op, ram, taken.chain.data()) {
            Some(outcome) => self.store_done(serial, taken, command, outcome, then),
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
        let (lun, ram) = (command.lun.0, &self.devices[command.nexus.0].memory.ram);
        let (ram, buffer) = (Arc::clone(ram), std::mem::take(taken.chain.data()));
        let state = State::OnDisk { moves_data: op.moves_data(), then };
        let ticket = self.tasks.insert(Task { serial, state, taken, command });
        self.disks.submit(Job { ticket, lun, op, ram, buffer });
    }

    fn store_done(
        &mut self,
        serial: u64,
        taken: Box<TakenChain>,
        command: Command,
        outcome: Outcome,
        then: Then,
    ) {
        match then {
            Then::Flush if outcome.is_ok() => {
                self.run_on_store(serial, taken, command, Op::Flush, Then::Complete)
            }
            // By way of the task set, since its queue may have stopped meanwhile.
            Then::Resume if outcome.is_ok() => {
                let ticket =
                    self.tasks.insert(Task { serial, state: State::Ready, taken, command });
                self.tasks.ready.push_back(ticket);
            }
            _ => {
                let reply = self.array.media_done(&command, outcome);
                self.conclude(taken, command, reply);
            }
        }
    }

    pub(super) fn conclude(&mut self, taken: Box<TakenChain>, command: Command, reply: Reply) {
        let answer = self.array.answer(command, reply);
        self.deliver(taken, answer);
    }

    pub(super) fn resume_ready(&mut self) {
        while let Some(ticket) = self.tasks.ready.pop_front() {
            let can_go = |task: &Task| {
                matches!(task.state, State::Ready)
                    && self.devices[task.taken.queue.nexus.0].queues[task.taken.queue.index].started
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
        let Some((job, outcome)) = self.disks.finished(wait) else { return false };
        if let Some(mut task) = self.tasks.remove(job.ticket) {
            let chain = &mut task.taken.chain;
            *(if task.taken.is_read { &mut chain.data_in } else { &mut chain.data_out }) =
                job.buffer;
            let then =
                if let State::OnDisk { then, .. } = task.state { then } else { Then::Complete };
            self.store_done(task.serial, task.taken, task.command, outcome, then);
        } else if let Some(work) = self.tasks.background.remove(&job.ticket.serial) {
            self.array.background_done(work, outcome);
        }
        true
    }
}
