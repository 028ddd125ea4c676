//! Runs one scenario on a testbed, gathers the evidence for its verdict, and keeps its record.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use super::caveats::add_caveats;
use super::execution::{Carried, Execution, Part, Progress, Runner, SetupResult};
use super::lab::{Hold, Lab, with_later};
use super::recorder::Recording;
use super::standstill::Standstills;
use super::testbed::Testbed;
use crate::control::Client;
use crate::failure::{Cause, Failure};
use crate::record::{Console, Run};
use crate::scenario::array_time::ArrayTime;
use crate::scenario::caveats::Caveats;
use crate::scenario::host::{Context, Session};
use crate::scenario::parse::{Scenario, unrolled};
use crate::scenario::verdict::{CaveatKind, Evidence, Phase, judged};
use crate::wait::{self, locked};

/// How many of the steps that never ran are kept for the report.
const MAX_SKIPPED: usize = 200;
/// How long a guest that is running already, and that no step is for, is waited for.
const BYSTANDER_WAIT: Duration = Duration::from_secs(3);
/// A guest that has run further ahead of us on a simulated clock may have met a fault too late or too long.
const MAX_LEAD: Duration = Duration::from_secs(1);

/// The first thing that went wrong once the lines had begun, and the evidence for it if a lab has
/// gone on since.
type Executed = (Option<(Failure, Phase)>, Option<Evidence>);

impl Runner<'_> {
    /// The record of a scenario whose array or guests could not be started.
    pub fn not_started(&self, scenario: &Scenario, failure: Failure) -> Run {
        judged(self.blank(scenario), &Evidence { failure: Some(failure), ..Evidence::default() })
    }

    pub(super) fn blank(&self, scenario: &Scenario) -> Run {
        let comment = scenario.text.lines().map_while(|line| line.trim().strip_prefix('#'));
        let description = comment.map(str::trim).collect::<Vec<_>>().join("\n");
        Run { name: scenario.name.clone(), description, seed: self.seed, ..Run::default() }
    }

    pub fn run(&self, testbed: &Testbed, scenario: &Scenario) -> Run {
        self.run_part(testbed, scenario, Part::Whole).0
    }

    /// As [`Self::run`], but it takes the calls of `lab` at a failure, at a `pause`, and after the
    /// lines of an open scenario.
    pub fn run_in(&self, lab: &Lab, testbed: &Testbed, scenario: &Scenario) -> Run {
        self.run_part(testbed, scenario, Part::InLab(lab)).0
    }

    pub(super) fn run_part(
        &self,
        testbed: &Testbed,
        scenario: &Scenario,
        part: Part,
    ) -> (Run, SetupResult) {
        let (mut run, mut result) = (self.blank(scenario), SetupResult::default());
        let evidence = self
            .with_sessions(testbed, (scenario, part), &mut run, &mut result)
            .unwrap_or_else(|failure| Evidence { failure: Some(failure), ..Evidence::default() });
        for machine in
            testbed.machines.iter().filter(|it| run.hosts.iter().all(|host| host.name != it.host))
        {
            let console = machine.console.as_ref().map(|console| console.text());
            run.consoles.extend(console.map(|tail| Console { host: machine.host.clone(), tail }));
        }
        let run = judged(run, &evidence);
        result.notices.clone_from(&run.notices);
        (run, result)
    }

    fn with_sessions(
        &self,
        testbed: &Testbed,
        (scenario, part): (&Scenario, Part),
        run: &mut Run,
        result: &mut SetupResult,
    ) -> Result<Evidence, Failure> {
        let mut client = Client::connect(&testbed.dir)?;
        let note = &|text: &str| (self.progress)(Progress::Note(text));
        let (topology, dir, caveats) = (&testbed.topology, &testbed.dir, &Caveats::default());
        let time = &ArrayTime::read(&testbed.clock, &mut client)?;
        let unapplied = scenario.vm.as_ref().filter(|_| !testbed.is_built_in());
        let (iscsi, given) = (testbed.iscsi(), &testbed.given);
        let context =
            Context { scenario, topology, dir, time, caveats, iscsi, unapplied, given, note };
        let sessions: Vec<_> = (topology.hosts().zip(&testbed.machines))
            .filter_map(|(id, machine)| {
                Some(Session::new(id, machine, machine.agent.as_ref()?, context))
            })
            .collect();
        if let Part::AfterSetup(saved) = part {
            saved.notices.iter().for_each(|notice| caveats.remark(notice));
            for (session, saved) in sessions.iter().zip(saved.sessions.iter().flatten()) {
                session.resume(saved.clone(), self.cancel);
            }
        }
        let (failure, held) = self
            .prepare(testbed, &sessions)
            .and_then(|()| self.execute(testbed, (context, part), &sessions, &mut client, run))
            .unwrap_or_else(|failure| (Some((failure, Phase::Start)), None));
        let (failure, phase) = failure.unzip();
        let mut evidence = Evidence { phase: phase.unwrap_or(Phase::Steps), ..Evidence::default() };
        if let Some(failure) = &failure {
            evidence.qemu = (self.cancel)().ok().and_then(|()| testbed.diagnose(failure));
        }
        if matches!(part, Part::Setup) {
            result.sessions = sessions.iter().map(Session::save).collect();
        }
        let watched: Vec<_> = sessions.iter().filter(|session| session.has_installed()).collect();
        locked(&testbed.installed).extend(watched.iter().map(|session| session.id));

        let shown = run.failed_step().map(|step| step.output.clone()).unwrap_or_default();
        // The state of a guest says nothing of a mistake in the settings that it was given.
        let is_refused =
            run.first.is_none() && failure.as_ref().is_some_and(|it| it.cause == Cause::Mistake);
        for session in &watched {
            let answers =
                failure.is_some() && !is_refused && session.catch_up_after_failure(self.cancel);
            evidence.report = evidence.report.or(session.check_log(true).err());
            session.add_caveats();
            let mut record = session.record(answers.then_some(&shown), self.cancel);
            if answers || (failure.is_none() && session.has_daemon_crashed()) {
                record.cores = session.cores(self.cancel);
            }
            if answers || failure.is_none() {
                session.add_last_answers(&mut record, self.cancel);
            }
            run.hosts.push(record);
            // A private guest is not used again after a failure.
            if testbed.is_reused && (failure.is_none() || !testbed.is_private()) {
                // A path that fails during a reconfigure keeps the wrong priority, as in
                // `lost-priority`, and the next scenario would be blamed for that.
                let may_lose_priority = session.has_changed_settings() && testbed.has_faults();
                // The verdict stands: a scenario may end with faults that keep multipathd busy.
                let undone = session.undo().inspect_err(|error| {
                    note(&format!("warning: not all was undone in the guest: {error}"))
                });
                testbed.needs_new_guests.fetch_or(
                    undone.is_err() || session.has_lost_disk() || may_lose_priority,
                    Ordering::Relaxed,
                );
            }
        }
        if run.first.is_some() {
            add_caveats(testbed, (context, part), &sessions, run);
        }
        let interruption = failure.as_ref().and_then(|_| (self.cancel)().err());
        let last = Evidence { interruption, failure, caveats: caveats.take(), ..evidence };
        Ok(match held {
            Some(verdict) => with_later(verdict, last),
            None => last,
        })
    }

    /// Waits for each guest that a step is for, and makes it ready. The others are watched if they answer.
    fn prepare(&self, testbed: &Testbed, sessions: &[Session]) -> Result<(), Failure> {
        let cancel = &|| (self.cancel)().and_then(|()| testbed.check());
        let deadline = locked(&testbed.boot_deadline).take();
        let deadline = deadline.unwrap_or(testbed.clock.after(testbed.limits.boot_timeout.0));
        sessions.iter().try_for_each(|session| {
            if session.needs.guest {
                testbed.await_agent(session.id, &deadline, cancel)?;
            } else if (testbed.is_private() && !locked(&testbed.installed).contains(&session.id))
                || testbed
                    .await_agent(session.id, &testbed.clock.after(BYSTANDER_WAIT), cancel)
                    .is_err()
            {
                return cancel();
            }
            session.prepare(cancel)
        })
    }

    fn execute(
        &self,
        testbed: &Testbed,
        (context @ Context { scenario, caveats, .. }, part): (Context, Part),
        sessions: &[Session],
        client: &mut Client,
        run: &mut Run,
    ) -> Result<Executed, Failure> {
        let (first, clock) = (client.status()?, &testbed.clock);
        let time = &ArrayTime::read(clock, client)?;
        let standstills = &Standstills::new(time, clock);
        let execution = &Execution {
            runner: *self,
            testbed,
            scenario,
            part,
            sessions,
            context,
            hold: part.lab().map(|lab| Hold::new(lab, standstills, first.clone())),
            time,
            caveats,
            first_event: first.next_event,
            has_begun: AtomicBool::new(false),
            failure: Mutex::default(),
            last_line: OnceLock::new(),
            history: Mutex::default(),
            records: Mutex::default(),
            recording: Mutex::default(),
        };
        run.first = Some(first);
        let (keep_recording, stop_recording) = mpsc::channel();
        let is_over = AtomicBool::new(false);
        let stop = &|| match is_over.load(Ordering::Relaxed) {
            true => Err(Failure::new(Cause::CalledOff, "the scenario is over")),
            false => Ok(()),
        };
        let _of_the_boot = testbed.take_lead();
        let begun = thread::scope(|scope| {
            wait::spawn(clock, scope, move || {
                let (recording, first) = (&execution.recording, execution.first_event);
                Recording::record(recording, client, clock, first, &stop_recording)
                    .map_err(|error| execution.fail(error))
            });
            standstills.watch(scope, testbed, stop);
            for session in sessions {
                wait::spawn(clock, scope, move || execution.watch(session, stop));
            }
            if let Some(hold) = &execution.hold {
                scope.spawn(move || execution.serve(hold, stop));
            }
            let mut keep_recording = Some(keep_recording);
            // A failure kills the workload, and that is no pause of the host's making.
            let after_last = || {
                drop(keep_recording.take_if(|_| execution.has_failed()));
                clock.wake_all();
            };
            let begun = thread::scope(|background| execution.perform(background, after_last));
            if !execution.has_failed()
                && !matches!(part, Part::Setup)
                && let Err(error) = execution.last_checks()
            {
                execution.fail(error);
            }
            if execution.hold.as_ref().is_some_and(|hold| locked(&hold.state).verdict.is_none()) {
                thread::scope(|scope| execution.hold(false, scope, &mut Carried::default()));
                execution.close();
            }
            is_over.store(true, Ordering::Relaxed);
            drop(keep_recording);
            clock.wake_all();
            begun
        });
        run.lead = testbed.take_lead();
        if let Some(lead) = run.lead.filter(|lead| *lead > MAX_LEAD) {
            let text = format!("a guest ran {:.1}s ahead of the runner", lead.as_secs_f64());
            caveats.add(CaveatKind::LongStandstill, text);
        }
        for caveat in standstills.caveats(&locked(&execution.history).waits) {
            caveats.add(caveat.kind, caveat.text);
        }
        let recording = std::mem::take(&mut *locked(&execution.recording));
        if let lost @ 1.. = recording.lost {
            caveats
                .remark(format!("the report lacks {lost} events, which came too fast or too many"));
        }
        (run.series, run.events) = (recording.series, recording.events.into());
        run.last = recording.last;
        run.steps = execution.steps();
        let skipped =
            part.of(scenario).into_iter().flat_map(unrolled).skip(begun).take(MAX_SKIPPED);
        run.steps.extend(skipped.map(|line| execution.new_record(line)));
        let held = execution.hold.as_ref().and_then(|hold| locked(&hold.state).verdict.take());
        Ok((locked(&execution.failure).clone(), held))
    }
}
