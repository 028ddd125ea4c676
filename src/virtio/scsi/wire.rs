//! The structures of virtio-scsi (VIRTIO 1.2 5.6), with the field sizes that QEMU configures.

use virtio_bindings::virtio_scsi::*;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::array::{Function, FunctionResponse, LunChange, ServiceResponse};
use crate::config::LunId;
use crate::scsi::block::lun_address;
use crate::scsi::sense::Asc;
use crate::virtio::ring::MAX_QUEUES;

pub const CONTROL_QUEUE: usize = 0;
pub const EVENT_QUEUE: usize = 1;
/// These follow the two above.
pub const REQUEST_QUEUES: usize = MAX_QUEUES - 2;
/// The size of a command's response, with room for 96 bytes of sense data.
pub const RESPONSE_SIZE: usize = size_of::<Response>() + 96;
pub const BAD_TARGET: u8 = VIRTIO_SCSI_S_BAD_TARGET as u8;
pub const FAILURE: u8 = VIRTIO_SCSI_S_FAILURE as u8;

#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct Address([u8; 8]);

impl Address {
    fn of(lun: LunId) -> Self {
        let [high, low] = lun_address(lun.0).to_be_bytes();
        Self([1, 0, high, low, 0, 0, 0, 0])
    }

    /// The LUN, or `None` for a target other than 0. Drivers use either of two addressing
    /// methods for the low numbers.
    pub fn lun(self) -> Option<LunId> {
        match self.0 {
            [1, 0, high @ (0 | 0x40..=0x7f), low, 0, 0, 0, 0] => {
                Some(LunId(u16::from_be_bytes([high & 0x3f, low])))
            }
            [0xc1, 0x01, 0, 0, 0, 0, 0, 0] | [1, 0, 0xc1, 0x01, 0, 0, 0, 0] => {
                Some(LunId::REPORT_LUNS)
            }
            [1, 0, ..] => Some(LunId::NONE),
            _ => None,
        }
    }
}

#[derive(Debug, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Request {
    pub address: Address,
    pub tag: U64,
    /// The task attribute, priority and reference number. Every task is a simple one.
    _scheduling: [u8; 3],
    pub cdb: [u8; 16],
    pub cdb_tail: [u8; 16],
}

/// The sizes of the protection information, which precedes the data in each direction. With the
/// feature T10_PI, a request has these before its CDB.
#[derive(Debug, FromBytes)]
#[repr(C)]
pub struct TagSizes {
    pub data_out: U32,
    pub data_in: U32,
}

impl Request {
    pub const SIZE_WITH_TAGS: usize = size_of::<Self>() + size_of::<TagSizes>();

    /// Reads a request in the layout of T10_PI.
    pub fn with_tags(mut bytes: [u8; Self::SIZE_WITH_TAGS]) -> (Self, TagSizes) {
        bytes[std::mem::offset_of!(Self, cdb)..].rotate_left(size_of::<TagSizes>());
        let Parts(request, sizes) = zerocopy::transmute!(bytes);
        (request, sizes)
    }
}

#[derive(FromBytes)]
#[repr(C)]
struct Parts(Request, TagSizes);

/// The sense data follows.
#[derive(Debug, Default, IntoBytes, Immutable)]
#[repr(C)]
pub struct Response {
    pub sense_len: U32,
    pub residual: U32,
    pub status_qualifier: U16,
    pub status: u8,
    pub response: u8,
}

/// The response code and the status.
pub fn response_codes(response: ServiceResponse) -> (u8, u8) {
    let response = match response {
        ServiceResponse::Complete(status) => return (VIRTIO_SCSI_S_OK as u8, status as u8),
        ServiceResponse::Overrun(_) => VIRTIO_SCSI_S_OVERRUN,
        ServiceResponse::Failure => VIRTIO_SCSI_S_FAILURE,
        ServiceResponse::Aborted => VIRTIO_SCSI_S_ABORTED,
        ServiceResponse::Reset => VIRTIO_SCSI_S_RESET,
        // Not NEXUS_FAILURE, which Linux passes to the application without trying another path.
        ServiceResponse::TransportFailure => VIRTIO_SCSI_S_TRANSPORT_FAILURE,
    };
    (response as u8, 0)
}

/// The longest request on the control queue, and the longest response.
pub const CONTROL_SIZES: (usize, usize) = (size_of::<Management>(), 5);

#[derive(Debug, FromBytes)]
#[repr(C)]
struct Management {
    _kind: U32,
    subtype: U32,
    address: Address,
    tag: U64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Control {
    Manage(LunId, Function),
    /// A request that does not concern the array, and its response.
    Respond(Vec<u8>),
}

impl Control {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (kind, rest) = U32::read_from_prefix(bytes).ok()?;
        match kind.get() {
            VIRTIO_SCSI_T_TMF => Some(Self::management(&Management::read_from_bytes(bytes).ok()?)),
            // A disk has no asynchronous notifications, so the events granted are none.
            VIRTIO_SCSI_T_AN_QUERY | VIRTIO_SCSI_T_AN_SUBSCRIBE => {
                let (address, _) = Address::read_from_prefix(rest).ok()?;
                Some(Self::Respond(vec![
                    0,
                    0,
                    0,
                    0,
                    address.lun().map_or(BAD_TARGET, |_| VIRTIO_SCSI_S_OK as u8),
                ]))
            }
            _ => None,
        }
    }

    fn management(request: &Management) -> Self {
        let Some(lun) = request.address.lun() else { return Self::Respond(vec![BAD_TARGET]) };
        let function = match request.subtype.get() {
            VIRTIO_SCSI_T_TMF_ABORT_TASK => Function::AbortTask(request.tag.get()),
            VIRTIO_SCSI_T_TMF_ABORT_TASK_SET => Function::AbortTaskSet,
            VIRTIO_SCSI_T_TMF_CLEAR_ACA => Function::ClearAca,
            VIRTIO_SCSI_T_TMF_CLEAR_TASK_SET => Function::ClearTaskSet,
            VIRTIO_SCSI_T_TMF_I_T_NEXUS_RESET => Function::NexusReset,
            VIRTIO_SCSI_T_TMF_LOGICAL_UNIT_RESET => Function::LunReset,
            VIRTIO_SCSI_T_TMF_QUERY_TASK => Function::QueryTask(request.tag.get()),
            VIRTIO_SCSI_T_TMF_QUERY_TASK_SET => Function::QueryTaskSet,
            _ => Function::Unknown,
        };
        Self::Manage(lun, function)
    }
}

pub fn function_response_code(response: FunctionResponse) -> u8 {
    (match response {
        FunctionResponse::Complete => VIRTIO_SCSI_S_OK,
        FunctionResponse::Succeeded => VIRTIO_SCSI_S_FUNCTION_SUCCEEDED,
        FunctionResponse::Rejected => VIRTIO_SCSI_S_FUNCTION_REJECTED,
        FunctionResponse::IncorrectLun => VIRTIO_SCSI_S_INCORRECT_LUN,
        FunctionResponse::TransportFailure => VIRTIO_SCSI_S_TRANSPORT_FAILURE,
    }) as u8
}

#[derive(Debug, IntoBytes, Immutable)]
#[repr(C)]
pub struct Event {
    event: U32,
    address: Address,
    reason: U32,
}

impl Event {
    pub fn new(change: LunChange) -> Self {
        let reason = |Asc(asc, ascq)| u32::from_le_bytes([asc, ascq, 0, 0]);
        let (event, lun, reason) = match change {
            LunChange::Rescan(lun) => {
                (VIRTIO_SCSI_T_TRANSPORT_RESET, lun, VIRTIO_SCSI_EVT_RESET_RESCAN)
            }
            LunChange::Removed(lun) => {
                (VIRTIO_SCSI_T_TRANSPORT_RESET, lun, VIRTIO_SCSI_EVT_RESET_REMOVED)
            }
            LunChange::CapacityChanged(lun) => {
                (VIRTIO_SCSI_T_PARAM_CHANGE, lun, reason(Asc::CAPACITY_DATA_HAS_CHANGED))
            }
            LunChange::ModeChanged(lun) => {
                (VIRTIO_SCSI_T_PARAM_CHANGE, lun, reason(Asc::MODE_PARAMETERS_CHANGED))
            }
        };
        Self { event: event.into(), address: Address::of(lun), reason: reason.into() }
    }

    /// The feature bit that a driver needs in order to be told of this change.
    pub fn feature(change: LunChange) -> u32 {
        match change {
            LunChange::Rescan(_) | LunChange::Removed(_) => VIRTIO_SCSI_F_HOTPLUG,
            LunChange::CapacityChanged(_) | LunChange::ModeChanged(_) => VIRTIO_SCSI_F_CHANGE,
        }
    }
}
