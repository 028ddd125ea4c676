//! Decides what the engine's thread does in one turn, and owns the calls that other threads have made
//! on it. A call that has to wait for a disk is parked, so that only its own thread waits.

use std::time::Duration;

use super::Engine;
use super::state::JobList;
use super::transport::{Transport, Transports};
use super::types::TransportId;
use crate::array::Time;

/// A verb or a front end's message. It is tried in each turn until it gives a reply.
pub type Call = Box<dyn FnMut(&mut Engine, &mut Transports) -> Option<Reply> + Send>;
/// Runs once the call's effects are carried out, and nothing that it has ended can land any more.
pub type Reply = Box<dyn FnOnce() + Send>;

enum Parked {
    Trying(Call),
    Replying(JobList, Reply),
}

pub struct Scheduler {
    pub engine: Engine,
    pub transports: Transports,
    parked: Vec<Parked>,
}

impl Scheduler {
    pub fn new(engine: Engine) -> Self {
        Self { engine, transports: Transports::default(), parked: Vec::new() }
    }

    pub fn add<T: Transport>(&mut self, make: impl FnOnce(TransportId) -> T) -> TransportId {
        self.engine.outbox.add_transport();
        self.transports.add(make)
    }

    /// A turn has one call at most, so that neither clients nor transports can starve the other.
    pub fn turn(&mut self, call: Option<Call>, wall: Duration) {
        self.engine.tick();
        if let Some(call) = call {
            self.run_or_park(Parked::Trying(call));
        }
        while self.engine.finish_one_job(false) || self.finish_one_save(false) {}
        self.transports.serve(&mut self.engine, wall);
        self.settle();
        self.retry_calls();
        self.engine.awaited.forget_unclaimed();
    }

    /// As [`Engine::next_due`], with the timers of the transports.
    pub fn next_due(&self) -> Option<(Time, Duration)> {
        let transports = self.transports.next_due().map(|due| (due, self.engine.time_until(due)));
        self.engine.next_due().into_iter().chain(transports).min()
    }

    /// Completes the saves and jobs that are under way, flushes every image, and ends any capture. Held
    /// commands get no answer, so that a transport can leave them to the next server.
    pub fn finish(mut self) -> Result<(), String> {
        while self.finish_one_save(true) {}
        while self.engine.disks.is_any_busy() {
            self.engine.finish_one_job(true);
        }
        self.settle();
        let flushed = self.engine.disks.flush();
        flushed.and(self.engine.take_capture().map_or(Ok(()), |capture| capture.finish()))
    }

    /// Carries out the array's effects, resumes what they have released, and passes on the answers.
    fn settle(&mut self) {
        self.engine.apply_effects();
        self.engine.resume_commands(&self.transports);
        self.engine.resume_functions(&self.transports);
        self.transports.deliver(&mut self.engine);
    }

    fn run_or_park(&mut self, call: Parked) {
        let (mut jobs, reply) = match call {
            Parked::Replying(jobs, reply) => (jobs, reply),
            Parked::Trying(mut call) => {
                // The call may stop a ring, after which it is too late for the answers that are ready.
                self.transports.deliver(&mut self.engine);
                let (reply, jobs) =
                    self.engine.noting_jobs(|engine| call(engine, &mut self.transports));
                let Some(reply) = reply else { return self.parked.push(Parked::Trying(call)) };
                // A timer of zero length must expire before the caller gets its result.
                self.engine.tick();
                (jobs, reply)
            }
        };
        if self.engine.have_ended(&mut jobs) {
            self.settle();
            reply();
        } else {
            self.parked.push(Parked::Replying(jobs, reply));
        }
    }

    fn retry_calls(&mut self) {
        if !self.parked.is_empty() {
            std::mem::take(&mut self.parked).into_iter().for_each(|call| self.run_or_park(call));
            self.settle();
        }
    }

    /// Returns false if no save has ended.
    fn finish_one_save(&mut self, wait: bool) -> bool {
        let Some((job, result)) = self.engine.saver.finished(wait) else { return false };
        self.engine.array.save_done(job, result);
        self.settle();
        self.retry_calls();
        self.engine.array.undo_unadopted_saves();
        self.settle();
        true
    }
}
