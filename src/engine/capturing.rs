//! Copies each command, function and answer to the capture, if there is one.
//!
//! The short way of `array::plain_io` is closed while tracing, so it needs to know nothing of this.

use super::Engine;
use super::capture::{Capture, Exchange, Message, Record, Sink};
use super::types::{Request, Token};
use crate::array::events::CAPTURE_CAUSE;
use crate::array::{Completion, Function, FunctionResponse};
use crate::config::{LunId, NexusId};
use crate::store::{Buffer, GuestRam};

impl Engine {
    pub fn is_capturing(&self) -> bool {
        self.capture.is_some()
    }

    /// The capture opens with the requests that are waiting, since those may be what it is for.
    pub fn start_capture(&mut self, sink: Box<dyn Sink>) {
        let mut capture = Capture::new(sink);
        let tickets = self.tasks.find(|_, _| true).into_iter();
        let waiting = tickets.filter_map(|ticket| self.tasks.get(ticket));
        let commands = Vec::from_iter(waiting.map(|it| capture.open_command(it.0, true)));
        self.capture = Some(Box::new(capture));
        for (exchange, message) in commands {
            self.record(exchange, message, 0, Vec::new);
        }
        let functions =
            Vec::from_iter(self.functions.iter().map(|it| (it.token, it.request.what())));
        functions.into_iter().for_each(|(token, what)| self.capture_function(token, what));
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

    pub(super) fn capture_function(&mut self, token: Token, what: (NexusId, LunId, Function)) {
        let Some(capture) = &mut self.capture else { return };
        let (exchange, message) = capture.open_function(token, what);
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
        let record = |lost| Record { time, lost, exchange, message, data: data() };
        if let Some(warning) = self.capture.as_mut().and_then(|capture| capture.offer(len, record))
        {
            self.array.warn(None, warning, CAPTURE_CAUSE);
        }
    }
}

/// Empty for a buffer that is not in the initiator's memory, which fails its command too.
fn read(buffer: &Buffer, ram: &GuestRam, len: usize) -> Vec<u8> {
    buffer.copy(ram, 0, len).unwrap_or_default()
}
