//! Performs the lines of a scenario, each to its verdict.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::Shutdown;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock, mpsc};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value;

use super::testbed::Testbed;
use crate::config::HostId;
use crate::control::{Client, Error, ErrorKind, Expect, Fault, FaultAdded, Verb};
use crate::failure::{Cause, Failure};
use crate::record::{self, Outcome};
use crate::report::{Look, status_tables, text};
use crate::scenario::array_time::ArrayTime;
use crate::scenario::caveats::Caveats;
use crate::scenario::host::{Session, Task};
use crate::scenario::parse::{GuestCommand, HostAction, HostStep, Line, Scenario, Step, unrolled};
use crate::scenario::verdict::Phase;
use crate::units::Span;
use crate::wait::{self, Cancel, TICK, locked, sleep};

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
    /// Something about the run as a whole.
    Note(&'a str),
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
    /// One for each guest that has an agent.
    pub sessions: &'a [Session<'a>],
    pub time: ArrayTime,
    pub caveats: &'a Caveats,
    pub first_event: u64,
    /// Set once `setup` is over.
    pub has_begun: AtomicBool,
    /// The first thing that went wrong. It calls off every wait.
    pub failure: OnceLock<(Failure, Phase)>,
    /// The clock's reading when the last line had ended.
    pub last_line: OnceLock<Duration>,
    pub history: Mutex<History<'a>>,
    pub records: Mutex<VecDeque<record::Step>>,
}

/// What the lines so far mean for the checks after the last.
#[derive(Default)]
pub struct History<'a> {
    /// The rules that the scenario has added: the array's id of each, and its line.
    rules: Vec<(u32, &'a Line)>,
    /// The clock's reading after the latest step that acts.
    pub changed_at: Option<Duration>,
    /// The steps that only gave the host time, on the array's clock.
    pub waits: Vec<Range<f64>>,
}

/// What one line leaves for the lines after it.
#[derive(Default)]
struct Carried<'scope> {
    background: Vec<ScopedJoinHandle<'scope, ()>>,
    /// Those of `reboot --background`, for which the host's next step waits.
    reboots: HashMap<HostId, ScopedJoinHandle<'scope, ()>>,
    begun: usize,
}

impl<'a> Execution<'a> {
    pub fn cancel(&self) -> Result<(), Failure> {
        self.failure.get().map_or(Ok(()), |(failure, _)| Err(failure.clone()))?;
        (self.runner.cancel)()?;
        self.testbed.check()
    }

    /// Keeps `error` unless something has failed already, and tells whether it did.
    pub fn fail(&self, error: Failure) -> bool {
        let phase =
            if self.has_begun.load(Ordering::Relaxed) { Phase::Steps } else { Phase::Setup };
        let is_first = self.failure.set((error, phase)).is_ok();
        self.testbed.clock.wake_all();
        is_first
    }

    /// Runs `work` with what a step for the host needs.
    pub fn with_task<T>(&self, work: impl FnOnce(Task) -> T) -> T {
        work(Task {
            cancel: &|| self.cancel(),
            default_limit: self.testbed.limits.guest_timeout,
            boot_limit: self.testbed.limits.boot_timeout,
            caveats: self.caveats,
            say: &|text| (self.runner.progress)(Progress::Output(text)),
        })
    }

    /// Runs the lines until one fails, and tells how many it began. Calls `after_last` before it
    /// waits for those in the background.
    pub fn perform<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        after_last: impl FnOnce(),
    ) -> usize {
        let mut carried = Carried::default();
        let mut perform = || {
            unrolled(&self.scenario.setup)
                .try_for_each(|line| self.line(line, scope, &mut carried))?;
            self.join(carried.reboots.drain().map(|(_, reboot)| reboot));
            self.begin()?;
            unrolled(&self.scenario.lines).try_for_each(|line| self.line(line, scope, &mut carried))
        };
        if let Err(error) = perform() {
            self.fail(error);
        }
        self.last_line.get_or_init(|| self.testbed.clock.now());
        after_last();
        self.join(carried.background.into_iter().chain(carried.reboots.into_values()));
        carried.begun
    }

    fn join<'scope>(&self, threads: impl IntoIterator<Item = ScopedJoinHandle<'scope, ()>>) {
        for thread in threads {
            wait::for_threads(&self.testbed.clock, || thread.is_finished());
        }
    }

    fn begin(&self) -> Result<(), Failure> {
        let cancel = &|| self.cancel();
        cancel()?;
        self.sessions.iter().try_for_each(|session| session.begin(cancel))?;
        if self.testbed.is_private() {
            // A pause from the boot, the setup or an earlier scenario is not this one's.
            self.call(&Verb::Mark { label: Some("start".to_owned()) })?;
        }
        self.has_begun.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Fails only if the run has been called off. The line's own failure goes into its record.
    fn line<'scope>(
        &'scope self,
        line: &'a Line,
        scope: &'scope Scope<'scope, '_>,
        carried: &mut Carried<'scope>,
    ) -> Result<(), Failure> {
        if let Step::Host(_) = line.step
            && let Some(host) = line.step.host(&self.testbed.topology)?
        {
            self.join(carried.reboots.remove(&self.testbed.guests[host.0]));
        }
        self.cancel()?;
        carried.begun += 1;
        let elapsed = self.time.elapsed();
        (self.runner.progress)(Progress::Line { elapsed, number: line.number, text: &line.text });
        let mut record = self.new_record(line);
        let start = record.start;
        match &line.step {
            step @ Step::Host(HostStep { action: HostAction::Guest(guest), .. })
                if guest.background =>
            {
                carried.background.retain(|thread| !thread.is_finished());
                match self.start_background(
                    scope,
                    step,
                    guest,
                    record.clone(),
                    carried.background.len(),
                ) {
                    Ok(thread) => carried.background.push(thread),
                    Err(error) => self.conclude(record, Err(error)),
                }
            }
            step @ Step::Host(HostStep {
                action: HostAction::Reboot { hard, background: true },
                ..
            }) => match self.session(step) {
                Ok(Some(session)) => {
                    let reboot = self.start_reboot(scope, session, *hard, record);
                    carried.reboots.insert(session.id, reboot);
                }
                other => self.conclude(record, other.map(drop)),
            },
            step => {
                let result = self.step(line, &mut record).and_then(|()| self.tell_sessions(step));
                self.conclude(record, result);
            }
        }
        let mut history = locked(&self.history);
        if line.step.acts() {
            history.changed_at = Some(self.testbed.clock.now());
        }
        let is_wait = matches!(
            line.step,
            Step::Sleep { .. } | Step::Array(Verb::Expect(Expect::Quiet { .. }))
        );
        if is_wait && history.waits.len() < MAX_RECORDS {
            history.waits.push(start..self.time.latest());
        }
        Ok(())
    }

    /// Points out each `fault add` whose rules have all stayed without effect.
    pub fn note_idle_rules(&self) -> Result<(), Failure> {
        let mut client = Client::connect(&self.testbed.dir)?;
        let mut by_line = BTreeMap::new();
        for &(id, line) in &locked(&self.history).rules {
            let (_, has_hit) = by_line.entry(line.number).or_insert((line, false));
            let hits = Expect::Hits { id, at_least: None, within: Some(Span::default()) };
            *has_hit = *has_hit
                || !matches!(
                    client.call(&Verb::Expect(hits)),
                    Err(Error { kind: ErrorKind::Failed, .. })
                );
        }
        for (Line { number, text, .. }, _) in by_line.values().filter(|(_, has_hit)| !has_hit) {
            self.caveats.remark(format!(
                "{}:{number}: the rule never hit a command: {text}",
                self.scenario.name
            ));
        }
        Ok(())
    }

    fn tell_sessions(&self, step: &Step) -> Result<(), Failure> {
        let is_mark = matches!(step, Step::Array(Verb::Mark { .. }));
        let mut sessions = self.sessions.iter().filter(|_| is_mark || step.acts());
        sessions.try_for_each(|session| session.note_step(is_mark, &|| self.cancel()))
    }

    /// The session of the host that `step` is for, if it is for one.
    fn session(&self, step: &Step) -> Result<Option<&Session<'_>>, Failure> {
        let Some(host) = step.host(&self.testbed.topology)? else { return Ok(None) };
        let session =
            self.sessions.iter().find(|session| session.id == self.testbed.guests[host.0]);
        session.map(Some).ok_or_else(|| Failure::mistake("this step needs --agent"))
    }

    fn start_background<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        step: &Step,
        guest: &'scope GuestCommand,
        mut record: record::Step,
        running: usize,
    ) -> Result<ScopedJoinHandle<'scope, ()>, Failure> {
        let Some(session) = self.session(step)?.filter(|_| running < MAX_BACKGROUND) else {
            return Err(Failure::mistake(format!(
                "over the limit of {MAX_BACKGROUND} background commands at once"
            )));
        };
        let process = session.start_background(guest, &|| self.cancel())?;
        Ok(wait::spawn(&self.testbed.clock, scope, move || {
            let result = self.with_task(|task| {
                session.follow_background(guest, process, &self.last_line, &mut record, task)
            });
            self.conclude(record, result);
        }))
    }

    /// Returns once the restart has begun, or has failed.
    fn start_reboot<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        session: &'scope Session,
        is_hard: bool,
        mut record: record::Step,
    ) -> ScopedJoinHandle<'scope, ()> {
        let (sender, begun) = mpsc::channel();
        let thread = wait::spawn(&self.testbed.clock, scope, move || {
            let on_begun = || sender.send(()).unwrap_or_default();
            let result =
                self.with_task(|task| session.reboot(is_hard, on_begun, &mut record, task));
            self.conclude(record, result);
        });
        wait::for_threads(&self.testbed.clock, || {
            begun.try_recv() != Err(mpsc::TryRecvError::Empty)
        });
        thread
    }

    pub fn new_record(&self, line: &Line) -> record::Step {
        // A start errs early and an end late, so that a step spans the events that it caused.
        let start = self.time.earliest();
        record::Step {
            place: format!("{}:{}", self.scenario.name, line.number),
            text: line.text.clone(),
            acts: line.step.acts(),
            start,
            end: start,
            ..record::Step::default()
        }
    }

    fn conclude(&self, mut record: record::Step, result: Result<(), Failure>) {
        record.end = self.time.latest();
        record.outcome = match result.map_err(|error| self.fail(error)) {
            Ok(()) => Outcome::Passed,
            Err(true) => Outcome::Failed,
            Err(false) => Outcome::Skipped,
        };
        if record.outcome == Outcome::Passed {
            for text in [&record.seen, &record.output].into_iter().filter(|text| !text.is_empty()) {
                (self.runner.progress)(Progress::Output(text));
            }
            let cut = record.output.len().saturating_sub(MAX_KEPT_OUTPUT);
            record.output = record.output[record.output.ceil_char_boundary(cut)..].to_owned();
        }
        let mut records = locked(&self.records);
        if records.len() == MAX_RECORDS {
            records.pop_front();
        }
        records.push_back(record);
    }

    fn step(&self, line: &'a Line, record: &mut record::Step) -> Result<(), Failure> {
        let step = &line.step;
        let cancel = &|| self.cancel();
        match step {
            Step::Array(verb) => self.verb(verb.clone(), line, record)?,
            Step::Status { json } => {
                let status = Client::connect(&self.testbed.dir)?.status()?;
                record.output =
                    if *json { pretty(&status) } else { status_tables(&status, None, Look::PLAIN) };
            }
            Step::Events { json } => record.output = self.events(*json)?,
            Step::Sleep { duration } => sleep(&self.testbed.clock, duration.0, cancel)?,
            Step::Host(HostStep { action, .. }) => {
                if let Some(session) = self.session(step)? {
                    let migrate = &|hosts| self.testbed.migrate(session.id, hosts, cancel);
                    self.with_task(|task| session.step(action, migrate, record, task))?;
                }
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

    /// A scenario numbers and seeds its rules from its own start, and so runs alike on an array
    /// that has had others.
    fn verb(
        &self,
        mut verb: Verb,
        line: &'a Line,
        record: &mut record::Step,
    ) -> Result<(), Failure> {
        let rules = &mut locked(&self.history).rules;
        match &mut verb {
            Verb::Fault(Fault::Add(rule)) if rule.chance.is_some() => {
                rule.seed.get_or_insert(self.runner.seed.wrapping_add((rules.len() as u64) << 32));
            }
            Verb::Expect(expect) => record.expected = expect.describe(),
            _ => {}
        }
        if let Some(id @ 1..) = verb.rule_id_mut() {
            *id = rules.get(*id as usize - 1).map_or(*id, |&(id, _)| id);
        }
        let result = self.call(&verb).map_err(|failure| match (failure.cause, &verb) {
            (Cause::Unmet, Verb::Expect(Expect::Io { .. })) => {
                Failure { cause: Cause::NoIo, ..failure }
            }
            _ => failure,
        })?;
        match verb {
            Verb::Fault(Fault::Add(_)) => {
                rules
                    .push((FaultAdded::deserialize(&result).map_err(Failure::machinery)?.id, line));
                record.output = rules.len().to_string();
            }
            Verb::Fault(Fault::List { json: true }) => record.output = pretty(&result),
            Verb::Expect(_) => record.seen = text::result(&verb, &result).unwrap_or_default(),
            _ => record.output = text::result(&verb, &result).unwrap_or_default(),
        }
        Ok(())
    }

    /// Sends a verb, and closes the connection if the run is called off meanwhile.
    fn call(&self, verb: &Verb) -> Result<Value, Failure> {
        let mut client = Client::connect(&self.testbed.dir)?;
        if self.testbed.clock.is_simulated() {
            client.wait_without_limit();
        }
        let socket = client.interrupter().map_err(Failure::machinery)?;
        let (answer, answered) = mpsc::channel();
        thread::scope(|scope| {
            scope.spawn(move || answer.send(client.call(verb)));
            loop {
                match answered.recv_timeout(TICK) {
                    Ok(result) => return Ok(result?),
                    Err(mpsc::RecvTimeoutError::Timeout) => {}
                    Err(error) => return Err(Failure::machinery(error)),
                }
                self.cancel().inspect_err(|_| drop(socket.shutdown(Shutdown::Both)))?;
            }
        })
    }

    /// The scenario's events so far, one on each line.
    fn events(&self, json: bool) -> Result<String, Failure> {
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
