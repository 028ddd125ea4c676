//! Copies each command, function and answer for `trace on --pcap`. A [`Sink`] writes them out, and the
//! engine never waits for it: a record for which it has no room is counted as lost.
//!
//! The short way of `array::plain_io` is closed while tracing, so it needs to know nothing of this.

use std::collections::HashMap;

use super::Engine;
use super::types::{Request, Token};
use crate::array::events::CAPTURE_CAUSE;
use crate::array::{Completion, Function, FunctionResponse, ServiceResponse, Time};
use crate::config::{LunId, NexusId};
use crate::store::{Buffer, GuestRam};

pub trait Sink: Send {
    /// Whether a record with that many bytes of data can be taken now. An error says why not.
    fn admit(&self, data: usize) -> Result<(), String>;

    fn push(&mut self, record: Record);

    /// Waits until all is written. `lost` counts the records that followed the last one pushed.
    fn finish(self: Box<Self>, lost: u64) -> Result<(), String>;
}

#[derive(Debug)]
pub struct Record {
    pub time: Time,
    /// How many records were lost just before this one.
    pub lost: u64,
    pub exchange: Exchange,
    pub message: Message,
    pub data: Vec<u8>,
}

/// What a request and its answer share.
#[derive(Debug, Clone, Copy)]
pub struct Exchange {
    pub nexus: NexusId,
    pub lun: LunId,
    /// Counts the capture's requests. An initiator's own tags are wider, and are used again.
    pub number: u32,
    /// The size of a command's buffer for data, and whether the array fills it.
    pub len: usize,
    pub is_read: bool,
}

#[derive(Debug)]
pub enum Message {
    /// One that is `earlier` arrived before the capture began, and has no data.
    Command {
        cdb: Vec<u8>,
        earlier: bool,
    },
    Completion {
        response: ServiceResponse,
        sense: Vec<u8>,
        transferred: usize,
    },
    /// `names` is the number of the command that the function names, if that is open.
    Function {
        function: Function,
        names: Option<u32>,
    },
    /// `None` if the nexus was lost first.
    Response(Option<FunctionResponse>),
}

pub struct Capture {
    sink: Box<dyn Sink>,
    /// The requests that have no answer yet, by token, and the tag of each command.
    open: HashMap<(usize, usize), (Exchange, Option<u64>)>,
    requests: u32,
    /// Since the last record that the sink took.
    lost: u64,
    has_warned: bool,
}

impl Capture {
    /// May wait for a disk. An error says what the file lacks.
    pub fn finish(self) -> Result<(), String> {
        self.sink.finish(self.lost)
    }

    fn open(&mut self, token: Token, mut exchange: Exchange, tag: Option<u64>) -> Exchange {
        // The highest number is iSCSI's for no task.
        self.requests = self.requests % (u32::MAX - 1) + 1;
        exchange.number = self.requests;
        self.open.insert((token.transport.0, token.id), (exchange, tag));
        exchange
    }

    fn close(&mut self, token: Token) -> Option<Exchange> {
        self.open.remove(&(token.transport.0, token.id)).map(|(exchange, _)| exchange)
    }

    fn open_command(&mut self, request: &Request, earlier: bool) -> (Exchange, Message) {
        let Request { token, ref command, is_read, .. } = *request;
        let (nexus, lun) = (command.nexus, command.lun);
        // A transport may give no buffer for data that the completion carries. A job may have the buffer.
        let len = if request.buffer.len() == 0 && !earlier { 0 } else { command.buffer_len() };
        let exchange = Exchange { nexus, lun, number: 0, len, is_read };
        let message = Message::Command { cdb: command.cdb_bytes(), earlier };
        (self.open(token, exchange, Some(command.tag)), message)
    }
}

impl Engine {
    pub fn is_capturing(&self) -> bool {
        self.capture.is_some()
    }

    /// The capture opens with the requests that are waiting, since those may be what it is for.
    pub fn start_capture(&mut self, sink: Box<dyn Sink>) {
        let mut capture =
            Capture { sink, open: HashMap::new(), requests: 0, lost: 0, has_warned: false };
        let tickets = self.tasks.find(|_, _| true).into_iter();
        let waiting = tickets.filter_map(|ticket| self.tasks.get(ticket));
        let commands = Vec::from_iter(waiting.map(|it| capture.open_command(it.0, true)));
        self.capture = Some(Box::new(capture));
        for (exchange, message) in commands {
            self.record(exchange, message, 0, Vec::new);
        }
        let functions =
            Vec::from_iter(self.functions.iter().map(|it| (it.token, it.request.what())));
        for (token, (nexus, lun, function)) in functions {
            self.capture_function(token, nexus, lun, function);
        }
    }

    pub fn take_capture(&mut self) -> Option<Box<Capture>> {
        self.capture.take()
    }

    #[inline]
    pub(super) fn capture_command(&mut self, request: &Request, ram: &GuestRam) {
        let Some(capture) = &mut self.capture else { return };
        let (exchange, message) = capture.open_command(request, false);
        let len = if request.is_read { 0 } else { exchange.len };
        self.record(exchange, message, len, || read(&request.buffer, ram, len));
    }

    /// `ram` is given if a store may have filled the buffer.
    #[inline]
    pub(super) fn capture_completion(
        &mut self,
        token: Token,
        completion: &Completion,
        (buffer, ram): (&Buffer, Option<&GuestRam>),
    ) {
        let Some(exchange) = self.capture.as_mut().and_then(|it| it.close(token)) else { return };
        let Completion { response, ref sense, ref data, transferred, ref patch } = *completion;
        let len = if exchange.is_read { transferred } else { 0 };
        let message = Message::Completion { response, sense: sense.clone(), transferred };
        self.record(exchange, message, len, || {
            let stored = ram.filter(|_| data.is_empty());
            let mut data = stored.map_or_else(|| data.clone(), |ram| read(buffer, ram, len));
            if let Some((offset, bytes)) = patch.as_deref() {
                data.iter_mut().skip(*offset).zip(bytes).for_each(|(byte, new)| *byte = *new);
            }
            data
        });
    }

    pub(super) fn capture_function(
        &mut self,
        token: Token,
        nexus: NexusId,
        lun: LunId,
        function: Function,
    ) {
        let Some(capture) = &mut self.capture else { return };
        let names = function.tag().and_then(|named| {
            let mut open = capture.open.values();
            open.find(|(it, tag)| (it.nexus, it.lun, *tag) == (nexus, lun, Some(named)))
        });
        let message = Message::Function { function, names: names.map(|(it, _)| it.number) };
        let exchange = Exchange { nexus, lun, number: 0, len: 0, is_read: false };
        let exchange = capture.open(token, exchange, None);
        self.record(exchange, message, 0, Vec::new);
    }

    pub(super) fn capture_response(&mut self, token: Token, response: Option<FunctionResponse>) {
        if let Some(exchange) = self.capture.as_mut().and_then(|it| it.close(token)) {
            self.record(exchange, Message::Response(response), 0, Vec::new);
        }
    }

    /// `data` copies up to `len` bytes, and is called only if there is room for them.
    fn record(
        &mut self,
        exchange: Exchange,
        message: Message,
        len: usize,
        data: impl FnOnce() -> Vec<u8>,
    ) {
        let time = self.array.now();
        let Some(capture) = &mut self.capture else { return };
        match capture.sink.admit(len) {
            Ok(()) => {
                let lost = std::mem::take(&mut capture.lost);
                capture.sink.push(Record { time, lost, exchange, message, data: data() });
            }
            Err(why) => {
                capture.lost += 1;
                if !std::mem::replace(&mut capture.has_warned, true) {
                    self.array.warn(None, why, CAPTURE_CAUSE);
                }
            }
        }
    }
}

/// Empty for a buffer that is not in the initiator's memory, which fails its command too.
fn read(buffer: &Buffer, ram: &GuestRam, len: usize) -> Vec<u8> {
    buffer.copy(ram, 0, len).unwrap_or_default()
}
