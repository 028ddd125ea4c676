//! How reservation commands name an initiator port (SPC-4 7.6.4).

use std::fmt;
use std::str::FromStr;

use super::bytes::{Put, be};
use crate::text::serde_as_text;

const MIN_SIZE: usize = 24;
const SAS: u8 = 0x06;
const NAA_LOCAL: u8 = 0x30;
/// Format 01b, which names a port and not only a device.
const ISCSI_PORT: u8 = 0x45;
const SEPARATOR: &str = ",i,0x";

/// The 48 bits that tell an iSCSI initiator's ports apart (RFC 7143 11.12.5).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Isid(pub [u8; 6]);

impl fmt::Display for Isid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:012x}", be(&self.0))
    }
}

impl FromStr for Isid {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_hex = text.len() == 12 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        match u64::from_str_radix(text, 16).map(u64::to_be_bytes) {
            Ok([_, _, bytes @ ..]) if is_hex => Ok(Self(bytes)),
            _ => Err(format!("{text:?} is not an ISID of 12 hex digits")),
        }
    }
}

serde_as_text!(Isid);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum TransportId {
    /// virtio has no TransportID, so the SAS one stands in, with a locally assigned address that
    /// holds these three numbers.
    Virtio {
        /// The host's position in the config, from 1.
        host: u16,
        /// The target port that the HBA is wired to, or 0 where the host is one initiator port.
        relative_port: u8,
        identity: u32,
    },
    /// The name is in lower case.
    Iscsi { name: String, isid: Isid },
}

impl TransportId {
    pub(super) fn encode(&self) -> Vec<u8> {
        match *self {
            Self::Virtio { host, relative_port, identity } => {
                let mut data = vec![SAS, 0, 0, 0, NAA_LOCAL, relative_port];
                data.put32(identity);
                data.put16(host);
                data.resize(MIN_SIZE, 0);
                data
            }
            Self::Iscsi { ref name, isid } => {
                let mut data = vec![ISCSI_PORT, 0, 0, 0];
                data.extend(name_string(&format!("{name}{SEPARATOR}{isid}")));
                data.resize(data.len().max(MIN_SIZE), 0);
                data.set_length(2..4);
                data
            }
        }
    }

    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        match *bytes {
            [SAS, _, _, _, NAA_LOCAL, relative_port, ..] if bytes.len() == MIN_SIZE => {
                Some(Self::Virtio {
                    relative_port,
                    identity: be(&bytes[6..10]) as u32,
                    host: be(&bytes[10..12]) as u16,
                })
            }
            [ISCSI_PORT, _, high, low, ref rest @ ..] => {
                let field = rest.get(..u16::from_be_bytes([high, low]).into())?;
                let text = std::ffi::CStr::from_bytes_until_nul(field).ok()?.to_str().ok()?;
                let (name, isid) = text.split_once(SEPARATOR)?;
                Some(Self::Iscsi { name: name.to_ascii_lowercase(), isid: isid.parse().ok()? })
            }
            _ => None,
        }
    }
}

/// A name as SCSI carries it: ended by a zero, and padded to a multiple of four bytes.
pub(super) fn name_string(name: &str) -> Vec<u8> {
    let mut data = name.as_bytes().to_vec();
    data.resize((name.len() + 1).next_multiple_of(4), 0);
    data
}
