//! `up`: starting a lab, in a process that outlives the command.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use super::lab::{advice, conclude};
use super::output;
use super::setting::Setting;
use super::verdict::{announce, tell, verdict};
use crate::clock::Clock;
use crate::control::{Dir, Error};
use crate::failure::{Cause, Failure};
use crate::lab::{Listener, Owner};
use crate::record::Run;
use crate::report;
use crate::scenario::{Lab, Runner, Scenario, Start, interrupt};

/// Set for the lab's own process, whose standard output tells `up` that the lab is ready.
const IS_DETACHED: &str = "VHOST_ALUA_DETACHED";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Seeds the --chance of fault rules
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Write the report there when the lab ends, however it does
    #[arg(long, value_name = "FOLDER")]
    report: Option<PathBuf>,
    /// End the lab when this process has ended
    #[arg(long, value_name = "PID")]
    owner: Option<u32>,
    /// Do not return, and print each step as it is taken
    #[arg(long)]
    foreground: bool,
    #[command(flatten)]
    setting: Setting,
}

pub fn up(mut args: Args, dir: &Dir) -> Result<(), Error> {
    let is_detached = std::env::var_os(IS_DETACHED).is_some();
    if !is_detached && !args.foreground {
        return detach(dir);
    }
    if is_detached {
        rustix::process::setsid().map_err(Error::refused)?;
    }
    args.setting.default_to_vm();
    let setting = &args.setting;
    if !setting.is_private() {
        return Err(Error::usage("a lab starts its own guests; leave out --qmp and --agent"));
    }
    let find =
        |pid| Owner::find(pid).ok_or(Error::usage(format!("--owner {pid}: no such process")));
    let owner = args.owner.map(find).transpose()?;
    let scenario = &Scenario { name: "lab".to_owned(), is_open: true, ..Scenario::default() };
    let choice = setting.choice()?;
    setting.check(scenario, &choice)?;
    let listener = Listener::bind(dir, owner)?;
    args.report.as_deref().map(report::prepare).transpose()?;
    let launch =
        &setting.launch(Some(scenario), false)?.ok_or(Error::usage("a lab needs guests"))?;

    interrupt::catch()?;
    let on_held = |_: Option<&Run>| {
        output::note(format_args!("The lab is up.\n{}", advice(dir, false)));
        if is_detached && let Err(error) = leave_caller() {
            log::warn!("the lab keeps its caller's output open: {error}");
        }
    };
    let lab = Lab::new(listener, &on_held);
    let cancel = &|| match is_detached && output::closes_within(Duration::ZERO) {
        true => Err(Failure::new(Cause::CalledOff, "`up` has been ended")),
        false => interrupt::check(),
    };
    let (runner, start) = (Runner { seed: args.seed, cancel, progress: &tell }, Clock::WALL.now());
    let (config, seed, limits) = (scenario.array(&choice)?, args.seed, setting.limits);
    let run = match (Start { scenario, config, launch, seed, limits, cancel }).testbed() {
        Ok(testbed) => runner.run_in(&lab, &testbed, scenario),
        Err(failure) => runner.not_started(scenario, failure),
    };
    let (entry, runs) = (report::Entry::new(&run), [run]);
    announce(&runs[0], &entry, start);
    let written = args.report.as_deref().map_or(Ok(()), |folder| report::write(folder, &runs));
    conclude(Some(lab), &runs, written.and_then(|()| verdict(&[entry], "lab")))
}

/// Runs this command again as the lab, and returns once that is ready.
fn detach(dir: &Dir) -> Result<(), Error> {
    let cannot = |error| Error::refused(format!("cannot start the lab's process: {error}"));
    let mut lab = Command::new(std::env::current_exe().map_err(cannot)?)
        .args(std::env::args_os().skip(1))
        .env(IS_DETACHED, "1")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .map_err(cannot)?;
    let mut said = Vec::new();
    lab.stdout.take().map(|mut pipe| pipe.read_to_end(&mut said)).transpose().map_err(cannot)?;
    if said == [0] {
        return Ok(());
    }
    let message = format!("no lab was started in {}", dir.path().display());
    match lab.wait().map_err(cannot)?.code() {
        Some(2) => Err(Error::usage(message)),
        _ => Err(Error::refused(message)),
    }
}

/// Says that the lab is ready, and lets go of the output, for whose end a caller may be waiting.
fn leave_caller() -> io::Result<()> {
    let null = File::options().write(true).open("/dev/null")?;
    rustix::stdio::dup2_stderr(&null)?;
    // An `up` that has gone is noticed by the pipe that stays.
    output::raw([0]).map_err(io::Error::other)?;
    if !output::closes_within(Duration::ZERO) {
        rustix::stdio::dup2_stdout(&null)?;
    }
    Ok(())
}
