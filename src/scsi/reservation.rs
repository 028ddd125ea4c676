//! The formats of PERSISTENT RESERVE IN and OUT (SPC-4 6.15, 6.16).

use super::bytes::{Put, be};
use super::cdb::{Cdb, bad_field, bad_length, bad_parameter};
use super::sense::Sense;
use super::transport_id::TransportId;
use crate::text::keywords;

keywords! {
    /// The type of a persistent reservation.
    pub enum Kind {
        WriteExclusive = "write-exclusive",
        ExclusiveAccess = "exclusive-access",
        WriteExclusiveRegistrantsOnly = "write-exclusive-registrants-only",
        ExclusiveAccessRegistrantsOnly = "exclusive-access-registrants-only",
        WriteExclusiveAllRegistrants = "write-exclusive-all-registrants",
        ExclusiveAccessAllRegistrants = "exclusive-access-all-registrants",
    }
}

impl Kind {
    fn code(self) -> u8 {
        match self {
            Self::WriteExclusive => 1,
            Self::ExclusiveAccess => 3,
            Self::WriteExclusiveRegistrantsOnly => 5,
            Self::ExclusiveAccessRegistrantsOnly => 6,
            Self::WriteExclusiveAllRegistrants => 7,
            Self::ExclusiveAccessAllRegistrants => 8,
        }
    }

    /// From the SCOPE and TYPE byte of a CDB. The only scope is the logical unit.
    pub fn of(cdb: &Cdb) -> Result<Self, Sense> {
        let all = <Self as clap::ValueEnum>::value_variants();
        all.iter().copied().find(|kind| kind.code() == cdb.byte(2)).ok_or(bad_field(2))
    }

    /// Whether anyone may read.
    pub fn admits_readers(self) -> bool {
        matches!(
            self,
            Self::WriteExclusive
                | Self::WriteExclusiveRegistrantsOnly
                | Self::WriteExclusiveAllRegistrants
        )
    }

    /// Whether every registered nexus has the holder's access.
    pub fn admits_registrants(self) -> bool {
        !matches!(self, Self::WriteExclusive | Self::ExclusiveAccess)
    }

    /// Whether every registered nexus is a holder.
    pub fn is_held_by_all(self) -> bool {
        matches!(self, Self::WriteExclusiveAllRegistrants | Self::ExclusiveAccessAllRegistrants)
    }
}

/// The basic parameter list.
#[derive(Debug, Clone, Copy)]
pub struct Parameters {
    pub key: u64,
    pub action_key: u64,
    pub all_target_ports: bool,
    pub aptpl: bool,
}

impl Parameters {
    pub fn parse(list: &[u8]) -> Result<Self, Sense> {
        const SPEC_I_PT: u8 = 0x08;
        let flags = *list.get(20).ok_or_else(bad_length)?;
        if flags & SPEC_I_PT != 0 {
            return Err(bad_parameter(20));
        }
        if list.len() != 24 {
            return Err(bad_length());
        }
        Ok(Self {
            key: be(&list[..8]),
            action_key: be(&list[8..16]),
            all_target_ports: flags & 0x04 != 0,
            aptpl: flags & 0x01 != 0,
        })
    }
}

/// The parameter list of REGISTER AND MOVE.
#[derive(Debug, Clone)]
pub struct MoveParameters {
    pub key: u64,
    pub action_key: u64,
    pub unregister: bool,
    pub aptpl: bool,
    pub relative_port: u16,
    pub initiator: TransportId,
}

impl MoveParameters {
    pub const PORT_AT: usize = 18;
    pub const INITIATOR_AT: usize = 24;

    pub fn parse(list: &[u8]) -> Result<Self, Sense> {
        let (head, rest) = list.split_at_checked(Self::INITIATOR_AT).ok_or_else(bad_length)?;
        let id = rest.get(..be(&head[20..]) as usize).ok_or_else(bad_length)?;
        Ok(Self {
            key: be(&head[..8]),
            action_key: be(&head[8..16]),
            unregister: head[17] & 0x02 != 0,
            aptpl: head[17] & 0x01 != 0,
            relative_port: be(&head[Self::PORT_AT..20]) as u16,
            initiator: TransportId::parse(id).ok_or(bad_parameter(Self::INITIATOR_AT))?,
        })
    }
}

fn reply(generation: u32, body: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut data = Vec::new();
    data.put32(generation);
    data.put32(0);
    body(&mut data);
    data.set_length(4..8);
    data
}

pub fn keys(generation: u32, keys: impl Iterator<Item = u64>) -> Vec<u8> {
    reply(generation, |data| keys.for_each(|key| data.put64(key)))
}

pub fn reservation(generation: u32, held: Option<(u64, Kind)>) -> Vec<u8> {
    reply(generation, |data| {
        if let Some((key, kind)) = held {
            data.put64(key);
            data.extend([0, 0, 0, 0, 0, kind.code(), 0, 0]);
        }
    })
}

pub fn capabilities(aptpl: bool) -> Vec<u8> {
    const CRH_ATP_C_PTPL_C: u8 = 0x15;
    /// TMV, and ALLOW COMMANDS 011b: the commands that only report pass a Write Exclusive reservation.
    const TMV_ALLOW_COMMANDS: u8 = 0xb0;
    const ALL_SIX_TYPES: [u8; 2] = [0xea, 0x01];
    [[0, 8], [CRH_ATP_C_PTPL_C, TMV_ALLOW_COMMANDS | u8::from(aptpl)], ALL_SIX_TYPES, [0, 0]]
        .concat()
}

#[derive(Debug, Clone)]
pub struct FullStatus {
    pub key: u64,
    pub holds: Option<Kind>,
    pub relative_port: u16,
    pub initiator: TransportId,
}

pub fn full_status(generation: u32, registrants: impl Iterator<Item = FullStatus>) -> Vec<u8> {
    reply(generation, |data| {
        for status in registrants {
            data.put64(status.key);
            data.extend([
                0,
                0,
                0,
                0,
                u8::from(status.holds.is_some()),
                status.holds.map_or(0, Kind::code),
                0,
                0,
                0,
                0,
            ]);
            data.put16(status.relative_port);
            let id = status.initiator.encode();
            data.put32(id.len() as u32);
            data.extend(id);
        }
    })
}
