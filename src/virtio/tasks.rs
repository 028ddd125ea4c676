//! The task set: commands that are waiting, or whose operation is with the disk threads.

use std::collections::{BTreeSet, HashMap, VecDeque};

use slab::Slab;

use super::device::{QueueId, TakenChain};
use crate::array::{AbortReason, Background, Command, Outcome, Scope, Then, Time, Wait, WaitKey};
use crate::store::{Range, Ticket};

/// The most chains kept for reuse.
const MAX_SPARE: usize = 1024;

#[derive(Debug, Clone, Copy)]
pub enum State {
    Waiting(Wait),
    /// Its wait is over. It goes on as soon as its queue is started.
    Ready,
    /// Its operation is with the disk threads. A flush before or after that is a separate job, so
    /// that an abort need not wait for it.
    OnDisk {
        moves_data: bool,
        then: Then,
    },
    /// It is done, but for the jobs of the commands that it has aborted.
    Answering,
}

/// An answer that waits for jobs to end.
#[derive(Debug)]
pub enum Answer {
    Command(Ticket, Outcome),
    /// That of the function which waits for this key.
    Function(WaitKey),
}

#[derive(Debug)]
pub struct Task {
    /// Numbers the commands in the order of their arrival.
    pub serial: u64,
    pub state: State,
    pub taken: Box<TakenChain>,
    pub command: Command,
}

/// A read of an image that is kept until the end of its ring's turn, so that the turn's reads take
/// one system call.
#[derive(Debug)]
pub struct BatchedRead {
    pub serial: u64,
    pub taken: Box<TakenChain>,
    pub command: Command,
    pub range: Range,
}

#[derive(Debug, Default)]
pub struct Tasks {
    pub slab: Slab<Task>,
    serial: u64,
    /// When waits end, with each task's serial and slot.
    timers: BTreeSet<(Time, u64, usize)>,
    pub ready: VecDeque<Ticket>,
    pub background: HashMap<u64, Background>,
    /// By serial: why a task is to be aborted when its job ends.
    pub aborts: HashMap<u64, AbortReason>,
    #[expect(clippy::vec_box, reason = "the boxes are what is reused")]
    spare: Vec<Box<TakenChain>>,
}

impl Tasks {
    pub fn blank(&mut self, queue: QueueId, head: u16) -> Box<TakenChain> {
        let new = || {
            Box::new(TakenChain {
                queue,
                head,
                chain: Default::default(),
                data_len: 0,
                is_read: false,
            })
        };
        let mut taken = self.spare.pop().unwrap_or_else(new);
        (taken.queue, taken.head) = (queue, head);
        taken
    }

    pub fn reuse(&mut self, taken: Box<TakenChain>) {
        if self.spare.len() < MAX_SPARE {
            self.spare.push(taken);
        }
    }

    /// Any one command in the scope.
    pub fn command_in(&self, scope: Scope) -> Option<&Command> {
        self.slab.iter().map(|(_, task)| &task.command).find(|command| command.is_in(scope))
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

    pub fn release(&mut self, key: WaitKey) {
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
    pub fn find(&self, wanted: impl Fn(&Task) -> bool) -> Vec<Ticket> {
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
    pub fn get(&self, ticket: Ticket) -> Option<&Task> {
        self.slab.get(ticket.slot).filter(|task| task.serial == ticket.serial)
    }

    /// Whether the task has a job that uses guest memory or changes a store. A flush does neither.
    pub fn moves_data(&self, ticket: Ticket) -> bool {
        self.get(ticket)
            .is_some_and(|it| matches!(it.state, State::OnDisk { moves_data: true, .. }))
    }

    /// The first reason stands, unless the initiator then abandons the command.
    pub fn abort_later(&mut self, ticket: Ticket, reason: &AbortReason) {
        if *reason == AbortReason::Abandoned || !self.aborts.contains_key(&ticket.serial) {
            self.aborts.insert(ticket.serial, reason.clone());
        }
    }

    pub fn insert(&mut self, task: Task) -> Ticket {
        let (serial, state) = (task.serial, task.state);
        let slot = self.slab.insert(task);
        if let State::Waiting(Wait { until: Some(until), .. }) = state {
            self.timers.insert((until, serial, slot));
        }
        Ticket { slot, serial }
    }

    pub fn remove(&mut self, ticket: Ticket) -> Option<Task> {
        self.get(ticket)?;
        self.forget_timer(ticket);
        Some(self.slab.remove(ticket.slot))
    }

    fn forget_timer(&mut self, ticket: Ticket) {
        if let State::Waiting(Wait { until: Some(until), .. }) = self.slab[ticket.slot].state {
            self.timers.remove(&(until, ticket.serial, ticket.slot));
        }
    }

    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}
