//! Status codes, sense keys, additional sense codes, and sense data in both formats (SPC-4 4.5).

use std::fmt;
use std::str::FromStr;

use super::bytes::Put;
use crate::text::serde_as_text;

/// A command's status (SAM-5 5.3).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Good = 0x00,
    CheckCondition = 0x02,
    Busy = 0x08,
    ReservationConflict = 0x18,
    TaskSetFull = 0x28,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Good => "GOOD",
            Self::CheckCondition => "CHECK CONDITION",
            Self::Busy => "BUSY",
            Self::ReservationConflict => "RESERVATION CONFLICT",
            Self::TaskSetFull => "TASK SET FULL",
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Key(pub u8);

impl Key {
    pub const NO_SENSE: Self = Self(0x0);
    pub const RECOVERED_ERROR: Self = Self(0x1);
    pub const NOT_READY: Self = Self(0x2);
    pub const MEDIUM_ERROR: Self = Self(0x3);
    pub const HARDWARE_ERROR: Self = Self(0x4);
    pub const ILLEGAL_REQUEST: Self = Self(0x5);
    pub const UNIT_ATTENTION: Self = Self(0x6);
    pub const DATA_PROTECT: Self = Self(0x7);
    pub const COPY_ABORTED: Self = Self(0xa);
    pub const ABORTED_COMMAND: Self = Self(0xb);
    pub const MISCOMPARE: Self = Self(0xe);
    pub const COMPLETED: Self = Self(0xf);

    /// Whether the key tells the host that the command was carried out.
    pub fn means_success(self) -> bool {
        matches!(self, Self::NO_SENSE | Self::RECOVERED_ERROR | Self::COMPLETED)
    }
}

/// An additional sense code and its qualifier.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Asc(pub u8, pub u8);

macro_rules! codes {
    ($($name:ident = $asc:literal / $ascq:literal,)+) => {
        impl Asc {
            $(pub const $name: Self = Self($asc, $ascq);)+

            /// The code with its name, if it is one that the array raises by itself.
            pub fn describe(self) -> String {
                match self {
                    $(Self::$name => format!("{self} {}", stringify!($name).replace('_', " ").to_lowercase()),)+
                    _ => self.to_string(),
                }
            }
        }
    };
}

codes! {
    NO_ADDITIONAL_SENSE = 0x00 / 0x00,
    OPERATION_IN_PROGRESS = 0x00 / 0x16,
    INITIALIZING_COMMAND_REQUIRED = 0x04 / 0x02,
    ACCESS_STATE_TRANSITION = 0x04 / 0x0a,
    PORT_IN_STANDBY_STATE = 0x04 / 0x0b,
    PORT_IN_UNAVAILABLE_STATE = 0x04 / 0x0c,
    UNREACHABLE_COPY_TARGET = 0x08 / 0x04,
    WRITE_ERROR = 0x0c / 0x00,
    UNEXPECTED_UNSOLICITED_DATA = 0x0c / 0x0c,
    INCORRECT_AMOUNT_OF_DATA = 0x0c / 0x0d,
    THIRD_PARTY_DEVICE_FAILURE = 0x0d / 0x01,
    COPY_TARGET_DEVICE_NOT_REACHABLE = 0x0d / 0x02,
    INCORRECT_COPY_TARGET_DEVICE_TYPE = 0x0d / 0x03,
    COPY_TARGET_DEVICE_DATA_UNDERRUN = 0x0d / 0x04,
    INVALID_FIELD_IN_COMMAND_INFORMATION_UNIT = 0x0e / 0x03,
    GUARD_CHECK_FAILED = 0x10 / 0x01,
    APPLICATION_TAG_CHECK_FAILED = 0x10 / 0x02,
    REFERENCE_TAG_CHECK_FAILED = 0x10 / 0x03,
    UNRECOVERED_READ_ERROR = 0x11 / 0x00,
    PARAMETER_LIST_LENGTH_ERROR = 0x1a / 0x00,
    MISCOMPARE_DURING_VERIFY = 0x1d / 0x00,
    INVALID_OPERATION_CODE = 0x20 / 0x00,
    NO_ACCESS_RIGHTS = 0x20 / 0x02,
    LBA_OUT_OF_RANGE = 0x21 / 0x00,
    INVALID_FIELD_IN_CDB = 0x24 / 0x00,
    LOGICAL_UNIT_NOT_SUPPORTED = 0x25 / 0x00,
    INVALID_FIELD_IN_PARAMETER_LIST = 0x26 / 0x00,
    INVALID_RELEASE_OF_PERSISTENT_RESERVATION = 0x26 / 0x04,
    TOO_MANY_TARGET_DESCRIPTORS = 0x26 / 0x06,
    UNSUPPORTED_TARGET_DESCRIPTOR_TYPE_CODE = 0x26 / 0x07,
    TOO_MANY_SEGMENT_DESCRIPTORS = 0x26 / 0x08,
    UNSUPPORTED_SEGMENT_DESCRIPTOR_TYPE_CODE = 0x26 / 0x09,
    UNEXPECTED_INEXACT_SEGMENT = 0x26 / 0x0a,
    INLINE_DATA_LENGTH_EXCEEDED = 0x26 / 0x0b,
    WRITE_PROTECTED = 0x27 / 0x00,
    SOFTWARE_WRITE_PROTECTED = 0x27 / 0x02,
    SPACE_ALLOCATION_FAILED = 0x27 / 0x07,
    POWER_ON_OCCURRED = 0x29 / 0x01,
    BUS_RESET_OCCURRED = 0x29 / 0x02,
    DEVICE_RESET_FUNCTION_OCCURRED = 0x29 / 0x03,
    NEXUS_LOSS_OCCURRED = 0x29 / 0x07,
    MODE_PARAMETERS_CHANGED = 0x2a / 0x01,
    LOG_PARAMETERS_CHANGED = 0x2a / 0x02,
    RESERVATIONS_PREEMPTED = 0x2a / 0x03,
    RESERVATIONS_RELEASED = 0x2a / 0x04,
    REGISTRATIONS_PREEMPTED = 0x2a / 0x05,
    ACCESS_STATE_CHANGED = 0x2a / 0x06,
    IMPLICIT_TRANSITION_FAILED = 0x2a / 0x07,
    CAPACITY_DATA_HAS_CHANGED = 0x2a / 0x09,
    COMMAND_SEQUENCE_ERROR = 0x2c / 0x00,
    COMMANDS_CLEARED_BY_ANOTHER_INITIATOR = 0x2f / 0x00,
    LOGICAL_UNIT_FAILED_SELF_TEST = 0x3e / 0x03,
    REPORTED_LUNS_DATA_HAS_CHANGED = 0x3f / 0x0e,
    INSPECT_REFERRALS_SENSE_DESCRIPTORS = 0x3f / 0x15,
    INTERNAL_TARGET_FAILURE = 0x44 / 0x00,
    PROTOCOL_SERVICE_CRC_ERROR = 0x47 / 0x05,
    INSUFFICIENT_REGISTRATION_RESOURCES = 0x55 / 0x04,
    SET_TARGET_PORT_GROUPS_FAILED = 0x67 / 0x0a,
}

/// Reads `N` hex bytes with slashes between them.
fn hex_bytes<const N: usize>(text: &str) -> Option<[u8; N]> {
    let byte = |part: &str| {
        let part = part.to_ascii_lowercase();
        u8::from_str_radix(part.strip_prefix("0x").or(part.strip_suffix('h')).unwrap_or(&part), 16)
            .ok()
    };
    text.split('/').map(byte).collect::<Option<Vec<_>>>()?.try_into().ok()
}

impl FromStr for Asc {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let [asc, ascq] = hex_bytes(text)
            .ok_or_else(|| format!("{text:?} is not ASC/ASCQ in hex, such as 2A/06"))?;
        Ok(Self(asc, ascq))
    }
}

impl fmt::Display for Asc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02X}/{:02X}", self.0, self.1)
    }
}

serde_as_text!(Asc);

/// A sense key with its additional sense code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SenseCode {
    pub key: Key,
    pub asc: Asc,
}

impl FromStr for SenseCode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match hex_bytes(text) {
            Some([key @ ..=0xf, asc, ascq]) => Ok(Self { key: Key(key), asc: Asc(asc, ascq) }),
            _ => Err(format!(
                "{text:?} is not K/ASC/ASCQ in hex with a key up to F, such as 03/11/00"
            )),
        }
    }
}

impl fmt::Display for SenseCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02X}/{}", self.key.0, self.asc)
    }
}

serde_as_text!(SenseCode);

/// The byte at which an ILLEGAL REQUEST went wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Field {
    Cdb(u16),
    Parameter(u16),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Fixed,
    Descriptor,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sense {
    pub key: Key,
    pub asc: Asc,
    pub deferred: bool,
    /// The block that failed, or the offset of a miscompare.
    pub information: Option<u64>,
    pub field: Option<Field>,
    /// With COPY ABORTED, the segment that failed, from 0.
    pub segment: u8,
}

impl Sense {
    pub const fn new(key: Key, asc: Asc) -> Self {
        Self { key, asc, deferred: false, information: None, field: None, segment: 0 }
    }

    pub const fn copy_aborted(asc: Asc, segment: usize) -> Self {
        Self { segment: segment as u8, ..Self::new(Key::COPY_ABORTED, asc) }
    }

    pub const fn illegal(asc: Asc) -> Self {
        Self::new(Key::ILLEGAL_REQUEST, asc)
    }

    pub const fn not_ready(asc: Asc) -> Self {
        Self::new(Key::NOT_READY, asc)
    }

    pub fn encode(&self, format: Format) -> Vec<u8> {
        let deferred = u8::from(self.deferred);
        let pointer = self.field.map(|field| {
            let (flags, at) = match field {
                Field::Cdb(at) => (0xc0, at),
                Field::Parameter(at) => (0x80, at),
            };
            [flags, (at >> 8) as u8, at as u8]
        });
        let mut data;
        match format {
            Format::Fixed => {
                let information = self.information.and_then(|value| u32::try_from(value).ok());
                let valid = if information.is_some() { 0x80 } else { 0 };
                data = vec![valid | 0x70 | deferred, 0, self.key.0];
                data.put32(information.unwrap_or(0));
                data.extend([0, 0, 0, 0, self.segment, self.asc.0, self.asc.1, 0]);
                data.extend(pointer.unwrap_or_default());
            }
            Format::Descriptor => {
                data = vec![0x72 | deferred, self.key.0, self.asc.0, self.asc.1, 0, 0, 0, 0];
                if let Some(information) = self.information {
                    data.extend([0x00, 0x0a, 0x80, 0]);
                    data.put64(information);
                }
                if self.segment != 0 {
                    data.extend([0x01, 0x0a, 0, 0]);
                    data.put64(self.segment.into());
                }
                if let Some([flags, high, low]) = pointer {
                    data.extend([0x02, 0x06, 0, 0, flags, high, low, 0]);
                }
            }
        }
        data.set_length(7..8);
        data
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let deferred = if self.deferred { " (deferred)" } else { "" };
        write!(f, "{:02X}/{}{deferred}", self.key.0, self.asc.describe())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_formats_carry_the_failing_block() {
        let sense = Sense {
            information: Some(0x1234),
            ..Sense::new(Key::MEDIUM_ERROR, Asc::UNRECOVERED_READ_ERROR)
        };
        assert_eq!(
            sense.encode(Format::Fixed),
            [0xf0, 0, 3, 0, 0, 0x12, 0x34, 10, 0, 0, 0, 0, 0x11, 0, 0, 0, 0, 0]
        );
        assert_eq!(
            sense.encode(Format::Descriptor),
            [0x72, 3, 0x11, 0, 0, 0, 0, 12, 0, 10, 0x80, 0, 0, 0, 0, 0, 0, 0, 0x12, 0x34]
        );
    }

    #[test]
    fn a_block_past_32_bits_is_left_out_of_fixed_sense() {
        let sense = Sense {
            information: Some(1 << 32),
            deferred: true,
            ..Sense::new(Key::MEDIUM_ERROR, Asc::WRITE_ERROR)
        };
        assert_eq!(sense.encode(Format::Fixed)[..7], [0x71, 0, 3, 0, 0, 0, 0]);
    }
}
