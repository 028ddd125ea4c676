//! A command descriptor block, and the sense data for a bad field in it or in its parameter list.

use super::bytes::be;
use super::sense::{Asc, Field, Sense};

/// The bytes of a CDB, padded with zeros. The second half of a 32-byte CDB is kept apart, as few
/// commands have one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cdb(pub [u8; 16]);

impl Cdb {
    /// The operation code of the 32-byte commands.
    pub const VARIABLE_LENGTH: u8 = 0x7f;

    pub fn opcode(&self) -> u8 {
        self.0[0]
    }

    pub fn service_action(&self) -> u8 {
        if self.opcode() == Self::VARIABLE_LENGTH { self.0[9] } else { self.0[1] & 0x1f }
    }

    /// The whole field, if the operation code has service actions, be they known to the array or not.
    pub fn any_service_action(&self) -> Option<u16> {
        match self.opcode() {
            Self::VARIABLE_LENGTH => Some(self.field(8, 2) as u16),
            0x48 | 0x5e | 0x5f | 0x83 | 0x84 | 0x94 | 0x95 | 0x9b | 0x9d..=0x9f => {
                Some(self.service_action().into())
            }
            0xa3 | 0xa4 | 0xa9 | 0xab => Some(self.service_action().into()),
            _ => None,
        }
    }

    /// Where a block command has its protection field and bits such as FUA.
    pub fn flags_at(&self) -> usize {
        if self.opcode() == Self::VARIABLE_LENGTH { 10 } else { 1 }
    }

    /// That byte. A 6-byte command has none of those.
    pub fn flags(&self) -> u8 {
        if self.size() == 6 { 0 } else { self.0[self.flags_at()] }
    }

    pub fn byte(&self, at: usize) -> u8 {
        self.0[at]
    }

    pub fn bit(&self, at: usize, bit: u8) -> bool {
        self.0[at] >> bit & 1 == 1
    }

    /// The field of `len` bytes that starts at byte `at`.
    pub fn field(&self, at: usize, len: usize) -> u64 {
        be(&self.0[at..at + len])
    }

    /// A transfer or allocation length of up to four bytes.
    pub fn length(&self, at: usize, len: usize) -> usize {
        self.field(at, len) as usize
    }

    /// The most bytes that the CDB asks for, if it is a standard one with an ALLOCATION LENGTH field.
    pub fn allocation_length(&self) -> Option<usize> {
        let (at, len) = match self.opcode() {
            0x03 | 0x1a => (4, 1),
            0x12 | 0x1c => (3, 2),
            0x37 | 0x4d | 0x5a | 0x5e => (7, 2),
            0x3c => (6, 3),
            0x84 | 0x9e => (10, 4),
            0xa0 | 0xa3 | 0xb7 => (6, 4),
            _ => return None,
        };
        Some(self.length(at, len))
    }

    /// The CDB's size in bytes, from its group code (SPC-4 4.2.5.1). Our vendor-specific
    /// commands have ten.
    pub fn size(&self) -> usize {
        match self.opcode() >> 5 {
            0 => 6,
            3 if self.opcode() == Self::VARIABLE_LENGTH => 32,
            3 | 4 => 16,
            5 => 12,
            _ => 10,
        }
    }
}

/// INVALID FIELD IN CDB, pointing at byte `at`.
pub fn bad_field(at: usize) -> Sense {
    Sense { field: Some(Field::Cdb(at as u16)), ..Sense::illegal(Asc::INVALID_FIELD_IN_CDB) }
}

/// INVALID FIELD IN PARAMETER LIST, pointing at byte `at`.
pub fn bad_parameter(at: usize) -> Sense {
    Sense {
        field: u16::try_from(at).ok().map(Field::Parameter),
        ..Sense::illegal(Asc::INVALID_FIELD_IN_PARAMETER_LIST)
    }
}

/// PARAMETER LIST LENGTH ERROR.
pub fn bad_length() -> Sense {
    Sense::illegal(Asc::PARAMETER_LIST_LENGTH_ERROR)
}
