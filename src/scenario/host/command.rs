//! Judging `guest` steps: retries, time limits, and commands that run beside the other steps.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use crate::control::{Error, ErrorKind};
use crate::qemu::{Agent, Cancel, Exit, Process, sleep};
use crate::report::Step;
use crate::scenario::parse::GuestCommand;
use crate::units::Span;

const RETRY: Duration = Duration::from_millis(250);
/// A try that is under way when `--within` runs out may take this much longer.
const LAST_TRY: Duration = Duration::from_secs(10);
const OVERDUE: &str =
    "a command that was still running at its limit; `guest --timeout D` sets another";
const BACKGROUND_POLL: Duration = Duration::from_millis(500);

/// Runs a command until it succeeds or its time is over, and fills in `record`.
pub fn foreground(
    agent: &Agent,
    guest: &GuestCommand,
    default_limit: Span,
    record: &mut Step,
    cancel: Cancel,
) -> Result<(), Error> {
    let within = guest.within.unwrap_or_default().0;
    let limit = guest.timeout.unwrap_or(default_limit);
    let end = Instant::now() + within;
    record.expected = format!("exit status 0 within {}", guest.within.unwrap_or(limit));
    let mut earlier = String::from("no answer");
    for tries in 1u64.. {
        let deadline = match (guest.within, guest.timeout) {
            (Some(_), None) => end + LAST_TRY,
            _ => Instant::now() + limit.0,
        };
        let failure = match once(agent, &guest.command, deadline, cancel) {
            // A try that was cut off tells less than the one before it.
            Ok(Exit { failure: Some(failure), .. }) if failure == OVERDUE && tries > 1 => {
                format!("{earlier}, and then a command that was still running")
            }
            Ok(Exit { failure, output }) => {
                earlier = failure.clone().unwrap_or_default();
                record.output = output;
                let Some(failure) = failure else { break };
                failure
            }
            // A guest that is restarting may be back in time.
            Err(error) if error.kind == ErrorKind::Failed && cancel().is_ok() => error.message,
            Err(error) => return Err(error),
        };
        if Instant::now() >= end {
            let count =
                if tries > 1 { format!(", on the last of {tries} tries") } else { String::new() };
            return Err(Error::failed(failure + &count));
        }
        sleep(RETRY, cancel)?;
    }
    Ok(())
}

fn once(agent: &Agent, command: &str, deadline: Instant, cancel: Cancel) -> Result<Exit, Error> {
    let process = agent.start(command, cancel)?;
    match agent.wait(process, deadline, cancel) {
        Ok(Some(exit)) => Ok(exit),
        Ok(None) => Ok(overdue(agent, process)),
        Err(error) => {
            agent.kill(process);
            Err(error)
        }
    }
}

fn overdue(agent: &Agent, process: Process) -> Exit {
    Exit { failure: Some(OVERDUE.to_owned()), output: agent.kill(process) }
}

/// Follows a background command to its end, which must come within `limit` of `last_line`.
pub fn background(
    agent: &Agent,
    process: Process,
    limit: Span,
    last_line: &OnceLock<Instant>,
    record: &mut Step,
    cancel: Cancel,
) -> Result<(), Error> {
    record.expected = format!("exit status 0, at most {limit} after the last line");
    let follow = || loop {
        let late = last_line.get().is_some_and(|ended| ended.elapsed() >= limit.0);
        match agent.poll(process, cancel)? {
            Some(exit) => return Ok(exit),
            None if late => return Ok(overdue(agent, process)),
            None => sleep(BACKGROUND_POLL, cancel)?,
        }
    };
    let exit = follow().inspect_err(|_: &Error| record.output = agent.kill(process))?;
    record.output = exit.output;
    exit.failure.map_or(Ok(()), |failure| Err(Error::failed(failure)))
}
