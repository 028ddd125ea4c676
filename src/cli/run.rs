//! `run`: finding and checking scenarios, choosing what they are played on, and the verdicts.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Instant;

use super::output;
use crate::config::{Preset, Source};
use crate::control::{Dir, Error, ErrorKind};
use crate::report::{self, Run, text};
use crate::scenario::{
    ArrayChoice, BUNDLED, Limits, Player, Progress, QemuCommand, Rig, Running, Scenario, interrupt,
};
use crate::vm::{self, VmOptions};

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

/// The array and the guests, as `run` and `chaos` both take them.
#[derive(Debug, clap::Args)]
pub struct Setting {
    /// The array's config, laid over the scenario's own
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A built-in config, beneath any other
    #[arg(long, value_name = "NAME")]
    preset: Option<Preset>,
    #[command(flatten)]
    pub running: Running,
    #[command(flatten)]
    pub limits: Limits,
    /// Put each HBA behind a root port, though the command's words name no q35 machine
    #[arg(long)]
    q35: bool,
    /// Start a private array and this QEMU, once per host, with {host} replaced. With --vm, more arguments for QEMU
    #[arg(last = true, value_name = "QEMU COMMAND", conflicts_with_all = ["qmp", "agent"])]
    command: Vec<OsString>,
    /// Start a private array and the built-in guest, once per host
    #[arg(long, conflicts_with_all = ["qmp", "agent"], help_heading = "Built-in guest")]
    vm: bool,
    #[command(flatten)]
    vm_options: VmOptions,
}

impl Setting {
    pub fn choice(&self) -> Result<ArrayChoice, Error> {
        let config = self.config.as_deref().map(Source::file).transpose()?;
        Ok(ArrayChoice { preset: self.preset, config })
    }

    pub fn names_an_array(&self) -> bool {
        self.config.is_some() || self.preset.is_some()
    }

    /// Whether the array and its guests are started for the run.
    pub fn is_private(&self) -> bool {
        self.vm || !self.command.is_empty()
    }

    /// The command that starts a guest, if one is to be started. Builds the built-in guest.
    pub fn command(&self) -> Result<Option<QemuCommand>, Error> {
        let mut words = match self.vm_options.words().first() {
            _ if self.vm => vm::command(&self.vm_options)?,
            Some(option) => return Err(Error::usage(format!("{} needs --vm", option.display()))),
            None => Vec::new(),
        };
        words.extend_from_slice(&self.command);
        self.is_private().then(|| QemuCommand::new(&words, self.q35)).transpose()
    }
}

pub fn run(args: Args, dir: &Dir) -> Result<(), Error> {
    if args.list {
        return BUNDLED
            .iter()
            .try_for_each(|it| output::print(format_args!("{:20} {}", it.name, it.summary())));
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
    let player = Player { seed: args.seed, watch: &interrupt::check, tell: &tell };
    let runs = match &command {
        Some(command) => play_in_private(&args, &scenarios, &choice, command, player),
        None => play_attached(&args.setting, &scenarios, &choice, dir, player)?,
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
    player: Player,
) -> Vec<Run> {
    let mut shared: Option<(Rig, &Scenario)> = None;
    play_each(scenarios, player, |scenario| {
        let kept = shared.take().and_then(|(rig, before)| {
            (before.has_same_array(scenario) && rig.heal(player.watch).is_ok()).then_some(rig)
        });
        let rig = match kept {
            Some(rig) => rig,
            None => {
                output::note("Starting an array and its guests");
                Rig::start(
                    scenario.array(choice)?,
                    command,
                    args.seed,
                    args.setting.limits,
                    player.watch,
                )?
            }
        };
        let run = player.play(&rig, scenario);
        shared = (args.share_boot && run.error.is_none()).then_some((rig, scenario));
        Ok(run)
    })
}

fn play_attached(
    setting: &Setting,
    scenarios: &[Scenario],
    choice: &ArrayChoice,
    dir: &Dir,
    player: Player,
) -> Result<Vec<Run>, Error> {
    match Rig::attach(dir, &setting.running, scenarios, choice, setting.limits, player.watch) {
        Err(error) if error.kind == ErrorKind::Usage => Err(error),
        rig => Ok(play_each(scenarios, player, |scenario| {
            Ok(player.play(rig.as_ref().map_err(Error::clone)?, scenario))
        })),
    }
}

fn play_each<'a>(
    scenarios: &'a [Scenario],
    player: Player,
    mut play: impl FnMut(&'a Scenario) -> Result<Run, Error>,
) -> Vec<Run> {
    let play_one = |scenario: &'a Scenario| {
        let start = Instant::now();
        if scenarios.len() > 1 && (player.watch)().is_ok() {
            show(format_args!("== {}", scenario.name));
        }
        let played = (player.watch)().and_then(|()| play(scenario));
        let run =
            played.unwrap_or_else(|error| Run { error: Some(error), ..player.blank(scenario) });
        announce(&run, start);
        run
    };
    scenarios.iter().map(play_one).collect()
}

/// Prints a run's verdict, and why it did not pass.
pub fn announce(run: &Run, start: Instant) {
    let word = match run.error.as_ref().map(|error| error.kind) {
        None => "PASS",
        Some(ErrorKind::Failed) => "FAIL",
        Some(_) => "ERROR",
    };
    show(format_args!("{word} {} ({:.1}s)", run.name, start.elapsed().as_secs_f64()));
    if run.error.is_some() {
        output::note(text::failure(run));
    }
}

/// The host is blamed only if every run that did not pass points at it.
pub fn verdict(runs: &[Run], noun: &str) -> Result<(), Error> {
    let bad: Vec<_> = runs.iter().filter_map(|run| Some((run, run.error.as_ref()?.kind))).collect();
    let Some(kind) = bad.iter().map(|&(_, kind)| kind).max_by_key(|kind| kind.exit_status()) else {
        return Ok(());
    };
    let places: Vec<_> = (bad.iter())
        .map(|(run, _)| run.failed_step().map_or(run.name.as_str(), |step| &step.place))
        .collect();
    let message = format!(
        "{} of {} did not pass: {}",
        bad.len(),
        text::count(runs.len(), noun),
        places.join(", ")
    );
    Err(Error { kind, message })
}

pub fn tell(progress: Progress) {
    match progress {
        Progress::Line { elapsed, number, text } => {
            show(format_args!("{elapsed:6.1}s {number:>3}  {text}"))
        }
        Progress::Output(text) => {
            let lines: Vec<_> = text.lines().map(|line| format!("{:15}{line}", "")).collect();
            show(lines.join("\n"));
        }
    }
}

/// A run goes on to its verdict and its report, whatever has become of standard output.
pub fn show(text: impl std::fmt::Display) {
    let _ = output::print(text);
}
