//! Arguments in, text out: the grammar of the command line, and its exit statuses.

mod bench;
mod inspect;
mod output;
mod qemu_args;
mod serve;
mod vm;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::control::{Client, Dir, Error, Fault, Verb};
use crate::report::text;

/// Plays a multi-controller ALUA disk array to QEMU guests, and lets a script break it
#[derive(Debug, Parser)]
#[command(name = "vhost-alua", version, arg_required_else_help = true, max_term_width = 100)]
struct Cli {
    /// The directory of the array's sockets [default: $VHOST_ALUA_DIR, else $XDG_RUNTIME_DIR/vhost-alua]
    #[arg(long, global = true, value_name = "DIR", display_order = 900)]
    dir: Option<PathBuf>,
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
    /// Put load on any vhost-user SCSI back end, and measure it
    Bench(bench::Args),
    /// Build the built-in Linux guest, or get a shell in it
    #[command(subcommand)]
    Vm(vm::Args),
    #[command(flatten)]
    Verb(Verb),
}

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("warn")).init();
    match dispatch(cli.command, &Dir::choose(cli.dir.as_deref())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("vhost-alua: {error}"));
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
        Command::Bench(args) => bench::bench(args),
        Command::Vm(args) => vm::vm(args, dir),
        Command::Verb(verb) => send(verb, dir),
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
