//! Performs the lines of a scenario, each to its verdict.

use std::collections::VecDeque;
use std::net::Shutdown;
use std::sync::{Mutex, OnceLock, PoisonError, mpsc};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::Value;

use super::recorder::Clock;
use super::testbed::Testbed;
use crate::control::{Client, Error, Fault, FaultAdded, Verb};
use crate::qemu::{Cancel, TICK, sleep};
use crate::report::{self, Look, Outcome, status_tables, text};
use crate::scenario::host::command;
use crate::scenario::parse::{GuestCommand, Line, Scenario, Step, expectation};

/// The newest steps are kept for the report.
const MAX_RECORDS: usize = 5000;
/// What a step that passed keeps of its output.
const MAX_KEPT_OUTPUT: usize = 8 << 10;
const MAX_BACKGROUND: usize = 64;

/// What a person who is watching should be told.
#[derive(Debug, Clone, Copy)]
pub enum Progress<'a> {
    /// A line begins, this many seconds after the first.
    Line {
        elapsed: f64,
        number: usize,
        text: &'a str,
    },
    Output(&'a str),
}

#[derive(Clone, Copy)]
pub struct Runner<'a> {
    /// Seeds `--chance`.
    pub seed: u64,
    pub cancel: Cancel<'a>,
    pub progress: &'a (dyn Fn(Progress) + Sync),
}

/// What the threads of one run share.
pub struct Execution<'a> {
    pub runner: Runner<'a>,
    pub testbed: &'a Testbed,
    pub scenario: &'a Scenario,
    pub clock: Clock,
    pub first_event: u64,
    /// The first thing that went wrong. It calls off every wait.
    pub failure: OnceLock<Error>,
    pub last_line: OnceLock<Instant>,
    pub records: Mutex<VecDeque<report::Step>>,
}

impl Execution<'_> {
    fn cancel(&self) -> Result<(), Error> {
        self.failure.get().cloned().map_or(Ok(()), Err)?;
        (self.runner.cancel)()?;
        self.testbed.check()
    }

    /// Runs the lines until one fails, and tells how many it began.
    pub fn perform<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>) -> usize {
        let mut rules = Vec::new();
        let mut background: Vec<ScopedJoinHandle<()>> = Vec::new();
        let mut begun = 0;
        for line in self.scenario.unrolled() {
            if let Err(error) = self.cancel() {
                self.failure.get_or_init(|| error);
                break;
            }
            begun += 1;
            let elapsed = self.clock.elapsed();
            (self.runner.progress)(Progress::Line {
                elapsed,
                number: line.number,
                text: &line.text,
            });
            let mut record = self.new_record(line);
            match &line.step {
                Step::Guest(guest) if guest.background => {
                    background.retain(|thread| !thread.is_finished());
                    match self.start_background(scope, guest, record.clone(), background.len()) {
                        Ok(thread) => background.push(thread),
                        Err(error) => self.conclude(record, Err(error)),
                    }
                }
                step => {
                    let result = self.step(step, &mut record, &mut rules);
                    self.conclude(record, result);
                }
            }
        }
        self.last_line.get_or_init(Instant::now);
        begun
    }

    fn start_background<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        guest: &GuestCommand,
        mut record: report::Step,
        running: usize,
    ) -> Result<ScopedJoinHandle<'scope, ()>, Error> {
        if running == MAX_BACKGROUND {
            return Err(Error::usage(format!(
                "over the limit of {MAX_BACKGROUND} background commands at once"
            )));
        }
        let agent = self.testbed.agent(guest.host.as_deref())?;
        let process = agent.start(&guest.command, &|| self.cancel())?;
        let limit = guest.timeout.unwrap_or(self.testbed.limits.guest_timeout);
        Ok(scope.spawn(move || {
            let cancel = || self.cancel();
            let result =
                command::background(agent, process, limit, &self.last_line, &mut record, &cancel);
            self.conclude(record, result);
        }))
    }

    pub fn new_record(&self, line: &Line) -> report::Step {
        // A start errs early and an end late, so that a step spans the events that it caused.
        let start = self.clock.earliest();
        report::Step {
            place: format!("{}:{}", self.scenario.name, line.number),
            text: line.text.clone(),
            acts: line.step.acts(),
            start,
            end: start,
            ..report::Step::default()
        }
    }

    fn conclude(&self, mut record: report::Step, result: Result<(), Error>) {
        record.end = self.clock.latest();
        record.outcome = match result.map_err(|error| self.failure.set(error)) {
            Ok(()) => Outcome::Passed,
            Err(Ok(())) => Outcome::Failed,
            Err(Err(_)) => Outcome::Skipped,
        };
        if record.outcome == Outcome::Passed {
            for text in [&record.seen, &record.output].into_iter().filter(|text| !text.is_empty()) {
                (self.runner.progress)(Progress::Output(text));
            }
            let cut = record.output.len().saturating_sub(MAX_KEPT_OUTPUT);
            record.output = record.output[record.output.ceil_char_boundary(cut)..].to_owned();
        }
        let mut records = self.records.lock().unwrap_or_else(PoisonError::into_inner);
        if records.len() == MAX_RECORDS {
            records.pop_front();
        }
        records.push_back(record);
    }

    fn step(
        &self,
        step: &Step,
        record: &mut report::Step,
        rules: &mut Vec<u32>,
    ) -> Result<(), Error> {
        let cancel = &|| self.cancel();
        match step {
            Step::Array(verb) => self.verb(verb.clone(), record, rules)?,
            Step::Status { json } => {
                let status = Client::connect(&self.testbed.dir)?.status()?;
                record.output =
                    if *json { pretty(&status) } else { status_tables(&status, None, Look::PLAIN) };
            }
            Step::Events { json } => record.output = self.events(*json)?,
            Step::Sleep { duration } => sleep(duration.0, cancel)?,
            Step::Guest(guest) => {
                let agent = self.testbed.agent(guest.host.as_deref())?;
                command::foreground(
                    agent,
                    guest,
                    self.testbed.limits.guest_timeout,
                    record,
                    cancel,
                )?;
            }
            Step::Unplug { nexus } => {
                let (mut qmp, nexus) = self.testbed.monitor(nexus)?;
                qmp.unplug(nexus, cancel)?;
            }
            Step::Plug { nexus } => {
                let (mut qmp, nexus) = self.testbed.monitor(nexus)?;
                qmp.plug(nexus, cancel)?;
            }
            Step::Repeat { .. } | Step::End => {}
        }
        Ok(())
    }

    /// `rules` holds the array's ids of the rules that the scenario has added. A scenario counts
    /// and seeds them from its own start, and so runs alike on an array that has had others.
    fn verb(
        &self,
        mut verb: Verb,
        record: &mut report::Step,
        rules: &mut Vec<u32>,
    ) -> Result<(), Error> {
        match &mut verb {
            Verb::Fault(Fault::Add(rule)) if rule.chance.is_some() => {
                rule.seed.get_or_insert(self.runner.seed.wrapping_add((rules.len() as u64) << 32));
            }
            Verb::Fault(Fault::Clear { id: Some(id @ 1..) }) => {
                *id = rules.get(*id as usize - 1).copied().unwrap_or(*id);
            }
            Verb::Expect(expect) => record.expected = expectation(expect),
            _ => {}
        }
        let result = self.call(&verb)?;
        match verb {
            Verb::Fault(Fault::Add(_)) => {
                rules.push(FaultAdded::deserialize(&result).map_err(Error::refused)?.id);
                record.output = rules.len().to_string();
            }
            Verb::Fault(Fault::List { json: true }) => record.output = pretty(&result),
            Verb::Expect(_) => record.seen = text::result(&verb, &result).unwrap_or_default(),
            _ => record.output = text::result(&verb, &result).unwrap_or_default(),
        }
        Ok(())
    }

    /// Sends a verb, and hangs up on it if the run is called off meanwhile.
    fn call(&self, verb: &Verb) -> Result<Value, Error> {
        let mut client = Client::connect(&self.testbed.dir)?;
        let socket = client.interrupter().map_err(Error::refused)?;
        let (answer, answered) = mpsc::channel();
        thread::scope(|scope| {
            scope.spawn(move || answer.send(client.call(verb)));
            loop {
                match answered.recv_timeout(TICK) {
                    Ok(result) => return result,
                    Err(mpsc::RecvTimeoutError::Timeout) => {}
                    Err(error) => return Err(Error::refused(error)),
                }
                self.cancel().inspect_err(|_| drop(socket.shutdown(Shutdown::Both)))?;
            }
        })
    }

    /// The scenario's events so far, one on each line.
    fn events(&self, json: bool) -> Result<String, Error> {
        let mut client = Client::connect(&self.testbed.dir)?;
        let (mut next, end) = (self.first_event, client.status()?.next_event);
        let mut lines = String::new();
        while next < end {
            let page = client.events(next, Duration::ZERO)?;
            for event in &page.events {
                lines +=
                    &if json { serde_json::json!(event).to_string() } else { text::event(event) };
                lines.push('\n');
            }
            next = if page.more { page.next } else { end };
        }
        Ok(lines)
    }
}

fn pretty(value: &impl serde::Serialize) -> String {
    format!("{:#}", serde_json::json!(value))
}
