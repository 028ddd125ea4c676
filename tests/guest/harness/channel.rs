//! JSON lines over a socket, as both QMP and qemu-guest-agent speak them.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use crate::PATIENCE;

pub struct Channel {
    stream: BufReader<UnixStream>,
    events: Vec<Value>,
}

impl Channel {
    pub fn new(stream: UnixStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { stream: BufReader::new(stream), events: Vec::new() }
    }

    #[track_caller]
    pub fn call(&mut self, command: &str, arguments: Value) -> Value {
        self.send(command, arguments);
        loop {
            let mut message = self.receive();
            assert!(message.get("error").is_none(), "{command}: {message}");
            match message.get_mut("return") {
                Some(result) => return result.take(),
                None => self.events.push(message),
            }
        }
    }

    pub fn send(&mut self, command: &str, arguments: Value) {
        let line = format!("{}\n", json!({"execute": command, "arguments": arguments}));
        self.stream.get_mut().write_all(line.as_bytes()).unwrap();
    }

    /// Waits for an event that `wanted` accepts, and forgets those before it.
    #[track_caller]
    pub fn event(&mut self, wanted: impl Fn(&Value) -> bool) {
        if !self.events.drain(..).any(|event| wanted(&event)) {
            while !wanted(&self.receive()) {}
        }
    }

    #[track_caller]
    fn receive(&mut self) -> Value {
        let mut line = String::new();
        let length = self.stream.read_line(&mut line).expect("QEMU or its guest does not answer");
        assert_ne!(length, 0, "QEMU has ended");
        serde_json::from_str(&line).unwrap()
    }
}
