//! `sweep`: running each scenario's cases, several at once, and keeping what they show.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use super::output;
use super::setting::Setting;
use super::verdict::{show, time_left};
use crate::clock::{Clock, Deadline};
use crate::control::Error;
use crate::record::sweep::{Case, CaseOutcome, DistinctFailure, Sweep, Table};
use crate::report::{sweep as files, text};
use crate::scenario::{Launch, Runner, Scenario, Trials, interrupt};
use crate::sweep::{Attempt, Likeness, Plan, Subject, SweepOptions, Tried, Unhealthy};
use crate::text::count;
use crate::units::Span;
use crate::wait::locked;

/// The page is written anew after a case, but no more often than this.
const WRITE_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A file, or the name of a bundled scenario. The host must pass it
    #[arg(value_name = "SCENARIO", required = true)]
    scenarios: Vec<PathBuf>,
    /// Run each scenario once, print its cases, and run none of them
    #[arg(long)]
    list: bool,
    /// Run this many cases at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    jobs: u8,
    /// Start no further case once this long has passed
    #[arg(long = "for", value_name = "D")]
    duration: Option<Span>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Write the page there, each case's report, and a scenario for each distinct failure
    #[arg(long, value_name = "FOLDER", default_value = "sweep-report")]
    report: PathBuf,
    /// Seeds the --chance of the scenario's own fault rules
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Let `load start` overwrite the data of image LUNs
    #[arg(long)]
    overwrite: bool,
    #[command(flatten)]
    setting: Setting,
    #[command(flatten)]
    cases: SweepOptions,
}

pub fn sweep(mut args: Args) -> Result<(), Error> {
    args.setting.default_to_vm();
    let (args, setting) = (&args, &args.setting);
    if !setting.is_private() {
        return Err(Error::usage("each case needs fresh guests; give --vm or a QEMU command"));
    }
    let (scenarios, choice) =
        (Scenario::find_all(&args.scenarios, args.overwrite)?, setting.choice()?);
    let subject = |scenario| {
        setting.check(scenario, &choice)?;
        setting.check_workload(scenario, &choice)?;
        Subject::new(scenario, &choice, setting.guest_of(scenario), &args.cases)
    };
    let subjects = scenarios.iter().map(subject).collect::<Result<Vec<_>, _>>()?;
    if !args.list {
        files::prepare(&args.report)?;
    }
    let launches = setting.launches(&scenarios, true)?;

    interrupt::catch()?;
    let deadline = args.duration.map(|duration| Clock::WALL.after(duration.0));
    let sweeper = Sweeper { args, deadline, found: Mutex::default() };
    let mut each = subjects.iter().zip(launches.iter().flatten());
    let swept = each.try_for_each(|(subject, launch)| sweeper.sweep(subject, launch));
    let concluded = sweeper.conclude();
    interrupt::resume();
    swept.and(concluded)
}

struct Sweeper<'a> {
    args: &'a Args,
    deadline: Option<Deadline>,
    found: Mutex<Found>,
}

#[derive(Default)]
struct Found {
    sweep: Sweep,
    /// One for each of the sweep's failures.
    likenesses: Vec<Likeness>,
    /// Of the scenarios that could not be swept.
    errors: Vec<Error>,
    written_at: Duration,
}

impl Sweeper<'_> {
    fn folder(&self, place: &str) -> PathBuf {
        self.args.report.join(place)
    }

    fn is_over(&self) -> bool {
        self.deadline.as_ref().is_some_and(Deadline::has_passed) || interrupt::check().is_err()
    }

    fn sweep(&self, subject: &Subject, launch: &Launch) -> Result<(), Error> {
        let (name, args) = (&subject.name, self.args);
        let blank = Table { scenario: name.clone(), ..Table::default() };
        if self.is_over() && !locked(&self.found).sweep.tables.is_empty() {
            output::note(format_args!("{name} is not swept, as the time is over"));
            let error = Some("the time was over".to_owned());
            return self.add_table(Table { error, is_skipped: true, ..blank }, None).map(drop);
        }
        output::note(format_args!("Running {name} with no fault"));
        let trials = Trials::of_one_setup(launch, args.setting.limits);
        let runner = Runner { seed: args.seed, cancel: &interrupt::check, progress: &|_| {} };
        let trial = &|scenario: &Scenario| trials.run(runner, scenario);
        let planned = Plan::new(subject, trial).and_then(|mut plan| {
            if args.list { Ok(()) } else { plan.learn_steps() }.map(|()| plan)
        });
        let plan = match planned {
            Ok(plan) => plan,
            Err(Unhealthy { error: Error { kind, message }, attempt }) => {
                let details = attempt.iter().map(|it| text::failure(&it.run));
                details.filter(|it| !it.is_empty()).for_each(output::note);
                locked(&self.found)
                    .errors
                    .push(Error { kind, message: format!("{name}: {message}") });
                let table = Table { error: Some(message), ..blank };
                return self.add_table(table, attempt.as_deref()).map(drop);
            }
        };
        let notices = plan.untouched.run.notices.iter().chain(&plan.table.notices);
        notices.for_each(|notice| output::note(format_args!("notice: {notice}")));
        let cases = self.add_table(plan.table.clone(), Some(&plan.untouched))?;
        let commands = count(plan.table.commands.len(), "command");
        output::note(format_args!("{name}: {commands}, {}", count(cases.len(), "case")));
        if args.list { Ok(()) } else { self.run_cases(&plan, &cases) }
    }

    /// Gives the table's cases, with their folders.
    fn add_table(&self, mut table: Table, untouched: Option<&Attempt>) -> Result<Vec<Case>, Error> {
        let sweep = &mut locked(&self.found).sweep;
        if let Some(Attempt { scenario, run, .. }) = untouched.filter(|_| !self.args.list) {
            files::name_folders(sweep, &mut table);
            files::write_run(&self.folder(&table.folder), &scenario.text, run)?;
        }
        let cases = table.cases.clone();
        sweep.tables.push(table);
        Ok(cases)
    }

    fn run_cases(&self, plan: &Plan, cases: &[Case]) -> Result<(), Error> {
        let (next, done, start) = (AtomicUsize::new(0), AtomicUsize::new(0), Clock::WALL.now());
        let work = || {
            loop {
                let index = next.fetch_add(1, Ordering::Relaxed);
                // However short the time is, one case runs.
                let Some(case) = cases.get(index).filter(|_| index == 0 || !self.is_over()) else {
                    return Ok(());
                };
                let tell = |case: &Case| {
                    let done = done.fetch_add(1, Ordering::Relaxed) + 1;
                    let left = self.time_left(start, done, cases.len());
                    let line = files::case_line(case);
                    output::note(format_args!("[{done}/{}, {left} left] {line}", cases.len()));
                };
                // The report's disk is full, or the like, so the other jobs stop too.
                self.run_case(plan, index, case.clone(), tell)
                    .inspect_err(|_| next.store(cases.len(), Ordering::Relaxed))?;
            }
        };
        thread::scope(|scope| {
            let jobs = Vec::from_iter((0..self.args.jobs).map(|_| scope.spawn(work)));
            let crashed = |_| Err(Error::refused("a job has crashed"));
            jobs.into_iter().try_for_each(|job| job.join().unwrap_or_else(crashed))
        })
    }

    fn time_left(&self, start: Duration, done: usize, all: usize) -> String {
        let left = Clock::WALL.since(start).mul_f64((all - done) as f64 / done as f64);
        time_left(self.deadline.as_ref().map_or(left, |deadline| deadline.left().min(left)))
    }

    fn run_case(
        &self,
        plan: &Plan,
        index: usize,
        mut case: Case,
        tell: impl Fn(&Case),
    ) -> Result<(), Error> {
        let start = Clock::WALL.now();
        let mut tried = plan.try_case(&case)?;
        // A busy machine can take a verdict away, and seldom does so twice.
        if tried.outcome == CaseOutcome::NoVerdict && interrupt::check().is_ok() {
            tried = plan.try_case(&case)?;
        }
        let Tried { outcome, reason, attempt } = tried;
        if outcome == CaseOutcome::NoVerdict && interrupt::check().is_err() {
            return Ok(());
        }
        (case.outcome, case.reason) = (outcome, reason);
        case.seconds = Clock::WALL.since(start).as_secs_f64();
        files::write_run(&self.folder(&case.folder), &attempt.scenario.text, &attempt.run)?;
        tell(&case);

        let mut found = locked(&self.found);
        let known = found.likenesses.len();
        if outcome == CaseOutcome::Failed {
            case.failure = Some(self.group(&mut found, plan, &case, &attempt)?);
        }
        let is_first = case.failure == Some(known);
        found.sweep.tables.last_mut().expect("a case has a table").cases[index] = case.clone();
        self.write(&mut found, is_first)?;
        drop(found);
        if is_first { self.minimize(plan, &case, &attempt, known) } else { Ok(()) }
    }

    /// The index of the failure that a case belongs to. A new one gets its scenario at once.
    fn group(
        &self,
        found: &mut Found,
        plan: &Plan,
        case: &Case,
        failed: &Attempt,
    ) -> Result<usize, Error> {
        let likeness = plan.likeness(case, failed);
        if let Some(index) = found.likenesses.iter().position(|it| *it == likeness) {
            return Ok(index);
        }
        let failure = DistinctFailure {
            case: case.name.clone(),
            reason: case.reason.clone(),
            folder: files::failure_folder(&found.sweep),
            scenario: plan.cut_short(case, failed)?.text,
            replays: None,
        };
        files::write_failure(&self.folder(&failure.folder), &failure.scenario, &failed.run)?;
        found.sweep.failures.push(failure);
        found.likenesses.push(likeness);
        Ok(found.likenesses.len() - 1)
    }

    fn minimize(
        &self,
        plan: &Plan,
        case: &Case,
        failed: &Attempt,
        index: usize,
    ) -> Result<(), Error> {
        let (attempt, replays) = plan.minimize(case, failed)?;
        let has_verdict = attempt.run.error.is_none() || attempt.has_host_failed();
        let Attempt { scenario, run, .. } = attempt;
        let mut found = locked(&self.found);
        let failure = &mut found.sweep.failures[index];
        failure.replays = has_verdict.then_some(replays);
        if replays {
            files::write_failure(&self.folder(&failure.folder), &scenario.text, &run)?;
            failure.scenario = scenario.text;
        }
        self.write(&mut found, true)
    }

    fn write(&self, found: &mut Found, at_once: bool) -> Result<(), Error> {
        if at_once || Clock::WALL.since(found.written_at) >= WRITE_INTERVAL {
            files::write(&self.args.report, &found.sweep)?;
            found.written_at = Clock::WALL.now();
        }
        Ok(())
    }

    fn conclude(&self) -> Result<(), Error> {
        let (found, folder) = (&mut *locked(&self.found), &self.args.report);
        if self.args.list {
            list(&found.sweep, folder, self.args.json)?;
        } else {
            self.write(found, true)?;
            match self.args.json {
                true => output::json(&files::json(folder, &found.sweep))?,
                false => show(files::summary(folder, &found.sweep)),
            }
        }
        match found.errors.iter().map(|it| it.kind).max_by_key(|kind| kind.exit_status()) {
            Some(kind) => {
                let messages = Vec::from_iter(found.errors.iter().map(|it| it.message.as_str()));
                Err(Error { kind, message: messages.join("\n") })
            }
            None => verdict(&found.sweep),
        }
    }
}

fn list(sweep: &Sweep, folder: &Path, json: bool) -> Result<(), Error> {
    if json {
        let mut json = files::json(folder, sweep);
        json["cases"] = sweep.cases().count().into();
        return output::json(&json);
    }
    sweep.tables.iter().try_for_each(|table| {
        let scenario =
            if sweep.tables.len() > 1 { format!("{}: ", table.scenario) } else { String::new() };
        table
            .cases
            .iter()
            .try_for_each(|case| output::print(format_args!("{scenario}{}", case.name)))
    })
}

fn verdict(sweep: &Sweep) -> Result<(), Error> {
    let of_all = |outcome| format!("{} of {}", sweep.count(outcome), count(sweep.tried(), "case"));
    if !sweep.failures.is_empty() {
        let ways = count(sweep.failures.len(), "way");
        Err(Error::failed(format!("the host failed {}, in {ways}", of_all(CaseOutcome::Failed))))
    } else if sweep.count(CaseOutcome::NoVerdict) != 0 {
        Err(Error::refused(format!("{} had no verdict", of_all(CaseOutcome::NoVerdict))))
    } else if sweep.tried() != 0 && sweep.tried() == sweep.count(CaseOutcome::NotFired) {
        Err(Error::refused("no fault fired, so nothing was tested"))
    } else {
        Ok(())
    }
}
