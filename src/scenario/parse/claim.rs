//! The claims of `expect paths`, such as `4`, `a=optimized`, `a=50`, `a1=failed` and `using=b`.

use std::fmt;
use std::str::FromStr;

use crate::config::{PortId, Topology};
use crate::scsi::alua::AccessState;

/// One statement about a host's paths to a LUN. Each name is that of a port or a controller.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Claim {
    /// Exactly this many paths are up.
    Count(u16),
    /// The paths are up, with this priority.
    Priority(String, u16),
    /// The host treats the paths as it should in this state.
    State(String, AccessState),
    /// The same, for the state that the array's config gives to all controllers but the owner.
    Passive(String),
    /// The paths are active in the map, and ready or ghost to the path checker.
    Up(String),
    /// The paths are failed in the map.
    Failed(String),
    /// The host has no disk there.
    Gone(String),
    /// The paths that are up in the active group are all on this controller.
    Using(String),
}

impl Claim {
    /// The ports that the claim is about.
    pub fn ports(&self, topology: &Topology) -> Result<Vec<PortId>, String> {
        let ports_of = |controller| topology.ports_of(controller).collect();
        match self {
            Self::Count(count) if usize::from(*count) > topology.ports().len() => {
                let ports = topology.ports().len();
                Err(format!("no host can have {count} paths to a LUN; the array has {ports} ports"))
            }
            Self::Count(_) => Ok(topology.ports().collect()),
            Self::Using(name) => topology.controller(name).map(ports_of).map_err(|e| e.to_string()),
            Self::Priority(name, _)
            | Self::State(name, _)
            | Self::Passive(name)
            | Self::Up(name)
            | Self::Failed(name)
            | Self::Gone(name) => topology.ports_named(name).map_err(|e| e.to_string()),
        }
    }

    pub fn is_by_state(&self) -> bool {
        matches!(self, Self::State(..) | Self::Passive(_))
    }

    /// Whether the claim holds for a LUN that the host has no disk of.
    pub fn holds_without_disks(&self) -> bool {
        matches!(self, Self::Count(0) | Self::Gone(_))
    }
}

impl FromStr for Claim {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let claim = match text.split_once('=') {
            None => text.parse().ok().map(Self::Count),
            Some(("", _) | (_, "")) => None,
            Some(("using", controller)) => Some(Self::Using(controller.to_owned())),
            Some((name, "up")) => Some(Self::Up(name.to_owned())),
            Some((name, "failed")) => Some(Self::Failed(name.to_owned())),
            Some((name, "gone")) => Some(Self::Gone(name.to_owned())),
            Some((name, "passive")) => Some(Self::Passive(name.to_owned())),
            Some((name, value)) => match value.parse() {
                Ok(priority) => Some(Self::Priority(name.to_owned(), priority)),
                Err(_) => value.parse().ok().map(|state| Self::State(name.to_owned(), state)),
            },
        };
        claim.ok_or_else(|| {
            "write a claim like 4, a=optimized, b=passive, a=50, a1=up, a1=failed, a1=gone or using=b".into()
        })
    }
}

impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Count(count) => write!(f, "{count}"),
            Self::Priority(name, priority) => write!(f, "{name}={priority}"),
            Self::State(name, state) => write!(f, "{name}={state}"),
            Self::Passive(name) => write!(f, "{name}=passive"),
            Self::Up(name) => write!(f, "{name}=up"),
            Self::Failed(name) => write!(f, "{name}=failed"),
            Self::Gone(name) => write!(f, "{name}=gone"),
            Self::Using(controller) => write!(f, "using={controller}"),
        }
    }
}
