//! `run`: finding and checking scenarios, and running each in turn.

use std::path::PathBuf;
use std::time::Instant;

use super::output;
use super::setting::Setting;
use super::verdict::{announce, show, tell, verdict};
use crate::config::ArrayChoice;
use crate::control::{Dir, Error, ErrorKind};
use crate::report::{self, Run};
use crate::scenario::{BUNDLED, Launch, Runner, Scenario, Start, Testbed, interrupt};
use crate::text::summary;
use crate::vm::{RootImage, VmOptions};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A file, or the name of a bundled scenario
    #[arg(value_name = "SCENARIO", required_unless_present = "list")]
    scenarios: Vec<PathBuf>,
    /// List the bundled scenarios
    #[arg(long, conflicts_with = "scenarios")]
    list: bool,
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
    /// Let `load start` overwrite the data of image LUNs
    #[arg(long)]
    overwrite: bool,
    #[command(flatten)]
    setting: Setting,
}

pub fn run(mut args: Args, dir: &Dir) -> Result<(), Error> {
    if args.list {
        return BUNDLED
            .iter()
            .try_for_each(|it| output::print(format_args!("{:20} {}", it.name, summary(it.text))));
    }
    if args.print {
        return find(&mut args)?
            .iter()
            .try_for_each(|scenario| output::print(scenario.text.trim_end()));
    }
    if args.check {
        let (scenarios, choice) = (find(&mut args)?, args.setting.choice()?);
        scenarios.iter().try_for_each(|scenario| check(scenario, &args.setting, &choice))?;
        return scenarios.iter().flat_map(Scenario::as_read).try_for_each(output::print);
    }
    args.report.as_deref().map(report::prepare).transpose()?;
    let runs = check_and_run(&mut args, dir).inspect_err(|error| {
        // CI must not take an earlier run's report for this one's. The first error is the one to tell.
        let names: Vec<_> = args.scenarios.iter().map(|path| path.display().to_string()).collect();
        let _ =
            args.report.as_deref().map(|folder| report::write_not_started(folder, &names, error));
    })?;
    let written = args.report.as_deref().map(|folder| report::write(folder, &runs)).transpose();
    interrupt::resume();
    written?;
    verdict(&runs, "scenario")
}

fn find(args: &mut Args) -> Result<Vec<Scenario>, Error> {
    let mut scenarios =
        args.scenarios.iter().map(|path| Scenario::find(path)).collect::<Result<Vec<_>, _>>()?;
    if args.overwrite {
        scenarios.iter_mut().for_each(Scenario::allow_overwrite);
    }
    if scenarios.iter().any(|scenario| scenario.vm.is_some()) {
        args.setting.default_to_vm();
    }
    Ok(scenarios)
}

/// Checks a scenario against its own array, and that array against its guest.
fn check(scenario: &Scenario, setting: &Setting, choice: &ArrayChoice) -> Result<(), Error> {
    let config = scenario.array(choice)?;
    if setting.vm_options(scenario.vm.as_ref()).is_some_and(|vm| vm.boot_from_array) {
        RootImage::check(&config)
            .map_err(|error| Error::usage(format!("{}: {error}", scenario.name)))?;
    }
    Ok(())
}

/// Fails only if no scenario has begun.
fn check_and_run(args: &mut Args, dir: &Dir) -> Result<Vec<Run>, Error> {
    let scenarios = find(args)?;
    let setting = &args.setting;
    if args.share_boot && !setting.is_private() {
        return Err(Error::usage("--share-boot needs --vm or a QEMU command"));
    }
    let choice = setting.choice()?;
    // The names of a serving array are known only once it has been asked.
    for scenario in scenarios.iter().filter(|it| setting.is_private() || it.config.is_some()) {
        check(scenario, setting, &choice)?;
    }
    // Every guest is built before the first scenario runs.
    let mut launches: Vec<(Option<VmOptions>, Option<Launch>)> = Vec::new();
    for scenario in &scenarios {
        let options = setting.vm_options(scenario.vm.as_ref());
        let known = launches
            .iter()
            .find(|(known, _)| *known == options)
            .map(|(_, launch)| Ok(launch.clone()));
        launches.push((
            options,
            known.unwrap_or_else(|| setting.launch(scenario.vm.as_ref(), scenarios.len() > 1))?,
        ));
    }

    interrupt::catch()?;
    let runner = Runner { seed: args.seed, cancel: &interrupt::check, progress: &tell };
    match launches.into_iter().map(|(_, launch)| launch).collect::<Option<Vec<_>>>() {
        Some(launches) => Ok(run_private(args, &scenarios, &choice, &launches, runner)),
        None => run_attached(setting, &scenarios, &choice, dir, runner),
    }
}

/// `launches` has one for each scenario.
fn run_private(
    args: &Args,
    scenarios: &[Scenario],
    choice: &ArrayChoice,
    launches: &[Launch],
    runner: Runner,
) -> Vec<Run> {
    let guest = |scenario: &Scenario| args.setting.vm_options(scenario.vm.as_ref());
    let mut shared: Option<Testbed> = None;
    run_each(scenarios, runner, |index, scenario| {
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
        let run = runner.run(&testbed, scenario);
        shared = (is_shared && run.error.is_none()).then_some(testbed);
        Ok(run)
    })
}

fn run_attached(
    setting: &Setting,
    scenarios: &[Scenario],
    choice: &ArrayChoice,
    dir: &Dir,
    runner: Runner,
) -> Result<Vec<Run>, Error> {
    match Testbed::attach(dir, &setting.running, scenarios, choice, setting.limits, runner.cancel) {
        Err(error) if error.kind == ErrorKind::Usage => Err(error),
        testbed => Ok(run_each(scenarios, runner, |_, scenario| {
            Ok(runner.run(testbed.as_ref().map_err(Error::clone)?, scenario))
        })),
    }
}

fn run_each(
    scenarios: &[Scenario],
    runner: Runner,
    mut run: impl FnMut(usize, &Scenario) -> Result<Run, Error>,
) -> Vec<Run> {
    let run_one = |(index, scenario): (usize, &Scenario)| {
        let start = Instant::now();
        if scenarios.len() > 1 && (runner.cancel)().is_ok() {
            show(format_args!("== {}", scenario.name));
        }
        let result = (runner.cancel)().and_then(|()| run(index, scenario));
        let run =
            result.unwrap_or_else(|error| Run { error: Some(error), ..runner.blank(scenario) });
        announce(&run, start);
        run
    };
    scenarios.iter().enumerate().map(run_one).collect()
}
