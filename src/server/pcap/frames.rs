//! Writes records as pcapng. Each nexus is an interface of its own name, with one made-up TCP
//! connection to iSCSI's port.

use std::collections::HashMap;
use std::io::{self, Write};
use std::net::Ipv4Addr;

use etherparse::PacketBuilder;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriteError;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;

use crate::array::Time;
use crate::config::{NexusId, Topology};
use crate::engine::capture::Record;
use crate::iscsi::capture::{Encoder, Frame};
use crate::text::count;

/// The network and TCP port of the hosts, and of the array's ports.
const ENDS: [(Ipv4Addr, u16); 2] =
    [(Ipv4Addr::new(10, 0, 0, 0), 49152), (Ipv4Addr::new(10, 128, 0, 0), 3260)];

struct Connection {
    interface: u32,
    /// The bytes that the host and the array have sent.
    sent: [u32; 2],
    encoder: Encoder,
}

pub struct Frames<W: Write> {
    file: PcapNgWriter<W>,
    topology: Topology,
    connections: HashMap<NexusId, Connection>,
    /// Those of the latest record.
    last: (Time, NexusId),
}

impl<W: Write> Frames<W> {
    pub fn new(file: W, topology: Topology) -> io::Result<Self> {
        let file = PcapNgWriter::new(file).map_err(io_error)?;
        let last = (Time::ZERO, NexusId(0));
        let mut frames = Self { file, topology, connections: HashMap::new(), last };
        // Some readers refuse a file that has no interface.
        frames.connection()?;
        Ok(frames)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.file.get_mut().flush()
    }

    pub fn add(&mut self, record: &Record) -> io::Result<()> {
        self.last = (record.time, record.exchange.nexus);
        self.add_loss(record.lost)?;
        let frames = self.connection()?.encoder.encode(record);
        frames.into_iter().try_for_each(|frame| self.add_frame(frame, 0))
    }

    /// An empty frame stands where records are missing.
    pub fn add_loss(&mut self, lost: u64) -> io::Result<()> {
        if lost == 0 {
            return Ok(());
        }
        let comment = format!("{} lost here, from any nexus", count(lost as usize, "record"));
        self.add_frame(Frame::remark(comment), lost)
    }

    /// That of the latest record.
    fn connection(&mut self) -> io::Result<&mut Connection> {
        let (nexus, interface) = (self.last.1, self.connections.len() as u32);
        if !self.connections.contains_key(&nexus) {
            let name = InterfaceDescriptionOption::IfName(self.topology.nexus_name(nexus).into());
            let block = InterfaceDescriptionBlock {
                linktype: DataLink::RAW,
                snaplen: 0,
                options: vec![name],
            };
            self.file.write_pcapng_block(block).map_err(io_error)?;
        }
        let new = || Connection { interface, sent: [1; 2], encoder: Encoder::default() };
        Ok(self.connections.entry(nexus).or_insert_with(new))
    }

    fn add_frame(&mut self, frame: Frame, lost: u64) -> io::Result<()> {
        let (timestamp, nexus) = self.last;
        let numbers = [self.topology.host_of(nexus).0, self.topology.port_of(nexus).0];
        let address = |end: usize| (ENDS[end].0.to_bits() + numbers[end] as u32 + 1).to_be_bytes();
        let (from, to) = if frame.is_from_host { (0, 1) } else { (1, 0) };
        let Connection { interface, sent, .. } = self.connection()?;
        let mut data = Vec::new();
        PacketBuilder::ipv4(address(from), address(to), 64)
            .tcp(ENDS[from].1, ENDS[to].1, sent[from], u16::MAX)
            .ack(sent[to])
            .write(&mut data, &frame.bytes)
            .map_err(io::Error::other)?;
        sent[from] = sent[from].wrapping_add(frame.bytes.len() as u32);
        let comment = frame.comment.map(|text| CommonOption::Comment(text.into()));
        let mut options = Vec::from_iter(comment.map(EnhancedPacketOption::Common));
        options.extend((lost != 0).then_some(EnhancedPacketOption::DropCount(lost)));
        let block = EnhancedPacketBlock {
            interface_id: *interface,
            timestamp,
            original_len: data.len() as u32,
            data: data.into(),
            options,
        };
        self.file.write_pcapng_block(block).map(drop).map_err(io_error)
    }
}

fn io_error(error: PcapNgWriteError) -> io::Error {
    match error {
        PcapNgWriteError::Io(error) => error,
        other => io::Error::other(other),
    }
}
