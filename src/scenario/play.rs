//! Plays one scenario on a rig, line by line, and keeps the record that its report is made from.

use std::collections::VecDeque;
use std::net::Shutdown;
use std::sync::{Mutex, OnceLock, PoisonError, mpsc};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::Value;

use super::channel::{self, Watch};
use super::recorder::{Clock, Recording};
use super::script::Line;
use super::{GuestCommand, Rig, Scenario, Step, guest};
use crate::control::{
    Client, DRIVER_CAUSE, Error, ErrorKind, Event, EventKind, Fault, FaultAdded, Verb,
};
use crate::report::text::{self, Look};
use crate::report::{self, Outcome, Run};

/// The newest steps are kept for the report, and the first of those that never ran.
const MAX_RECORDS: usize = 5000;
const MAX_SKIPPED: usize = 200;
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
pub struct Player<'a> {
    /// Seeds `--chance`.
    pub seed: u64,
    pub watch: Watch<'a>,
    pub tell: &'a (dyn Fn(Progress) + Sync),
}

impl Player<'_> {
    /// The record of a scenario that has not begun.
    pub fn blank(&self, scenario: &Scenario) -> Run {
        let comment = scenario.text.lines().map_while(|line| line.trim().strip_prefix('#'));
        let description = comment.map(str::trim).collect::<Vec<_>>().join("\n");
        Run { name: scenario.name.clone(), description, seed: self.seed, ..Run::default() }
    }

    pub fn play(&self, rig: &Rig, scenario: &Scenario) -> Run {
        let mut run = self.blank(scenario);
        run.error = self.record(rig, scenario, &mut run).err();
        run.consoles = rig.consoles();
        run
    }

    fn record(&self, rig: &Rig, scenario: &Scenario, run: &mut Run) -> Result<(), Error> {
        let booted = rig.await_guests(scenario, &|| (self.watch)().and_then(|()| rig.check()));
        booted.map_err(|error| (self.watch)().err().unwrap_or_else(|| rig.diagnose(error)))?;
        let mut client = Client::connect(&rig.dir)?;
        if rig.is_private() {
            // A pause from the boot, or from an earlier scenario, is not this one's.
            client.call(&Verb::Mark { label: Some("start".to_owned()) })?;
        }
        let first = client.status()?;
        let stage = Stage {
            player: *self,
            rig,
            scenario,
            clock: Clock::read(&mut client)?,
            first_event: first.next_event,
            failure: OnceLock::new(),
            last_line: OnceLock::new(),
            records: Mutex::default(),
        };
        run.first = Some(first);
        let mut recording = Recording::default();
        let (keep_recording, stop) = mpsc::channel();
        let begun = thread::scope(|scope| {
            let (stage, client, recording) = (&stage, &mut client, &mut recording);
            scope.spawn(move || {
                let recorded = recording.record(client, stage.first_event, &stop);
                recorded.map_err(|error| stage.failure.set(error))
            });
            let mut keep_recording = Some(keep_recording);
            thread::scope(|scope| {
                let begun = stage.perform(scope);
                // A failure kills the workload, and that is no pause of the host's making.
                keep_recording.take_if(|_| stage.failure.get().is_some());
                begun
            })
        });
        if recording.lost > 0 {
            log::warn!(
                "{}: the report lacks {} events, which came too fast or too many",
                run.name,
                recording.lost
            );
        }
        (run.series, run.events) = (recording.series, recording.events.into());
        run.last = recording.last;
        let skipped = scenario.unrolled().skip(begun).take(MAX_SKIPPED);
        let skipped: Vec<_> = skipped.map(|line| stage.new_record(line)).collect();
        run.steps = stage.records.into_inner().unwrap_or_else(PoisonError::into_inner).into();
        run.steps.sort_by(|a, b| a.start.total_cmp(&b.start));
        let failure = stage.failure.into_inner();
        let failure = failure.map(|error| {
            (self.watch)().err().unwrap_or_else(|| rig.diagnose(excuse(error, &run.events)))
        });
        // Where no step was at fault, the failure goes to the one that it cut short.
        let last = |outcome| run.steps.iter().rposition(|step| step.outcome == outcome);
        if let (Some(error), Some(at)) =
            (&failure, last(Outcome::Failed).or(last(Outcome::Skipped)))
        {
            run.steps[at].outcome = Outcome::Failed;
            run.steps[at].seen.clone_from(&error.message);
        }
        run.steps.extend(skipped);
        failure.map_or(Ok(()), Err)
    }
}

/// A host is not blamed for a run in which the array had trouble of its own, such as a full disk.
fn excuse(error: Error, events: &[Event]) -> Error {
    let is_ours = |event: &&Event| event.kind == EventKind::Error && event.cause != DRIVER_CAUSE;
    match events.iter().find(is_ours) {
        Some(trouble) if error.kind == ErrorKind::Failed => Error::refused(format!(
            "{error}; the host may be blameless, as the array had trouble that no step asked for: {}",
            trouble.message
        )),
        _ => error,
    }
}

/// What the threads of one run share.
struct Stage<'a> {
    player: Player<'a>,
    rig: &'a Rig,
    scenario: &'a Scenario,
    clock: Clock,
    first_event: u64,
    /// The first thing that went wrong. It calls off every wait.
    failure: OnceLock<Error>,
    last_line: OnceLock<Instant>,
    records: Mutex<VecDeque<report::Step>>,
}

impl Stage<'_> {
    fn watch(&self) -> Result<(), Error> {
        self.failure.get().cloned().map_or(Ok(()), Err)?;
        (self.player.watch)()?;
        self.rig.check()
    }

    /// Runs the lines until one fails, and tells how many it began.
    fn perform<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>) -> usize {
        let mut rules = Vec::new();
        let mut background: Vec<ScopedJoinHandle<()>> = Vec::new();
        let mut begun = 0;
        for line in self.scenario.unrolled() {
            if let Err(error) = self.watch() {
                self.failure.get_or_init(|| error);
                break;
            }
            begun += 1;
            let elapsed = self.clock.elapsed();
            (self.player.tell)(Progress::Line { elapsed, number: line.number, text: &line.text });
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
        let agent = self.rig.agent(guest.host.as_deref())?;
        let process = agent.start(&guest.command, &|| self.watch())?;
        let limit = guest.timeout.unwrap_or(self.rig.limits.guest_timeout);
        Ok(scope.spawn(move || {
            let watch = || self.watch();
            let result =
                guest::background(agent, process, limit, &self.last_line, &mut record, &watch);
            self.conclude(record, result);
        }))
    }

    fn new_record(&self, line: &Line) -> report::Step {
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
                (self.player.tell)(Progress::Output(text));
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
        let watch = &|| self.watch();
        match step {
            Step::Array(verb) => self.verb(verb.clone(), record, rules)?,
            Step::Status { json } => {
                let status = Client::connect(&self.rig.dir)?.status()?;
                record.output =
                    if *json { pretty(&status) } else { text::status(&status, Look::PLAIN) };
            }
            Step::Events { json } => record.output = self.events(*json)?,
            Step::Sleep { duration } => channel::sleep(duration.0, watch)?,
            Step::Guest(guest) => {
                let agent = self.rig.agent(guest.host.as_deref())?;
                guest::foreground(agent, guest, self.rig.limits.guest_timeout, record, watch)?;
            }
            Step::Unplug { nexus } => {
                let (mut qmp, nexus) = self.rig.monitor(nexus)?;
                qmp.unplug(nexus, watch)?;
            }
            Step::Plug { nexus } => {
                let (mut qmp, nexus) = self.rig.monitor(nexus)?;
                qmp.plug(nexus, watch)?;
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
                rule.seed.get_or_insert(self.player.seed.wrapping_add((rules.len() as u64) << 32));
            }
            Verb::Fault(Fault::Clear { id: Some(id @ 1..) }) => {
                *id = rules.get(*id as usize - 1).copied().unwrap_or(*id);
            }
            Verb::Expect(expect) => record.expected = super::step::expectation(expect),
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
        let mut client = Client::connect(&self.rig.dir)?;
        let socket = client.interrupter().map_err(Error::refused)?;
        let (answer, answered) = mpsc::channel();
        thread::scope(|scope| {
            scope.spawn(move || answer.send(client.call(verb)));
            loop {
                match answered.recv_timeout(channel::TICK) {
                    Ok(result) => return result,
                    Err(mpsc::RecvTimeoutError::Timeout) => {}
                    Err(error) => return Err(Error::refused(error)),
                }
                self.watch().inspect_err(|_| drop(socket.shutdown(Shutdown::Both)))?;
            }
        })
    }

    /// The scenario's events so far, one on each line.
    fn events(&self, json: bool) -> Result<String, Error> {
        let mut client = Client::connect(&self.rig.dir)?;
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
