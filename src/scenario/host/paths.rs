//! Waiting for something to be true of a host's paths, and whose fault it is if it never is.

use std::time::{Duration, Instant};

use super::claims::{holds, table};
use super::command::MULTIPATHD_GRACE;
use super::monitor::Monitor;
use super::snapshot::{Multipathd, Snapshot};
use crate::config::LunId;
use crate::control::{Client, Error};
use crate::qemu::{Cancel, sleep};
use crate::report::Step;
use crate::scenario::parse::Claim;
use crate::units::Span;

pub const DEFAULT_WITHIN: Span = Span(Duration::from_secs(60));
const RETRY: Duration = Duration::from_millis(250);
/// A snapshot that is under way when the time is over may take this much longer.
const LAST_SNAPSHOT: Duration = Duration::from_secs(10);
/// A guest that finds no further disk for this long has ended its scan.
const SCAN_PAUSE: Duration = Duration::from_secs(20);

pub fn expect(
    monitor: &Monitor,
    lun: LunId,
    claims: &[Claim],
    within: Span,
    record: &mut Step,
    cancel: Cancel,
) -> Result<(), Error> {
    let words = |claims: &mut dyn Iterator<Item = &Claim>| {
        claims.map(Claim::to_string).collect::<Vec<_>>().join(" ")
    };
    record.expected =
        format!("the paths to LUN {lun} to be {} within {within}", words(&mut claims.iter()));
    let result = wait_for(monitor, within, cancel, |snapshot| {
        record.output = table(snapshot, lun, monitor.topology);
        match words(
            &mut claims.iter().filter(|claim| !holds(claim, snapshot, lun, monitor.topology)),
        ) {
            wrong if wrong.is_empty() => Ok(()),
            wrong => Err(format!("not so: {wrong}")),
        }
    });
    result.inspect(|()| record.output.clear())
}

/// Takes snapshots until `judge` accepts one.
pub fn wait_for<T>(
    monitor: &Monitor,
    within: Span,
    cancel: Cancel,
    mut judge: impl FnMut(&Snapshot) -> Result<T, String>,
) -> Result<T, Error> {
    let host = monitor.shell.host;
    let end = Instant::now() + within.0;
    let silent = || {
        Error::failed(format!("no answer from {host}: the guest has hung, crashed or restarted"))
    };
    let bounded = || {
        cancel().and_then(
            |()| if Instant::now() < end + LAST_SNAPSHOT { Ok(()) } else { Err(silent()) },
        )
    };
    let mut fit_at = Instant::now();
    let mut failure = None;
    loop {
        if let Some(snapshot) = monitor.snapshot(&bounded)? {
            let wrong = match judge(&snapshot) {
                Ok(found) => return Ok(found),
                Err(wrong) => wrong,
            };
            let lack = lack(&snapshot)
                .map(|lack| Error::refused(format!("{host} is not fit for this step: {lack}")));
            match &lack {
                None => fit_at = Instant::now(),
                Some(error)
                    if snapshot.multipathd == Multipathd::Missing
                        || fit_at.elapsed() >= MULTIPATHD_GRACE =>
                {
                    return Err(error.clone());
                }
                Some(_) => {}
            }
            failure = lack.or(Some(match snapshot.multipathd {
                Multipathd::Silent => Error::failed(format!("{wrong}; multipathd does not answer")),
                _ if !snapshot.disks.is_empty() && !monitor.seen().has_had_map => Error::refused(format!(
                    "{host} is not fit for this step: multipathd has made no map of the array's disks; see `find_multipaths` and `blacklist` in its multipath.conf"
                )),
                _ => Error::failed(wrong),
            }));
        }
        if Instant::now() >= end
            && let Some(failure) = failure.take()
        {
            return Err(failure);
        }
        sleep(RETRY, &bounded)?;
    }
}

fn lack(snapshot: &Snapshot) -> Option<&'static str> {
    match snapshot.multipathd {
        Multipathd::Missing => Some("multipathd is not installed"),
        Multipathd::Stopped => Some("multipathd is not running"),
        _ if snapshot.lacks_driver && snapshot.disks.is_empty() => {
            Some("it has not loaded the driver virtio_scsi")
        }
        _ => None,
    }
}

/// Waits while a guest that has just booted is still finding its disks. Its agent can answer long
/// before that, because Linux asks each HBA in turn after 256 targets.
pub fn await_scan(monitor: &Monitor, cancel: Cancel) -> Result<(), Error> {
    let (host, status) = (monitor.shell.host, Client::connect(monitor.dir)?.status()?);
    let is_online = |port: &str| status.ports.iter().any(|it| it.name == port && it.online);
    let paths = status
        .nexuses
        .iter()
        .filter(|it| it.host == host && it.up && it.link && is_online(&it.port));
    let luns = status.luns.iter().filter(|lun| lun.hosts.iter().any(|name| name == host));
    let expected = paths.count() * luns.count();
    let (mut found, mut found_at) = (0, Instant::now());
    while found < expected && found_at.elapsed() < SCAN_PAUSE {
        match monitor.snapshot(cancel)? {
            Some(snapshot)
                if snapshot.lacks_driver || snapshot.multipathd == Multipathd::Missing =>
            {
                break;
            }
            Some(snapshot) if snapshot.disks.len() > found => {
                (found, found_at) = (snapshot.disks.len(), Instant::now())
            }
            _ => sleep(RETRY * 4, cancel)?,
        }
    }
    Ok(())
}
