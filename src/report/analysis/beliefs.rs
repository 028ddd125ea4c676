//! What a host's kernel and its multipathd each believed of a path, in terms that can be compared
//! with the path's real condition.

use std::collections::BTreeMap;

use super::history::{Condition, History};
use crate::config::LunId;
use crate::control::GroupState;
use crate::record::{HostRecord, PathBelief, PathChange};
use crate::report::wording::guest_line;

/// What multipathd's ALUA prioritizer adds for the PREF bit.
const PREFERRED: i32 = 80;

/// A part of the host that has its own idea of a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Observer {
    Kernel,
    Multipathd,
}

impl Observer {
    pub const ALL: [Self; 2] = [Self::Kernel, Self::Multipathd];

    pub fn name(self) -> &'static str {
        match self {
            Self::Kernel => "kernel",
            Self::Multipathd => "multipathd",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Health {
    Usable,
    /// Failed in the map, or faulty to the checker.
    Failed,
    /// The SCSI layer sends it no more commands.
    DeviceOffline,
    NoDisk,
}

/// One observer's belief.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct View {
    pub health: Health,
    /// The access state, where the observer shows one.
    pub state: Option<GroupState>,
    /// In the host's own words.
    pub text: String,
    pub in_use: bool,
}

/// The changes in one host's beliefs, by nexus and LUN.
#[derive(Debug)]
pub struct Beliefs<'a> {
    paths: BTreeMap<(&'a str, LunId), Vec<&'a PathChange>>,
    /// Whether priorities stand for access states. With another prioritizer they do not.
    has_alua_priorities: bool,
}

impl<'a> Beliefs<'a> {
    pub fn new(host: &'a HostRecord) -> Self {
        let mut paths: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for change in &host.paths {
            paths.entry((change.nexus.as_str(), change.lun)).or_default().push(change);
        }
        let mut priorities = host.paths.iter().filter_map(|it| it.belief.as_ref()?.priority);
        Self {
            paths,
            has_alua_priorities: priorities.any(|it| matches!(it % PREFERRED, 5 | 10 | 50)),
        }
    }

    pub fn changes<'b>(&'b self, nexus: &'b str, lun: LunId) -> &'b [&'b PathChange] {
        let paths: &BTreeMap<(&str, LunId), Vec<&PathChange>> = &self.paths;
        paths.get(&(nexus, lun)).map_or(&[], Vec::as_slice)
    }

    /// The latest change of each path by `time`, in the array's order of nexuses.
    pub fn at(&self, time: f64, history: &History) -> Vec<&'a PathChange> {
        let latest = self.paths.values().filter_map(|all| all.iter().rfind(|it| it.time <= time));
        let mut latest = Vec::from_iter(latest.copied());
        let nexuses = &history.first.nexuses;
        latest.sort_by_cached_key(|change| nexuses.iter().position(|it| it.name == change.nexus));
        latest
    }

    /// `None` if the observer said nothing of the path, as when multipathd is not running.
    pub fn view(&self, observer: Observer, change: &PathChange) -> Option<View> {
        match (&change.belief, observer) {
            (None, _) => Some(View {
                health: Health::NoDisk,
                state: None,
                text: "no disk".into(),
                in_use: false,
            }),
            (Some(belief), Observer::Kernel) => kernel_view(belief),
            (Some(belief), Observer::Multipathd) => self.multipathd_view(belief),
        }
    }

    fn multipathd_view(&self, belief: &PathBelief) -> Option<View> {
        // multipathd does not check a path that is in no map.
        let checker = belief.checker_state.as_deref().filter(|state| *state != "undef")?;
        let is_faulty = matches!(checker, "faulty" | "shaky" | "delayed" | "i/o timeout");
        let priority = belief.priority.filter(|_| self.has_alua_priorities);
        let state = match priority.map(|it| it % PREFERRED) {
            _ if checker == "ghost" => Some(GroupState::Standby),
            Some(50) => Some(GroupState::Optimized),
            Some(10) => Some(GroupState::NonOptimized),
            Some(5) => Some(GroupState::LbaDependent),
            Some(1) => Some(GroupState::Standby),
            // The prioritizer gives 0 for both unavailable and transitioning.
            Some(0) => Some(GroupState::Unavailable),
            _ => None,
        };
        let in_use = belief.in_use == Some(true);
        let mut words = vec![guest_line(checker)];
        words.extend(belief.priority.map(|priority| format!("prio {priority}")));
        words.extend(in_use.then(|| "in use".into()));
        let health = if is_faulty { Health::Failed } else { Health::Usable };
        Some(View { health, state, text: words.join(", "), in_use })
    }
}

fn kernel_view(belief: &PathBelief) -> Option<View> {
    let device = belief.device_state.as_deref();
    let access = belief.access_state.as_deref();
    let state = match access {
        Some("active/optimized") => Some(GroupState::Optimized),
        Some("active/non-optimized") => Some(GroupState::NonOptimized),
        Some("lba-dependent") => Some(GroupState::LbaDependent),
        Some("standby") => Some(GroupState::Standby),
        Some("unavailable") => Some(GroupState::Unavailable),
        Some("transitioning") => Some(GroupState::Transitioning),
        _ => None,
    };
    let (health, text) = match (device, belief.dm_state.as_deref()) {
        (Some("offline" | "transport-offline"), _) => {
            (Health::DeviceOffline, format!("device {}", device?))
        }
        (_, Some("failed")) => (Health::Failed, "failed".into()),
        (Some(other), _) if other != "running" => (Health::Usable, format!("device {other}")),
        (_, dm_state) => (Health::Usable, access.or(dm_state).or(device)?.into()),
    };
    let text = match belief.session_state.as_deref().filter(|state| *state != "LOGGED_IN") {
        Some(session) => format!("session {session}, {text}"),
        None => text,
    };
    Some(View { health, state, text: guest_line(&text), in_use: false })
}

impl View {
    /// Whether this is a right belief about a path in that condition.
    pub fn agrees_with(&self, condition: Condition) -> bool {
        let is_usable = self.health == Health::Usable;
        match condition {
            Condition::State(GroupState::Unavailable) => {
                !is_usable || self.state == Some(GroupState::Unavailable)
            }
            // A host may rightly fail a path on which I/O meets the standby state.
            Condition::State(GroupState::Standby) if self.state == Some(GroupState::Standby) => {
                true
            }
            Condition::State(state) => is_usable && self.state.is_none_or(|it| it == state),
            Condition::Offline
            | Condition::LinkDown
            | Condition::Disconnected
            | Condition::Unmapped => !is_usable,
        }
    }
}
