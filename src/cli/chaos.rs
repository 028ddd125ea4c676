//! `chaos`: running seeds, several at once, and saving their failures.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::thread;

use super::output;
use super::setting::Setting;
use super::verdict::{announce, show, tell, verdict};
use crate::chaos::{
    Generator, Group, Groups, Layout, Minimized, Minimizer, ScenarioOptions, ShrinkOptions,
};
use crate::clock::{Clock, Deadline};
use crate::config::ArrayChoice;
use crate::control::{Client, Dir, Error, ErrorKind};
use crate::record::Run;
use crate::report::{self};
use crate::scenario::{Progress, Runner, Scenario, Trials, interrupt};
use crate::text::count;
use crate::units::Span;

const DEFAULT_FOLDER: &str = "chaos-report";
/// The common report has charts for this many seeds. Each failure has a report of its own.
const MAX_CHARTED: usize = 20;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The seed; with --for, the first
    #[arg(long, value_name = "N", required_unless_present = "seeds")]
    seed: Option<u64>,
    /// A range of seeds; both ends are included
    #[arg(long, value_name = "A..B", conflicts_with = "seed", value_parser = seed_range)]
    seeds: Option<RangeInclusive<u64>>,
    /// Go on to further seeds until this long has passed
    #[arg(long = "for", value_name = "D")]
    duration: Option<Span>,
    /// Run this many seeds at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    jobs: u8,
    /// Start no further seed once one has failed
    #[arg(long)]
    fail_fast: bool,
    /// Print the seed's scenario, and run nothing
    #[arg(long, conflicts_with_all = ["seeds", "duration"])]
    print: bool,
    /// Write the report there, and a folder for each failing seed [default, on failure: chaos-report]
    #[arg(long, value_name = "FOLDER")]
    report: Option<PathBuf>,
    #[command(flatten)]
    setting: Setting,
    #[command(flatten)]
    scenario: ScenarioOptions,
    #[command(flatten)]
    shrinking: ShrinkOptions,
}

fn seed_range(text: &str) -> Result<RangeInclusive<u64>, String> {
    let (first, last) = text.split_once("..").unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err("write a range like 1..30, lowest first".to_owned()),
    }
}

pub fn chaos(args: Args, dir: &Dir) -> Result<(), Error> {
    if args.setting.vm_options(None).is_some_and(|vm| vm.boot_from_array) {
        return Err(Error::usage(
            "chaos does not take --boot-from-array: it leaves a host with no path, and such a host could not be asked how it is",
        ));
    }
    let mut layout = Layout::configured(&args.setting.choice()?)?.on(args.setting.transport(None));
    if !args.setting.is_private() {
        match Client::connect(dir) {
            Ok(_) if args.print && args.setting.names_an_array() => {}
            Ok(mut client) => layout = layout.serving(&client.status()?)?,
            Err(_) if args.print => {}
            Err(error) => return Err(error),
        }
        if args.jobs > 1 {
            return Err(Error::usage(
                "--jobs needs guests of its own; give --vm or a QEMU command",
            ));
        }
    }
    let generator = Generator::new(layout, args.scenario.clone(), args.setting.vm_options(None))?
        .on_clock(args.setting.clock(None));
    let first = args.seed.unwrap_or_default();
    let last = if args.duration.is_some() { u64::MAX } else { first };
    let seeds = args.seeds.clone().unwrap_or(first..=last);
    let generated = generator.generate(*seeds.start())?;
    if args.print {
        return output::print(generated.scenario.text.trim_end());
    }
    args.report.as_deref().map(report::prepare).transpose()?;
    let launch = args.setting.launch(None, true)?;

    interrupt::catch()?;
    let queue = SeedQueue {
        has_one_seed: seeds.start() == seeds.end(),
        deadline: args.duration.map(|duration| Clock::WALL.after(duration.0)),
        seeds: Mutex::new(seeds),
        is_stopped: AtomicBool::new(false),
        results: Mutex::default(),
        groups: Groups::default(),
        args: &args,
        generator,
        trials: launch.as_ref().map(|launch| Trials::new(launch, args.setting.limits)),
        dir,
    };
    thread::scope(|scope| (0..args.jobs).for_each(|_| drop(scope.spawn(|| queue.work()))));
    let concluded = queue.conclude();
    interrupt::resume();
    concluded
}

/// What the jobs share.
struct SeedQueue<'a> {
    args: &'a Args,
    generator: Generator,
    /// `None` on a serving array.
    trials: Option<Trials<'a>>,
    dir: &'a Dir,
    /// There is one seed, so its steps are shown as they run.
    has_one_seed: bool,
    deadline: Option<Deadline>,
    seeds: Mutex<RangeInclusive<u64>>,
    is_stopped: AtomicBool,
    /// Each run, with a line that names the file saved for its failure.
    results: Mutex<Vec<(Run, Option<String>)>>,
    groups: Groups,
}

impl SeedQueue<'_> {
    fn folder(&self) -> &Path {
        self.args.report.as_deref().unwrap_or(Path::new(DEFAULT_FOLDER))
    }

    fn next_seed(&self) -> Option<u64> {
        let mut seeds = self.seeds.lock().unwrap_or_else(PoisonError::into_inner);
        seeds.next().filter(|_| !self.is_stopped.load(Ordering::Relaxed))
    }

    fn work(&self) {
        while let Some(seed) = self.next_seed() {
            let (mut run, saved) = self.try_seed(seed).unwrap_or_else(|error| {
                output::note(format_args!("seed-{seed}: {error}"));
                (
                    Run {
                        name: format!("seed-{seed}"),
                        seed,
                        error: Some(error),
                        ..Run::default()
                    },
                    None,
                )
            });
            // What keeps one seed from a verdict, such as a QEMU that does not start, would do so for all.
            let has_no_verdict = run.error.as_ref().is_some_and(|it| it.kind != ErrorKind::Failed);
            let is_late = self.deadline.as_ref().is_some_and(Deadline::has_passed);
            self.is_stopped.fetch_or(
                has_no_verdict || is_late || interrupt::check().is_err(),
                Ordering::Relaxed,
            );
            let mut results = self.results.lock().unwrap_or_else(PoisonError::into_inner);
            if results.len() >= MAX_CHARTED {
                run = Run {
                    series: Default::default(),
                    events: Vec::new(),
                    consoles: Vec::new(),
                    hosts: Vec::new(),
                    first: None,
                    last: None,
                    ..run
                };
            }
            results.push((run, saved));
        }
    }

    fn try_seed(&self, seed: u64) -> Result<(Run, Option<String>), Error> {
        let start = Clock::WALL.now();
        let generated = self.generator.generate(seed)?;
        let mut run =
            self.run(&generated.scenario, if self.has_one_seed { &tell } else { &|_| {} });
        run.seed = seed;
        announce(&run, &report::Entry::new(&run), start);
        if run.error.as_ref().is_none_or(|error| error.kind != ErrorKind::Failed) {
            return Ok((run, None));
        }
        // A serving array and its guests stay as the failure left them, so no other seed can follow.
        self.is_stopped.fetch_or(self.args.fail_fast || self.trials.is_none(), Ordering::Relaxed);
        let folder = self.folder().join(format!("seed-{seed}"));
        let original = folder.join("original.scenario");
        report::write(&folder, std::slice::from_ref(&run))?;
        report::save(&original, &generated.scenario.text)?;
        if self.trials.is_none() {
            return Ok((
                run,
                Some(format!("{}: not shrunk, as that takes fresh guests", original.display())),
            ));
        }
        let minimizer = Minimizer {
            generator: &self.generator,
            seed,
            options: self.args.shrinking,
            run: &|scenario| self.run(scenario, &|_| {}),
            progress: &|text| output::note(format_args!("seed-{seed}: {text}")),
        };
        let alone = Groups::default();
        let groups = if self.args.shrinking.shrink_all { &alone } else { &self.groups };
        let minimize = || minimizer.minimize(&generated, &run);
        let group =
            groups.find_or_add((seed, &generated, &run), self.generator.topology(), minimize)?;
        let Group { seed: first, minimized: Minimized { scenario, run: smallest, summary, .. } } =
            &*group;
        let minimal = folder.join("minimal.scenario");
        report::save(&minimal, &scenario.text)?;
        if *first != seed {
            let line =
                format!("{}: a copy of seed {first}'s, which failed alike.", minimal.display());
            return Ok((run, Some(line)));
        }
        report::write(&folder, &[Run { seed, ..smallest.clone() }])?;
        Ok((run, Some(format!("{}: {summary}", minimal.display()))))
    }

    /// Seeds `--chance` as `run` does by default, so that a saved scenario needs no option.
    fn run(&self, scenario: &Scenario, tell: &(dyn Fn(Progress) + Sync)) -> Run {
        let runner = Runner { seed: 0, cancel: &interrupt::check, progress: tell };
        if let Some(trials) = &self.trials {
            return trials.run(runner, scenario);
        }
        let (scenarios, choice) = (std::slice::from_ref(scenario), ArrayChoice::default());
        let start = || self.args.setting.attach(self.dir, scenarios, &choice, runner.cancel);
        match (runner.cancel)().and_then(|()| start()) {
            Ok(testbed) => runner.run(&testbed, scenario),
            Err(failure) => runner.not_started(scenario, failure),
        }
    }

    fn conclude(&self) -> Result<(), Error> {
        let mut results =
            std::mem::take(&mut *self.results.lock().unwrap_or_else(PoisonError::into_inner));
        results.sort_by_key(|(run, _)| run.seed);
        let (runs, saved): (Vec<_>, Vec<_>) = results.into_iter().unzip();
        let passed = runs.iter().filter(|run| run.error.is_none()).count();
        show(format_args!("{passed} of {} passed", count(runs.len(), "seed")));
        saved.iter().flatten().for_each(show);
        if self.args.report.is_some() || saved.iter().any(Option::is_some) {
            report::write(self.folder(), &runs)?;
        }
        verdict(&Vec::from_iter(runs.iter().map(report::Entry::new)), "seed")
    }
}
