//! `compare`: running scenarios on several guests, to see which of them has a fault.

use std::ffi::OsString;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::str::FromStr;

use clap::Parser;

use super::output;
use super::setting::Setting;
use crate::clock::ClockKind;
use crate::config::TransportKind;
use crate::control::Error;
use crate::failure::Failure;
use crate::qemu::vm::VmOptions;

use crate::report::{self, Comparison};
use crate::scenario::{Progress, Runner, Scenario, Start, interrupt};

#[derive(Debug, clap::Args)]
#[command(mut_arg("qmp", |it| it.hide(true)), mut_arg("agent", |it| it.hide(true)))]
pub struct Args {
    /// A file, or the name of a bundled scenario
    #[arg(value_name = "SCENARIO", required = true)]
    scenarios: Vec<PathBuf>,
    /// A name, and the built-in guest's options or `-- QEMU COMMAND`, such as old='--release bookworm'; repeat it for each guest
    #[arg(long = "guest", value_name = "NAME=OPTIONS", required = true, conflicts_with_all = ["qmp", "agent"])]
    guests: Vec<Guest>,
    /// Run each scenario this many times on each guest, to tell a flaky failure from a sure one
    #[arg(long, value_name = "N", default_value = "1")]
    repeat: NonZeroU16,
    /// Seeds the --chance of fault rules
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Write the table as report.html there, and each of its cells' reports in GUEST/SCENARIO
    #[arg(long, value_name = "FOLDER")]
    report: Option<PathBuf>,
    /// Let `load start` overwrite the data of image LUNs
    #[arg(long)]
    overwrite: bool,
    #[command(flatten)]
    setting: Setting,
}

#[derive(Debug, Clone, Parser)]
#[command(no_binary_name = true, disable_help_flag = true)]
struct Guest {
    #[arg(skip)]
    name: String,
    #[arg(long)]
    vm: bool,
    #[arg(long, ignore_case = true)]
    clock: Option<ClockKind>,
    #[arg(long, ignore_case = true)]
    transport: Option<TransportKind>,
    #[command(flatten)]
    options: VmOptions,
    #[arg(last = true)]
    command: Vec<OsString>,
}

impl FromStr for Guest {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, options) = text
            .split_once('=')
            .filter(|(name, _)| !name.is_empty() && !name.starts_with('-'))
            .ok_or("write it like old='--release bookworm', or new= for the default guest")?;
        let words = shlex::split(options).ok_or("a quote is not closed")?;
        let guest = Self::try_parse_from(words).map_err(|error| {
            error.to_string().lines().next().unwrap_or_default().replace("error: ", "")
        })?;
        Ok(Self { name: name.to_owned(), ..guest })
    }
}

pub fn compare(args: Args) -> Result<(), Error> {
    args.report.as_deref().map(report::prepare).transpose()?;
    let scenarios = Scenario::find_all(&args.scenarios, args.overwrite)?;
    let mut comparison = Comparison::new(
        args.guests.iter().map(|guest| guest.name.clone()).collect(),
        scenarios.iter().map(|scenario| scenario.name.clone()).collect(),
    )?;
    let choice = args.setting.choice()?;
    let settings: Vec<_> = args
        .guests
        .iter()
        .map(|it| args.setting.for_guest(it.vm, &it.options, (it.clock, it.transport), &it.command))
        .collect();
    for setting in &settings {
        scenarios.iter().try_for_each(|scenario| setting.check(scenario, &choice))?;
    }
    let launches = settings
        .iter()
        .map(|setting| setting.launches(&scenarios, true))
        .collect::<Result<Vec<_>, _>>()?;

    interrupt::catch()?;
    let (seed, limits, cancel) = (args.seed, args.setting.limits, &interrupt::check);
    let progress = &|progress: Progress| {
        if let Progress::Note(text) = progress {
            output::note(text);
        }
    };
    let runner = Runner { seed, cancel, progress };
    for (row, scenario) in scenarios.iter().enumerate() {
        for (column, (guest, launches)) in args.guests.iter().zip(&launches).enumerate() {
            let run_once = |_| {
                let launch = launches[row].as_ref().expect("each guest is a private one");
                let start = scenario.array(&choice).map_err(Failure::from).and_then(|config| {
                    Start { scenario, config, launch, seed, limits, cancel }.testbed()
                });
                let run = match start {
                    Ok(testbed) => runner.run(&testbed, scenario),
                    Err(failure) => runner.not_started(scenario, failure),
                };
                output::note(report::text::compared(&run, &guest.name));
                report::text::notices(&run).lines().for_each(output::note);
                run
            };
            let rounds = (0..args.repeat.get()).take_while(|_| cancel().is_ok());
            comparison.add(
                row,
                column,
                &Vec::from_iter(rounds.map(run_once)),
                args.report.as_deref(),
            )?;
        }
    }
    args.report.as_deref().map(|folder| comparison.write_page(folder)).transpose()?;
    match args.json {
        true => output::json(&comparison.json())?,
        false => output::print(comparison.table(output::look()))?,
    }
    interrupt::resume();
    comparison.verdict()
}
