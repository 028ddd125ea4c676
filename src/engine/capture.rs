//! The records of `trace on --pcap`, and the capture that numbers them for a [`Sink`]. The engine never
//! waits for that: a record for which it has no room is counted as lost.

use std::collections::HashMap;

use super::types::{Request, Token};
use crate::array::{Function, FunctionResponse, ServiceResponse, Time};
use crate::config::{LunId, NexusId};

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
    pub(super) fn new(sink: Box<dyn Sink>) -> Self {
        Self { sink, open: HashMap::new(), requests: 0, lost: 0, has_warned: false }
    }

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

    pub(super) fn close(&mut self, token: Token) -> Option<Exchange> {
        self.open.remove(&(token.transport.0, token.id)).map(|(exchange, _)| exchange)
    }

    pub(super) fn open_command(&mut self, request: &Request, earlier: bool) -> (Exchange, Message) {
        let Request { token, ref command, is_read, .. } = *request;
        let (nexus, lun) = (command.nexus, command.number);
        // A transport may give no buffer for data that the completion carries. A job may have the buffer.
        let len = if request.buffer.len() == 0 && !earlier { 0 } else { command.buffer_len() };
        let exchange = Exchange { nexus, lun, number: 0, len, is_read };
        let message = Message::Command { cdb: command.cdb_bytes(), earlier };
        (self.open(token, exchange, Some(command.tag)), message)
    }

    pub(super) fn open_function(
        &mut self,
        token: Token,
        (nexus, lun, function): (NexusId, LunId, Function),
    ) -> (Exchange, Message) {
        let names = function.tag().and_then(|named| {
            let mut open = self.open.values();
            open.find(|(it, tag)| (it.nexus, it.lun, *tag) == (nexus, lun, Some(named)))
        });
        let message = Message::Function { function, names: names.map(|(it, _)| it.number) };
        let exchange = Exchange { nexus, lun, number: 0, len: 0, is_read: false };
        (self.open(token, exchange, None), message)
    }

    /// `record` is given the count of lost records, and is called only if there is room for `len`
    /// bytes of data. Gives a warning at the capture's first loss.
    pub(super) fn offer(
        &mut self,
        len: usize,
        record: impl FnOnce(u64) -> Record,
    ) -> Option<String> {
        let Err(why) = self.sink.admit(len) else {
            self.sink.push(record(std::mem::take(&mut self.lost)));
            return None;
        };
        self.lost += 1;
        (!std::mem::replace(&mut self.has_warned, true)).then_some(why)
    }
}
