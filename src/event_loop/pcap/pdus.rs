//! Words each record as iSCSI PDUs (RFC 7143 11), whatever its transport was, because Wireshark
//! decodes SCSI only inside a transport that it knows. What iSCSI cannot say goes in a comment.

use crate::array::{Function, FunctionResponse, ServiceResponse};
use crate::engine::capture::{Exchange, Message, Record};
use crate::scsi::block::lun_address;

const COMMAND: u8 = 0x01;
const FUNCTION: u8 = 0x02;
const DATA_OUT: u8 = 0x05;
const RESPONSE: u8 = 0x21;
const FUNCTION_RESPONSE: u8 = 0x22;
const DATA_IN: u8 = 0x25;

const FINAL: u8 = 0x80;
const READS: u8 = 0x40;
const WRITES: u8 = 0x20;
const SIMPLE: u8 = 0x01;
const UNDERFLOW: u8 = 0x02;
const NO_TASK: u32 = u32::MAX;
/// The response and status of a command that got no status. Wireshark shows the status field whatever
/// the response, so that must not be GOOD.
const TARGET_FAILURE_TASK_ABORTED: [u8; 2] = [0x01, 0x40];
/// The most data in one PDU, so that each fits one IP packet.
const SEGMENT: usize = 32 << 10;
/// How far MaxCmdSN is ahead.
const WINDOW: u32 = 1 << 16;

pub struct Pdu {
    pub is_from_host: bool,
    pub bytes: Vec<u8>,
    pub comment: Option<String>,
}

impl Pdu {
    /// A comment with no PDU.
    pub fn remark(comment: String) -> Self {
        Self { is_from_host: false, bytes: Vec::new(), comment: Some(comment) }
    }

    fn set(mut self, at: usize, bytes: &[u8]) -> Self {
        self.bytes[at..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    fn word(self, at: usize, value: u32) -> Self {
        self.set(at, &value.to_be_bytes())
    }

    fn data(mut self, data: &[u8]) -> Self {
        self.bytes.extend(data);
        self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
        self.set(5, &(data.len() as u32).to_be_bytes()[1..])
    }

    /// Bytes past the sixteenth go in an additional header segment.
    fn cdb(mut self, cdb: &[u8]) -> Self {
        let (head, tail) = cdb.split_at(cdb.len().min(16));
        if !tail.is_empty() {
            self.bytes.extend([0, tail.len() as u8 + 1, 1, 0].iter().chain(tail));
            self.bytes[4] = tail.len() as u8 / 4 + 1;
        }
        self.set(32, head)
    }

    fn comment(self, comment: Option<String>) -> Self {
        Self { comment, ..self }
    }
}

/// The next CmdSN and StatSN of one nexus.
#[derive(Default)]
pub struct Session {
    commands: u32,
    statuses: u32,
}

impl Session {
    pub fn encode(&mut self, Record { exchange, message, data, .. }: &Record) -> Vec<Pdu> {
        let mut pdus = Vec::new();
        match *message {
            Message::Command { ref cdb, earlier } => {
                let direction = match exchange.len {
                    0 => 0,
                    _ if exchange.is_read => READS,
                    _ => WRITES,
                };
                let is_last = if data.is_empty() { FINAL } else { 0 };
                let pdu = self.request(COMMAND, is_last | direction | SIMPLE, exchange);
                let comment = earlier.then(|| "arrived before the capture began".to_owned());
                pdus.push(pdu.word(20, exchange.len as u32).cdb(cdb).comment(comment));
                pdus.extend(self.segments(DATA_OUT, exchange, data));
            }
            Message::Completion { response, ref sense, transferred } => {
                pdus.extend(self.segments(DATA_IN, exchange, data));
                let (codes, comment) = match response {
                    ServiceResponse::Complete(status) => ([0, status as u8], None),
                    other => (TARGET_FAILURE_TASK_ABORTED, Some(format!("no status: {other}"))),
                };
                let residual = exchange.len.saturating_sub(transferred) as u32;
                let flags = if residual == 0 { FINAL } else { FINAL | UNDERFLOW };
                let mut pdu = self.answer(RESPONSE, flags, exchange).set(2, &codes);
                if !sense.is_empty() {
                    pdu = pdu.data(&[&(sense.len() as u16).to_be_bytes(), &sense[..]].concat());
                }
                pdus.push(pdu.word(36, pdus.len() as u32).word(44, residual).comment(comment));
            }
            Message::Function { function, names } => {
                let pdu = self.request(FUNCTION, FINAL | function_code(function), exchange);
                let tag = function.tag().map(|tag| format!(", for tag {tag:#x}"));
                let comment = format!("{}{}", function.name(), tag.unwrap_or_default());
                pdus.push(pdu.word(20, names.unwrap_or(NO_TASK)).comment(Some(comment)));
            }
            Message::Response(Some(response)) => {
                let pdu = self.answer(FUNCTION_RESPONSE, FINAL, exchange);
                let comment = Some(response.name().to_owned());
                pdus.push(pdu.set(2, &[response_code(response)]).comment(comment));
            }
            Message::Response(None) => {
                let task = exchange.number;
                pdus.push(Pdu::remark(format!("no response to {task:#010x}: its nexus is lost")));
            }
        }
        pdus
    }

    fn header(&self, opcode: u8, flags: u8, exchange: &Exchange) -> Pdu {
        let is_from_host = opcode < RESPONSE;
        let pdu = Pdu { is_from_host, bytes: vec![0; 48], comment: None };
        let pdu = pdu.set(0, &[opcode, flags]).word(16, exchange.number);
        if is_from_host {
            pdu.set(8, &lun_address(exchange.lun.0).to_be_bytes()).word(28, self.statuses)
        } else {
            pdu.word(28, self.commands).word(32, self.commands.wrapping_add(WINDOW))
        }
    }

    fn request(&mut self, opcode: u8, flags: u8, exchange: &Exchange) -> Pdu {
        let pdu = self.header(opcode, flags, exchange).word(24, self.commands);
        self.commands = self.commands.wrapping_add(1);
        pdu
    }

    fn answer(&mut self, opcode: u8, flags: u8, exchange: &Exchange) -> Pdu {
        let pdu = self.header(opcode, flags, exchange).word(24, self.statuses);
        self.statuses = self.statuses.wrapping_add(1);
        pdu
    }

    fn segments(&self, opcode: u8, exchange: &Exchange, data: &[u8]) -> impl Iterator<Item = Pdu> {
        data.chunks(SEGMENT).enumerate().map(move |(number, segment)| {
            let offset = number * SEGMENT;
            let flags = if offset + segment.len() == data.len() { FINAL } else { 0 };
            let pdu = self.header(opcode, flags, exchange).word(20, NO_TASK);
            pdu.word(36, number as u32).word(40, offset as u32).data(segment)
        })
    }
}

/// The codes from 9 on are those of RFC 7144.
fn function_code(function: Function) -> u8 {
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
