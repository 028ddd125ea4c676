//! Arguments in, text out: the grammar of the command line, and its exit statuses.

mod bench;
mod chaos;
mod examples;
mod inspect;
mod man;
mod output;
mod preset;
mod qemu_args;
mod run;
mod serve;
mod setting;
#[cfg(test)]
mod tests;
mod usage;
mod verdict;
mod vm;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::control::{Client, Dir, Error, ErrorKind, Fault, Verb};
use crate::report::text;
use crate::text::printable;

const NAME: &str = "vhost-alua";
const EXIT_STATUSES: [(&str, &str); 4] = [
    ("0", "Success"),
    ("1", "An expectation or a guest step failed: this always points at the host under test"),
    ("2", "Bad usage or a bad file"),
    ("3", "The array refuses, or it or QEMU cannot be reached"),
];

/// Plays a multi-controller ALUA disk array to QEMU guests, and lets a script break it
#[derive(Debug, Parser)]
#[command(name = NAME, version, arg_required_else_help = true, max_term_width = 120)]
struct Cli {
    /// The directory of the array's sockets [default: $VHOST_ALUA_DIR, else $XDG_RUNTIME_DIR/vhost-alua]
    #[arg(long, global = true, value_name = "DIR", display_order = 900)]
    dir: Option<PathBuf>,
    /// Print what kind of vhost-user back end this is, as JSON, and exit
    #[arg(long, display_order = 901)]
    print_capabilities: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Serve an array, until SIGINT or SIGTERM
    Serve(serve::Args),
    /// Print the arguments that connect a QEMU guest to the array
    QemuArgs(qemu_args::Args),
    /// Show the state of every port and LUN
    Status(inspect::StatusArgs),
    /// Show what happened, and what caused it
    Events(inspect::EventsArgs),
    /// Play scenarios, and judge the host
    Run(Box<run::Args>),
    /// Play generated scenarios, and shrink one that the host fails
    Chaos(Box<chaos::Args>),
    /// Put load on any vhost-user SCSI back end, and measure it
    Bench(bench::Args),
    /// Build the built-in Linux guest, or get a shell in it
    #[command(subcommand)]
    Vm(vm::Args),
    #[command(flatten)]
    Verb(Verb),
    /// List or print the built-in configs
    #[command(subcommand)]
    Preset(preset::Args),
    /// Print a script that completes these commands in a shell
    Completions {
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
    /// Print the manual page, in roff
    Man,
}

/// The whole grammar, with its examples.
fn command() -> clap::Command {
    examples::attach(Cli::command(), "")
}

pub fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("warn"))
        // It would log a guest's mistakes by itself, without the array's quota.
        .filter_module("virtio_queue", log::LevelFilter::Off)
        .format(|line, record| {
            let (time, level) = (line.timestamp_millis(), record.level());
            writeln!(line, "{time} {level:5} {}", printable(&record.args().to_string()))
        })
        .init();
    let words: Vec<_> = std::env::args_os().collect();
    // vhost-user's conventions have this option override all others, even unknown ones.
    let capabilities =
        words.iter().take_while(|word| *word != "--").any(|word| word == "--print-capabilities");
    let result = match usage::parse(&words) {
        _ if capabilities => output::json(&serde_json::json!({"type": "scsi"})),
        Ok(cli) => dispatch(cli.command, &Dir::choose(cli.dir.as_deref())),
        Err(help) if !help.use_stderr() => output::styled(&help.render()),
        Err(mistake) => {
            output::note(mistake.render().to_string().trim_end());
            return ErrorKind::Usage.exit_status().into();
        }
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("{NAME}: {error}"));
            error.kind.exit_status().into()
        }
    }
}

fn dispatch(command: Command, dir: &Dir) -> Result<(), Error> {
    match command {
        Command::Serve(args) => serve::serve(args, dir),
        Command::QemuArgs(args) => qemu_args::print(args, dir),
        Command::Status(args) => inspect::status(args, dir),
        Command::Events(args) => inspect::events(args, dir),
        Command::Run(args) => run::run(*args, dir),
        Command::Chaos(args) => chaos::chaos(*args, dir),
        Command::Bench(args) => bench::bench(args),
        Command::Vm(args) => vm::vm(args, dir),
        Command::Verb(verb) => send(verb, dir),
        Command::Preset(args) => preset::preset(args),
        Command::Completions { shell } => man::completions(shell),
        Command::Man => man::man(),
    }
}

fn send(mut verb: Verb, dir: &Dir) -> Result<(), Error> {
    verb.anchor(Path::new("."));
    let result = Client::connect(dir)?.call(&verb)?;
    match verb {
        Verb::Fault(Fault::List { json: true }) => output::json(&result),
        _ => text::result(&verb, &result).map_or(Ok(()), output::print),
    }
}
