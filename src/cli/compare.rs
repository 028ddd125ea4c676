//! `compare`: running scenarios on several guests or settings, to see which of them has a fault.

use std::ffi::OsString;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::str::FromStr;

use clap::Parser;

use super::output;
use super::setting::Setting;
use super::vary::{self, Vary};
use crate::clock::ClockKind;
use crate::config::{ArrayChoice, TransportKind};
use crate::control::{Error, ErrorKind};
use crate::failure::Failure;
use crate::qemu::vm::VmOptions;
use crate::record::Run;
use crate::report::{self, Column, Comparison};
use crate::scenario::{Launch, Progress, Runner, Scenario, Start, interrupt};

#[derive(Debug, clap::Args)]
#[command(mut_args(without_running_guests))]
pub struct Args {
    /// A file, or the name of a bundled scenario
    #[arg(value_name = "SCENARIO", required = true)]
    scenarios: Vec<PathBuf>,
    /// A name, and the built-in guest's options or `-- QEMU COMMAND`, such as old='--release bookworm'; repeat it for each guest
    #[arg(long = "guest", value_name = "NAME=OPTIONS", required_unless_present_any = ["vary", "multipath_conf"])]
    guests: Vec<Guest>,
    /// A setting of multipath.conf and the values to try, such as no_path_retry=fail,12,queue; several give every combination
    #[arg(long, value_name = "KEY=VALUE,VALUE…")]
    vary: Vec<Vary>,
    /// Run each scenario this many times in each column, to tell a flaky failure from a sure one and to see how the figures spread
    #[arg(long, value_name = "N", default_value = "1")]
    repeat: NonZeroU16,
    /// Seeds the --chance of fault rules
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Write the table as report.html there, and each of its cells' reports in COLUMN/SCENARIO
    #[arg(long, value_name = "FOLDER")]
    report: Option<PathBuf>,
    /// Let `load start` overwrite the data of image LUNs
    #[arg(long)]
    overwrite: bool,
    #[command(flatten)]
    setting: Setting,
}

/// A guest that is running already cannot start afresh for each run.
fn without_running_guests(option: clap::Arg) -> clap::Arg {
    match option.get_id().as_str() {
        "qmp" | "agent" => {
            option.hide(true).conflicts_with_all(["guests", "vary", "multipath_conf"])
        }
        _ => option,
    }
}

#[derive(Debug, Clone, Default, Parser)]
#[command(no_binary_name = true, disable_help_flag = true)]
struct Guest {
    #[arg(skip)]
    name: Option<String>,
    #[arg(long)]
    vm: bool,
    #[arg(long, ignore_case = true)]
    clock: Option<ClockKind>,
    #[arg(long, ignore_case = true)]
    transport: Option<TransportKind>,
    #[arg(long)]
    multipath_conf: Option<PathBuf>,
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
        Ok(Self { name: Some(name.to_owned()), ..guest })
    }
}

impl Guest {
    fn setting(&self, shared: &Setting) -> Setting {
        let own = (self.clock, self.transport);
        let setting = shared.for_guest(self.vm, &self.options, own, &self.command);
        setting.with_multipath_conf(self.multipath_conf.clone())
    }
}

pub fn compare(mut args: Args) -> Result<(), Error> {
    args.report.as_deref().map(report::prepare).transpose()?;
    let scenarios = Scenario::find_all(&args.scenarios, args.overwrite)?;
    if args.guests.is_empty() {
        args.guests.push(Guest::default());
    }
    let choices = vary::combinations(&args.vary, args.guests.len())?;
    let columns = Vec::from_iter(args.guests.iter().flat_map(|guest| {
        choices.iter().map(|varied| Column { guest: guest.name.clone(), varied: varied.clone() })
    }));
    let names = scenarios.iter().map(|scenario| scenario.name.clone());
    let mut comparison = Comparison::new(columns.clone(), names.collect())?;
    let choice = args.setting.choice()?;
    let settings = Vec::from_iter(args.guests.iter().map(|guest| guest.setting(&args.setting)));
    scenarios.iter().try_for_each(|scenario| vary::check(&args.vary, scenario))?;
    let mut is_of_settings = !args.vary.is_empty();
    for setting in &settings {
        scenarios.iter().try_for_each(|scenario| setting.check(scenario, &choice))?;
        is_of_settings |= !setting.given()?.is_empty();
    }
    let launches = settings
        .iter()
        .map(|setting| setting.launches(&scenarios, true))
        .collect::<Result<Vec<_>, _>>()?;

    interrupt::catch()?;
    for (row, scenario) in scenarios.iter().enumerate() {
        for (at, column) in columns.iter().enumerate() {
            let launch = launches[at / choices.len()][row].clone();
            let mut launch = launch.expect("each guest is a private one");
            launch.given.varied.clone_from(&column.varied);
            let rounds = (0..args.repeat.get()).take_while(|_| interrupt::check().is_ok());
            let runs = rounds.map(|_| run_once(&args, scenario, &choice, &launch, &column.name()));
            let runs = runs.collect::<Result<Vec<_>, _>>()?;
            comparison.add(row, at, &runs, args.report.as_deref())?;
        }
    }
    args.report.as_deref().map(|folder| comparison.write_page(folder)).transpose()?;
    match (args.json, is_of_settings) {
        (true, _) => output::json(&comparison.json())?,
        (false, true) => output::print(comparison.table_of_figures(output::look()))?,
        (false, false) => output::print(comparison.table(output::look()))?,
    }
    interrupt::resume();
    comparison.verdict()
}

/// Fails if the guest refuses the settings that it is given, as it would in every other run.
fn run_once(
    args: &Args,
    scenario: &Scenario,
    choice: &ArrayChoice,
    launch: &Launch,
    column: &str,
) -> Result<Run, Error> {
    let (seed, limits, cancel) = (args.seed, args.setting.limits, &interrupt::check);
    let progress = &|progress: Progress| {
        if let Progress::Note(text) = progress {
            output::note(text);
        }
    };
    let runner = Runner { seed, cancel, progress };
    let start = (scenario.array(choice).map_err(Failure::from))
        .and_then(|config| Start { scenario, config, launch, seed, limits, cancel }.testbed());
    let run = match start {
        Ok(testbed) => runner.run(&testbed, scenario),
        Err(failure) => runner.not_started(scenario, failure),
    };
    let mistake = run.error.as_ref().filter(|error| error.kind == ErrorKind::Usage);
    if let Some(error) = mistake.filter(|_| run.steps.is_empty() && !launch.given.is_empty()) {
        let names_guest = args.guests.len() > 1;
        let column = if names_guest { format!("on {column}:\n") } else { String::new() };
        return Err(Error::usage(column + &error.message));
    }
    output::note(report::text::compared(&run, column));
    report::text::notices(&run).lines().for_each(output::note);
    Ok(run)
}
