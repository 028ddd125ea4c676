//! Gives the target any bytes as a stream, before a login or after one. Also the properties of its parsers.

use std::collections::VecDeque;
use std::io;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};

use super::network::{Event, Network, guest_portal};
use super::pdu::{Digests, Header, Pdu};
use super::target::Target;
use crate::array::{Array, Time};
use crate::config::{Config, PortId, Source};
use crate::engine::simulation::Testbed;
use crate::store::{Memory, Store};

const LOGIN: &str = "InitiatorName=iqn.h\0TargetName=iqn.t\0InitialR2T=No\0MaxBurstLength=1024\0";

#[derive(Default)]
struct Stream {
    unread: VecDeque<u8>,
    written: Vec<u8>,
    is_accepted: bool,
    is_closed: bool,
}

/// One stream, which ends after its bytes.
struct OneStream(Arc<Mutex<Stream>>);

impl Network for OneStream {
    fn wake(&mut self, _: u32) {}

    fn is_polling(&self) -> bool {
        false
    }

    fn next_due(&self) -> Option<Time> {
        None
    }

    fn follow(&mut self, _: &mut Array) {}

    fn poll(&mut self, _: &mut Array, events: &mut Vec<Event>) {
        if !std::mem::replace(&mut self.0.lock().unwrap().is_accepted, true) {
            let local = Ipv4Addr::LOCALHOST.into();
            events.push(Event::Accepted {
                stream: 0,
                port: PortId(0),
                peer: (local, 1).into(),
                local,
            });
        }
    }

    fn read(&mut self, _: usize, bytes: &mut [u8]) -> io::Result<usize> {
        // An odd size, so that PDUs are cut anywhere.
        let len = bytes.len().min(157);
        io::Read::read(&mut self.0.lock().unwrap().unread, &mut bytes[..len])
    }

    fn write(&mut self, _: usize, bytes: &[u8]) -> io::Result<usize> {
        io::Write::write(&mut self.0.lock().unwrap().written, bytes)
    }

    fn close(&mut self, _: usize) {
        self.0.lock().unwrap().is_closed = true;
    }

    fn flush(&mut self, _: Time) {}
}

fn encode(header: Header, data: &[u8]) -> Vec<u8> {
    let mut bytes = [&header.with_bytes(4, &[0]).with_data_len(data.len()).0, data].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// The first byte says whether a login comes before the rest. The target must end the stream, leave
/// nothing with the engine, and have sent only whole PDUs. Gives their operation codes.
pub fn fuzz(bytes: &[u8]) -> Vec<u8> {
    let Some((first, rest)) = bytes.split_first() else { return Vec::new() };
    let login = encode(Header([0; Header::SIZE]).with_bytes(0, &[0x43, 0x87]), LOGIN.as_bytes());
    let unread = login.iter().filter(|_| first & 1 == 1).chain(rest).copied().collect();
    let stream = Arc::new(Mutex::new(Stream { unread, ..Stream::default() }));

    let toml = "[iscsi]\ntarget = 'iqn.t'\ninitiators.h1 = 'iqn.h'\n[[lun]]\nsize = '1M'";
    let config = Config::from_sources(&[Source::new("fuzz", toml, "")], &[]).unwrap();
    let mut testbed = Testbed::new(config, |_| Store::Memory(Memory::new(1 << 20)));
    let array = &mut testbed.engine().array;
    array.set_portals(array.topology().ports().map(guest_portal).collect());
    array.topology().nexuses().for_each(|nexus| array.detach(nexus, "start"));
    testbed.scheduler.add(|id| Target::new(id, OneStream(Arc::clone(&stream))));
    let mut turns = 0..bytes.len() + 100;
    while !stream.lock().unwrap().is_closed {
        turns.next().expect("the stream is closed in the end");
        testbed.turn();
        testbed.end_saves();
    }
    assert_eq!(testbed.engine().open_requests().count(), 0);

    let (stream, mut opcodes) = (stream.lock().unwrap(), Vec::new());
    let mut written = &stream.written[..];
    // A login of the fuzzer's own may have turned digests on.
    while !written.is_empty() && !rest.windows(6).any(|it| it == b"CRC32C") {
        let (pdu, size) = Pdu::parse(written, Digests::default(), usize::MAX).unwrap().unwrap();
        opcodes.push(pdu.header.opcode());
        written = &written[size..];
    }
    opcodes
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::iscsi::output::Output;
    use crate::iscsi::pdu::{Field, Reply, digest};
    use crate::iscsi::text;

    /// Requests whose fields are often right, and so get past the first checks.
    fn request() -> impl Strategy<Value = Vec<u8>> {
        let opcode = select(vec![0x00, 0x01, 0x41, 0x41, 0x41, 0x42, 0x04, 0x05, 0x05, 0x05, 0x10]);
        let flags = select(vec![0x00, 0x20, 0x80, 0x81, 0x82, 0x85, 0x89, 0xa0, 0xc0, 0xe0]);
        let length = || select(vec![0, 1, 512, 1024, 2048, u32::MAX]);
        let cdb = (select(vec![0x00, 0x12, 0x28, 0x2a, 0x2e, 0x41, 0x5f]), 0..5u8);
        let fields = (0..3u32, length(), 0..4u32, length(), length());
        (opcode, flags, cdb, fields).prop_map(|(opcode, flags, cdb, fields)| {
            let (tag, expected, cmd_sn, offset, len) = fields;
            let header = (Header([0; Header::SIZE]).with_bytes(0, &[opcode, flags]))
                .with(Field::TASK_TAG, tag)
                .with(Field::EXPECTED_LENGTH, expected)
                .with(Field::CMD_SN, cmd_sn);
            let header = match opcode {
                0x05 => header.with(Field::BUFFER_OFFSET, offset),
                _ => header.with_bytes(32, &[cdb.0, 0, 0, 0, 0, 0, 0, 0, cdb.1]),
            };
            encode(header, &vec![1; len.min(4096) as usize])
        })
    }

    #[test]
    fn the_digest_is_that_of_rfc_7143_a_4() {
        assert_eq!(digest(&[0; 32]), [0xaa, 0x36, 0x91, 0x8a]);
        assert_eq!(digest(&[0xff; 32]), [0x43, 0xab, 0xa8, 0x62]);
    }

    proptest! {
        #[test]
        fn a_session_survives_any_requests(requests in vec(request(), 0..24)) {
            let ping = encode(Header([0; Header::SIZE]).with_bytes(0, &[0x40, 0x80]), &[]);
            let opcodes = fuzz(&[vec![1], requests.concat(), ping].concat());
            prop_assert!(opcodes[0] == 0x23 && opcodes.contains(&0x20), "{opcodes:x?}");
        }

        #[test]
        fn any_bytes_end_in_a_closed_stream(bytes in vec(any::<u8>(), 0..300)) {
            fuzz(&bytes);
        }

        #[test]
        fn a_pdu_is_read_only_when_whole_and_no_flipped_bit_gets_past_its_digests(
            data in vec(any::<u8>(), 0..40),
            tag in any::<u32>(),
            bit in any::<usize>(),
        ) {
            let (mut output, digests) = (Output::default(), Digests { header: true, data: true });
            output.digests = digests;
            output.respond(Header::new(Reply::Nop, 0x80, tag), &data);
            let mut bytes = output.unsent().to_vec();
            let (pdu, size) = Pdu::parse(&bytes, digests, 40).unwrap().unwrap();
            prop_assert_eq!((pdu.header.task_tag(), pdu.data, pdu.is_damaged), (tag, &data[..], false));
            prop_assert_eq!(size, bytes.len());
            prop_assert!((0..size).all(|len| matches!(Pdu::parse(&bytes[..len], digests, 40), Ok(None))));
            bytes[bit / 8 % size] ^= 1 << (bit % 8);
            prop_assert!(!matches!(Pdu::parse(&bytes, digests, 40), Ok(Some((pdu, _))) if !pdu.is_damaged));
        }

        #[test]
        fn text_reads_back_as_it_was_put(pairs in vec(("[A-Za-z0-9.#-]{1,63}", "[^\\x00]{0,20}"), 0..8)) {
            let mut bytes = Vec::new();
            pairs.iter().for_each(|(key, value)| text::put(&mut bytes, key, value));
            let expected = Vec::from_iter(pairs.iter().map(|(key, value)| (&**key, &**value)));
            prop_assert_eq!(text::parse(&bytes), Ok(expected));
        }

        #[test]
        fn a_value_reads_alike_in_each_encoding(number in any::<u32>(), other in "\\PC{0,12}") {
            prop_assert_eq!(text::number(&format!("{number}")), Some(number));
            prop_assert_eq!(text::number(&format!("0X{number:x}")), Some(number));
            prop_assert_eq!(text::binary(&format!("0x{number:07X}")), Some(number.to_be_bytes().to_vec()));
            prop_assert_eq!(text::binary(&format!("0x{other}g")), None);
        }
    }
}
