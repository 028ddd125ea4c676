//! The two headers of a virtio-scsi command (virtio 1.2, 5.6.6.1), with QEMU's 32-byte CDB and
//! 96-byte sense.

use std::fmt;

pub const REQUEST_SIZE: usize = 51;
pub const RESPONSE_SIZE: usize = 108;
pub const CDB_OFFSET: usize = 19;
/// Where the status and the response code are, in that order.
pub const STATUS_OFFSET: usize = 10;

/// The LUN field as Linux writes it.
pub fn address(target: u8, lun: u16) -> [u8; 8] {
    let [high, low] = lun.to_be_bytes();
    [1, target, 0x40 | high, low, 0, 0, 0, 0]
}

pub fn header(address: [u8; 8], tag: u64, cdb: &[u8]) -> [u8; REQUEST_SIZE] {
    let mut header = [0; REQUEST_SIZE];
    header[..8].copy_from_slice(&address);
    header[8..16].copy_from_slice(&tag.to_le_bytes());
    header[CDB_OFFSET..][..cdb.len()].copy_from_slice(cdb);
    header
}

#[derive(Debug, Clone)]
pub struct Response(pub [u8; RESPONSE_SIZE]);

impl Response {
    pub fn status(&self) -> u8 {
        self.0[STATUS_OFFSET]
    }

    /// The virtio response, of which 0 is OK.
    pub fn code(&self) -> u8 {
        self.0[STATUS_OFFSET + 1]
    }

    pub fn sense(&self) -> &[u8] {
        let length = u32::from_le_bytes([self.0[0], self.0[1], self.0[2], self.0[3]]);
        &self.0[12..][..length.min(96) as usize]
    }

    /// The sense key, ASC and ASCQ, from either format of sense data.
    pub fn sense_code(&self) -> Option<[u8; 3]> {
        match *self.sense() {
            [format, key, asc, ascq, ..] if format & 0x7e == 0x72 => Some([key & 0xf, asc, ascq]),
            [_, _, key, _, _, _, _, _, _, _, _, _, asc, ascq, ..] => Some([key & 0xf, asc, ascq]),
            _ => None,
        }
    }
}

/// `GOOD`, a sense code such as `02/04/0B`, or the name of another status or virtio response.
impl fmt::Display for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match (self.code(), self.status(), self.sense_code()) {
            (0, 0x00, _) => "GOOD",
            (0, 0x02, Some([key, asc, ascq])) => {
                return write!(f, "{key:02X}/{asc:02X}/{ascq:02X}");
            }
            (0, 0x04, _) => "CONDITION MET",
            (0, 0x08, _) => "BUSY",
            (0, 0x18, _) => "RESERVATION CONFLICT",
            (0, 0x28, _) => "TASK SET FULL",
            (0, status, _) => return write!(f, "status {status:02X}h"),
            (1, ..) => "OVERRUN",
            (2, ..) => "ABORTED",
            (3, ..) => "BAD_TARGET",
            (4, ..) => "RESET",
            (6, ..) => "TRANSPORT_FAILURE",
            (9, ..) => "FAILURE",
            (code, ..) => return write!(f, "virtio response {code}"),
        })
    }
}
