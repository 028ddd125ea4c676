//! Arguments in, text out: runs the command that the arguments name, and sets the exit status.

mod about;
mod baseline;
mod bench;
mod chaos;
mod compare;
mod examples;
mod grammar;
mod inspect;
mod lab;
mod launches;
mod man;
mod merge;
mod output;
mod preset;
mod qemu_args;
mod results;
mod run;
mod selection;
mod serve;
mod setting;
mod shell;
mod sweep;
#[cfg(test)]
mod tests;
mod up;
mod usage;
mod vary;
mod verdict;
mod vm;

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use self::about::NAME;
use self::grammar::{Cli, Command};
use crate::control::{Client, Dir, Error, ErrorKind, Fault, Verb};
use crate::lab::Request;
use crate::report::text;
use crate::text::printable;

/// The exit status with which `git bisect run` skips a commit.
const BISECT_SKIP: u8 = 125;

pub fn main() -> ExitCode {
    env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("warn"))
        .format(|line, record| {
            let (time, level) = (line.timestamp_millis(), record.level());
            writeln!(line, "{time} {level:5} {}", printable(&record.args().to_string()))
        })
        .init();
    let words: Vec<_> = std::env::args_os().collect();
    // vhost-user's conventions have this option override all others, even unknown ones.
    let capabilities =
        words.iter().take_while(|word| *word != "--").any(|word| word == "--print-capabilities");
    let parsed = usage::parse(&words);
    let is_bisect = matches!(&parsed, Ok(Cli { command: Command::Run(args), .. }) if args.bisect);
    let result = match parsed {
        _ if capabilities => output::json(&serde_json::json!({"type": "scsi"})).map(|()| 0),
        Ok(cli) => dispatch(cli.command, &Dir::choose(cli.dir.as_deref())),
        Err(help) if !help.use_stderr() => output::styled(&help.render()).map(|()| 0),
        Err(mistake) => {
            output::note(mistake.render().to_string().trim_end());
            return ErrorKind::Usage.exit_status().into();
        }
    };
    match result {
        Ok(status) => status.into(),
        Err(error) => {
            output::note(format_args!("{NAME}: {error}"));
            match error.kind {
                ErrorKind::Refused if is_bisect => BISECT_SKIP.into(),
                kind => kind.exit_status().into(),
            }
        }
    }
}

/// Gives the exit status, which is 0 but for a shell's own.
fn dispatch(command: Command, dir: &Dir) -> Result<u8, Error> {
    let done = match command {
        Command::Serve(args) => serve::serve(args, dir),
        Command::QemuArgs(args) => qemu_args::print(args, dir),
        Command::Status(args) => inspect::status(args, dir),
        Command::Events(args) => inspect::events(args, dir),
        Command::Run(args) => run::run(*args, dir),
        Command::Merge(args) => merge::merge(args),
        Command::Up(args) => up::up(*args, dir),
        Command::Step(args) => lab::step(args, dir),
        Command::Shell(args) => return shell::shell(args, dir),
        Command::Gdb(args) => lab::gdb(args, dir),
        Command::Resume => lab::send(&Request::Resume {}, dir),
        Command::Down(args) => lab::down(args, dir),
        Command::Labs { json } => lab::labs(json),
        Command::Compare(args) => compare::compare(*args),
        Command::Chaos(args) => chaos::chaos(*args, dir),
        Command::Sweep(args) => sweep::sweep(*args),
        Command::Bench(args) => bench::bench(args),
        Command::Vm(args) => vm::vm(args, dir),
        Command::Verb(verb) => send(verb, dir),
        Command::Preset(args) => preset::preset(args),
        Command::Completions { shell } => man::completions(shell),
        Command::Man => man::man(),
    };
    done.map(|()| 0)
}

fn send(mut verb: Verb, dir: &Dir) -> Result<(), Error> {
    verb.anchor(Path::new("."));
    verb.check().map_err(Error::usage)?;
    let result = Client::connect(dir)?.call(&verb)?;
    match verb {
        Verb::Fault(Fault::List { json: true }) => output::json(&result),
        _ => text::result(&verb, &result).map_or(Ok(()), output::print),
    }
}
