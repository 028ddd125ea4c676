//! The commands for a running lab, and what its own process prints and answers.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::io::{FdFlags, fcntl_setfd};

use super::about::NAME;
use super::output;
use crate::control::{Dir, Error};
use crate::lab::{self, Answer, Client, Reply, Request, Taken};
use crate::record::Run;
use crate::report::{self, text};
use crate::scenario::{Lab, Scenario, interrupt};
use crate::text::shell_word;

#[derive(Debug, clap::Args)]
pub struct StepArgs {
    /// The words of one line, or several lines in quotes
    #[arg(value_name = "LINE", required = true, trailing_var_arg = true)]
    words: Vec<String>,
}

#[derive(Debug, clap::Args)]
pub struct DownArgs {
    /// Write the report of all that the lab has done there
    #[arg(long, value_name = "FOLDER")]
    report: Option<PathBuf>,
}

#[derive(Debug, clap::Args)]
pub struct GdbArgs {
    /// The guest [default: the first]
    #[arg(long, value_name = "H")]
    host: Option<String>,
    /// More arguments for gdb, such as the kernel's vmlinux
    #[arg(last = true, value_name = "GDB ARGUMENT")]
    arguments: Vec<OsString>,
}

pub fn step(StepArgs { mut words }: StepArgs, dir: &Dir) -> Result<(), Error> {
    let mut dir = dir.clone();
    // As any other command takes it, though the line has had every word so far.
    if let [_, .., option, path] = &words[..]
        && option == "--dir"
    {
        dir = Dir::choose(Some(Path::new(path)));
        words.truncate(words.len() - 2);
    }
    send(&Request::Step { text: lines(&words), folder: std::env::current_dir().ok() }, &dir)
}

fn lines(words: &[String]) -> String {
    let has_space = |word: &String| word.contains(char::is_whitespace);
    let is_step = |word: &String| Scenario::parse("", word, Path::new("")).is_ok();
    if has_space(&words[0]) || (words.iter().any(has_space) && is_step(&words[0])) {
        words.join("\n")
    } else if words[0].eq_ignore_ascii_case("guest") {
        // As with ssh, the words are for the guest's shell to split.
        words.join(" ")
    } else {
        Vec::from_iter(words.iter().map(|word| shell_word(word))).join(" ")
    }
}

pub fn down(args: DownArgs, dir: &Dir) -> Result<(), Error> {
    let report = args.report.map(std::path::absolute).transpose().map_err(Error::usage)?;
    send(&Request::Down { report }, dir)
}

pub fn send(request: &Request, dir: &Dir) -> Result<(), Error> {
    let Reply { result, error } = Client::connect(dir)?.call(request)?;
    let said = result.steps.iter().flat_map(|step| [&step.seen, &step.output]);
    said.filter(|it| !it.is_empty()).try_for_each(|it| output::print(it.trim_end_matches('\n')))?;
    result.notices.iter().for_each(|notice| output::note(format_args!("notice: {notice}")));
    error.map_or(Ok(()), Err)
}

pub fn labs(is_json: bool) -> Result<(), Error> {
    let labs = lab::running()?;
    if is_json {
        return output::json(&labs);
    }
    labs.iter()
        .try_for_each(|lab| output::print(format_args!("{:<8} {}", lab.pid, lab.dir.display())))
}

pub fn gdb(args: GdbArgs, dir: &Dir) -> Result<(), Error> {
    let client = Client::connect(dir)?;
    let Reply { result, error } = client.call(&Request::Gdb { host: args.host })?;
    error.map_or(Ok(()), Err)?;
    // gdb inherits the connection, so the stub lasts for as long as gdb does.
    fcntl_setfd(client.socket(), FdFlags::empty()).map_err(Error::refused)?;
    let target = format!("target remote {}", result.socket.unwrap_or_default().display());
    let error = Command::new("gdb").args(["-ex", &target]).args(args.arguments).exec();
    Err(Error::refused(format!("cannot run gdb: {error}")))
}

/// The commands for the lab in `dir`.
pub fn advice(dir: &Dir, can_resume: bool) -> String {
    // As it was called, since a checkout's build is not on the PATH.
    let program = std::env::args_os().next().unwrap_or_else(|| NAME.into());
    let [program, dir] = [&program, dir.path().as_os_str()].map(|it| it.to_string_lossy());
    let start = format!("{} --dir {}", shell_word(&program), shell_word(&dir));
    let commands = [
        ("shell", "a root shell in the guest"),
        ("step LINE", "any line of a scenario"),
        ("gdb", "gdb on the guest's kernel"),
        ("resume", "go on with the next line"),
        ("down", "the verdict; ends everything"),
    ];
    let commands = commands.iter().filter(|(words, _)| can_resume || *words != "resume");
    Vec::from_iter(commands.map(|(words, what)| format!("  {start} {words:10} # {what}")))
        .join("\n")
}

/// Answers the `down` that has ended `runs`, with their verdict and the report that it has asked for.
pub fn conclude(lab: Option<Lab>, runs: &[Run], verdict: Result<(), Error>) -> Result<(), Error> {
    let asked = lab.as_ref().and_then(Lab::report);
    let result = asked.map_or(Ok(()), |folder| report::write(&folder, runs)).and(verdict);
    if let Some(lab) = lab {
        let taken = |run: &Run| Taken {
            seen: format!("{} {}", text::verdict_word(run), run.name),
            ..Taken::default()
        };
        let notices = runs.iter().flat_map(|run| run.notices.clone()).collect();
        let error = result.clone().err().map(|error| {
            let why = runs.iter().filter(|run| run.error.is_some()).map(text::failure);
            Error {
                message: Vec::from_iter([error.message].into_iter().chain(why)).join("\n"),
                ..error
            }
        });
        lab.end(&Reply {
            result: Answer {
                steps: runs.iter().map(taken).collect(),
                notices,
                ..Answer::default()
            },
            error,
        });
    }
    interrupt::resume();
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_are_lines_if_the_first_is_one_and_else_the_words_of_one() {
        for (words, expected) in [
            (&["load start", "failover"][..], "load start\nfailover"),
            (&["failover", "expect io --on b"], "failover\nexpect io --on b"),
            (&["mark", "failover"], "mark failover"),
            (&["guest", "ls / | wc -l"], "guest ls / | wc -l"),
            (&["put", "my file", "/root"], "put 'my file' /root"),
        ] {
            assert_eq!(lines(&Vec::from_iter(words.iter().map(|it| it.to_string()))), expected);
        }
    }
}
