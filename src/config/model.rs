//! The checked description of an array and its LUNs.

use std::path::PathBuf;
use std::time::Duration;

use super::iscsi::IscsiConfig;
use super::topology::{ControllerId, HostId, LunId, NexusId, Place, PortId, Topology};
use crate::scsi::alua::{AccessState, AluaMode};
use crate::scsi::inquiry::{Product, Wwid};
use crate::scsi::mode::{Page, Policy};
use crate::scsi::protection::Protection;
use crate::text;

/// The most nexuses times LUNs, since each pair has state of its own.
pub const MAX_PATHS: usize = 1 << 20;

/// The largest LUN, in bytes.
const MAX_SIZE: u64 = 256 << 40;

text::keywords! {
    /// Which nexuses count as one SCSI initiator port.
    pub enum InitiatorPorts {
        /// A host, through every target port, as with one iSCSI initiator name
        PerHost = "per-host",
        /// Each of a host's HBAs, as on Fibre Channel
        PerNexus = "per-nexus",
    }
}

text::keywords! {
    /// What becomes of a write that has been acknowledged and not flushed.
    pub enum CacheMode {
        /// No failure of the array loses it
        Mirrored = "mirrored",
        /// It is lost with the controller that took it
        Volatile = "volatile",
        /// As volatile, while the LUN says that it has no write cache
        Unreported = "unreported",
    }
}

text::keywords! {
    /// How a guest reaches the array.
    pub enum TransportKind {
        /// An HBA for each port, over vhost-user
        Virtio = "virtio",
        /// A session for each port, on a network that reaches only the portals
        Iscsi = "iscsi",
    }
}

/// A checked description of an array.
#[derive(Debug, Clone)]
pub struct Config {
    pub topology: Topology,
    pub initiator_ports: InitiatorPorts,
    pub iscsi: IscsiConfig,
    pub alua: AluaMode,
    pub passive: AccessState,
    /// In seconds, as REPORT TARGET PORT GROUPS advertises it.
    pub transition_time: u8,
    /// Move each LUN to the controller that carried most of its I/O over this long.
    pub follow_io: Option<Duration>,
    pub non_optimized_latency: Duration,
    pub state_dir: Option<PathBuf>,
    pub product: Product,
    pub pathing_commands: bool,
    /// Each LUN's configured owner starts with its PREF bit set.
    pub prefer_owner: bool,
    pub mode_policies: [Policy; Page::ALL.len()],
    pub luns: Vec<LunConfig>,
}

#[derive(Debug, Clone)]
pub struct LunConfig {
    pub id: LunId,
    pub backing: Backing,
    pub owner: ControllerId,
    pub group: Option<u16>,
    pub block_size: u32,
    pub read_only: bool,
    /// Serve the image as it is, even if it begins like a qcow2 file.
    pub raw: bool,
    pub wwid: Option<Wwid>,
    /// Another LUN may have the same WWID.
    pub allow_duplicate: bool,
    pub write_cache: CacheMode,
    pub protection: Protection,
    /// The hosts that see the LUN; `None` is all of them.
    pub hosts: Option<Vec<HostId>>,
    /// The same for the ports that they see it on.
    pub ports: Option<Vec<PortId>>,
    /// The size of a user data segment, if the LUN has referrals.
    pub segment_blocks: Option<u32>,
}

impl LunConfig {
    /// A writable LUN of 512-byte blocks that the first controller owns and every host sees.
    pub fn new(id: LunId, backing: Backing) -> Self {
        Self {
            id,
            backing,
            owner: ControllerId(0),
            group: None,
            block_size: 512,
            read_only: false,
            raw: false,
            wwid: None,
            allow_duplicate: false,
            write_cache: CacheMode::Mirrored,
            protection: Protection::None,
            hosts: None,
            ports: None,
            segment_blocks: None,
        }
    }

    pub fn is_mapped_on(&self, nexus: NexusId, topology: &Topology) -> bool {
        self.hosts.as_ref().is_none_or(|hosts| hosts.contains(&topology.host_of(nexus)))
            && self.ports.as_ref().is_none_or(|ports| ports.contains(&topology.port_of(nexus)))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Backing {
    /// Sparse memory of this many bytes.
    Memory(u64),
    Image(PathBuf),
}

impl Config {
    /// The nexuses of the initiator port that `nexus` belongs to.
    pub fn initiator_port(&self, nexus: NexusId) -> Place {
        match self.initiator_ports {
            InitiatorPorts::PerHost => Place::Host(self.topology.host_of(nexus)),
            InitiatorPorts::PerNexus => Place::Nexus(nexus),
        }
    }
}

/// Checks that `bytes` is a usable capacity for a LUN.
pub fn check_size(bytes: u64, block_size: u32) -> Result<(), String> {
    if bytes > MAX_SIZE {
        return Err(format!("a size of {bytes} bytes is over the limit of {} TiB", MAX_SIZE >> 40));
    }
    if bytes == 0 || !bytes.is_multiple_of(block_size.into()) {
        return Err(format!(
            "a size of {bytes} bytes is not a whole number of {block_size}-byte blocks, one or more"
        ));
    }
    Ok(())
}
