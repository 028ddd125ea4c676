//! The PDUs that end a command: the data that it has read, its status and its residual
//! (RFC 7143 11.4, 11.7).

use std::ops::Range;

use vm_memory::WriteVolatile;

use super::buffers::Buffers;
use crate::array::{Completion, ServiceResponse};
use crate::iscsi::negotiation::Parameters;
use crate::iscsi::output::Output;
use crate::iscsi::pdu::{FINAL, Field, Header, NO_TAG, Reply};
use crate::scsi::sense::{Asc, Format, Sense, Status};

const READS: u8 = 0x40;
pub const WRITES: u8 = 0x20;
const HAS_STATUS: u8 = 0x01;
const UNDERFLOW: u8 = 0x02;
const OVERFLOW: u8 = 0x04;
const TARGET_FAILURE: u8 = 0x01;

/// The completion of a command that never reached the array.
pub fn refusal(status: Status, sense: Option<Sense>) -> Completion {
    Completion {
        response: ServiceResponse::Complete(status),
        sense: sense.map(|sense| sense.encode(Format::Fixed)).unwrap_or_default(),
        data: Vec::new(),
        transferred: 0,
        patch: None,
    }
}

pub fn aborted() -> Completion {
    Completion { response: ServiceResponse::Aborted, ..refusal(Status::Good, None) }
}

/// The data segment that carries sense data.
pub fn sense_segment(sense: &[u8]) -> Vec<u8> {
    if sense.is_empty() {
        Vec::new()
    } else {
        [&(sense.len() as u16).to_be_bytes(), sense].concat()
    }
}

/// `command` is the header that began it, and `space` its part of `buffers`.
pub fn send(
    (command, is_read): (&Header, bool),
    (buffers, space): (&Buffers, &Range<usize>),
    mut completion: Completion,
    parameters: &Parameters,
    output: &mut Output,
) {
    let (tag, expected) = (command.task_tag(), command.get(Field::EXPECTED_LENGTH) as usize);
    let header = |flags| Header::new(Reply::Command, FINAL | flags, tag);
    let mut wanted = completion.transferred;
    let status = match completion.response {
        ServiceResponse::Complete(status) => status,
        ServiceResponse::Overrun(needed) => {
            let sense = Sense::illegal(Asc::INVALID_FIELD_IN_COMMAND_INFORMATION_UNIT);
            completion.sense = sense.encode(Format::Fixed);
            wanted = Some(needed as usize).filter(|&needed| needed > expected).unwrap_or(0);
            Status::CheckCondition
        }
        ServiceResponse::Failure
        | ServiceResponse::Aborted
        | ServiceResponse::Reset
        | ServiceResponse::TransportFailure => {
            return output.respond(header(0).with_bytes(2, &[TARGET_FAILURE]), &[]);
        }
    };
    let allowed = if command.has(if is_read { READS } else { WRITES }) { expected } else { 0 };
    let (flag, residual) = match wanted.cmp(&allowed) {
        std::cmp::Ordering::Less => (UNDERFLOW, allowed - wanted),
        std::cmp::Ordering::Equal => (0, 0),
        std::cmp::Ordering::Greater => (OVERFLOW, wanted - allowed),
    };
    let ending = |header: Header| {
        header.with_bytes(3, &[status as u8]).with(Field::RESIDUAL, residual as u32)
    };

    let len = if is_read { completion.transferred.min(allowed) } else { 0 };
    if let Some((offset, bytes)) = completion.patch.as_deref() {
        buffers.write(space.start + offset, bytes);
    }
    let (burst, segment) = (parameters.max_burst as usize, parameters.max_segment as usize);
    let (mut start, mut count) = (0, 0);
    // A Data-In PDU has no room for sense data.
    let ends_with_data = len != 0 && status == Status::Good && completion.sense.is_empty();
    while start < len {
        let burst_end = len.min((start / burst + 1) * burst);
        let end = burst_end.min(start + segment);
        let has_status = end == len && ends_with_data;
        let flags = match end == burst_end {
            _ if has_status => FINAL | HAS_STATUS | flag,
            true => FINAL,
            false => 0,
        };
        let header = Header::new(Reply::Data, flags, tag)
            .with(Field::TRANSFER_TAG, NO_TAG)
            .with(Field::DATA_SN, count)
            .with(Field::BUFFER_OFFSET, start as u32);
        output.send_with(if has_status { ending(header) } else { header }, has_status, |bytes| {
            match completion.data.get(start..end) {
                Some(data) => bytes.extend_from_slice(data),
                None => bytes
                    .write_all_volatile(&buffers.slice(space.start + start, end - start))
                    .expect("a vector takes every write"),
            }
        });
        (start, count) = (end, count + 1);
    }
    if !ends_with_data {
        let header = ending(header(flag)).with(Field::DATA_SN, count);
        output.respond(header, &sense_segment(&completion.sense));
    }
}
