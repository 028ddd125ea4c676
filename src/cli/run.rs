//! `run`: finding and checking scenarios, and running each in turn.

use std::path::{Path, PathBuf};

use super::lab::{advice, conclude};
use super::output;
use super::setting::Setting;
use super::verdict::{announce, show, tell};
use crate::clock::Clock;
use crate::config::ArrayChoice;
use crate::control::{Dir, Error};
use crate::failure::{Cause, Failure};
use crate::lab::Listener;
use crate::record::Run;
use crate::report::{self, text};
use crate::scenario::{
    BUNDLED, Lab, Launch, Runner, Scenario, ScenarioKind, Start, Testbed, interrupt,
};
use crate::text::summary;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A file, or the name of a bundled scenario
    #[arg(value_name = "SCENARIO", required_unless_present = "list")]
    scenarios: Vec<PathBuf>,
    /// List the bundled scenarios, or those of one kind
    #[arg(long, value_name = "KIND", ignore_case = true, conflicts_with = "scenarios")]
    list: Option<Option<ScenarioKind>>,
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
    /// Exit 125 in the place of 3, so that `git bisect run` skips what could not be tested
    #[arg(long)]
    pub bisect: bool,
    #[command(flatten)]
    setting: Setting,
}

pub fn run(mut args: Args, dir: &Dir) -> Result<(), Error> {
    if let Some(kind) = args.list {
        return BUNDLED
            .iter()
            .filter(|it| kind.is_none_or(|kind| kind == it.kind))
            .try_for_each(|it| output::print(format_args!("{:24} {}", it.name, summary(it.text))));
    }
    if args.print {
        return find(&mut args)?
            .iter()
            .try_for_each(|scenario| output::print(scenario.text.trim_end()));
    }
    if args.check {
        args.setting.default_to_vm();
        let (scenarios, choice) = (find(&mut args)?, args.setting.choice()?);
        scenarios.iter().try_for_each(|scenario| args.setting.check(scenario, &choice))?;
        check_workloads(&args, &scenarios, &choice)?;
        return scenarios.iter().flat_map(Scenario::as_read).try_for_each(output::print);
    }
    args.report.as_deref().map(report::prepare).transpose()?;
    let on_held = |failed: Option<&Run>| {
        failed.iter().for_each(|run| output::note(text::failure(run)));
        output::note(format_args!(
            "The run is held. From another terminal:\n{}",
            advice(dir, true)
        ));
    };
    let mut lab = None;
    let runs = check_and_run(&mut args, dir, &on_held, &mut lab).inspect_err(|error| {
        // CI must not take an earlier run's report for this one's. The first error is the one to tell.
        let names: Vec<_> = args.scenarios.iter().map(|path| path.display().to_string()).collect();
        let _ =
            args.report.as_deref().map(|folder| report::write_not_started(folder, &names, error));
    })?;
    conclude(lab, &runs, args.report.as_deref(), "scenario")
}

fn find(args: &mut Args) -> Result<Vec<Scenario>, Error> {
    let scenarios = Scenario::find_all(&args.scenarios, args.overwrite)?;
    if scenarios.iter().any(|scenario| scenario.vm.is_some()) {
        args.setting.default_to_vm();
    }
    match args.known_failure.iter().find(|name| !scenarios.iter().any(|it| is_called(it, name))) {
        Some(name) => Err(Error::usage(format!(
            "--known-failure {name}: no scenario of this run is called that"
        ))),
        None => Ok(scenarios),
    }
}

/// On a shared boot, a scenario may find a workload that an earlier one has started.
fn check_workloads(args: &Args, scenarios: &[Scenario], choice: &ArrayChoice) -> Result<(), Error> {
    let fresh = if args.share_boot { 1 } else { scenarios.len() };
    scenarios.iter().take(fresh).try_for_each(|it| args.setting.check_workload(it, choice))
}

/// By the word that chose it, or by its file's name with or without the extension.
fn is_called(scenario: &Scenario, name: &str) -> bool {
    let path = Path::new(&scenario.name);
    let mut names =
        [Some(path.as_os_str()), path.file_name(), path.file_stem()].into_iter().flatten();
    names.any(|own| own.eq_ignore_ascii_case(name))
}

/// Fails only if no scenario has begun.
fn check_and_run<'a>(
    args: &mut Args,
    dir: &Dir,
    on_held: &'a (dyn Fn(Option<&Run>) + Sync),
    lab: &mut Option<Lab<'a>>,
) -> Result<Vec<Run>, Error> {
    let scenarios = find(args)?;
    let setting = &args.setting;
    for (is_given, option) in [(args.share_boot, "--share-boot"), (args.hold, "--hold")] {
        if is_given && !setting.is_private() {
            return Err(Error::usage(format!("{option} needs --vm or a QEMU command")));
        }
    }
    let choice = setting.choice()?;
    // The names of a serving array are known only once it has been asked.
    for scenario in scenarios.iter().filter(|it| setting.is_private() || it.config.is_some()) {
        setting.check(scenario, &choice)?;
    }
    check_workloads(args, &scenarios, &choice)?;
    if args.hold {
        *lab = Some(Lab::new(Listener::bind(dir, None)?, on_held));
    }
    let launches = setting.launches(&scenarios, scenarios.len() > 1)?;

    interrupt::catch()?;
    let runner = Runner { seed: args.seed, cancel: &interrupt::check, progress: &tell };
    match launches.into_iter().collect::<Option<Vec<_>>>() {
        Some(launches) => {
            Ok(run_private(args, &scenarios, &choice, &launches, runner, lab.as_ref()))
        }
        None => run_attached(args, &scenarios, &choice, dir, runner),
    }
}

/// `launches` has one for each scenario.
fn run_private(
    args: &Args,
    scenarios: &[Scenario],
    choice: &ArrayChoice,
    launches: &[Launch],
    runner: Runner,
    lab: Option<&Lab>,
) -> Vec<Run> {
    let guest = |scenario: &Scenario| args.setting.guest_of(scenario);
    let mut shared: Option<Testbed> = None;
    run_each(args, scenarios, runner, |index, scenario| {
        lab.map_or(Ok(()), Lab::check)?;
        let next = scenarios
            .get(index + 1)
            .filter(|next| scenario.has_same_array(next) && guest(scenario) == guest(next));
        let is_shared = args.share_boot && next.is_some();
        let testbed = match shared
            .take()
            .filter(|testbed| testbed.restore(scenario, runner.cancel).is_ok())
        {
            Some(testbed) => testbed,
            None => {
                output::note("Starting an array and its guests");
                let (config, launch) = (scenario.array(choice)?, &launches[index]);
                let (seed, limits, cancel) = (args.seed, args.setting.limits, runner.cancel);
                Start { scenario, config, launch, seed, limits, cancel }.testbed()?
            }
        };
        let testbed = testbed.shared(is_shared);
        let run = match lab {
            Some(lab) => runner.run_in(lab, &testbed, scenario),
            None => runner.run(&testbed, scenario),
        };
        shared = (is_shared && run.error.is_none()).then_some(testbed);
        Ok(run)
    })
}

fn run_attached(
    args: &Args,
    scenarios: &[Scenario],
    choice: &ArrayChoice,
    dir: &Dir,
    runner: Runner,
) -> Result<Vec<Run>, Error> {
    let setting = &args.setting;
    match Testbed::attach(dir, &setting.running, scenarios, choice, setting.limits, runner.cancel) {
        Err(failure) if failure.cause == Cause::Mistake => Err(Error::usage(failure)),
        testbed => Ok(run_each(args, scenarios, runner, |_, scenario| {
            Ok(runner.run(testbed.as_ref().map_err(Failure::clone)?, scenario))
        })),
    }
}

fn run_each(
    args: &Args,
    scenarios: &[Scenario],
    runner: Runner,
    mut run: impl FnMut(usize, &Scenario) -> Result<Run, Failure>,
) -> Vec<Run> {
    let run_one = |(index, scenario): (usize, &Scenario)| {
        let start = Clock::WALL.now();
        if scenarios.len() > 1 && (runner.cancel)().is_ok() {
            show(format_args!("== {}", scenario.name));
        }
        let result = (runner.cancel)().and_then(|()| run(index, scenario));
        let mut run = result.unwrap_or_else(|failure| runner.not_started(scenario, failure));
        run.is_known_to_fail = args.known_failure.iter().any(|name| is_called(scenario, name));
        announce(&run, start);
        run
    };
    scenarios.iter().enumerate().map(run_one).collect()
}
