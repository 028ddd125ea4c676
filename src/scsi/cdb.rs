//! A command descriptor block, and big-endian fields in general.

use super::sense::{Asc, Field, Sense};

/// The bytes of a CDB, padded with zeros. No command that we serve is longer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cdb(pub [u8; 16]);

impl Cdb {
    pub fn opcode(&self) -> u8 {
        self.0[0]
    }

    pub fn service_action(&self) -> u8 {
        self.0[1] & 0x1f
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

    /// The CDB's size in bytes, from its group code (SPC-4 4.2.5.1). Our vendor-specific
    /// commands have ten.
    pub fn size(&self) -> usize {
        match self.opcode() >> 5 {
            0 => 6,
            3 | 4 => 16,
            5 => 12,
            _ => 10,
        }
    }
}

/// Reads up to eight bytes as a big-endian number.
pub fn be(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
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

/// Appends big-endian fields to a reply.
pub trait Put {
    fn put16(&mut self, value: u16);
    fn put32(&mut self, value: u32);
    fn put64(&mut self, value: u64);
    /// Fills the length field at `field` with the number of bytes that follow it.
    fn set_length(&mut self, field: std::ops::Range<usize>);
}

impl Put for Vec<u8> {
    fn put16(&mut self, value: u16) {
        self.extend(value.to_be_bytes());
    }

    fn put32(&mut self, value: u32) {
        self.extend(value.to_be_bytes());
    }

    fn put64(&mut self, value: u64) {
        self.extend(value.to_be_bytes());
    }

    fn set_length(&mut self, field: std::ops::Range<usize>) {
        let length = ((self.len() - field.end) as u64).to_be_bytes();
        let width = field.len();
        self[field].copy_from_slice(&length[8 - width..]);
    }
}
