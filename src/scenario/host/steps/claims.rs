//! Judging the claims of `expect paths` against a snapshot, and showing the paths.

use super::priorities::{self, PREFERRED};
use crate::config::{LunId, Topology};
use crate::scenario::host::watch::snapshot::{Disk, Multipathd, Snapshot};
use crate::scenario::parse::Claim;
use crate::scsi::alua::AccessState;
use crate::text::printable;

/// What a claim by state means for one host and array.
#[derive(Debug, Clone, Copy)]
pub struct States {
    pub passive: AccessState,
    /// Whether each state has its priority. Otherwise it shows only in whether a path is up.
    pub have_priorities: bool,
}

/// `up`, `failed`, `unsettled` while the map and the checker disagree, or `unknown` outside a map.
fn state(disk: &Disk) -> &'static str {
    match (disk.belief.dm_state.as_deref(), disk.belief.checker_state.as_deref()) {
        (Some("active"), Some("ready" | "ghost")) => "up",
        (Some("failed"), _) => "failed",
        (Some(_), _) => "unsettled",
        (None, _) => "unknown",
    }
}

pub fn is_up(disk: &Disk) -> bool {
    state(disk) == "up"
}

fn is_in_use(disk: &Disk) -> bool {
    is_up(disk) && disk.belief.in_use == Some(true)
}

pub fn holds(
    claim: &Claim,
    snapshot: &Snapshot,
    lun: LunId,
    topology: &Topology,
    states: States,
) -> bool {
    let ports = claim.ports(topology).unwrap_or_default();
    let is_named = |disk: &Disk| ports.contains(&disk.port);
    let disks = snapshot.disks_of(lun);
    let mut named = disks.clone().filter(|disk| is_named(disk)).peekable();
    let has_any = named.peek().is_some();
    let is_in = |disk: &Disk, access: AccessState| {
        let own = priorities::of_state(access);
        let has_priority =
            disk.belief.priority.is_some_and(|it| it == own || it == own + PREFERRED);
        match access {
            AccessState::Unavailable => state(disk) == "failed",
            _ => is_up(disk) && (has_priority || !states.have_priorities),
        }
    };
    match claim {
        Claim::Count(count) => {
            // No path counts as up while multipathd is silent, which does not show that none is.
            let is_known = snapshot.multipathd == Multipathd::Answers || !has_any;
            is_known && named.filter(|disk| is_up(disk)).count() == usize::from(*count)
        }
        Claim::Priority(_, priority) => {
            has_any
                && named.all(|disk| is_up(disk) && disk.belief.priority == Some((*priority).into()))
        }
        Claim::State(_, access) => has_any && named.all(|disk| is_in(disk, *access)),
        Claim::Passive(_) => has_any && named.all(|disk| is_in(disk, states.passive)),
        Claim::Up(_) => has_any && named.all(is_up),
        Claim::Failed(_) => has_any && named.all(|disk| state(disk) == "failed"),
        Claim::Gone(_) => !has_any,
        Claim::Using(_) => {
            let mut in_use = disks.filter(|disk| is_in_use(disk)).peekable();
            in_use.peek().is_some() && in_use.all(is_named)
        }
    }
}

/// One line for each path to a LUN, as `alua-paths` prints them.
pub fn table(snapshot: &Snapshot, lun: LunId, topology: &Topology) -> String {
    let row = |disk: &Disk| {
        let device = disk.belief.device_state.as_deref().filter(|state| *state != "running");
        let session = disk.belief.session_state.as_deref().filter(|state| *state != "LOGGED_IN");
        format!(
            "{:6} {:5} {:9} checker={:7} priority={}{}{}{}\n",
            topology.port_name(disk.port),
            disk.name,
            state(disk),
            disk.belief.checker_state.as_deref().unwrap_or("-"),
            disk.belief.priority.map_or("-".to_owned(), |priority| priority.to_string()),
            if is_in_use(disk) { " in use" } else { "" },
            device.map(|state| format!(" (device {state})")).unwrap_or_default(),
            session.map(|state| format!(" (session {state})")).unwrap_or_default(),
        )
    };
    let rows: String = snapshot.disks_of(lun).map(row).collect();
    if rows.is_empty() { format!("no disk for LUN {lun}\n") } else { printable(&rows).into_owned() }
}
