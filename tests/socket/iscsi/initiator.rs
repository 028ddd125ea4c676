//! An initiator that sends whatever a test wants, and shares no code with the target.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use crate::PATIENCE;
use crate::harness::*;

pub const TARGET: &str = "iqn.2026-12.invalid.vhost-alua:array";
pub const H1: &str = "iqn.2026-12.invalid.vhost-alua:host.h1";
pub const H2: &str = "iqn.2026-12.invalid.vhost-alua:host.h2";
pub const NO_TAG: u32 = 0xffff_ffff;
const CRC32C: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);

pub fn serve(config: &str) -> Array {
    let array = Array::prepare(config);
    array.start_with(&[], "--iscsi 127.0.0.1:0");
    array
}

pub fn portal(array: &Array, port: &str) -> String {
    let status = array.status();
    let port = status["ports"].as_array().unwrap().iter().find(|it| it["name"] == port).unwrap();
    port["portal"].as_str().unwrap().to_owned()
}

#[derive(Debug, Clone)]
pub struct Pdu {
    pub header: [u8; 48],
    pub additional: Vec<u8>,
    pub data: Vec<u8>,
}

impl Pdu {
    pub fn new(opcode: u8, flags: u8, tag: u32) -> Self {
        let pdu = Self { header: [0; 48], additional: Vec::new(), data: Vec::new() };
        pdu.bytes(0, &[opcode, flags]).set(16, tag)
    }

    pub fn bytes(mut self, at: usize, bytes: &[u8]) -> Self {
        self.header[at..at + bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn set(self, at: usize, value: u32) -> Self {
        self.bytes(at, &value.to_be_bytes())
    }

    pub fn data(self, data: &[u8]) -> Self {
        Self { data: data.to_vec(), ..self }
    }

    /// From pairs with a space between them.
    pub fn text(self, pairs: &str) -> Self {
        self.data(
            String::from_iter(pairs.split_whitespace().map(|it| format!("{it}\0"))).as_bytes(),
        )
    }

    pub fn word(&self, at: usize) -> u32 {
        be(&self.header[at..at + 4]) as u32
    }

    pub fn pairs(&self) -> Vec<&str> {
        str::from_utf8(&self.data).unwrap().split_terminator('\0').collect()
    }

    pub fn keys(&self) -> BTreeMap<&str, &str> {
        self.pairs().into_iter().map(|pair| pair.split_once('=').unwrap()).collect()
    }

    pub fn login_status(&self) -> u16 {
        assert_eq!(self.header[0], 0x23, "{self:?}");
        be(&self.header[36..38]) as u16
    }

    /// Of a SCSI Response or a last Data-In: `GOOD`, a sense code, another status, or `TARGET FAILURE`.
    pub fn verdict(&self) -> String {
        match (self.header[0], self.header[2], self.header[3]) {
            (0x21 | 0x25, 0, 0) => GOOD.into(),
            (0x21, 0, 2) => {
                format!("{:02X}/{:02X}/{:02X}", self.data[4], self.data[14], self.data[15])
            }
            (0x21, 0, 0x18) => CONFLICT.into(),
            (0x21, 0, 0x28) => "TASK SET FULL".into(),
            (0x21, 1, _) => "TARGET FAILURE".into(),
            _ => panic!("not a command's end: {self:?}"),
        }
    }
}

/// A request that asks to go from the operational stage to the full feature phase.
pub fn login_request(isid: u8, pairs: &str) -> Pdu {
    Pdu::new(0x43, 0x87, 0).bytes(8, &[0x80, 0, 0, 0, 0, isid]).set(24, 1).text(pairs)
}

pub fn names(initiator: &str) -> String {
    format!("InitiatorName={initiator} TargetName={TARGET}")
}

pub struct Initiator {
    pub stream: TcpStream,
    pub has_digests: bool,
    pub cmd_sn: u32,
    last_tag: u32,
}

impl Initiator {
    pub fn connect(array: &Array, port: &str) -> Self {
        let stream = TcpStream::connect(portal(array, port)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self { stream, has_digests: false, cmd_sn: 1, last_tag: 0 }
    }

    /// With LUN 0's attentions left for the caller.
    pub fn log_in_as(array: &Array, port: &str, isid: u8, pairs: &str) -> Self {
        let mut initiator = Self::connect(array, port);
        assert_eq!(initiator.exchange(&login_request(isid, pairs)).login_status(), 0);
        initiator.has_digests = pairs.contains("Digest=CRC32C");
        initiator
    }

    /// As h1, with these further keys, and with LUN 0's attentions out of the way.
    pub fn log_in(array: &Array, port: &str, pairs: &str) -> Self {
        let mut initiator = Self::log_in_as(array, port, 1, &format!("{} {pairs}", names(H1)));
        initiator.attentions();
        initiator
    }

    pub fn encode(&self, pdu: &Pdu) -> Vec<u8> {
        let lengths = (pdu.additional.len() / 4) << 24 | pdu.data.len();
        let headers = [&pdu.clone().set(4, lengths as u32).header[..], &pdu.additional].concat();
        let mut data = pdu.data.clone();
        data.resize(data.len().next_multiple_of(4), 0);
        let with_digest = |mut segment: Vec<u8>| {
            if self.has_digests && !segment.is_empty() {
                segment.extend(CRC32C.checksum(&segment).to_le_bytes());
            }
            segment
        };
        [headers, data].map(with_digest).concat()
    }

    pub fn send(&mut self, pdu: &Pdu) {
        self.stream.write_all(&self.encode(pdu)).unwrap();
    }

    /// The next PDU, and whether each of its two digests is right.
    pub fn receive_unchecked(&mut self) -> (Pdu, [bool; 2]) {
        let mut segment = |len: usize| {
            let has_digest = self.has_digests && len != 0;
            let mut bytes = vec![0; len + if has_digest { 4 } else { 0 }];
            self.stream.read_exact(&mut bytes).expect("a PDU");
            let digest = bytes.split_off(len);
            let is_right = !has_digest || digest == CRC32C.checksum(&bytes).to_le_bytes();
            (bytes, is_right)
        };
        let (header, is_header_right) = segment(48);
        let len = be(&header[5..8]) as usize;
        let (data, is_data_right) = segment(len.next_multiple_of(4));
        (Pdu::new(0, 0, 0).bytes(0, &header).data(&data[..len]), [is_header_right, is_data_right])
    }

    pub fn receive(&mut self) -> Pdu {
        let (pdu, digests) = self.receive_unchecked();
        assert_eq!(digests, [true; 2]);
        pdu
    }

    pub fn exchange(&mut self, pdu: &Pdu) -> Pdu {
        self.send(pdu);
        self.receive()
    }

    /// Gives a request the next task tag, and the next CmdSN, which an immediate one does not use up.
    pub fn request(&mut self, opcode: u8, flags: u8) -> Pdu {
        self.last_tag += 1;
        let pdu = Pdu::new(opcode, flags, self.last_tag).set(24, self.cmd_sn);
        self.cmd_sn += u32::from(opcode & 0x40 == 0);
        pdu
    }

    /// For LUN 0, with all its data as immediate data.
    pub fn command(&mut self, command: &Command) -> Pdu {
        let direction = if command.out.is_empty() { 0x40 } else { 0x20 };
        let pdu =
            self.request(0x01, 0x81 | direction).set(20, (command.out.len() + command.room) as u32);
        pdu.bytes(32, &command.cdb[..command.cdb.len().min(16)]).data(&command.out)
    }

    /// The data that a command reads, and the PDU with its status.
    pub fn finish(&mut self) -> (Vec<u8>, Pdu) {
        let mut data = Vec::new();
        loop {
            let pdu = self.receive();
            if pdu.header[0] == 0x25 {
                assert_eq!(pdu.word(40) as usize, data.len());
                data.extend(&pdu.data);
            }
            if pdu.header[0] != 0x25 || pdu.header[1] & 1 == 1 {
                return (data, pdu);
            }
        }
    }

    pub fn run(&mut self, pdu: &Pdu) -> (Vec<u8>, Pdu) {
        self.send(pdu);
        let (data, end) = self.finish();
        assert_eq!(end.word(16), pdu.word(16), "{end:?}");
        (data, end)
    }

    pub fn ask(&mut self, command: &Command) -> String {
        let pdu = self.command(command);
        self.run(&pdu).1.verdict()
    }

    #[track_caller]
    pub fn good(&mut self, command: &Command) -> Vec<u8> {
        let pdu = self.command(command);
        let (data, end) = self.run(&pdu);
        assert_eq!(end.verdict(), GOOD);
        data
    }

    pub fn attentions(&mut self) -> String {
        let all =
            std::iter::repeat_with(|| self.ask(&tur())).take_while(|it| it.starts_with("06/"));
        Vec::from_iter(all).join(" ")
    }

    /// Sends a command that a rule will keep, and waits until the array has it.
    pub fn park(&mut self, array: &Array, nexus: &str, command: &Command) -> Pdu {
        let held = || array.nexus(nexus)["held"].as_u64().unwrap();
        let (before, pdu) = (held(), self.command(command));
        self.send(&pdu);
        wait_until("the command is held", || held() > before);
        pdu
    }

    /// An immediate function, which may name a command.
    pub fn function(&mut self, function: u8, of: Option<&Pdu>) -> Pdu {
        let pdu = self.request(0x42, 0x80 | function).set(20, of.map_or(NO_TAG, |it| it.word(16)));
        pdu.set(32, of.map_or(0, |it| it.word(24)))
    }

    pub fn manage(&mut self, function: u8, of: Option<&Pdu>) -> u8 {
        let request = self.function(function, of);
        let response = self.exchange(&request);
        assert_eq!(
            (response.header[0], response.word(16)),
            (0x22, request.word(16)),
            "{response:?}"
        );
        response.header[2]
    }

    /// Shows that the session works, and that nothing was sent before the ping's answer.
    #[track_caller]
    pub fn assert_idle(&mut self) -> Pdu {
        let ping = self.request(0x40, 0x80).set(20, NO_TAG).data(b"ping");
        let answer = self.exchange(&ping);
        assert_eq!(
            (answer.header[0], answer.word(16), &answer.data),
            (0x20, ping.word(16), &ping.data)
        );
        answer
    }

    /// The engine has one thread, so after two calls on it, it has had a turn for what was sent before.
    #[track_caller]
    pub fn assert_silent(&mut self, array: &Array) {
        (0..3).for_each(|_| drop(array.status()));
        self.stream.set_nonblocking(true).unwrap();
        assert_eq!(self.stream.peek(&mut [0]).map_err(|it| it.kind()), Err(ErrorKind::WouldBlock));
        self.stream.set_nonblocking(false).unwrap();
    }

    #[track_caller]
    pub fn assert_closed(&mut self) {
        let read = self.stream.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(read, Ok(0) | Err(ErrorKind::ConnectionReset)), "{read:?}");
    }
}
