//! `run`: finding and checking scenarios, and playing each in turn.

use std::path::PathBuf;
use std::time::Instant;

use super::output;
use super::setting::Setting;
use super::verdict::{announce, show, tell, verdict};
use crate::config::ArrayChoice;
use crate::control::{Dir, Error, ErrorKind};
use crate::qemu::QemuCommand;
use crate::report::{self, Run};
use crate::scenario::{BUNDLED, Runner, Scenario, Testbed, interrupt};
use crate::text::summary;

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
    /// Write events.jsonl, junit.xml and report.html there
    #[arg(long, value_name = "FOLDER")]
    report: Option<PathBuf>,
    /// Keep the guests from one scenario to the next, and heal the array between them
    #[arg(long)]
    share_boot: bool,
    #[command(flatten)]
    setting: Setting,
}

pub fn run(args: Args, dir: &Dir) -> Result<(), Error> {
    if args.list {
        return BUNDLED
            .iter()
            .try_for_each(|it| output::print(format_args!("{:20} {}", it.name, summary(it.text))));
    }
    let scenarios = args.scenarios.iter().map(|path| Scenario::find(path));
    let scenarios = scenarios.collect::<Result<Vec<_>, _>>()?;
    if args.print {
        return scenarios.iter().try_for_each(|scenario| output::print(scenario.text.trim_end()));
    }
    if args.share_boot && !args.check && !args.setting.is_private() {
        return Err(Error::usage("--share-boot needs --vm or a QEMU command"));
    }
    let choice = args.setting.choice()?;
    for scenario in &scenarios {
        // The names of a serving array are known only once it has been asked.
        if args.check || args.setting.is_private() || scenario.config.is_some() {
            scenario.array(&choice)?;
        }
    }
    if args.check {
        let mut lines = scenarios.iter().flat_map(|scenario| &scenario.lines);
        return lines.try_for_each(|line| output::print(&line.step));
    }
    args.report.as_deref().map(report::prepare).transpose()?;
    let command = args.setting.command()?;

    interrupt::catch()?;
    let runner = Runner { seed: args.seed, cancel: &interrupt::check, progress: &tell };
    let runs = match &command {
        Some(command) => play_in_private(&args, &scenarios, &choice, command, runner),
        None => play_attached(&args.setting, &scenarios, &choice, dir, runner)?,
    };
    let written = args.report.as_deref().map(|folder| report::write(folder, &runs)).transpose();
    interrupt::resume();
    written?;
    verdict(&runs, "scenario")
}

fn play_in_private(
    args: &Args,
    scenarios: &[Scenario],
    choice: &ArrayChoice,
    command: &QemuCommand,
    runner: Runner,
) -> Vec<Run> {
    let mut shared: Option<(Testbed, &Scenario)> = None;
    play_each(scenarios, runner, |scenario| {
        let kept = shared.take().and_then(|(testbed, before)| {
            (before.has_same_array(scenario) && testbed.restore(runner.cancel).is_ok())
                .then_some(testbed)
        });
        let testbed = match kept {
            Some(testbed) => testbed,
            None => {
                output::note("Starting an array and its guests");
                Testbed::start(
                    scenario.array(choice)?,
                    command,
                    args.seed,
                    args.setting.limits,
                    runner.cancel,
                )?
            }
        };
        let run = runner.run(&testbed, scenario);
        shared = (args.share_boot && run.error.is_none()).then_some((testbed, scenario));
        Ok(run)
    })
}

fn play_attached(
    setting: &Setting,
    scenarios: &[Scenario],
    choice: &ArrayChoice,
    dir: &Dir,
    runner: Runner,
) -> Result<Vec<Run>, Error> {
    match Testbed::attach(dir, &setting.running, scenarios, choice, setting.limits, runner.cancel) {
        Err(error) if error.kind == ErrorKind::Usage => Err(error),
        testbed => Ok(play_each(scenarios, runner, |scenario| {
            Ok(runner.run(testbed.as_ref().map_err(Error::clone)?, scenario))
        })),
    }
}

fn play_each<'a>(
    scenarios: &'a [Scenario],
    runner: Runner,
    mut play: impl FnMut(&'a Scenario) -> Result<Run, Error>,
) -> Vec<Run> {
    let play_one = |scenario: &'a Scenario| {
        let start = Instant::now();
        if scenarios.len() > 1 && (runner.cancel)().is_ok() {
            show(format_args!("== {}", scenario.name));
        }
        let played = (runner.cancel)().and_then(|()| play(scenario));
        let run =
            played.unwrap_or_else(|error| Run { error: Some(error), ..runner.blank(scenario) });
        announce(&run, start);
        run
    };
    scenarios.iter().map(play_one).collect()
}
