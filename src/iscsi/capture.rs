//! Words the records of a capture as PDUs, whatever their transport was, because Wireshark decodes SCSI
//! only inside a transport that it knows. What iSCSI cannot say goes in a comment.

use super::pdu::{FINAL, Field, Header, NO_TAG, Reply, address_of, request};
use crate::array::{Function, FunctionResponse, ServiceResponse};
use crate::engine::capture::{Exchange, Message, Record};

const READS: u8 = 0x40;
const WRITES: u8 = 0x20;
const SIMPLE: u8 = 0x01;
const UNDERFLOW: u8 = 0x02;
/// The response and status of a command that got no status. Wireshark shows the status field whatever
/// the response, so that must not be GOOD.
const TARGET_FAILURE_TASK_ABORTED: [u8; 2] = [0x01, 0x40];
/// The most data in one PDU, so that each fits one IP packet.
const SEGMENT: usize = 32 << 10;
/// How far MaxCmdSN is ahead.
const WINDOW: u32 = 1 << 16;

/// One PDU, a comment, or both.
pub struct Frame {
    pub is_from_host: bool,
    pub bytes: Vec<u8>,
    pub comment: Option<String>,
}

impl Frame {
    pub fn remark(comment: String) -> Self {
        Self { is_from_host: false, bytes: Vec::new(), comment: Some(comment) }
    }

    fn new(header: Header, data: &[u8], comment: Option<String>) -> Self {
        let mut bytes = [&header.with_data_len(data.len()).0, data].concat();
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        Self { is_from_host: header.opcode() < Reply::Nop as u8, bytes, comment }
    }

    /// The bytes of a CDB past its sixteenth go in an additional header segment (RFC 7143 11.2.2.3).
    fn command(header: Header, cdb: &[u8], comment: Option<String>) -> Self {
        let (head, tail) = cdb.split_at(cdb.len().min(16));
        let mut frame = Self::new(header.with_bytes(32, head), &[], comment);
        if !tail.is_empty() {
            frame.bytes.extend([0, tail.len() as u8 + 1, 1, 0].iter().chain(tail));
            frame.bytes[4] = tail.len() as u8 / 4 + 1;
        }
        frame
    }
}

/// Has the next CmdSN and StatSN of one nexus.
#[derive(Default)]
pub struct Encoder {
    commands: u32,
    statuses: u32,
}

impl Encoder {
    pub fn encode(&mut self, Record { exchange, message, data, .. }: &Record) -> Vec<Frame> {
        match *message {
            Message::Command { ref cdb, earlier } => {
                let direction = match exchange.len {
                    0 => 0,
                    _ if exchange.is_read => READS,
                    _ => WRITES,
                };
                let flags = direction | SIMPLE | if data.is_empty() { FINAL } else { 0 };
                let header = self.request(request::COMMAND, flags, exchange);
                let header = header.with(Field::EXPECTED_LENGTH, exchange.len as u32);
                let comment = earlier.then(|| "arrived before the capture began".to_owned());
                let mut frames = segments(self.host_header(request::DATA, 0, exchange), data);
                frames.insert(0, Frame::command(header, cdb, comment));
                frames
            }
            Message::Completion { response, ref sense, transferred } => {
                let mut frames = segments(self.array_header(Reply::Data, 0, exchange), data);
                let (codes, comment) = match response {
                    ServiceResponse::Complete(status) => ([0, status as u8], None),
                    other => (TARGET_FAILURE_TASK_ABORTED, Some(format!("no status: {other}"))),
                };
                let residual = exchange.len.saturating_sub(transferred) as u32;
                let flags = if residual == 0 { FINAL } else { FINAL | UNDERFLOW };
                let header = (self.answer(Reply::Command, flags, exchange).with_bytes(2, &codes))
                    .with(Field::DATA_SN, frames.len() as u32)
                    .with(Field::RESIDUAL, residual);
                let segment = [&(sense.len() as u16).to_be_bytes(), &sense[..]].concat();
                frames.push(Frame::new(
                    header,
                    if sense.is_empty() { &[] } else { &segment },
                    comment,
                ));
                frames
            }
            Message::Function { function, names } => {
                let header = self.request(request::FUNCTION, FINAL | code(function), exchange);
                let header = header.with(Field::REFERENCED_TAG, names.unwrap_or(NO_TAG));
                let tag = function.tag().map(|tag| format!(", for tag {tag:#x}"));
                let comment = format!("{}{}", function.name(), tag.unwrap_or_default());
                vec![Frame::new(header, &[], Some(comment))]
            }
            Message::Response(Some(response)) => {
                let header = self.answer(Reply::Function, FINAL, exchange);
                let header = header.with_bytes(2, &[response_code(response)]);
                vec![Frame::new(header, &[], Some(response.name().to_owned()))]
            }
            Message::Response(None) => {
                let task = exchange.number;
                vec![Frame::remark(format!("no response to {task:#010x}: its nexus is lost"))]
            }
        }
    }

    fn host_header(&self, opcode: u8, flags: u8, exchange: &Exchange) -> Header {
        (Header([0; Header::SIZE]).with_bytes(0, &[opcode, flags]))
            .with_lun(address_of(exchange.lun))
            .with(Field::TASK_TAG, exchange.number)
            .with(Field::EXP_STAT_SN, self.statuses)
    }

    fn array_header(&self, reply: Reply, flags: u8, exchange: &Exchange) -> Header {
        Header::new(reply, flags, exchange.number)
            .with(Field::EXP_CMD_SN, self.commands)
            .with(Field::MAX_CMD_SN, self.commands.wrapping_add(WINDOW))
    }

    fn request(&mut self, opcode: u8, flags: u8, exchange: &Exchange) -> Header {
        let header = self.host_header(opcode, flags, exchange).with(Field::CMD_SN, self.commands);
        self.commands = self.commands.wrapping_add(1);
        header
    }

    fn answer(&mut self, reply: Reply, flags: u8, exchange: &Exchange) -> Header {
        let header = self.array_header(reply, flags, exchange).with(Field::STAT_SN, self.statuses);
        self.statuses = self.statuses.wrapping_add(1);
        header
    }
}

fn segments(header: Header, data: &[u8]) -> Vec<Frame> {
    let frames = data.chunks(SEGMENT).enumerate().map(|(number, segment)| {
        let offset = number * SEGMENT;
        let flags = if offset + segment.len() == data.len() { FINAL } else { 0 };
        let header = (header.with_bytes(1, &[flags]).with(Field::TRANSFER_TAG, NO_TAG))
            .with(Field::DATA_SN, number as u32)
            .with(Field::BUFFER_OFFSET, offset as u32);
        Frame::new(header, segment, None)
    });
    frames.collect()
}

/// The codes from 9 on are those of RFC 7144.
fn code(function: Function) -> u8 {
    match function {
        Function::AbortTask(_) => 1,
        Function::AbortTaskSet => 2,
        Function::ClearAca => 3,
        Function::ClearTaskSet => 4,
        Function::LunReset => 5,
        Function::TargetWarmReset => 6,
        Function::TargetColdReset => 7,
        Function::QueryTask(_) => 9,
        Function::QueryTaskSet => 10,
        Function::NexusReset => 11,
        Function::Unknown => 0x7f,
    }
}

fn response_code(response: FunctionResponse) -> u8 {
    match response {
        FunctionResponse::Complete => 0,
        FunctionResponse::IncorrectLun => 2,
        FunctionResponse::Succeeded => 7,
        FunctionResponse::Rejected | FunctionResponse::TransportFailure => 255,
    }
}
