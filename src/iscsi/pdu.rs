//! The layout of a PDU, and cutting a stream into PDUs (RFC 7143 11).

use crate::config::LunId;
use crate::scsi::block::lun_address;

/// The tag that names no task and no transfer.
pub const NO_TAG: u32 = u32::MAX;
pub const FINAL: u8 = 0x80;
/// In a login or text PDU: the text goes on in the next.
pub const CONTINUE: u8 = 0x40;
const DIGEST_SIZE: usize = 4;

/// The operation codes of an initiator.
pub mod request {
    pub const NOP: u8 = 0x00;
    pub const COMMAND: u8 = 0x01;
    pub const FUNCTION: u8 = 0x02;
    pub const LOGIN: u8 = 0x03;
    pub const TEXT: u8 = 0x04;
    pub const DATA: u8 = 0x05;
    pub const LOGOUT: u8 = 0x06;
    pub const SNACK: u8 = 0x10;
}

/// The operation codes of a target.
#[derive(Debug, Clone, Copy)]
pub enum Reply {
    Nop = 0x20,
    Command = 0x21,
    Function = 0x22,
    Login = 0x23,
    Text = 0x24,
    Data = 0x25,
    Logout = 0x26,
    ReadyToTransfer = 0x31,
    Async = 0x32,
    Reject = 0x3f,
}

/// The 32-bit fields of a header, of which several share a place.
#[derive(Debug, Clone, Copy)]
pub struct Field(usize);

impl Field {
    pub const TASK_TAG: Self = Self(16);
    pub const TRANSFER_TAG: Self = Self(20);
    pub const EXPECTED_LENGTH: Self = Self(20);
    pub const REFERENCED_TAG: Self = Self(20);
    pub const CMD_SN: Self = Self(24);
    pub const STAT_SN: Self = Self(24);
    pub const EXP_STAT_SN: Self = Self(28);
    pub const EXP_CMD_SN: Self = Self(28);
    pub const MAX_CMD_SN: Self = Self(32);
    pub const REF_CMD_SN: Self = Self(32);
    /// Also R2TSN and ExpDataSN.
    pub const DATA_SN: Self = Self(36);
    pub const BUFFER_OFFSET: Self = Self(40);
    pub const RESIDUAL: Self = Self(44);
    pub const DESIRED_LENGTH: Self = Self(44);
}

/// The basic header segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header(pub [u8; Self::SIZE]);

impl Header {
    pub const SIZE: usize = 48;

    pub fn new(reply: Reply, flags: u8, task_tag: u32) -> Self {
        Self([0; Self::SIZE]).with_bytes(0, &[reply as u8, flags]).with(Field::TASK_TAG, task_tag)
    }

    pub fn with(self, field: Field, value: u32) -> Self {
        self.with_bytes(field.0, &value.to_be_bytes())
    }

    pub fn with_bytes(mut self, at: usize, bytes: &[u8]) -> Self {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn with_lun(self, address: [u8; 8]) -> Self {
        self.with_bytes(8, &address)
    }

    pub fn with_data_len(self, len: usize) -> Self {
        self.with_bytes(5, &(len as u32).to_be_bytes()[1..])
    }

    pub fn bytes<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|index| self.0[at + index])
    }

    pub fn get(&self, field: Field) -> u32 {
        u32::from_be_bytes(self.bytes(field.0))
    }

    pub fn opcode(&self) -> u8 {
        self.0[0] & 0x3f
    }

    pub fn is_immediate(&self) -> bool {
        self.0[0] & 0x40 != 0
    }

    /// Whether its CmdSN takes a place in the command window.
    pub fn is_numbered(&self) -> bool {
        use request::{COMMAND, FUNCTION, LOGOUT, NOP, TEXT};
        !self.is_immediate() && matches!(self.opcode(), NOP | COMMAND | FUNCTION | TEXT | LOGOUT)
    }

    pub fn flags(&self) -> u8 {
        self.0[1]
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags() & flag != 0
    }

    pub fn task_tag(&self) -> u32 {
        self.get(Field::TASK_TAG)
    }

    /// Of a login or a logout.
    pub fn connection_id(&self) -> u16 {
        u16::from_be_bytes(self.bytes(20))
    }

    pub fn address(&self) -> [u8; 8] {
        self.bytes(8)
    }

    /// A LUN has only the address that REPORT LUNS gives it: Linux takes any other for another disk.
    pub fn lun(&self) -> LunId {
        let [high, low, 0, 0, 0, 0, 0, 0] = self.address() else { return LunId::NONE };
        let address = u16::from_be_bytes([high, low]);
        match address & LunId::MAX {
            _ if address == LunId::REPORT_LUNS.0 => LunId::REPORT_LUNS,
            lun if lun_address(lun) == address => LunId(lun),
            _ => LunId::NONE,
        }
    }

    fn data_len(&self) -> usize {
        u32::from_be_bytes([0, self.0[5], self.0[6], self.0[7]]) as usize
    }
}

pub fn address_of(lun: LunId) -> [u8; 8] {
    (u64::from(lun_address(lun.0)) << 48).to_be_bytes()
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

pub fn digest(bytes: &[u8]) -> [u8; DIGEST_SIZE] {
    crc32c::crc32c(bytes).to_le_bytes()
}

#[derive(Debug, Clone, Copy)]
pub struct Pdu<'a> {
    pub header: Header,
    /// The additional header segments.
    pub additional: &'a [u8],
    pub data: &'a [u8],
    /// The data's digest is wrong.
    pub is_damaged: bool,
}

/// After either of these, it is unknown where the next PDU begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum FramingError {
    #[error("a PDU has a bad header digest")]
    HeaderDigest,
    #[error("a PDU has {0} bytes of data, and the limit is {1}")]
    TooLong(usize, usize),
}

impl<'a> Pdu<'a> {
    /// The PDU at the start of `bytes` and its size, or `None` if it is not all there yet.
    pub fn parse(
        bytes: &'a [u8],
        digests: Digests,
        max_data: usize,
    ) -> Result<Option<(Self, usize)>, FramingError> {
        let Some(header) = bytes.first_chunk().copied().map(Header) else { return Ok(None) };
        // A segment is followed by its digest, if it has one.
        let segment = |start: usize, len: usize, has_digest: bool| {
            let end = start + len + if has_digest { DIGEST_SIZE } else { 0 };
            let (covered, sent) = bytes.get(start..end)?.split_at(len);
            Some((covered, has_digest && digest(covered) != sent, end))
        };
        let headers_len = Header::SIZE + 4 * usize::from(header.0[4]);
        let (headers, start) = match segment(0, headers_len, digests.header) {
            Some((headers, false, end)) => (headers, end),
            Some((_, true, _)) => return Err(FramingError::HeaderDigest),
            None => return Ok(None),
        };
        let len = header.data_len();
        if len > max_data {
            return Err(FramingError::TooLong(len, max_data));
        }
        let data = segment(start, len.next_multiple_of(4), digests.data && len != 0);
        Ok(data.map(|(padded, is_damaged, end)| {
            let additional = &headers[Header::SIZE..];
            (Self { header, additional, data: &padded[..len], is_damaged }, end)
        }))
    }

    /// Bytes 16 to 31 of a command's CDB, from the segment for an extended CDB (RFC 7143 11.2.2.3).
    pub fn cdb_tail(&self) -> [u8; 16] {
        const EXTENDED_CDB: u8 = 1;
        let (mut tail, mut rest) = ([0; 16], self.additional);
        while let [high, low, kind, ref body @ ..] = *rest {
            let len = usize::from(u16::from_be_bytes([high, low]));
            if kind == EXTENDED_CDB {
                let bytes = body.iter().take(len).skip(1);
                tail.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
            }
            rest = rest.get((3 + len).next_multiple_of(4)..).unwrap_or_default();
        }
        tail
    }
}
