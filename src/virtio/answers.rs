//! Answers that wait for jobs which could not be called back: those of verbs, of task management
//! functions and of commands that abort others.

use super::Engine;
use super::tasks::{Answer, State};
use crate::store::Ticket;

impl Engine {
    /// Runs `act` and carries out its effects. Also gives the jobs that must end before it is answered.
    #[inline]
    pub(super) fn noting_jobs<T>(&mut self, act: impl FnOnce(&mut Self) -> T) -> (T, Vec<Ticket>) {
        let earlier = self.awaited.len();
        let value = act(self);
        self.apply_effects();
        let mut jobs = self.awaited.split_off(earlier);
        self.are_over(&mut jobs);
        (value, jobs)
    }

    /// Whether these jobs have all ended. Some of those that have are dropped from the list.
    pub(super) fn are_over(&self, jobs: &mut Vec<Ticket>) -> bool {
        while jobs.pop_if(|job| !self.tasks.moves_data(*job) && !self.own_jobs.has(*job)).is_some()
        {
        }
        jobs.is_empty()
    }

    /// To be called when a job has ended.
    pub(super) fn give_due_answers(&mut self) {
        for (mut jobs, answer) in std::mem::take(&mut self.answers) {
            match answer {
                _ if !self.are_over(&mut jobs) => self.answers.push((jobs, answer)),
                Answer::Function(key) => self.functions.release(key),
                Answer::Command(ticket, outcome) => {
                    // The command may have been aborted meanwhile.
                    if self.tasks.get(ticket).is_some_and(|it| matches!(it.state, State::Answering))
                        && let Some(task) = self.tasks.remove(ticket)
                    {
                        self.complete(task.taken, task.command, outcome);
                    }
                }
            }
        }
    }
}
