//! Takes a session's requests in the order of their CmdSN, and answers those that need no task.
//! Also what the array says unasked.

use std::time::Duration;

use super::completion::sense_segment;
use super::context::{Context, End};
use super::discovery::Exchange;
use super::early::Early;
use super::tasks::Tasks;
use crate::array::events::DRIVER_CAUSE;
use crate::array::{Completion, FunctionResponse, LunChange};
use crate::iscsi::negotiation::Parameters;
use crate::iscsi::output::{Output, Reject, WINDOW};
use crate::iscsi::pdu::{FINAL, Field, Header, NO_TAG, Pdu, Reply, address_of, request};
use crate::scsi::sense::{Asc, Format, Key, Sense};
use crate::scsi::transport_id::Isid;

/// How long an initiator has, once it is asked to log out.
pub const LOGOUT_TIME: Duration = Duration::from_secs(10);
/// Immediate requests are outside the window, and so need a limit of their own.
const MAX_OPEN: usize = WINDOW as usize + 32;

#[derive(Debug)]
pub struct Session {
    pub isid: Isid,
    pub tsih: u16,
    pub connection_id: u16,
    /// `None` in a discovery session.
    pub tasks: Option<Tasks>,
    /// It has been sent a ping, and has sent nothing since.
    pub is_pinged: bool,
    parameters: Parameters,
    early: Early,
    exchange: Exchange,
}

impl Session {
    pub fn new(
        (isid, tsih, connection_id): (Isid, u16, u16),
        parameters: Parameters,
        tasks: Option<Tasks>,
    ) -> Self {
        let (early, exchange) = Default::default();
        Self { isid, tsih, connection_id, tasks, is_pinged: false, parameters, early, exchange }
    }

    pub fn receive(&mut self, pdu: &Pdu<'_>, cx: &mut Context<'_>) -> Result<(), End> {
        let header = &pdu.header;
        self.is_pinged = false;
        if pdu.is_damaged {
            self.reject(header, Reject::DataDigest, cx);
        }
        let cmd_sn = header.get(Field::CMD_SN);
        match cx.output.place_in_window(cmd_sn) {
            _ if header.opcode() == request::DATA && self.early.keep_data(pdu)? => {}
            // Its CmdSN does not count as received (RFC 7143 7.8).
            _ if pdu.is_damaged && header.opcode() != request::DATA => {}
            _ if !header.is_numbered() => self.perform(pdu, cx)?,
            Some(0) => {
                cx.output.advance_window();
                self.perform(pdu, cx)?;
            }
            Some(_) if self.tasks.is_some() => self.early.keep_request(pdu)?,
            // There can be many discovery sessions, so none keeps requests.
            Some(_) => return Err(End::Fault("it has skipped a CmdSN in a discovery".to_owned())),
            None => self.warn(format!("CmdSN {cmd_sn} is outside the window, and is dropped"), cx),
        }
        while let Some(kept) = self.early.take(cx.output.exp_cmd_sn()) {
            cx.output.advance_window();
            cx.output.end_request(kept.is_empty());
            kept.iter().try_for_each(|kept| self.perform(&kept.pdu(), cx))?;
        }
        Ok(())
    }

    fn warn(&self, message: String, cx: &mut Context<'_>) {
        cx.engine.array.warn(self.tasks.as_ref().map(|tasks| tasks.nexus), message, DRIVER_CAUSE);
    }

    fn perform(&mut self, pdu: &Pdu<'_>, cx: &mut Context<'_>) -> Result<(), End> {
        let (header, is_discovery) = (&pdu.header, self.tasks.is_none());
        let opcode = header.opcode();
        let is_for_task = matches!(opcode, request::COMMAND | request::FUNCTION | request::DATA);
        // A task keeps its place in the window until it ends.
        if is_for_task && let Some(tasks) = &mut self.tasks {
            if let Err(reason) = give_to(tasks, pdu, (&self.parameters, &mut self.early), cx) {
                cx.output.end_request(header.is_numbered());
                self.reject(header, reason, cx);
            }
            return Ok(());
        }
        cx.output.end_request(header.is_numbered());
        match opcode {
            request::NOP => self.answer_ping(pdu, cx.output),
            request::LOGOUT => return self.log_out(header, cx),
            request::TEXT => {
                let answered = self.exchange.receive(pdu, &mut self.parameters, is_discovery, cx);
                answered.unwrap_or_else(|reason| self.reject(header, reason, cx));
            }
            // Error recovery level 0 has no SNACK.
            request::LOGIN | request::SNACK => self.reject(header, Reject::ProtocolError, cx),
            _ if is_for_task => self.reject(header, Reject::ProtocolError, cx),
            _ => self.reject(header, Reject::NotSupported, cx),
        }
        Ok(())
    }

    fn reject(&self, header: &Header, reason: Reject, cx: &mut Context<'_>) {
        let opcode = header.opcode();
        self.warn(format!("a PDU with the opcode {opcode:#04x} is rejected: {reason}"), cx);
        cx.output.reject(header, reason);
    }

    /// One with no task tag answers our own ping, or wants no answer.
    fn answer_ping(&self, Pdu { header, data, .. }: &Pdu<'_>, output: &mut Output) {
        if header.task_tag() != NO_TAG {
            let reply =
                Header::new(Reply::Nop, FINAL, header.task_tag()).with_lun(header.address());
            let len = data.len().min(self.parameters.max_segment as usize);
            output.respond(reply.with(Field::TRANSFER_TAG, NO_TAG), &data[..len]);
        }
    }

    /// RFC 7143 11.14, 11.15.
    fn log_out(&self, header: &Header, cx: &mut Context<'_>) -> Result<(), End> {
        const CLOSED: u8 = 0;
        const NO_SUCH_CONNECTION: u8 = 1;
        const NO_RECOVERY: u8 = 2;
        let response = match header.flags() & !FINAL {
            1 if header.connection_id() != self.connection_id => NO_SUCH_CONNECTION,
            0 | 1 => CLOSED,
            2 => NO_RECOVERY,
            _ => {
                self.reject(header, Reject::InvalidField, cx);
                return Ok(());
            }
        };
        let reply = Header::new(Reply::Logout, FINAL, header.task_tag());
        cx.output.respond(reply.with_bytes(2, &[response]), &[]);
        if response == CLOSED { Err(End::Orderly("the initiator has logged out")) } else { Ok(()) }
    }

    pub fn complete(&mut self, tag: u32, completion: Completion, cx: &mut Context<'_>) {
        if let Some(tasks) = &mut self.tasks {
            tasks.complete(tag, completion, &self.parameters, cx);
        }
    }

    pub fn end_function(
        &mut self,
        tag: u32,
        response: FunctionResponse,
        cx: &mut Context<'_>,
    ) -> Result<(), End> {
        let Some(tasks) = &mut self.tasks else { return Ok(()) };
        tasks.end_function(tag, response, &self.parameters, cx)
    }

    pub fn ping(&mut self, output: &mut Output) {
        self.is_pinged = true;
        output.ask(Header::new(Reply::Nop, FINAL, NO_TAG).with(Field::TRANSFER_TAG, 0));
    }

    /// RFC 7143 11.9.1, event 1.
    pub fn request_logout(output: &mut Output) {
        let seconds = (LOGOUT_TIME.as_secs() as u16).to_be_bytes();
        let header = Header::new(Reply::Async, FINAL, NO_TAG).with_bytes(36, &[1]);
        output.respond(header.with_bytes(42, &seconds), &[]);
    }

    /// RFC 7143 11.9.1, event 0. open-iscsi scans for new LUNs when it is told of 3F/0E.
    pub fn announce(change: LunChange, output: &mut Output) {
        let (lun, asc) = match change {
            LunChange::Rescan(lun) | LunChange::Removed(lun) => {
                (lun, Asc::REPORTED_LUNS_DATA_HAS_CHANGED)
            }
            LunChange::CapacityChanged(lun) => (lun, Asc::CAPACITY_DATA_HAS_CHANGED),
            LunChange::ModeChanged(lun) => (lun, Asc::MODE_PARAMETERS_CHANGED),
        };
        let sense = Sense::new(Key::UNIT_ATTENTION, asc).encode(Format::Fixed);
        let header = Header::new(Reply::Async, FINAL, NO_TAG).with_lun(address_of(lun));
        output.respond(header, &sense_segment(&sense));
    }
}

/// Gives a command, its data or a function to the session's tasks.
fn give_to(
    tasks: &mut Tasks,
    pdu: &Pdu<'_>,
    (parameters, early): (&Parameters, &mut Early),
    cx: &mut Context<'_>,
) -> Result<(), Reject> {
    let header = &pdu.header;
    match (header.opcode(), header.task_tag()) {
        (request::DATA, _) => tasks.take_data(pdu, parameters, cx),
        (_, NO_TAG) => return Err(Reject::InvalidField),
        (_, tag) if tasks.has(tag) => return Err(Reject::TaskInProgress),
        _ if header.is_immediate() && tasks.len() >= MAX_OPEN => {
            return Err(Reject::TooManyImmediate);
        }
        (request::COMMAND, _) => tasks.begin(pdu, parameters, cx),
        _ => tasks.manage(*header, early, cx),
    }
    Ok(())
}
