//! Plays one scenario on a testbed, and keeps the record that its report is made from.

use std::sync::{Mutex, OnceLock, PoisonError, mpsc};
use std::thread;

use super::execution::{Execution, Runner};
use super::recorder::{Clock, Recording};
use super::testbed::Testbed;
use crate::control::{Client, DRIVER_CAUSE, Error, ErrorKind, Event, EventKind, Verb};
use crate::report::{Outcome, Run};
use crate::scenario::parse::Scenario;

/// How many of the steps that never ran are kept for the report.
const MAX_SKIPPED: usize = 200;

impl Runner<'_> {
    /// The record of a scenario that has not begun.
    pub fn blank(&self, scenario: &Scenario) -> Run {
        let comment = scenario.text.lines().map_while(|line| line.trim().strip_prefix('#'));
        let description = comment.map(str::trim).collect::<Vec<_>>().join("\n");
        Run { name: scenario.name.clone(), description, seed: self.seed, ..Run::default() }
    }

    pub fn run(&self, testbed: &Testbed, scenario: &Scenario) -> Run {
        let mut run = self.blank(scenario);
        run.error = self.record(testbed, scenario, &mut run).err();
        run.consoles = testbed.consoles();
        run
    }

    fn record(&self, testbed: &Testbed, scenario: &Scenario, run: &mut Run) -> Result<(), Error> {
        let booted =
            testbed.await_guests(scenario, &|| (self.cancel)().and_then(|()| testbed.check()));
        booted.map_err(|error| (self.cancel)().err().unwrap_or_else(|| testbed.diagnose(error)))?;
        let mut client = Client::connect(&testbed.dir)?;
        if testbed.is_private() {
            // A pause from the boot, or from an earlier scenario, is not this one's.
            client.call(&Verb::Mark { label: Some("start".to_owned()) })?;
        }
        let first = client.status()?;
        let execution = Execution {
            runner: *self,
            testbed,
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
            let (execution, client, recording) = (&execution, &mut client, &mut recording);
            scope.spawn(move || {
                let recorded = recording.record(client, execution.first_event, &stop);
                recorded.map_err(|error| execution.failure.set(error))
            });
            let mut keep_recording = Some(keep_recording);
            thread::scope(|scope| {
                let begun = execution.perform(scope);
                // A failure kills the workload, and that is no pause of the host's making.
                keep_recording.take_if(|_| execution.failure.get().is_some());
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
        let skipped: Vec<_> = skipped.map(|line| execution.new_record(line)).collect();
        run.steps = execution.records.into_inner().unwrap_or_else(PoisonError::into_inner).into();
        run.steps.sort_by(|a, b| a.start.total_cmp(&b.start));
        let failure = execution.failure.into_inner();
        let failure = failure.map(|error| {
            (self.cancel)().err().unwrap_or_else(|| testbed.diagnose(excuse(error, &run.events)))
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
