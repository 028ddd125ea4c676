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
use crate::scsi::alua::{AccessState, AluaMode};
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

/// The claims of one `expect paths`.
struct Claims<'a> {
    monitor: &'a Monitor<'a>,
    lun: LunId,
    claims: &'a [Claim],
    passive: AccessState,
    /// `None` if no claim is judged by priorities.
    prioritizer: Option<Prioritizer>,
}

impl Claims<'_> {
    /// The outer error is a failure to ask the host.
    fn judge(
        &mut self,
        snapshot: &Snapshot,
        record: &mut Step,
        cancel: Cancel,
    ) -> Result<Result<(), Failure>, Failure> {
        let Self { monitor, lun, claims, passive, ref mut prioritizer } = *self;
        record.output = table(snapshot, lun, monitor.topology);
        let asked = prioritizer.as_mut().map(|it| it.follows_states(monitor, snapshot, cancel));
        let states = States { passive, have_priorities: asked.transpose()?.unwrap_or(false) };
        let is_wrong = |claim: &&Claim| !holds(claim, snapshot, lun, monitor.topology, states);
        Ok(match words(claims.iter().filter(is_wrong)) {
            wrong if wrong.is_empty() => Ok(()),
            wrong => Err(Failure::new(Cause::Unmet, format!("not so: {wrong}"))),
        })
    }

    /// Gives the first snapshot in which they hold.
    fn await_them(
        &mut self,
        within: Span,
        record: &mut Step,
        cancel: Cancel,
    ) -> Result<Snapshot, Failure> {
        wait_for(self.monitor, within, cancel, |snapshot| {
            match self.judge(snapshot, record, cancel) {
                Ok(judged) => judged.map(|()| Ok(snapshot.clone())),
                Err(failure) => Ok(Err(failure)),
            }
        })?
    }

    /// Judges each change after `held`. The log has those that are too brief for a snapshot.
    fn keep(
        &mut self,
        mut held: Snapshot,
        duration: Span,
        record: &mut Step,
        cancel: Cancel,
    ) -> Result<(), Failure> {
        let (monitor, clock, lun) = (self.monitor, self.monitor.clock(), self.lun);
        let (start, end) = (clock.now(), clock.after(duration.0));
        let (retries, mut known) = (Retries::costly(clock).until(&end), held.changes);
        loop {
            let is_last = end.has_passed();
            if is_last && monitor.catch_up_wholly(cancel)?.is_none() {
                return Err(Failure::new(Cause::Silent, "the guest's log can no longer be read"));
            }
            let latest = wait_for(monitor, Span::default(), cancel, |it| Ok(it.clone()))?;
            let changes = monitor.seen().beliefs.changes[known..].to_vec();
            known += changes.len();
            for change in changes.iter().filter(|change| change.lun == lun) {
                held.apply(change, &latest);
                let after = clock.since(start).as_secs_f64();
                self.judge(&held, record, cancel)?
                    .map_err(|it| Failure::new(it.cause, format!("within {after:.1}s, {it}")))?;
            }
            if is_last {
                // A multipathd that has fallen silent has changed no belief.
                return self.await_them(Span(LAST_SNAPSHOT), record, cancel).map(drop);
            }
            monitor.pause(&retries, RETRY, cancel)?;
        }
    }
}

fn words<'a>(claims: impl Iterator<Item = &'a Claim>) -> String {
    claims.map(Claim::to_string).collect::<Vec<_>>().join(" ")
}

pub fn expect(
    monitor: &Monitor,
    lun: LunId,
    claims: &[Claim],
    (within, duration): (Span, Option<Span>),
    record: &mut Step,
    cancel: Cancel,
) -> Result<(), Failure> {
    let time = match duration {
        None => format!("within {within}"),
        Some(duration) if within.0.is_zero() => format!("for {duration}"),
        Some(duration) => format!("within {within}, and then for {duration}"),
    };
    record.expected = format!("the paths to LUN {lun} to be {} {time}", words(claims.iter()));
    let status = monitor.status()?;
    let needs_priorities = status.alua != AluaMode::None && claims.iter().any(Claim::is_by_state);
    let (lun, prioritizer) =
        (monitor.seen().luns.named(lun, &status), needs_priorities.then(Prioritizer::default));
    let mut claims = Claims { monitor, lun, claims, passive: status.passive, prioritizer };
    if duration.is_some() {
        // A line of the journal that comes late must not pass for a later change.
        monitor.catch_up_wholly(cancel)?;
    }
    let held = claims.await_them(within, record, cancel)?;
    duration.map(|duration| claims.keep(held, duration, record, cancel)).transpose()?;
    record.output.clear();
    Ok(())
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
    let paths = (monitor.topology.nexuses().zip(&status.nexuses))
        .filter(|(_, it)| it.host == host && it.up && it.link && is_online(&it.port));
    let luns = |id| status.luns.iter().filter_map(move |lun| lun.number_on(id, monitor.topology));
    let expected = paths.flat_map(|(id, _)| luns(id)).count();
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
