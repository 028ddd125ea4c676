//! Reads and writes big-endian fields.

/// Reads up to eight bytes as a big-endian number.
pub fn be(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte))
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
