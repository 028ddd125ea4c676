//! The lines of a generated scenario that load the host and judge it. By default they need only
//! multipathd, udev and fio in the guest.

use super::shape::Lun;
use super::{Recipe, Shape};
use crate::config::{ControllerId, HostId};
use crate::control::{AccessState, Error, ErrorKind};
use crate::report::{Outcome, Run};
use crate::scsi::alua::AluaMode;
use crate::scsi::block::lun_address;
use crate::units::Size;

/// The line that comes between the opening and the first move.
pub const BEGINNING: &str = "mark chaos";
/// The workload ends when this file appears.
const STOP: &str = "/tmp/chaos-stop";
/// Each unit attention makes udev read from its path, which an emulated CPU takes long to catch up
/// with. That is neither slow recovery, nor the workload's I/O on the wrong path.
const SETTLE: &str = "! command -v udevadm >/dev/null || udevadm settle --timeout=240";
/// The most LUNs that one host's default workload writes to, and its share of each.
const MAX_LOADED: usize = 4;
const SHARE: u64 = 8 << 20;
/// The most LUNs whose I/O is checked for its place.
const MAX_PLACED: usize = 8;

/// The rate leaves an emulated CPU time for multipathd. With loops, unlike time_based, fio also
/// checks that a block holds its latest write.
const FIO: &str = "--thread --direct=1 --ioengine=libaio --iodepth=8 --rw=randwrite --loops=1000000 \
    --rate_iops=50 --verify=crc32c --verify_backlog=64 --verify_fatal=1 --exitall_on_error \
    --clocksource=clock_gettime --aux-path=/tmp --output-format=terse --output=/dev/null";

/// The LUNs that the default workload of `host` writes to.
pub fn loaded(shape: &Shape, host: HostId) -> impl Iterator<Item = &Lun> + Clone {
    let needed = SHARE * shape.topology.hosts().len() as u64;
    shape.luns_of(host).filter(move |lun| lun.scratch >= needed).take(MAX_LOADED)
}

fn guest(shape: &Shape, host: HostId) -> String {
    match shape.topology.hosts().len() {
        1 => "guest".to_owned(),
        _ => format!("guest --host {}", shape.topology.host_name(host)),
    }
}

/// The paths of this array's disks, each as `FIELDS VENDOR,PRODUCT`.
fn paths(shape: &Shape, fields: &str) -> String {
    let vendor = format!(" {},", shape.vendor);
    let vendor = shlex::try_quote(&vendor).unwrap_or_default();
    format!("multipathd show paths raw format '{fields} %s' | grep -F {vendor}")
}

/// Starts each host's workload, once it has all of its paths.
pub fn opening(shape: &Shape, recipe: &Recipe) -> Vec<String> {
    let mut lines = Vec::new();
    for host in shape.hosts() {
        let guest = guest(shape, host);
        lines.push(format!("{guest} --within 60s {}", health(shape, recipe, host)));
        lines.extend(recipe.setup.iter().map(|command| format!("{guest} {command}")));
        lines.push(format!("{guest} rm -f {STOP}"));
        let workload = match &recipe.workload {
            Some(command) => {
                let command = shlex::try_quote(command).unwrap_or_default();
                format!("until [ -e {STOP} ]; do sh -c {command} || exit; done")
            }
            None => {
                let (size, offset) = (Size(SHARE), Size(SHARE * host.0 as u64));
                let mut fio =
                    format!("fio {FIO} --trigger-file={STOP} --size={size} --offset={offset}");
                for Lun { id, .. } in loaded(shape, host) {
                    let number = lun_address(id.0);
                    let map = format!(
                        "{} | awk '$2 ~ /:{number}$/ {{ print $1; exit }}'",
                        paths(shape, "%m %i")
                    );
                    let link = format!("/tmp/chaos-lun{id}");
                    lines.push(format!(
                        "{guest} --within 30s ln -sfn /dev/mapper/$({map}) {link} && test -b {link}"
                    ));
                    fio += &format!(" --name=lun{id} --filename={link}");
                }
                fio
            }
        };
        lines.push(format!("{guest} --background {workload}"));
    }
    let hosts = shape.hosts().map(|host| shape.topology.host_name(host));
    lines.extend(hosts.map(|host| format!("expect io --on {host} --within 60s")));
    lines
}

/// A guest that fails the opening has met no fault yet, so that is no verdict on the host.
pub fn excuse_unfit_guest(mut run: Run) -> Run {
    let has_begun =
        run.steps.iter().any(|step| step.text == BEGINNING && step.outcome == Outcome::Passed);
    if let Some(error) = run.error.as_mut().filter(|it| !has_begun && it.kind == ErrorKind::Failed)
    {
        *error = Error::refused(format!(
            "{error}, before any fault; the guest needs multipathd and fio, or a --workload and --health of your own"
        ));
        for step in run.steps.iter_mut().filter(|step| step.outcome == Outcome::Failed) {
            step.seen.clear();
        }
    }
    run
}

pub fn io_flows(shape: &Shape, recipe: &Recipe) -> Vec<String> {
    let hosts = shape.hosts().map(|host| shape.topology.host_name(host));
    hosts.map(|host| format!("expect io --on {host} --within {}", recipe.max_pause)).collect()
}

pub fn has_disks(shape: &Shape, recipe: &Recipe, host: HostId, count: usize) -> String {
    let vendor = shlex::try_quote(&shape.vendor).unwrap_or_default();
    format!(
        "{} --within {} test $(grep -lF -e {vendor} /sys/block/sd*/device/vendor | wc -l) -ge {count}",
        guest(shape, host),
        recipe.recovery
    )
}

/// A command that succeeds once `host` has all of its paths.
fn health(shape: &Shape, recipe: &Recipe, host: HostId) -> String {
    recipe.health.clone().unwrap_or_else(|| {
        let usable = |lun: &Lun| match shape.passive {
            AccessState::Unavailable if shape.alua != AluaMode::None => {
                shape.topology.ports_of(lun.home).count()
            }
            _ => shape.topology.ports().len(),
        };
        let count: usize = shape.luns_of(host).map(usable).sum();
        format!(
            "multipathd show topology; test $({} | grep -cE '^active (ready|ghost)') -ge {count}",
            paths(shape, "%t %T")
        )
    })
}

/// Judges the hosts of a healed array, and again after any failback, and stops their workloads.
/// `owners` has a place for each LUN.
pub fn closing(shape: &Shape, recipe: &Recipe, owners: &[ControllerId]) -> Vec<String> {
    let mut lines = io_flows(shape, recipe);
    for host in shape.hosts() {
        let (guest, health) = (guest(shape, host), health(shape, recipe, host));
        lines.push(format!("{guest} {SETTLE}"));
        lines.push(format!("{guest} --within {} {health}", recipe.recovery));
        lines.push(format!("{guest} {SETTLE}"));
    }
    lines.extend(placement(shape, recipe, owners));
    let homes: Vec<_> = shape.luns.iter().map(|lun| lun.home).collect();
    if owners != homes {
        lines.extend(["failback".to_owned(), "sleep 2s".to_owned()]);
        lines.extend(shape.hosts().map(|host| format!("{} {SETTLE}", guest(shape, host))));
        lines.extend(placement(shape, recipe, &homes));
    }
    for host in shape.hosts().map(|host| shape.topology.host_name(host)) {
        lines.push(format!("expect gap --under {} --on {host}", recipe.max_pause));
    }
    lines.extend(shape.hosts().map(|host| format!("{} touch {STOP}", guest(shape, host))));
    lines
}

/// Checks that I/O is on the optimized paths, where a script can know which those are.
fn placement(shape: &Shape, recipe: &Recipe, owners: &[ControllerId]) -> Vec<String> {
    if shape.wanders || shape.alua == AluaMode::None || shape.passive == AccessState::Optimized {
        return Vec::new();
    }
    let topology = &shape.topology;
    let is_loaded =
        |lun: &Lun| shape.hosts().any(|host| loaded(shape, host).any(|it| it.id == lun.id));
    let luns = shape
        .luns
        .iter()
        .zip(owners.iter().copied())
        .filter(|(lun, _)| recipe.workload.is_some() || is_loaded(lun));
    let luns: Vec<_> = luns.take(MAX_PLACED).collect();
    // A workload of the user's own need not touch every LUN.
    let is_known = recipe.workload.is_none() || shape.luns.len() == 1;
    let mut lines = Vec::new();
    for &(lun, owner) in luns.iter().filter(|_| is_known) {
        let owner = topology.controller_name(owner);
        lines.push(format!("expect io --on {owner} --lun {} --within {}", lun.id, recipe.recovery));
    }
    // One host's I/O there does not show that another has had time to follow.
    if !is_known || shape.hosts().count() > 1 {
        lines.push(format!("sleep {}", recipe.recovery));
    } else {
        // What was sent down the old paths is still on its way.
        lines.push("sleep 1s".to_owned());
    }
    for (lun, owner) in luns {
        let others = topology.controllers().filter(|&other| other != owner);
        let others = others.map(|other| topology.controller_name(other));
        lines.extend(
            others.map(|other| format!("expect quiet --on {other} --lun {} --for 1s", lun.id)),
        );
    }
    lines
}
