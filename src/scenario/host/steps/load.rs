//! The `load` steps, as commands of `alua-load`.

use std::time::Duration;

use super::paths::wait_for;
use crate::clock::Deadline;
use crate::config::{HostId, LunId};
use crate::failure::{Cause, Failure, WorkloadError};
use crate::qemu::Exit;
use crate::scenario::host::shell::installed;
use crate::scenario::host::watch::monitor::Monitor;
use crate::scenario::parse::LoadTarget;
use crate::text::shell_word;
use crate::units::Size;
use crate::units::Span;
use crate::wait::{Cancel, Retries};

const MAP_WITHIN: Span = Span(Duration::from_secs(60));
const RETRY: Duration = Duration::from_millis(250);

const MAX_EXTENT: u64 = 8 << 20;
/// fio verifies after every 64 blocks of 4 KiB.
const MIN_EXTENT: u64 = 256 << 10;

/// The command for `verb`, which is `check`, `await`, `stop` or `abort`, or `start` for a file.
pub fn command(verb: &str, target: &LoadTarget) -> String {
    format!("{}{target}", installed("alua-load", &[verb]))
}

/// The command that starts a workload, once the host has a device for it.
pub fn start_command(
    monitor: &Monitor,
    host: HostId,
    target: &LoadTarget,
    cancel: Cancel,
) -> Result<String, Failure> {
    let Some(named) = target.lun else { return Ok(command("start", target)) };
    let status = monitor.status()?;
    let id = monitor.seen().luns.named(named, &status);
    let lun = status.luns.iter().find(|lun| lun.id == id);
    let lun = lun.ok_or_else(|| Failure::machinery(format!("there is no LUN {id}")))?;
    let size = extent(id, lun.size, status.hosts.len())?;
    // By the WWID, so that nothing is ever written to a disk that is not this LUN.
    let map = wait_for(monitor, MAP_WITHIN, cancel, |snapshot| {
        let map = snapshot
            .disks_of(id)
            .filter(|disk| disk.wwid == lun.wwid)
            .find_map(|disk| disk.map.clone());
        let message = || format!("no multipath device for LUN {id} within {MAP_WITHIN}");
        map.ok_or_else(|| Failure::new(Cause::Unmet, message()))
    })?;
    let (device, offset) = (shell_word(&format!("/dev/{map}")).into_owned(), size * host.0 as u64);
    Ok(format!("ALUA_DEVICE={device} {} --offset={offset} --size={size}", command("start", target)))
}

/// What a workload has met, if `alua-load` says that one has failed.
pub fn failure(exit: &Exit) -> Option<Failure> {
    let (line, output) = (exit.line_labelled("workload")?, exit.output());
    // The unlabelled words are those of fio and the C library.
    let error = match () {
        () if exit.line_labelled("not-fenced").is_some() => WorkloadError::NotFenced,
        () if exit.line_labelled("wrong-data").is_some() => WorkloadError::WrongData,
        () if output.contains("verify") => WorkloadError::WrongData,
        () if output.contains("Invalid exchange") => WorkloadError::ReservationConflict,
        () if output.contains("Input/output error") => WorkloadError::Io,
        () => WorkloadError::Other,
    };
    Some(Failure::new(Cause::Workload(error), line))
}

/// Waits until a workload has ended, which it must do by an I/O error. Gives what it has printed.
pub fn expect_error(
    monitor: &Monitor,
    target: &LoadTarget,
    end: &Deadline,
    cancel: Cancel,
) -> Result<String, Failure> {
    let retries = Retries::costly(monitor.clock()).until(end);
    loop {
        let (is_late, check) = (end.has_passed(), command("check", target));
        let exit = monitor.shell.run(&check, cancel)?;
        match failure(&exit) {
            Some(Failure { cause: Cause::Workload(error), .. })
                if exit.line_labelled("io-error").is_some()
                    && error != WorkloadError::WrongData =>
            {
                monitor.shell.run(&command("abort", target), cancel)?;
                return Ok(exit.output());
            }
            Some(Failure { cause, message }) => {
                return Err(Failure::new(cause, format!("{message}\n{}", exit.output())));
            }
            None if exit.line_labelled("order").is_some() => {
                return Err(Failure::mistake(exit.output()));
            }
            None if !exit.succeeded() => {
                return Err(monitor.shell.refusal("check the workload", &exit));
            }
            None if is_late => {
                return Err(Failure::new(Cause::Unmet, "the workload is still running"));
            }
            None => retries.pause(RETRY, cancel)?,
        }
    }
}

/// How much of a LUN each host's workload takes. Hosts that shared blocks would fail each other's verification.
fn extent(lun: LunId, size: u64, hosts: usize) -> Result<u64, Failure> {
    match (size / hosts as u64).min(MAX_EXTENT) {
        share @ MIN_EXTENT.. => Ok(1 << share.ilog2()),
        _ => Err(Failure::mistake(format!(
            "LUN {lun} is too small for a workload, which needs {} for each host",
            Size(MIN_EXTENT)
        ))),
    }
}
