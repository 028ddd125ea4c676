//! A session's commands, from their PDU to their completion. One that writes goes to the engine only
//! when all its data has come (RFC 7143 4.2.5.2, 11.3, 11.8).

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use super::buffers::Buffers;
use super::completion::{self, WRITES};
use super::context::Context;
use crate::array::{Command, Completion, Function, ServiceResponse};
use crate::config::NexusId;
use crate::engine::Request;
use crate::iscsi::negotiation::Parameters;
use crate::iscsi::pdu::{FINAL, Field, Header, NO_TAG, Pdu, Reply};
use crate::scsi::cdb::Cdb;
use crate::scsi::sense::{Asc, Key, Sense, Status};
use crate::store::GuestRam;

/// The largest transfer, with room for its tags. The array refuses a CDB that asks for more.
const MAX_DATA: usize = 33 << 20;

#[derive(Debug)]
pub(super) struct Task {
    header: Header,
    /// Whether any data goes to the initiator, which the CDB decides and not the header.
    is_read: bool,
    /// Its place among the session's commands and functions.
    serial: u64,
    space: Range<usize>,
    pub state: State,
}

#[derive(Debug)]
pub(super) enum State {
    Arriving(Box<Arriving>),
    WithEngine,
    /// It is answered only if the function that names it fails, and so was not what aborted it.
    Aborted,
}

#[derive(Debug)]
pub(super) struct Arriving {
    command: Command,
    received: usize,
    /// The sequence of Data-Out PDUs that is under way.
    burst: Option<Burst>,
    r2t_sn: u32,
    /// What it is answered with, when that sequence has ended.
    refusal: Option<Completion>,
}

#[derive(Debug)]
struct Burst {
    transfer_tag: u32,
    data_sn: u32,
    end: usize,
}

/// A task management function that has no response yet.
#[derive(Debug)]
pub(super) struct OpenFunction {
    pub header: Header,
    pub function: Function,
    pub serial: u64,
    /// It is an ABORT TASK for a command that has ended by itself, or that never was.
    pub lacks_task: bool,
}

impl OpenFunction {
    /// Whether the task is one of those that it asks about, or ends.
    pub fn names(&self, task: &Task) -> bool {
        task.serial < self.serial
            && (!self.function.names_lun() || self.header.lun() == task.header.lun())
            && self.function.tag().is_none_or(|tag| tag == u64::from(task.header.task_tag()))
    }

    pub fn is_query(&self) -> bool {
        matches!(self.function, Function::QueryTask(_) | Function::QueryTaskSet)
    }
}

#[derive(Debug)]
pub struct Tasks {
    pub nexus: NexusId,
    /// By task tag.
    pub(super) commands: HashMap<u32, Task>,
    pub(super) functions: Vec<OpenFunction>,
    serials: u64,
    buffers: Buffers,
    /// The bytes that commands have asked for since the caller last reset this.
    pub bytes: usize,
}

impl Tasks {
    pub fn new(nexus: NexusId) -> Result<Self, String> {
        let (commands, functions, buffers) = (HashMap::new(), Vec::new(), Buffers::new()?);
        Ok(Self { nexus, commands, functions, serials: 0, buffers, bytes: 0 })
    }

    pub fn memory(&self) -> &Arc<GuestRam> {
        &self.buffers.ram
    }

    pub(super) fn len(&self) -> usize {
        self.commands.len() + self.functions.len()
    }

    pub(super) fn has(&self, tag: u32) -> bool {
        self.commands.contains_key(&tag)
            || self.functions.iter().any(|it| it.header.task_tag() == tag)
    }

    pub(super) fn next_serial(&mut self) -> u64 {
        self.serials += 1;
        self.serials
    }

    pub(super) fn begin(&mut self, pdu: &Pdu<'_>, parameters: &Parameters, cx: &mut Context<'_>) {
        let (header, tag) = (pdu.header, pdu.header.task_tag());
        let expected = (header.get(Field::EXPECTED_LENGTH) as usize).min(MAX_DATA);
        let data_out = if header.has(WRITES) { expected } else { 0 };
        let cdb = Cdb(header.bytes(32));
        let mut command = Command::new(self.nexus, header.lun(), tag.into(), cdb, data_out, 0);
        command.add_cdb_tail(&pdu.cdb_tail());
        cx.engine.array.route(&mut command);
        // What is not read from a store comes back with the completion, and needs no buffer.
        let read = cx.engine.array.read_length(&command);
        let is_read = read.is_some() || !header.has(WRITES);
        if is_read {
            command.make_read(read.unwrap_or(MAX_DATA));
        }
        let len = data_out.max(read.unwrap_or(0));
        // Other commands can do much work with small buffers.
        self.bytes += if command.is_plain_io() { len } else { MAX_DATA };

        let first_burst = data_out.min(parameters.first_burst.min(parameters.max_burst) as usize);
        let has_more = !header.has(FINAL) && pdu.data.len() < data_out;
        let is_unexpected = pdu.data.len()
            > if parameters.immediate_data { first_burst } else { 0 }
            || has_more && parameters.initial_r2t;
        let space = self.buffers.take(len);
        let refusal = match &space {
            None => Some(completion::refusal(Status::TaskSetFull, None)),
            Some(_) if is_unexpected => Some(bad_transfer(Asc::UNEXPECTED_UNSOLICITED_DATA)),
            Some(space) => {
                self.buffers.write(space.start, pdu.data);
                None
            }
        };
        let burst =
            has_more.then_some(Burst { transfer_tag: NO_TAG, data_sn: 0, end: first_burst });
        let arriving = Arriving { command, received: pdu.data.len(), burst, r2t_sn: 0, refusal };
        let (serial, space) = (self.next_serial(), space.unwrap_or_default());
        self.commands.insert(
            tag,
            Task { header, is_read, serial, space, state: State::Arriving(arriving.into()) },
        );
        self.go_on(tag, parameters, cx);
    }

    /// Data for a command that is gone is dropped: it was on its way when that was aborted.
    pub(super) fn take_data(
        &mut self,
        pdu: &Pdu<'_>,
        parameters: &Parameters,
        cx: &mut Context<'_>,
    ) {
        let (header, tag) = (&pdu.header, pdu.header.task_tag());
        let Some(Task { space, state: State::Arriving(arriving), .. }) =
            self.commands.get_mut(&tag)
        else {
            return;
        };
        let Some(burst) = &mut arriving.burst else { return };
        let end = arriving.received + pdu.data.len();
        let is_in_order = header.get(Field::TRANSFER_TAG) == burst.transfer_tag
            && header.get(Field::DATA_SN) == burst.data_sn
            && header.get(Field::BUFFER_OFFSET) as usize == arriving.received;
        let is_short = header.has(FINAL) && end < burst.end && burst.transfer_tag != NO_TAG;
        // A gap in the sequence is taken for a PDU that a bad digest has cost (RFC 7143 7.9).
        let error = (pdu.is_damaged || !is_in_order).then_some(Asc::PROTOCOL_SERVICE_CRC_ERROR);
        let error =
            error.or((end > burst.end || is_short).then_some(Asc::INCORRECT_AMOUNT_OF_DATA));
        arriving.refusal = arriving.refusal.take().or(error.map(bad_transfer));
        if arriving.refusal.is_none() {
            self.buffers.write(space.start + arriving.received, pdu.data);
            (arriving.received, burst.data_sn) = (end, burst.data_sn.wrapping_add(1));
            self.bytes += pdu.data.len();
        }
        if header.has(FINAL) {
            arriving.burst = None;
            self.go_on(tag, parameters, cx);
        }
    }

    /// Between bursts: asks for the next, or has the command run. One that a function may yet end
    /// waits for that function's response, or it could run after its own abort.
    pub(super) fn go_on(&mut self, tag: u32, parameters: &Parameters, cx: &mut Context<'_>) {
        let Some(task) = self.commands.get_mut(&tag) else { return };
        if self.functions.iter().any(|it| !it.is_query() && it.names(task)) {
            return;
        }
        let mut arriving = match std::mem::replace(&mut task.state, State::WithEngine) {
            State::Arriving(arriving) if arriving.burst.is_none() => arriving,
            State::Aborted => return self.complete(tag, completion::aborted(), parameters, cx),
            other => return task.state = other,
        };
        if let Some(refusal) = arriving.refusal {
            return self.complete(tag, refusal, parameters, cx);
        }
        let is_read = task.is_read;
        if is_read || arriving.received == task.space.len() {
            let (mut command, buffer) = (arriving.command, Buffers::for_engine(&task.space));
            cx.engine.array.confirm_route(&mut command);
            let request = Request { token: cx.token(tag), command, buffer, is_read };
            return cx.engine.submit(request, &self.buffers.ram, self.commands.len() > 1);
        }
        let len = (task.space.len() - arriving.received).min(parameters.max_burst as usize);
        let transfer_tag = task.serial as u32 & (NO_TAG >> 1);
        cx.output.ask(
            Header::new(Reply::ReadyToTransfer, FINAL, tag)
                .with_lun(task.header.address())
                .with(Field::TRANSFER_TAG, transfer_tag)
                .with(Field::DATA_SN, arriving.r2t_sn)
                .with(Field::BUFFER_OFFSET, arriving.received as u32)
                .with(Field::DESIRED_LENGTH, len as u32),
        );
        arriving.burst = Some(Burst { transfer_tag, data_sn: 0, end: arriving.received + len });
        arriving.r2t_sn += 1;
        task.state = State::Arriving(arriving);
    }

    /// A command that the initiator's own function has ended gets no response (RFC 7143 11.5.1).
    pub(super) fn complete(
        &mut self,
        tag: u32,
        completion: Completion,
        parameters: &Parameters,
        cx: &mut Context<'_>,
    ) {
        let Some(task) = self.commands.get_mut(&tag) else { return };
        if matches!(completion.response, ServiceResponse::Aborted | ServiceResponse::Reset)
            && self.functions.iter().any(|it| !it.is_query() && it.names(task))
        {
            return task.state = State::Aborted;
        }
        for open in self.functions.iter_mut().filter(|it| it.names(task)) {
            open.lacks_task = matches!(open.function, Function::AbortTask(_));
        }
        cx.output.end_request(task.header.is_numbered());
        let data = (&self.buffers, &task.space);
        completion::send((&task.header, task.is_read), data, completion, parameters, cx.output);
        self.remove(tag);
    }

    /// Drops a command that the engine does not have.
    pub(super) fn forget(&mut self, tag: u32, cx: &mut Context<'_>) {
        cx.output.end_request(self.remove(tag).is_some_and(|header| header.is_numbered()));
    }

    fn remove(&mut self, tag: u32) -> Option<Header> {
        let task = self.commands.remove(&tag)?;
        self.buffers.give_back(task.space);
        Some(task.header)
    }
}

fn bad_transfer(asc: Asc) -> Completion {
    completion::refusal(Status::CheckCondition, Some(Sense::new(Key::ABORTED_COMMAND, asc)))
}
