//! The formats of the pathing commands in the X3T9.2 proposal of 18 November 1991.

use super::cdb::{Cdb, bad_field, bad_parameter};
use super::sense::{Asc, Sense};

/// The size of every parameter list and reply.
pub const LIST_SIZE: usize = 16;

/// An initiating controller's name, or a password.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Icid([u8; 12]);

impl Icid {
    /// Takes left-justified ASCII that is not all blanks, from a list of [`LIST_SIZE`] bytes.
    pub fn parse(list: &[u8]) -> Result<Self, Sense> {
        match list.first_chunk::<12>() {
            Some(name)
                if name[0] != b' ' && name.iter().all(|byte| matches!(byte, b' '..=b'~')) =>
            {
                Ok(Self(*name))
            }
            _ => Err(bad_parameter(0)),
        }
    }

    pub fn text(self) -> String {
        String::from_utf8_lossy(self.0.trim_ascii_end()).into_owned()
    }
}

/// What a SET ICID does to path groups, after naming the path if it asks for that.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grouping {
    None,
    Add,
    Remove,
    Establish,
    Disband,
}

/// Returns NamePath and the other function (table 1-8). SnglStus changes nothing, as every
/// answer here returns on the path that asked.
pub fn set_icid_function(cdb: &Cdb) -> Result<(bool, Grouping), Sense> {
    const SINGLE_STATUS: u8 = 0x02;
    match cdb.byte(2) & !SINGLE_STATUS {
        0x20 => Ok((true, Grouping::None)),
        0x30 => Ok((true, Grouping::Add)),
        0x10 => Ok((false, Grouping::Add)),
        0x08 => Ok((false, Grouping::Remove)),
        0x04 => Ok((false, Grouping::Establish)),
        0x01 => Ok((false, Grouping::Disband)),
        _ => Err(bad_field(2)),
    }
}

/// The function of a CONTROL ACCESS (table 1-5).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Control {
    EstablishPassword,
    GeneralUnassign,
    TemporaryAssignment,
}

impl Control {
    pub fn parse(list: &[u8]) -> Result<Self, Sense> {
        match list.get(12) {
            Some(0x80) => Ok(Self::EstablishPassword),
            Some(0x40) => Ok(Self::GeneralUnassign),
            Some(0x20) => Ok(Self::TemporaryAssignment),
            _ => Err(Sense::illegal(Asc::INVALID_FIELD_IN_CDB)),
        }
    }
}

/// The reply to REPORT PATH STATUS (table 1-7).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PathStatus {
    Implicit,
    NamedForOtherLun(Icid),
    Ungrouped(Icid),
    Grouped(Icid),
}

impl PathStatus {
    pub fn encode(self) -> Vec<u8> {
        const VALID: u8 = 0x80;
        let (name, flags) = match self {
            Self::Implicit => (Icid([0; 12]), 0x40),
            Self::NamedForOtherLun(name) => (name, VALID | 0x20),
            Self::Ungrouped(name) => (name, VALID | 0x10),
            Self::Grouped(name) => (name, VALID | 0x08),
        };
        [&name.0[..], &[flags, 0, 0, 0]].concat()
    }
}
