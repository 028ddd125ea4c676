//! The task set: commands that are waiting or are away on a disk, and how they are ended.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;

use slab::Slab;

use super::Engine;
use super::device::{QueueId, Taken};
use crate::array::{Background, Command, Effect, Ending, Reply, Scope, Step, Time, Wait, WaitKey};
use crate::config::{LunId, NexusId};
use crate::store::{Buffer, Job, Op, Outcome, Ticket};
use crate::text::printable;

/// The most chains kept for reuse.
const MAX_SPARE: usize = 1024;

#[derive(Debug, Clone, Copy)]
enum State {
    Waiting(Wait),
    /// Its wait is over. It goes on as soon as its queue is started.
    Ready,
    /// With `sync`, a flush follows the job. It is a job of its own, which no abort has to await.
    OnDisk {
        moves_data: bool,
        sync: bool,
    },
}

#[derive(Debug)]
pub struct Task {
    /// Commands arrive in this order.
    serial: u64,
    state: State,
    pub taken: Box<Taken>,
    command: Command,
}

#[derive(Debug, Default)]
pub struct Tasks {
    slab: Slab<Task>,
    serial: u64,
    /// When waits end, with each task's serial and slot.
    timers: BTreeSet<(Time, u64, usize)>,
    ready: VecDeque<Ticket>,
    background: HashMap<u64, Background>,
    #[expect(clippy::vec_box, reason = "the boxes are what is reused")]
    spare: Vec<Box<Taken>>,
}

impl Tasks {
    pub fn blank(&mut self, queue: QueueId, head: u16) -> Box<Taken> {
        let new = || {
            Box::new(Taken { queue, head, chain: Default::default(), data_len: 0, is_read: false })
        };
        let mut taken = self.spare.pop().unwrap_or_else(new);
        (taken.queue, taken.head) = (queue, head);
        taken
    }

    pub fn reuse(&mut self, taken: Box<Taken>) {
        if self.spare.len() < MAX_SPARE {
            self.spare.push(taken);
        }
    }

    pub fn any(&self, scope: Scope) -> bool {
        self.slab.iter().any(|(_, task)| scope.covers(&task.command))
    }

    pub fn next_due(&self) -> Option<Time> {
        self.timers.first().map(|(time, ..)| *time)
    }

    pub fn wake_due(&mut self, now: Time) {
        while let Some(&(_, serial, slot)) = self.timers.first().filter(|(time, ..)| *time <= now) {
            self.wake(Ticket { slot, serial });
        }
    }

    /// Lets the tasks of a queue that has started again go on.
    pub fn wake_queue(&mut self, id: QueueId) {
        self.ready
            .extend(self.find(|task| task.taken.queue == id && matches!(task.state, State::Ready)));
    }

    fn release(&mut self, key: WaitKey) {
        for ticket in
            self.find(|task| matches!(task.state, State::Waiting(wait) if wait.key == key))
        {
            self.wake(ticket);
        }
    }

    fn wake(&mut self, ticket: Ticket) {
        self.forget_timer(ticket);
        self.slab[ticket.slot].state = State::Ready;
        self.ready.push_back(ticket);
    }

    /// In the order of arrival.
    fn find(&self, wanted: impl Fn(&Task) -> bool) -> Vec<Ticket> {
        let mut found: Vec<_> = self
            .slab
            .iter()
            .filter(|(_, task)| wanted(task))
            .map(|(slot, task)| Ticket { slot, serial: task.serial })
            .collect();
        found.sort_unstable_by_key(|ticket| ticket.serial);
        found
    }

    /// `None` if the task has ended, even if another has its slot.
    fn get(&self, ticket: Ticket) -> Option<&Task> {
        self.slab.get(ticket.slot).filter(|task| task.serial == ticket.serial)
    }

    fn insert(&mut self, task: Task) -> Ticket {
        let (serial, state) = (task.serial, task.state);
        let slot = self.slab.insert(task);
        if let State::Waiting(Wait { until: Some(until), .. }) = state {
            self.timers.insert((until, serial, slot));
        }
        Ticket { slot, serial }
    }

    fn remove(&mut self, ticket: Ticket) -> Option<Task> {
        self.get(ticket)?;
        self.forget_timer(ticket);
        Some(self.slab.remove(ticket.slot))
    }

    fn forget_timer(&mut self, ticket: Ticket) {
        if let State::Waiting(Wait { until: Some(until), .. }) = self.slab[ticket.slot].state {
            self.timers.remove(&(until, ticket.serial, ticket.slot));
        }
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}

impl Engine {
    pub(super) fn begin(&mut self, taken: Box<Taken>, command: Command) {
        let serial = self.tasks.next_serial();
        self.advance(serial, taken, command);
    }

    /// Takes a command as far as it goes without waiting. Most never enter the slab.
    fn advance(&mut self, serial: u64, taken: Box<Taken>, mut command: Command) {
        let ram = &self.devices[command.nexus.0].memory.ram;
        let step =
            self.array.step(&mut command, &|list| taken.chain.data_out.read(ram, 0, list).is_ok());
        self.apply_effects();
        match step {
            Step::Done(reply) => self.conclude(taken, command, reply),
            Step::Wait(wait) => {
                _ = self.tasks.insert(Task { serial, state: State::Waiting(wait), taken, command })
            }
            Step::Media { op, sync } => self.run_on_store(serial, taken, command, op, sync),
        }
    }

    fn run_on_store(
        &mut self,
        serial: u64,
        mut taken: Box<Taken>,
        command: Command,
        op: Op,
        sync: bool,
    ) {
        let (lun, ram) = (command.lun.0, &self.devices[command.nexus.0].memory.ram);
        if let Some(outcome) = self.disks.run_now(lun, &op, ram, taken.chain.data()) {
            return self.store_done(serial, taken, command, outcome, sync);
        }
        let (ram, buffer) = (Arc::clone(ram), std::mem::take(taken.chain.data()));
        let state = State::OnDisk { moves_data: op.moves_data(), sync };
        let ticket = self.tasks.insert(Task { serial, state, taken, command });
        self.disks.submit(Job { ticket, lun, op, ram, buffer });
    }

    fn store_done(
        &mut self,
        serial: u64,
        taken: Box<Taken>,
        command: Command,
        outcome: Outcome,
        sync: bool,
    ) {
        if sync && outcome.is_ok() {
            return self.run_on_store(serial, taken, command, Op::Flush, false);
        }
        let reply = self.array.media_done(&command, outcome);
        self.conclude(taken, command, reply);
    }

    fn conclude(&mut self, taken: Box<Taken>, command: Command, reply: Reply) {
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

    pub(super) fn apply_effects(&mut self) {
        while let Some(effect) = self.array.next_effect() {
            match effect {
                Effect::End(scope, ending) => self.end(scope, ending),
                Effect::Release(key) => self.tasks.release(key),
                Effect::Notify(nexus, notice) => self.notify(nexus, notice),
                Effect::Background(work, op) => self.run_in_background(work, op),
                Effect::Warn(message) => log::warn!("{}", printable(&message)),
            }
        }
    }

    /// Ends commands so that nothing of them lands later. One that a worker has begun cannot
    /// be called back, so it is awaited here, and completes if nothing is left of it.
    fn end(&mut self, scope: Scope, ending: Ending) {
        self.cancel_jobs(scope);
        self.finish_jobs(|task| scope.covers(&task.command));
        // Those that just finished may have queued their flushes.
        self.cancel_jobs(scope);
        for ticket in self.tasks.find(|task| scope.covers(&task.command)) {
            if let Some(task) = self.tasks.remove(ticket) {
                self.conclude(task.taken, task.command, Reply::Ended(ending));
            }
        }
    }

    fn cancel_jobs(&mut self, scope: Scope) {
        let doomed =
            |task: &Task| matches!(task.state, State::OnDisk { .. }) && scope.covers(&task.command);
        let luns: BTreeSet<_> = self
            .tasks
            .slab
            .iter()
            .filter(|(_, task)| doomed(task))
            .map(|(_, task)| task.command.lun)
            .collect();
        for lun in luns {
            for ticket in
                self.disks.cancel(lun.0, |ticket| self.tasks.get(ticket).is_some_and(doomed))
            {
                self.tasks.slab[ticket.slot].state = State::Ready;
            }
        }
    }

    /// Ends the commands of a device whose rings are gone.
    pub(super) fn end_all(&mut self, nexus: NexusId) {
        self.end(Scope { nexus: Some(nexus), ..Scope::default() }, Ending::Lost);
    }

    /// Waits for the jobs of these tasks, as far as they use guest memory or change a store.
    /// A flush does neither, and can take seconds.
    pub(super) fn finish_jobs(&mut self, wanted: impl Fn(&Task) -> bool) {
        let moves_data = |task: &Task| matches!(task.state, State::OnDisk { moves_data: true, .. });
        for ticket in self.tasks.find(|task| moves_data(task) && wanted(task)) {
            while self.tasks.get(ticket).is_some_and(moves_data) {
                self.finish_one_job(true);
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
            let sync = matches!(task.state, State::OnDisk { sync: true, .. });
            self.store_done(task.serial, task.taken, task.command, outcome, sync);
        } else if let Some(work) = self.tasks.background.remove(&job.ticket.serial) {
            self.array.background_done(work, outcome);
        }
        true
    }

    fn run_in_background(&mut self, work: Background, op: Op) {
        let (ram, buffer) = (Arc::default(), Buffer::default());
        match self.disks.run_now(work.lun.0, &op, &ram, &buffer) {
            Some(outcome) => self.array.background_done(work, outcome),
            None => {
                let ticket = Ticket { slot: usize::MAX, serial: self.tasks.next_serial() };
                self.tasks.background.insert(ticket.serial, work);
                self.disks.submit(Job { ticket, lun: work.lun.0, op, ram, buffer });
            }
        }
    }

    /// Flushes and closes the store of a LUN that the array has just unmapped.
    pub fn close_store(&mut self, lun: LunId) {
        self.apply_effects();
        self.tasks.background.retain(|_, work| work.lun != lun);
        if let Err(error) = self.disks.flush(Some(lun.0)) {
            self.array.complain(None, error);
        }
        self.disks.remove(lun.0);
    }
}
