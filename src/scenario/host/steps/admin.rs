//! The `disks` and `maps` steps, as commands of `change-disks` and `change-maps`.

use std::collections::BTreeMap;

use crate::config::{LunId, PortId};
use crate::failure::Failure;
use crate::scenario::host::shell::installed;
use crate::scenario::host::watch::monitor::Monitor;
use crate::scenario::parse::{Disks, GuestCommand, Maps};

pub fn disks_command(monitor: &Monitor, change: &Disks) -> Result<String, Failure> {
    let Some(named) = change.named() else {
        return Ok(installed("change-disks", &[change.word()]));
    };
    let topology = monitor.topology;
    let ports = match named.names.is_empty() {
        true => topology.ports().collect(),
        false => topology.all_ports_named(&named.names)?,
    };
    let groups = match named.lun {
        Some(lun) => Vec::from_iter(
            numbers(monitor, lun, &ports)?.into_iter().map(|(lun, ports)| (lun.to_string(), ports)),
        ),
        None => vec![("all".to_owned(), ports)],
    };
    let command = |(number, ports): (String, Vec<PortId>)| {
        let names = ports.iter().map(|&port| topology.port_name(port).to_lowercase());
        let words = Vec::from_iter([change.word().to_owned(), number].into_iter().chain(names));
        installed("change-disks", &Vec::from_iter(words.iter().map(String::as_str)))
    };
    Ok(Vec::from_iter(groups.into_iter().map(command)).join(" && "))
}

/// The numbers under which the host may have a disk of the LUN, each with its ports. Where `named` leads to no
/// other LUN it is among them, since a host keeps the disks of a mapping that has gone.
fn numbers(
    monitor: &Monitor,
    named: LunId,
    ports: &[PortId],
) -> Result<BTreeMap<LunId, Vec<PortId>>, Failure> {
    let (status, topology) = (monitor.status()?, monitor.topology);
    let (host, lun) = (monitor.seen().beliefs.host, status.luns.iter().find(|it| it.id == named));
    let mut numbers = BTreeMap::from([(named, Vec::new())]);
    for &port in ports {
        let nexus = topology.nexus_of(host, port);
        let number = lun.and_then(|lun| lun.number_on(nexus, topology)).unwrap_or(named);
        let is_taken = status.luns.iter().any(|it| it.number_on(nexus, topology) == Some(named));
        if number != named {
            numbers.entry(number).or_default().push(port);
        }
        if lun.is_none_or(|lun| lun.number_on(nexus, topology) == Some(named)) || !is_taken {
            numbers.entry(named).or_default().push(port);
        }
    }
    Ok(numbers)
}

/// The command, and what is expected of it.
pub fn maps_command(
    monitor: &Monitor,
    change: &Maps,
) -> Result<(GuestCommand, &'static str), Failure> {
    let status = monitor.status()?;
    let seen = monitor.seen();
    let (arguments, within, expected): (Vec<String>, _, _) = match change {
        Maps::Reconfigure { all } => {
            (Vec::from_iter(all.then(|| "all".to_owned())), None, "multipathd to reconfigure")
        }
        Maps::Flush(some) => {
            let lun = some.lun.map(|lun| seen.luns.named(lun, &status));
            (seen.luns.wwids(lun).map(str::to_owned).collect(), Some(some.within), "the map to go")
        }
        Maps::Resize(some) => {
            let named = some.lun.map(|lun| seen.luns.named(lun, &status));
            let luns = status.luns.iter().filter(|lun| named.is_none_or(|id| lun.id == id));
            let sizes = luns.map(|lun| format!("{}={}", lun.wwid, lun.size / 512));
            (sizes.collect(), Some(some.within), "the map to have the size of its LUN")
        }
    };
    let words = [change.word()].into_iter().chain(arguments.iter().map(String::as_str));
    let command = installed("change-maps", &Vec::from_iter(words));
    let within = within.map(|within| within.unwrap_or(Maps::WITHIN));
    Ok((GuestCommand { command, within, ..GuestCommand::default() }, expected))
}
