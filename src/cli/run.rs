//! `run`: checking scenarios, and running them in turn or several at once.

use std::cmp::Reverse;
use std::path::PathBuf;
use std::sync::Mutex;
use std::thread;

use super::baseline::BaselineArgs;
use super::lab::{advice, conclude};
use super::launches::{self, Launched};
use super::output;
use super::results::Results;
use super::selection::{Chosen, Selection, check_names};
use super::setting::Setting;
use super::verdict::{show, summarize, tell, verdict};
use crate::clock::Clock;
use crate::config::{ArrayChoice, Backing};
use crate::control::{Dir, Error};
use crate::failure::{Cause, Failure};
use crate::lab::Listener;
use crate::record::Run;
use crate::report::{self, text};
use crate::scenario::{Lab, Progress, Runner, ScenarioKind, Start, Testbed, interrupt};
use crate::text::summary;
use crate::wait::locked;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    /// List the scenarios, by default the bundled ones or those of one kind, and run nothing
    #[arg(long, value_name = "KIND", ignore_case = true)]
    list: Option<Option<ScenarioKind>>,
    /// Print that list as JSON
    #[arg(long, requires = "list")]
    json: bool,
    /// Print the scenarios, and run nothing
    #[arg(long, conflicts_with = "check")]
    print: bool,
    /// Check the scenarios against their own arrays, print the steps as they were read, and run nothing
    #[arg(long)]
    check: bool,
    /// Seeds the --chance of fault rules
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Write report.html, junit.xml, events.jsonl and each host's console there
    #[arg(long, value_name = "FOLDER")]
    report: Option<PathBuf>,
    /// Keep the verdicts that are in that report, and run the rest
    #[arg(long, requires = "report")]
    resume: bool,
    /// Run this many scenarios at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    jobs: u8,
    /// Keep the guests from one scenario to the next, and restore the array between them
    #[arg(long)]
    share_boot: bool,
    /// At a failure or a `pause`, undo nothing, and stay up as a lab in --dir
    #[arg(long)]
    hold: bool,
    /// Let `load start` overwrite the data of image LUNs
    #[arg(long)]
    overwrite: bool,
    /// Report this scenario's failure, and set no exit status for it; may be repeated
    #[arg(long, value_name = "NAME")]
    known_failure: Vec<String>,
    #[command(flatten)]
    baseline: BaselineArgs,
    /// Exit 125 in the place of 3, so that `git bisect run` skips what could not be tested
    #[arg(long)]
    pub bisect: bool,
    #[command(flatten)]
    setting: Setting,
}

pub fn run(mut args: Args, dir: &Dir) -> Result<(), Error> {
    if let Some(kind) = args.list {
        args.selection.default_to(kind);
        return list(&find(&mut args)?, args.json);
    }
    if args.print {
        return find(&mut args)?
            .iter()
            .try_for_each(|it| output::print(it.scenario.text.trim_end()));
    }
    if args.check {
        args.setting.default_to_vm();
        let chosen = find(&mut args)?;
        for (it, skip) in chosen.iter().zip(check(&args, &chosen, &args.setting.choice()?)?) {
            skip.inspect(|why| {
                output::note(format_args!("{} is skipped, as it {why}", it.scenario.name))
            });
        }
        return chosen.iter().flat_map(|it| it.scenario.as_read()).try_for_each(output::print);
    }
    // CI must not take an earlier run's report for this one's.
    let prepare = if args.resume { report::prepare_to_resume } else { report::prepare };
    args.report.as_deref().map(prepare).transpose()?;
    let on_held = |failed: Option<&Run>| {
        failed.iter().for_each(|run| output::note(text::failure(run)));
        output::note(format_args!(
            "The run is held. From another terminal:\n{}",
            advice(dir, true)
        ));
    };
    let mut lab = None;
    let (runs, result) =
        check_and_run(&mut args, dir, &on_held, &mut lab).inspect_err(|error| {
            // The first error is the one to tell.
            let folder = args.report.as_deref().filter(|_| !args.resume);
            let _ = folder.map(|it| report::write_not_started(it, &args.selection.words(), error));
        })?;
    conclude(lab, &runs, result)
}

fn find(args: &mut Args) -> Result<Vec<Chosen>, Error> {
    let mut all = args.selection.find()?;
    if args.selection.implies_any() || all.iter().any(|it| it.scenario.vm.is_some()) {
        args.setting.default_to_vm();
    }
    if args.overwrite {
        all.iter_mut().for_each(|it| it.scenario.allow_overwrite());
    }
    check_names("--known-failure", &args.known_failure, &all)?;
    args.selection.narrow(all)
}

fn list(chosen: &[Chosen], json: bool) -> Result<(), Error> {
    let row = |it: &Chosen| {
        serde_json::json!({
            "name": it.scenario.name,
            "kind": it.bundled.map(|it| it.kind),
            "needs": Vec::from_iter(it.scenario.requirements.iter().map(ToString::to_string)),
            "summary": summary(&it.scenario.text),
            "seconds": it.seconds(),
        })
    };
    match json {
        true => output::json(&Vec::from_iter(chosen.iter().map(row))),
        false => chosen.iter().try_for_each(|Chosen { scenario, .. }| {
            output::print(format_args!("{:24} {}", scenario.name, summary(&scenario.text)))
        }),
    }
}

/// Gives, for each scenario, why it is skipped.
fn check(
    args: &Args,
    chosen: &[Chosen],
    choice: &ArrayChoice,
) -> Result<Vec<Option<Failure>>, Error> {
    let setting = &args.setting;
    // A mistake in the options must not pass for the unmet need of every scenario.
    if args.selection.implies_any() {
        choice.config(&[])?;
    }
    launches::skips(setting, chosen, |index| {
        let scenario = &chosen[index].scenario;
        // The names of a serving array are known only once it has been asked.
        if args.check || setting.is_private() || scenario.config.is_some() {
            setting.check(scenario, choice)?;
        }
        // On a shared boot, a scenario may find a workload that an earlier one has started.
        match args.share_boot && index > 0 {
            true => Ok(()),
            false => setting.check_workload(scenario, choice),
        }
    })
}

fn check_options(args: &Args, chosen: &[Chosen], choice: &ArrayChoice) -> Result<(), Error> {
    let serial = [(args.share_boot, "--share-boot"), (args.hold, "--hold")];
    for (is_given, option) in serial.into_iter().chain([(args.jobs > 1, "--jobs")]) {
        if is_given && !args.setting.is_private() {
            return Err(Error::usage(format!("{option} needs --vm or a QEMU command")));
        }
    }
    if args.jobs > 1 {
        if let Some((_, option)) = serial.iter().find(|(is_given, _)| *is_given) {
            return Err(Error::usage(format!(
                "{option} runs one scenario at a time; leave out --jobs"
            )));
        }
        let configs = chosen.iter().filter_map(|it| it.scenario.array(choice).ok());
        let mut images = Vec::new();
        for lun in configs.flat_map(|config| config.luns) {
            match lun.backing {
                Backing::Image(path) if images.contains(&path) => {
                    let path = path.display();
                    return Err(Error::usage(format!(
                        "several scenarios use the image {path}; leave out --jobs"
                    )));
                }
                Backing::Image(path) => images.push(path),
                _ => {}
            }
        }
    }
    args.baseline.check_names(chosen.iter().map(|it| (it.stem(), it.scenario.name.clone())))
}

/// Fails only if no scenario has begun. Gives the verdict, and the runs for a lab to answer with.
fn check_and_run<'a>(
    args: &mut Args,
    dir: &Dir,
    on_held: &'a (dyn Fn(Option<&Run>) + Sync),
    lab: &mut Option<Lab<'a>>,
) -> Result<(Vec<Run>, Result<(), Error>), Error> {
    let mut chosen = find(args)?;
    let (args, setting) = (&*args, &args.setting);
    launches::default_to_simulated_time(setting, &mut chosen);
    let (chosen, choice, baseline) = (&chosen[..], &setting.choice()?, args.baseline.read()?);
    check_options(args, chosen, choice)?;
    let skips = check(args, chosen, choice)?;
    if args.hold {
        *lab = Some(Lab::new(Listener::bind(dir, None)?, on_held));
    }
    let launches = &launches::launches(setting, chosen, skips)?[..];

    interrupt::catch()?;
    let is_brief = args.selection.is_suite() || args.jobs > 1;
    let progress: &(dyn Fn(Progress) + Sync) = if is_brief { &|_| {} } else { &tell };
    let runner = Runner { seed: args.seed, cancel: &interrupt::check, progress };
    let inputs = chosen.iter().zip(launches);
    let inputs =
        inputs.map(|(it, launch)| launches::inputs(it, launch, (setting, choice, args.seed)));
    let has_summary = is_brief || baseline.is_some() || args.resume;
    let mut results =
        Results::new((chosen, inputs.collect()), baseline, &args.known_failure, is_brief);
    let attached = (!setting.is_private()).then(|| {
        let wanted = chosen.iter().zip(launches).filter(|(_, launch)| launch.is_ok());
        let wanted = Vec::from_iter(wanted.map(|(it, _)| it.scenario.clone()));
        setting.attach(dir, &wanted, choice, runner.cancel)
    });
    if let Some(Err(failure @ Failure { cause: Cause::Mistake, .. })) = attached {
        return Err(Error::usage(failure));
    }
    if let Some(folder) = &args.report {
        results.report_in(folder, args.selection.shard, args.resume)?;
    }
    let mut open = results.open();
    if args.jobs > 1 {
        // The longest go first, so that the jobs end together.
        open.sort_by_cached_key(|&index| Reverse(chosen[index].seconds()));
    }
    let (open, results) = (Mutex::new(open.into_iter()), Mutex::new(results));
    let lab = lab.as_ref();
    let work =
        Work { args, chosen, choice, launches, runner, attached, lab, is_brief, open, results };
    let runs = thread::scope(|scope| {
        (1..args.jobs).for_each(|_| drop(scope.spawn(|| work.job())));
        work.job()
    });
    let results = work.results.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner);
    let entries = results.finish(|entries| {
        if has_summary && interrupt::check().is_ok() {
            summarize(entries);
        }
        args.baseline.update(entries)
    });
    Ok((runs, entries.and_then(|entries| verdict(&entries, "scenario"))))
}

/// What the jobs share.
struct Work<'a, 'b> {
    args: &'a Args,
    chosen: &'a [Chosen],
    choice: &'a ArrayChoice,
    /// One for each scenario.
    launches: &'a [Launched],
    runner: Runner<'a>,
    /// The serving array and its guests, unless each scenario starts its own.
    attached: Option<Result<Testbed, Failure>>,
    lab: Option<&'a Lab<'b>>,
    is_brief: bool,
    open: Mutex<std::vec::IntoIter<usize>>,
    results: Mutex<Results<'a>>,
}

impl Work<'_, '_> {
    /// Keeps the runs only for a lab, as a suite's would take much memory.
    fn job(&self) -> Vec<Run> {
        let (mut runs, mut shared) = (Vec::new(), None);
        while let Some(index) = { locked(&self.open).next() } {
            let (scenario, start) = (&self.chosen[index].scenario, Clock::WALL.now());
            let result = (self.runner.cancel)().and_then(|()| {
                if self.chosen.len() > 1 && !self.is_brief {
                    show(format_args!("== {}", scenario.name));
                }
                self.run(index, &mut shared)
            });
            let run = result.unwrap_or_else(|failure| self.runner.not_started(scenario, failure));
            locked(&self.results).add(index, &run, start);
            runs.extend(self.lab.map(|_| run));
        }
        runs
    }

    /// `shared` has the testbed that the last scenario has left to this one.
    fn run(&self, index: usize, shared: &mut Option<Testbed>) -> Result<Run, Failure> {
        let Self { args, runner, .. } = self;
        let scenario = &self.chosen[index].scenario;
        let launch = match (self.launches[index].as_ref().map_err(Failure::clone)?, &self.attached)
        {
            (Some(launch), _) => launch,
            (None, Some(testbed)) => {
                return Ok(runner.run(testbed.as_ref().map_err(Failure::clone)?, scenario));
            }
            (None, None) => return Err(Failure::machinery("the scenario has no array")),
        };
        self.lab.map_or(Ok(()), Lab::check)?;
        let next = locked(&self.open).clone().find(|&next| self.launches[next].is_ok());
        let is_shared = args.share_boot
            && next.map(|next| &self.chosen[next].scenario).is_some_and(|next| {
                scenario.has_same_array(next)
                    && args.setting.guest_of(scenario) == args.setting.guest_of(next)
            });
        let testbed = match shared.take().filter(|it| it.restore(scenario, runner.cancel).is_ok()) {
            Some(testbed) => testbed,
            None => {
                if !self.is_brief {
                    output::note("Starting an array and its guests");
                }
                let (config, seed, limits) =
                    (scenario.array(self.choice)?, args.seed, args.setting.limits);
                Start { scenario, config, launch, seed, limits, cancel: runner.cancel }.testbed()?
            }
        };
        let testbed = testbed.shared(is_shared);
        let run = match self.lab {
            Some(lab) => runner.run_in(lab, &testbed, scenario),
            None => runner.run(&testbed, scenario),
        };
        *shared = (is_shared && run.error.is_none()).then_some(testbed);
        Ok(run)
    }
}
