//! Waiting for something to be true of a host's paths, and the cause if it never is.

use std::time::Duration;

use super::claims::{States, holds, table};
use super::priorities::Prioritizer;
use crate::config::LunId;
use crate::control::Client;
use crate::failure::{Cause, Failure};
use crate::record::Step;
use crate::scenario::host::watch::monitor::Monitor;
use crate::scenario::host::watch::snapshot::{Multipathd, Snapshot};
use crate::scenario::parse::Claim;
use crate::scsi::alua::AluaMode;
use crate::units::Span;
use crate::wait::{Cancel, Retries, sleep};

/// How long a step waits for a multipathd that is not running, as systemd may be restarting it.
pub const MULTIPATHD_GRACE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(250);
/// A snapshot that is under way when the time is over may take this much longer.
const LAST_SNAPSHOT: Duration = Duration::from_secs(10);
/// A snapshot is unreadable if a disk goes in the middle of it, which does not happen this often in a row.
const MAX_UNREADABLE: usize = 10;
/// A guest that finds no further disk for this long has ended its scan.
const SCAN_PAUSE: Duration = Duration::from_secs(20);

pub fn expect(
    monitor: &Monitor,
    lun: LunId,
    claims: &[Claim],
    within: Span,
    record: &mut Step,
    cancel: Cancel,
) -> Result<(), Failure> {
    let words = |claims: &mut dyn Iterator<Item = &Claim>| {
        claims.map(Claim::to_string).collect::<Vec<_>>().join(" ")
    };
    record.expected =
        format!("the paths to LUN {lun} to be {} within {within}", words(&mut claims.iter()));
    let (status, mut prioritizer) =
        (Client::connect(monitor.dir)?.status()?, Prioritizer::default());
    let needs_priorities = status.alua != AluaMode::None && claims.iter().any(Claim::is_by_state);
    // A failure to ask the host ends the wait.
    let result = wait_for(monitor, within, cancel, |snapshot| {
        record.output = table(snapshot, lun, monitor.topology);
        let asked = needs_priorities.then(|| prioritizer.follows_states(monitor, snapshot, cancel));
        let states = match asked.unwrap_or(Ok(false)) {
            Ok(have_priorities) => States { passive: status.passive, have_priorities },
            Err(failure) => return Ok(Err(failure)),
        };
        let is_wrong = |claim: &&Claim| !holds(claim, snapshot, lun, monitor.topology, states);
        match words(&mut claims.iter().filter(is_wrong)) {
            wrong if wrong.is_empty() => Ok(Ok(())),
            wrong => Err(Failure::new(Cause::Unmet, format!("not so: {wrong}"))),
        }
    });
    result?.inspect(|()| record.output.clear())
}

/// Takes snapshots until `judge` accepts one.
pub fn wait_for<T>(
    monitor: &Monitor,
    within: Span,
    cancel: Cancel,
    mut judge: impl FnMut(&Snapshot) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let (host, clock) = (monitor.shell.host, monitor.clock());
    let end = clock.after(within.0);
    let last = end.later_by(LAST_SNAPSHOT);
    let bounded = || match last.has_passed() {
        false => cancel(),
        true => Err(Failure::new(
            Cause::Silent,
            format!("no answer from {host}: the guest has hung, crashed or restarted"),
        )),
    };
    let unfit = |why: &str| Failure::unfit(format!("{host} is not fit for this step: {why}"));
    let retries = Retries::costly(clock).until(&end);
    let (mut fit_at, mut unreadable) = (clock.now(), 0);
    loop {
        let Some(snapshot) = monitor.snapshot(&bounded)? else {
            unreadable += usize::from(monitor.seen().is_attached);
            if unreadable == MAX_UNREADABLE {
                return Err(unfit(
                    "the state of its disks cannot be read; it needs sysfs and `od`",
                ));
            }
            sleep(clock, RETRY, &bounded)?;
            continue;
        };
        unreadable = 0;
        let wrong = match judge(&snapshot) {
            Ok(found) => return Ok(found),
            Err(wrong) => wrong,
        };
        let is_late = end.has_passed();
        match lack(&snapshot) {
            Some(lack)
                if is_late
                    || snapshot.multipathd == Multipathd::Missing
                    || clock.since(fit_at) >= MULTIPATHD_GRACE =>
            {
                return Err(unfit(lack));
            }
            Some(_) => {}
            None if !is_late => fit_at = clock.now(),
            None if snapshot.multipathd == Multipathd::Silent => {
                return Err(Failure::new(
                    Cause::DaemonHung,
                    format!("{wrong}; multipathd does not answer"),
                ));
            }
            None if snapshot.disks.is_empty() || monitor.seen().has_had_map => {
                return Err(wrong);
            }
            None => {
                return Err(unfit(
                    "multipathd has made no map of the array's disks; see `find_multipaths` and `blacklist` in its multipath.conf",
                ));
            }
        }
        monitor.pause(&retries, RETRY, &bounded)?;
    }
}

fn lack(snapshot: &Snapshot) -> Option<&'static str> {
    match snapshot.multipathd {
        Multipathd::Missing => Some("multipathd is not installed"),
        Multipathd::Stopped => Some("multipathd is not running"),
        _ if snapshot.lacks_dmsetup => Some("dmsetup is not installed"),
        _ if snapshot.lacks_driver && snapshot.disks.is_empty() => {
            Some("it has not loaded the driver virtio_scsi")
        }
        _ => None,
    }
}

/// Waits while a guest that has just booted is still finding its disks. Its agent can answer long
/// before that, because Linux asks each HBA in turn after 256 targets.
pub fn await_scan(monitor: &Monitor, cancel: Cancel) -> Result<(), Failure> {
    let host = monitor.topology.host_name(monitor.seen().beliefs.host);
    let status = Client::connect(monitor.dir)?.status()?;
    let is_online = |port: &str| status.ports.iter().any(|it| it.name == port && it.online);
    let paths = status
        .nexuses
        .iter()
        .filter(|it| it.host == host && it.up && it.link && is_online(&it.port));
    let luns = status.luns.iter().filter(|lun| lun.hosts.iter().any(|name| name == host));
    let expected = paths.count() * luns.count();
    let (mut found, mut pause) = (0, monitor.shell.after(SCAN_PAUSE));
    while found < expected {
        if pause.has_passed() {
            let guest = monitor.shell.host;
            monitor
                .caveats
                .remark(format!("{guest} found {found} of its {expected} disks at its boot"));
            break;
        }
        match monitor.snapshot(cancel)? {
            Some(snapshot)
                if snapshot.lacks_driver || snapshot.multipathd == Multipathd::Missing =>
            {
                break;
            }
            Some(snapshot) if snapshot.disks.len() > found => {
                (found, pause) = (snapshot.disks.len(), monitor.shell.after(SCAN_PAUSE))
            }
            _ => sleep(monitor.clock(), RETRY * 4, cancel)?,
        }
    }
    Ok(())
}
