//! What a path's priority says of its access state, which depends on the host's prioritizer.

use crate::failure::Failure;
use crate::scenario::host::shell::installed;
use crate::scenario::host::watch::monitor::Monitor;
use crate::scenario::host::watch::snapshot::Snapshot;
use crate::scsi::alua::AccessState;
use crate::wait::Cancel;

/// What multipath's `alua` prioritizer adds for the PREF bit, and `sysfs` as a rule does not.
pub const PREFERRED: i32 = 80;
/// Of those two, for a state or for a failure to learn it.
const ALUA_PRIORITIES: [i32; 6] = [50, 10, 5, 1, 0, -1];

/// As `alua` and `sysfs` have it.
pub fn of_state(state: AccessState) -> i32 {
    match state {
        AccessState::Optimized => 50,
        AccessState::NonOptimized => 10,
        AccessState::LbaDependent => 5,
        AccessState::Standby => 1,
        AccessState::Unavailable => 0,
    }
}

/// What one step knows of the host's prioritizer.
#[derive(Default)]
pub struct Prioritizer {
    follows_states: Option<bool>,
}

impl Prioritizer {
    /// The host is asked only if its priorities look like another's, since that takes it time.
    pub fn follows_states(
        &mut self,
        monitor: &Monitor,
        snapshot: &Snapshot,
        cancel: Cancel,
    ) -> Result<bool, Failure> {
        let up =
            snapshot.disks.iter().filter(|disk| disk.belief.dm_state.as_deref() == Some("active"));
        let priorities = Vec::from_iter(up.filter_map(|disk| disk.belief.priority));
        let is_constant = priorities.first() == Some(&1) && priorities.iter().all(|it| *it == 1);
        let is_alua =
            |it: &i32| ALUA_PRIORITIES.iter().any(|own| [*own, own + PREFERRED].contains(it));
        if self.follows_states.is_none() && (is_constant || !priorities.iter().all(is_alua)) {
            let exit = monitor.shell.run(&installed("prioritizer", &[]), cancel)?;
            let (host, name) = (monitor.shell.host, exit.output());
            let name = name.trim();
            let follows = !exit.succeeded() || matches!(name, "" | "alua" | "sysfs");
            if !follows {
                let text = format!(
                    "{host} has the prioritizer {name}, so no priority was taken for a state"
                );
                monitor.caveats.remark(text);
            }
            self.follows_states = Some(follows);
        }
        Ok(self.follows_states.unwrap_or(true))
    }
}
