//! The array as `status` and `fault list` show it. Times are seconds since the array started.

use std::net::SocketAddr;
use std::path::PathBuf;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::iscsi::Session;
use crate::config::{CacheMode, LunId, NexusId, Topology};
pub use crate::scsi::alua::GroupState;
use crate::scsi::alua::{AccessState, AluaMode};
use crate::scsi::protection::Protection;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Status {
    pub time: f64,
    /// The number that the next event will have.
    pub next_event: u64,
    pub alua: AluaMode,
    pub passive: AccessState,
    pub hosts: Vec<String>,
    pub controllers: Vec<ControllerStatus>,
    pub ports: Vec<PortStatus>,
    pub luns: Vec<LunStatus>,
    pub nexuses: Vec<NexusStatus>,
    pub faults: Vec<RuleStatus>,
    /// Present if the array serves iSCSI.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub iscsi: Option<IscsiStatus>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct IscsiStatus {
    pub target: String,
    /// By host.
    pub initiators: IndexMap<String, String>,
    /// Whether a login needs CHAP.
    pub chap: bool,
}

impl Status {
    pub fn topology(&self) -> Topology {
        let ports = |name: &str| {
            self.ports
                .iter()
                .filter(|port| port.controller == name)
                .map(|port| port.name.clone())
                .collect()
        };
        let controllers = self
            .controllers
            .iter()
            .map(|controller| (controller.name.clone(), ports(&controller.name)))
            .collect();
        Topology::new(controllers, self.hosts.clone())
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ControllerStatus {
    pub name: String,
    /// The target port group.
    pub id: u16,
    pub up: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PortStatus {
    pub name: String,
    /// The relative target port identifier.
    pub id: u16,
    pub controller: String,
    pub online: bool,
    pub lagging: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub portal: Option<SocketAddr>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LunStatus {
    pub id: LunId,
    pub size: u64,
    pub block_size: u32,
    pub read_only: bool,
    pub wwid: String,
    pub image: Option<PathBuf>,
    pub group: Option<u16>,
    /// The hosts that see the LUN.
    pub hosts: Vec<String>,
    /// Its number on each nexus that sees it. Absent while that is its own, on every port of `hosts`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mappings: Option<IndexMap<String, LunId>>,
    /// In bytes, if it has referrals.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub segment_size: Option<u64>,
    pub owner: String,
    /// The configured owner, to which `failback` returns.
    pub home: String,
    pub states: IndexMap<String, GroupState>,
    /// The controllers whose PREF bit is set.
    pub preferred: Vec<String>,
    /// The nexus that holds a RESERVE.
    pub reserved_by: Option<String>,
    pub registrations: Vec<RegistrationStatus>,
    pub reservation: Option<ReservationStatus>,
    pub path_groups: Vec<PathGroupStatus>,
    /// The nexuses to which ASSIGN has limited the LUN; empty if it is open to all.
    pub assigned: Vec<String>,
    /// `None` from an older release.
    pub write_cache: Option<CacheMode>,
    /// `None` from an older release.
    pub protection: Option<Protection>,
    /// The bytes that a volatile cache has taken and not flushed, by the controllers that have any.
    #[serde(default)]
    pub dirty: IndexMap<String, u64>,
    /// How many writes have been failed, and have yet to land.
    #[serde(default)]
    pub late_writes: usize,
}

impl LunStatus {
    /// The number under which a nexus sees the LUN.
    pub fn number_on(&self, nexus: NexusId, topology: &Topology) -> Option<LunId> {
        self.number_for(topology.host_name(topology.host_of(nexus)), topology.nexus_name(nexus))
    }

    /// The same, by the names of the nexus and its host.
    pub fn number_for(&self, host: &str, nexus: &str) -> Option<LunId> {
        match &self.mappings {
            Some(mappings) => mappings.get(nexus).copied(),
            None => self.hosts.iter().any(|name| name == host).then_some(self.id),
        }
    }

    /// Its protection type, if it has protection information.
    pub fn protection_type(&self) -> Option<Protection> {
        self.protection.filter(|&kind| kind != Protection::None)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RegistrationStatus {
    pub nexus: String,
    /// In hex, such as `0xa1`.
    pub key: String,
    /// Made under an identity that the nexus no longer has.
    pub former_identity: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ReservationStatus {
    /// Such as `write-exclusive-registrants-only`.
    #[serde(rename = "type")]
    pub kind: String,
    /// The holder's nexus and key; absent where all registrants hold it.
    pub holder: Option<String>,
    pub key: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PathGroupStatus {
    /// The ICID name, with unprintable bytes escaped.
    pub name: String,
    pub nexuses: Vec<String>,
    pub assigned: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NexusStatus {
    pub name: String,
    pub host: String,
    pub port: String,
    pub socket: PathBuf,
    /// From the start of its rings, or its login, until it is lost.
    pub up: bool,
    /// False after `link down`.
    pub link: bool,
    pub losses: u64,
    /// Present while it is logged in over iSCSI.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session: Option<Session>,
    /// `hang`, `refuse` or `redirect PORT`, unless its logins are accepted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub logins: Option<String>,
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// Counts of commands since the array started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    /// Reads and writes that succeeded.
    pub reads: u64,
    pub writes: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Commands of any kind that failed or were ended. Unit attentions are not counted.
    pub errors: u64,
    /// Commands that are waiting because of a rule, a stall or a transition.
    pub held: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RuleStatus {
    pub id: u32,
    /// The words that followed `fault add`.
    pub rule: String,
    pub hits: u64,
    /// False once `--count` or `--for` has run out.
    pub active: bool,
}

/// The counters alone: cheap enough to ask for many times a second.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sample {
    pub time: f64,
    /// By nexus name.
    pub nexuses: IndexMap<String, Traffic>,
    /// By host name.
    pub hosts: IndexMap<String, HostActivity>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct HostActivity {
    /// When the host's latest read or write succeeded.
    pub last_io: Option<f64>,
    /// Its latest 16 finished pauses of 50 ms or more between such successes, oldest first.
    pub pauses: Vec<Pause>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Pause {
    pub start: f64,
    pub end: f64,
}
