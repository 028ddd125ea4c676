//! Access states, and the data of REPORT and SET TARGET PORT GROUPS (T10/06-390r1 6.24, 6.32).

use super::bytes::{Put, be};
use super::cdb::bad_parameter;
use super::sense::Sense;
use crate::text::keywords;

keywords! {
    /// Who may change access states: the TPGS field of INQUIRY.
    pub enum AluaMode {
        None = "none",
        Implicit = "implicit",
        Explicit = "explicit",
        Both = "both",
    }
}

impl AluaMode {
    pub fn implicit(self) -> bool {
        matches!(self, Self::Implicit | Self::Both)
    }

    pub fn explicit(self) -> bool {
        matches!(self, Self::Explicit | Self::Both)
    }
}

keywords! {
    /// A primary access state other than transitioning.
    pub enum AccessState {
        Optimized = "optimized",
        NonOptimized = "non-optimized",
        Standby = "standby",
        Unavailable = "unavailable",
        LbaDependent = "lba-dependent",
    }
}

keywords! {
    /// A primary state as it is reported.
    pub enum GroupState {
        Optimized = "optimized",
        NonOptimized = "non-optimized",
        Standby = "standby",
        Unavailable = "unavailable",
        LbaDependent = "lba-dependent",
        Transitioning = "transitioning",
    }
}

impl GroupState {
    /// The ASYMMETRIC ACCESS STATE field.
    pub fn code(self) -> u8 {
        match self {
            Self::Optimized => 0x0,
            Self::NonOptimized => 0x1,
            Self::Standby => 0x2,
            Self::Unavailable => 0x3,
            Self::LbaDependent => 0x4,
            Self::Transitioning => 0xf,
        }
    }

    /// Whether reads and writes are served, at least of some blocks.
    pub fn is_active(self) -> bool {
        matches!(self, Self::Optimized | Self::NonOptimized | Self::LbaDependent)
    }
}

impl From<AccessState> for GroupState {
    fn from(state: AccessState) -> Self {
        match state {
            AccessState::Optimized => Self::Optimized,
            AccessState::NonOptimized => Self::NonOptimized,
            AccessState::Standby => Self::Standby,
            AccessState::Unavailable => Self::Unavailable,
            AccessState::LbaDependent => Self::LbaDependent,
        }
    }
}

/// Why a group is in its state (table 166).
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum StatusCode {
    None = 0,
    Explicit = 1,
    Implicit = 2,
}

const OFFLINE: u8 = 0xe;
/// T_SUP, O_SUP, U_SUP, S_SUP, AN_SUP and AO_SUP, where the final standard put them.
const SUPPORTED_STATES: u8 = 0xcf;
const LBD_SUP: u8 = 0x10;
/// The group under which offline ports are listed. No port belongs to it, because Linux would
/// disable a real group that was listed as offline.
const OFFLINE_GROUP: u16 = 0xffff;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Group {
    pub id: u16,
    pub state: GroupState,
    pub preferred: bool,
    pub status: StatusCode,
    pub ports: Vec<u16>,
}

/// Everything that REPORT TARGET PORT GROUPS says.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Groups {
    pub primary: Vec<Group>,
    pub offline_ports: Vec<u16>,
    pub offline_status: StatusCode,
    pub has_referrals: bool,
}

impl Groups {
    /// Leaves out the other ports, and the groups that have only those.
    pub fn retain_ports(&mut self, is_kept: impl Fn(&u16) -> bool) {
        self.offline_ports.retain(&is_kept);
        self.primary.iter_mut().for_each(|group| group.ports.retain(&is_kept));
        self.primary.retain(|group| !group.ports.is_empty());
    }

    /// With a transition time, the header is the extended one.
    pub fn encode(&self, transition_time: Option<u8>) -> Vec<u8> {
        let mut data = vec![0; 4];
        if let Some(seconds) = transition_time {
            data.extend([0x10, seconds, 0, 0]);
        }
        let mut descriptor = |first: u8, id: u16, status: StatusCode, ports: &[u16]| {
            data.extend([first, SUPPORTED_STATES | if self.has_referrals { LBD_SUP } else { 0 }]);
            data.put16(id);
            data.extend([0, status as u8, 0, ports.len() as u8]);
            ports.iter().for_each(|&port| data.put32(port.into()));
        };
        for group in &self.primary {
            descriptor(
                u8::from(group.preferred) << 7 | group.state.code(),
                group.id,
                group.status,
                &group.ports,
            );
        }
        if !self.offline_ports.is_empty() {
            descriptor(OFFLINE, OFFLINE_GROUP, self.offline_status, &self.offline_ports);
        }
        data.set_length(0..4);
        data
    }
}

/// One descriptor of SET TARGET PORT GROUPS.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SetDescriptor {
    Group { id: u16, state: AccessState },
    Offline { port: u16 },
}

/// Parses a parameter list into descriptors, each with its offset in the list.
pub fn parse_set_list(list: &[u8]) -> Result<Vec<(usize, SetDescriptor)>, Sense> {
    let parse = |(index, bytes): (usize, &[u8])| {
        let (at, id) = (index * 4, be(&bytes[2..]) as u16);
        let state = match bytes[0] & 0x0f {
            0x0 => AccessState::Optimized,
            0x1 => AccessState::NonOptimized,
            0x2 => AccessState::Standby,
            0x3 => AccessState::Unavailable,
            OFFLINE => return Ok((at, SetDescriptor::Offline { port: id })),
            _ => return Err(bad_parameter(at)),
        };
        Ok((at, SetDescriptor::Group { id, state }))
    };
    list.chunks_exact(4).enumerate().skip(1).map(parse).collect()
}
