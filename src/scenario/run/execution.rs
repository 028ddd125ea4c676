//! Performs the lines of a scenario, each to its verdict.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock, mpsc};
use std::thread::{Scope, ScopedJoinHandle};
use std::time::Duration;

use super::lab::{Hold, Lab};
use super::recorder::Recording;
use super::testbed::Testbed;
use crate::config::HostId;
use crate::control::{ErrorKind, Expect, Verb};
use crate::failure::Failure;
use crate::record::{self, Outcome};
use crate::scenario::array_time::ArrayTime;
use crate::scenario::caveats::Caveats;
use crate::scenario::host::{Context, SavedSession, Session, Task};
use crate::scenario::parse::{GuestCommand, HostAction, HostStep, Line, Scenario, Step, unrolled};
use crate::scenario::verdict::{Phase, points_at};
use crate::wait::{self, Cancel, locked, sleep};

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

/// How much of a scenario a run performs.
#[derive(Clone, Copy)]
pub enum Part<'a> {
    Whole,
    /// The whole, and the calls of a lab.
    InLab(&'a Lab<'a>),
    /// No further line and no last check follows, so that the guests can be saved.
    Setup,
    /// The guests are those that were saved.
    AfterSetup(&'a SetupResult),
}

/// What the runner knows of guests that are saved after `setup`.
#[derive(Default)]
pub struct SetupResult {
    /// One for each session, in their order.
    pub sessions: Vec<Option<SavedSession>>,
    pub notices: Vec<String>,
}

impl<'a> Part<'a> {
    pub fn lab(self) -> Option<&'a Lab<'a>> {
        if let Self::InLab(lab) = self { Some(lab) } else { None }
    }

    /// The lines of `setup` and the others that it has.
    pub fn of(self, scenario: &Scenario) -> [&[Line]; 2] {
        match self {
            Self::Whole | Self::InLab(_) => [&scenario.setup, &scenario.lines],
            Self::Setup => [&scenario.setup, &[]],
            Self::AfterSetup(_) => [&[], &scenario.lines],
        }
    }
}

/// What the threads of one run share.
pub struct Execution<'a> {
    pub runner: Runner<'a>,
    pub testbed: &'a Testbed,
    pub scenario: &'a Scenario,
    pub part: Part<'a>,
    /// One for each guest that has an agent.
    pub sessions: &'a [Session<'a>],
    pub context: Context<'a>,
    pub(super) hold: Option<Hold<'a>>,
    pub time: &'a ArrayTime,
    pub caveats: &'a Caveats,
    pub first_event: u64,
    /// Set once `setup` is over.
    pub has_begun: AtomicBool,
    /// The first thing that went wrong. It calls off every wait. A lab clears it after each call.
    pub failure: Mutex<Option<(Failure, Phase)>>,
    /// The clock's reading when the last line had ended.
    pub last_line: OnceLock<Duration>,
    pub history: Mutex<History>,
    pub records: Mutex<VecDeque<record::Step>>,
    pub recording: Mutex<Recording>,
}

/// What the lines so far mean for the checks after the last.
#[derive(Default)]
pub struct History {
    /// The rules that the scenario has added: the array's id of each, and its line.
    pub rules: Vec<(u32, Line)>,
    /// The clock's reading after the latest step that acts.
    pub changed_at: Option<Duration>,
    /// The steps that only gave the host time, on the array's clock.
    pub waits: Vec<Range<f64>>,
}

/// What one line leaves for the lines after it.
#[derive(Default)]
pub struct Carried<'scope> {
    background: Vec<ScopedJoinHandle<'scope, ()>>,
    /// Those of `reboot --background`, for which the host's next step waits.
    reboots: HashMap<HostId, ScopedJoinHandle<'scope, ()>>,
    /// For each rule, that of its latest `on-hit`, which waits for those before it.
    on_hit: HashMap<u32, ScopedJoinHandle<'scope, ()>>,
    pub begun: usize,
}

impl<'a> Execution<'a> {
    pub fn cancel(&self) -> Result<(), Failure> {
        if !self.outlasts_failures() {
            locked(&self.failure).as_ref().map_or(Ok(()), |(failure, _)| Err(failure.clone()))?;
            self.open_hold().map_or(Ok(()), Hold::check)?;
        }
        (self.runner.cancel)()?;
        self.testbed.check()
    }

    fn open_hold(&self) -> Option<&Hold<'a>> {
        self.hold.as_ref().filter(|hold| hold.is_open())
    }

    /// Whether this thread is one that runs beside the lines of a lab.
    fn outlasts_failures(&self) -> bool {
        self.open_hold().is_some_and(|hold| !hold.is_foreground())
    }

    pub fn has_failed(&self) -> bool {
        locked(&self.failure).is_some()
    }

    /// Keeps `error` unless something has failed already, and tells whether it did.
    pub fn fail(&self, error: Failure) -> bool {
        let phase =
            if self.has_begun.load(Ordering::Relaxed) { Phase::Steps } else { Phase::Setup };
        let mut failure = locked(&self.failure);
        // A lab goes on after a mistake, which must not hide what a host has done meanwhile.
        let yields = |it: &Failure| points_at(it.cause) != ErrorKind::Failed;
        let is_first =
            failure.as_ref().is_none_or(|(it, _)| self.outlasts_failures() && yields(it));
        if is_first {
            *failure = Some((error, phase));
        }
        drop(failure);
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
            let [setup, lines] = self.part.of(self.scenario);
            let take = |lines, carried: &mut Carried<'scope>| {
                unrolled(lines).try_for_each(|line| {
                    self.line(line, scope, carried)?;
                    self.hold(line.step == Step::Pause, scope, carried);
                    Ok::<_, Failure>(())
                })
            };
            take(setup, &mut carried)?;
            carried.reboots.values().for_each(|reboot| self.await_thread(Some(reboot)));
            if !lines.is_empty() || self.scenario.is_open {
                self.begin()?;
            }
            take(lines, &mut carried)
        };
        let is_ready = perform().map_err(|error| self.fail(error)).is_ok();
        self.hold(is_ready && self.scenario.is_open, scope, &mut carried);
        self.close();
        self.last_line.get_or_init(|| self.testbed.clock.now());
        after_last();
        self.join(carried.on_hit.into_values());
        self.join(carried.background.into_iter().chain(carried.reboots.into_values()));
        carried.begun
    }

    fn join<'scope>(&self, threads: impl IntoIterator<Item = ScopedJoinHandle<'scope, ()>>) {
        for thread in threads {
            wait::for_threads(&self.testbed.clock, || thread.is_finished());
        }
    }

    /// As [`Self::join`], for a line that must not outwait a failure, as a lab's threads do.
    fn await_thread(&self, thread: Option<&ScopedJoinHandle<()>>) {
        let is_called_off = || self.open_hold().is_some() && self.cancel().is_err();
        wait::for_threads(&self.testbed.clock, || {
            thread.is_none_or(ScopedJoinHandle::is_finished) || is_called_off()
        });
    }

    pub fn last_checks(&self) -> Result<(), Failure> {
        let changed_at = locked(&self.history).changed_at;
        let finish = |session: &Session| self.with_task(|task| session.finish(changed_at, task));
        self.sessions.iter().try_for_each(finish).and_then(|()| self.note_idle_rules())
    }

    /// The steps that have ended, in the order in which they began.
    pub fn steps(&self) -> Vec<record::Step> {
        let mut steps = Vec::from(locked(&self.records).clone());
        steps.sort_by(|a, b| a.start.total_cmp(&b.start));
        // Where no step was at fault, the failure goes to the one that it cut short.
        let cut_short = steps.iter().rposition(|step| step.outcome == Outcome::Skipped);
        if let Some(at) = cut_short.filter(|_| steps.iter().all(|it| it.outcome != Outcome::Failed))
        {
            steps[at].outcome = Outcome::Failed;
        }
        steps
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
    pub fn line<'scope>(
        &'scope self,
        line: &Line,
        scope: &'scope Scope<'scope, '_>,
        carried: &mut Carried<'scope>,
    ) -> Result<(), Failure> {
        if let Some(rule) = line.on_hit {
            self.cancel()?;
            carried.begun += 1;
            let (earlier, line) = (carried.on_hit.remove(&rule), line.clone());
            let work = move || self.on_hit(rule, &line, earlier);
            carried.on_hit.insert(rule, wait::spawn(&self.testbed.clock, scope, work));
            return Ok(());
        }
        if let Step::Host(_) = line.step
            && let Some(host) = line.step.host(&self.testbed.topology)?
        {
            self.await_thread(carried.reboots.get(&self.testbed.guests[host.0]));
        }
        self.cancel()?;
        carried.begun += 1;
        let record = self.announce(line);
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
                self.foreground(line, record);
                if let Step::Array(Verb::Expect(Expect::Hits { id, .. })) = step {
                    self.await_thread(carried.on_hit.get(id));
                }
            }
        }
        self.note_line(line, start);
        Ok(())
    }

    fn announce(&self, line: &Line) -> record::Step {
        let elapsed = self.time.elapsed();
        (self.runner.progress)(Progress::Line { elapsed, number: line.number, text: &line.text });
        self.new_record(line)
    }

    fn foreground(&self, line: &Line, mut record: record::Step) {
        let result = self.step(line, &mut record).and_then(|()| self.tell_sessions(&line.step));
        self.conclude(record, result);
    }

    fn on_hit(&self, rule: u32, line: &Line, earlier: Option<ScopedJoinHandle<'_, ()>>) {
        self.join(earlier);
        match self.await_hit(rule).and_then(|has_hit| self.cancel().map(|()| has_hit)) {
            Ok(true) => {
                let record = self.announce(line);
                let start = record.start;
                self.foreground(line, record);
                self.note_line(line, start);
            }
            Ok(false) => {}
            Err(error) => drop(self.fail(error)),
        }
    }

    fn note_line(&self, line: &Line, start: f64) {
        let mut history = locked(&self.history);
        if line.step.acts() {
            history.changed_at = Some(self.testbed.clock.now());
        }
        if line.step.watches() && history.waits.len() < MAX_RECORDS {
            history.waits.push(start..self.time.latest());
        }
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
        guest: &GuestCommand,
        mut record: record::Step,
        running: usize,
    ) -> Result<ScopedJoinHandle<'scope, ()>, Failure> {
        let Some(session) = self.session(step)?.filter(|_| running < MAX_BACKGROUND) else {
            return Err(Failure::mistake(format!(
                "over the limit of {MAX_BACKGROUND} background commands at once"
            )));
        };
        let (process, guest) = (session.start_background(guest, &|| self.cancel())?, guest.clone());
        Ok(wait::spawn(&self.testbed.clock, scope, move || {
            let result = self.with_task(|task| {
                session.follow_background(&guest, process, &self.last_line, &mut record, task)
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

    /// A lab numbers the lines of its calls on from the scenario's.
    pub fn place(&self, line: &Line) -> String {
        match line.number.saturating_sub(self.scenario.last_number()) {
            0 => format!("{}:{}", self.scenario.name, line.number),
            number => format!("lab:{number}"),
        }
    }

    pub fn new_record(&self, line: &Line) -> record::Step {
        // A start errs early and an end late, so that a step spans the events that it caused.
        let start = self.time.earliest();
        record::Step {
            place: self.place(line),
            line: line.number,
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
            self.hold.iter().for_each(|hold| hold.note_passed(&record));
            let cut = record.output.len().saturating_sub(MAX_KEPT_OUTPUT);
            record.output = record.output[record.output.ceil_char_boundary(cut)..].to_owned();
        }
        let mut records = locked(&self.records);
        if records.len() == MAX_RECORDS {
            records.pop_front();
        }
        records.push_back(record);
    }

    fn step(&self, line: &Line, record: &mut record::Step) -> Result<(), Failure> {
        let on_iscsi = line.step.on_iscsi(&self.testbed.topology)?;
        let step =
            on_iscsi.as_ref().filter(|_| self.testbed.iscsi().is_some()).unwrap_or(&line.step);
        let cancel = &|| self.cancel();
        match step {
            Step::Array(verb) => self.verb(verb.clone(), line, record)?,
            Step::Status { json } => record.output = self.status(*json)?,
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
            Step::Pause if self.hold.is_none() => {
                self.caveats
                    .remark(format!("{}: `pause` waits only under `run --hold`", record.place));
            }
            Step::Repeat { .. } | Step::End | Step::Pause => {}
        }
        Ok(())
    }
}
