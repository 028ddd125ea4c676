//! A command in a guest: retries, time limits, and the cause of its failure.

use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use regex::Regex;

use super::load;
use super::paths::MULTIPATHD_GRACE;
use crate::clock::Deadline;
use crate::failure::{Cause, Failure};
use crate::qemu::{Exit, Process, Termination};
use crate::record::Step;
use crate::scenario::caveats::Caveats;
use crate::scenario::host::shell::{Shell, installed};
use crate::scenario::parse::GuestCommand;
use crate::units::Span;
use crate::wait::{Cancel, Retries, time_limit};

const RETRY: Duration = Duration::from_millis(250);
/// A try that is under way when `--within` runs out may take this much longer.
const LAST_TRY: Duration = Duration::from_secs(10);
/// How much of `--within` is spent on a program that is not there; a mount may yet bring it.
const MISSING_PROGRAM_GRACE: Duration = Duration::from_secs(3);

/// A command that has run for this long, or for a third of its limit, has its stack shown.
const SHOW_STACK_AFTER: Duration = Duration::from_secs(15);
const STACK_LIMIT: Duration = Duration::from_secs(10);
const OVERDUE: &str =
    "a command that was still running at its limit; `guest --timeout D` sets another";
const BACKGROUND_POLL: Duration = Duration::from_millis(500);

/// What a step needs from the run that it is part of.
#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub cancel: Cancel<'a>,
    /// The limit of a command that names none.
    pub default_limit: Span,
    /// How long a guest may take to boot.
    pub boot_limit: Span,
    pub caveats: &'a Caveats,
    /// Tells the person who is watching.
    pub say: &'a (dyn Fn(&str) + Sync),
}

/// A try that did not succeed.
#[derive(Debug)]
pub struct Miss {
    pub failure: Failure,
    /// For how long it is worth trying again, at most.
    grace: Duration,
}

impl Miss {
    fn new(cause: Cause, message: impl ToString, grace: Duration) -> Self {
        Self { failure: Failure::new(cause, message), grace }
    }
}

/// Runs a command until it succeeds or its time is over, and fills in `record`.
pub fn foreground(
    shell: &Shell,
    guest: &GuestCommand,
    record: &mut Step,
    task: Task,
) -> Result<(), Failure> {
    let (limit, clock) = (guest.timeout.unwrap_or(task.default_limit), shell.agent.clock());
    let end = clock.after(guest.within.unwrap_or_default().0);
    record.expected = format!("exit status 0 within {}", guest.within.unwrap_or(limit));
    // The latest try, and since when the tries have had its grace.
    let mut earlier: Option<(Miss, Duration)> = None;
    let retries = Retries::costly(clock).until(&end);
    for tries in 1u64.. {
        let deadline = match (guest.within, guest.timeout) {
            (Some(_), None) => end.later_by(LAST_TRY),
            _ => clock.after(limit.0),
        };
        let give_up = if guest.within.is_some() { &end } else { &deadline };
        let mut stacks = String::new();
        let miss = match once(shell, &guest.command, &deadline, give_up, &mut record.output, task) {
            Ok(Try::Ended(exit)) => {
                record.status = exit.status();
                let Err(miss) = conclude(shell, &guest.command, &exit, task) else { break };
                miss
            }
            Ok(Try::Overdue { stacks: found }) => {
                stacks = found;
                let before = earlier.as_ref().map(|(before, _)| &before.failure);
                let message = match before.filter(|before| before.cause != Cause::Overdue) {
                    Some(before) => format!("{before}, and then a command that was still running"),
                    None => OVERDUE.to_owned(),
                };
                Miss::new(Cause::Overdue, message, Duration::MAX)
            }
            // A guest that is restarting may be back in time.
            Err(failure) if failure.cause == Cause::Silent && (task.cancel)().is_ok() => {
                Miss { failure, grace: Duration::MAX }
            }
            Err(failure) => return Err(failure),
        };
        let alike = earlier.filter(|(before, _)| before.grace == miss.grace);
        let since = alike.map_or_else(|| clock.now(), |(_, since)| since);
        if end.has_passed() || clock.since(since) >= miss.grace {
            let mut failure = miss.failure;
            if tries > 1 && miss.grace == Duration::MAX {
                failure.message += &format!(", on the last of {tries} tries");
            }
            return Err(with_stacks(failure, &stacks));
        }
        earlier = Some((miss, since));
        retries.pause(RETRY, task.cancel)?;
    }
    Ok(())
}

enum Try {
    Ended(Exit),
    /// It was still running at its deadline, and has been killed.
    Overdue {
        stacks: String,
    },
}

fn once(
    shell: &Shell,
    command: &str,
    deadline: &Deadline,
    give_up: &Deadline,
    output: &mut String,
    task: Task,
) -> Result<Try, Failure> {
    let (agent, start) = (shell.agent, shell.agent.clock().now());
    let process = agent.start(&shell.line(command), Some(give_up), task.cancel)?;
    let wait = |until: &Deadline| {
        agent.wait(process, until, Some(give_up), task.cancel).inspect_err(|_| {
            // Any other error is the agent's, which could not kill the command either.
            if (task.cancel)().is_err() {
                agent.kill(process);
            }
        })
    };
    let mut exit = wait(&shell.after(SHOW_STACK_AFTER.min(deadline.left() / 3)))?;
    if exit.is_none() {
        let seconds = agent.clock().since(start).as_secs();
        // A short limit is over too soon for a notice to help.
        if seconds >= 2 {
            (task.say)(&format!("still running after {seconds}s:\n{}", stacks(shell, process)));
        }
        exit = wait(deadline)?;
    }
    let Some(exit) = exit else {
        let stacks = stacks(shell, process);
        *output += &agent.kill(process);
        return Ok(Try::Overdue { stacks });
    };
    *output = exit.output();
    Ok(Try::Ended(exit))
}

/// Where in the kernel each of a command's processes is waiting.
fn stacks(shell: &Shell, process: Process) -> String {
    let command =
        format!("set -- $({}); [ $# = 0 ] || {} \"$@\"", process.find(), installed("stacks", &[]));
    let exit = shell.run(&command, &time_limit(STACK_LIMIT));
    exit.ok().filter(Exit::succeeded).map(|exit| exit.output()).unwrap_or_default()
}

fn with_stacks(failure: Failure, stacks: &str) -> Failure {
    Failure::new(failure.cause, format!("{failure}\n{stacks}").trim_end())
}

/// Follows a background command to its end, which must come within its limit of `last_line`.
pub fn background(
    shell: &Shell,
    guest: &GuestCommand,
    process: Process,
    last_line: &OnceLock<Duration>,
    record: &mut Step,
    task: Task,
) -> Result<(), Failure> {
    let limit = guest.timeout.unwrap_or(task.default_limit);
    record.expected = format!("exit status 0, at most {limit} after the last line");
    let (mut has_shown_stack, retries) = (false, Retries::costly(shell.agent.clock()));
    let mut follow = || loop {
        let waited = last_line.get().map(|&at| shell.agent.clock().since(at));
        match shell.agent.poll(process, None, task.cancel)? {
            None if waited.is_none_or(|waited| waited < limit.0) => {
                retries.pause_unless(BACKGROUND_POLL, || last_line.get().is_some(), task.cancel)?
            }
            exit => return Ok(exit),
        }
        if !has_shown_stack && waited.is_some_and(|waited| waited >= SHOW_STACK_AFTER) {
            has_shown_stack = true;
            (task.say)(&format!("{} is still running:\n{}", record.place, stacks(shell, process)));
        }
    };
    match follow().inspect_err(|_: &Failure| record.output = shell.agent.kill(process))? {
        Some(exit) => {
            record.output = exit.output();
            conclude(shell, &guest.command, &exit, task).map_err(|miss| miss.failure)
        }
        None => {
            let error = with_stacks(Failure::new(Cause::Overdue, OVERDUE), &stacks(shell, process));
            record.output = shell.agent.kill(process);
            Err(error)
        }
    }
}

fn conclude(shell: &Shell, command: &str, exit: &Exit, task: Task) -> Result<(), Miss> {
    if let Some(line) = exit.line_labelled("notice") {
        task.caveats.remark(format!("on {}, {line}", shell.host));
    }
    read_exit(command, exit)
}

/// Tells a command that failed from one that was malformed, or lacked what it needs.
pub fn read_exit(command: &str, exit: &Exit) -> Result<(), Miss> {
    static NOT_FOUND: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?m)^(/\S+|sh|bash): ((line )?\d+: )?\S+: (command )?not found$")
            .expect("a constant pattern")
    });
    let has_failed = !exit.succeeded();
    // `! COMMAND` succeeds for a command that is not there, which proves nothing about the host.
    if !has_failed && !command.starts_with("! ") {
        return Ok(());
    }
    let output = exit.output();
    let said = |label| exit.line_labelled(label);
    let mistake = |message: String| Err(Miss::new(Cause::Mistake, message, Duration::ZERO));
    let unfit = |what: &str, grace| {
        Err(Miss::new(Cause::Unfit, format!("the guest lacks what this step needs: {what}"), grace))
    };
    if exit.shell_error.to_lowercase().contains("syntax error") {
        return mistake(format!("the guest's shell refuses the command: {}", output.trim()));
    }
    if let Some(line) = said("mistake").or(said("order").filter(|_| has_failed)) {
        return mistake(line);
    }
    if let Some(line) = said("unfit") {
        return Err(Miss::new(Cause::Unfit, line, Duration::ZERO));
    }
    if let Some(line) = NOT_FOUND.find(&output).map(|it| it.as_str().to_owned()).or(said("missing"))
    {
        return unfit(&line, MISSING_PROGRAM_GRACE);
    }
    let Failure { cause, message } = match (&exit.termination, said("stopped")) {
        (Termination::Status(0), _) => return Ok(()),
        (Termination::Status(code @ (126 | 127)), _) => {
            let what = format!(
                "exit status {code}, which means a program that is missing or cannot be run"
            );
            return unfit(&what, MISSING_PROGRAM_GRACE);
        }
        (_, Some(line)) => return unfit(&line, MULTIPATHD_GRACE),
        (lost @ Termination::Lost(_), None) => Failure::new(Cause::Silent, lost),
        (other, None) => load::failure(exit).unwrap_or_else(|| Failure::new(Cause::Command, other)),
    };
    Err(Miss::new(cause, message, Duration::MAX))
}
