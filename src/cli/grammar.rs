//! The commands of the program. The verbs that a serving array carries out come from `control`.

use std::path::PathBuf;

use clap::{CommandFactory, Parser, Subcommand};

use super::about::NAME;
use super::{
    bench, chaos, compare, examples, inspect, lab, merge, preset, qemu_args, run, serve, shell,
    sweep, up, vm,
};
use crate::control::Verb;

/// Plays a multi-controller ALUA disk array to QEMU guests, and lets a script break it
#[derive(Debug, Parser)]
#[command(name = NAME, version, arg_required_else_help = true, max_term_width = 120)]
pub struct Cli {
    /// The directory of the array's sockets [default: $VHOST_ALUA_DIR, else $XDG_RUNTIME_DIR/vhost-alua]
    #[arg(long, global = true, value_name = "DIR", display_order = 900)]
    pub dir: Option<PathBuf>,
    /// Print what kind of vhost-user back end this is, as JSON, and exit
    #[arg(long, display_order = 901)]
    print_capabilities: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Serve an array, until SIGINT or SIGTERM
    Serve(serve::Args),
    /// Print the arguments that connect a QEMU guest to the array
    QemuArgs(qemu_args::Args),
    /// Show the state of every port and LUN
    Status(inspect::StatusArgs),
    /// Show what happened, and what caused it
    Events(inspect::EventsArgs),
    /// Run scenarios, and judge the host
    Run(Box<run::Args>),
    /// Make one report and one verdict from those of several runs, such as shards
    Merge(merge::Args),
    /// Start an array and its guests as a lab, and leave them running
    Up(Box<up::Args>),
    /// Take lines of a scenario in the lab
    Step(lab::StepArgs),
    /// Open a root shell in a guest of the lab, or run the script on standard input there
    Shell(shell::Args),
    /// Attach gdb to the kernel of a guest of the lab
    Gdb(lab::GdbArgs),
    /// Let a held run go on with its next line
    Resume,
    /// Make the lab's last checks, give its verdict, and end it
    Down(lab::DownArgs),
    /// List your running labs: the process and the --dir of each
    Labs {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Run scenarios on several guests, and show which fail them
    Compare(Box<compare::Args>),
    /// Run generated scenarios, and shrink one that the host fails
    Chaos(Box<chaos::Args>),
    /// Fail each command of a healthy scenario in turn, and find what the host does not survive
    Sweep(Box<sweep::Args>),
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

/// The whole grammar. Each command's `after_help` is the bare lines of its own examples.
pub fn plain_command() -> clap::Command {
    examples::load(Cli::command(), "")
}

/// The whole grammar, with its examples laid out for `--help`.
pub fn command() -> clap::Command {
    examples::attach(plain_command())
}
