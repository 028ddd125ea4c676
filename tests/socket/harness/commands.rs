//! The commands that many tests send, as SPC-4 and SBC-3 lay them out.

use std::fmt;

use super::{blocks, hex};
use crate::frontend::request;

#[derive(Debug, Clone)]
pub struct Command {
    pub address: [u8; 8],
    pub cdb: Vec<u8>,
    /// The data-out buffer.
    pub out: Vec<u8>,
    /// The size of the data-in buffer.
    pub room: usize,
    /// How many bytes at the start of either buffer are protection information.
    pub tags: u32,
}

/// A command for LUN 0, from its CDB in hex.
pub fn cdb(text: &str) -> Command {
    Command { address: request::address(0, 0), cdb: hex(text), out: Vec::new(), room: 0, tags: 0 }
}

impl Command {
    pub fn lun(self, lun: u16) -> Self {
        Self { address: request::address(0, lun), ..self }
    }

    pub fn out(self, data: &[u8]) -> Self {
        Self { out: data.to_vec(), ..self }
    }

    pub fn room(self, room: usize) -> Self {
        Self { room, ..self }
    }

    /// Sets bits in one byte of the CDB.
    pub fn with(mut self, byte: usize, bits: u8) -> Self {
        self.cdb[byte] |= bits;
        self
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02x?} with data {:02x?}", self.cdb, &self.out[..self.out.len().min(32)])
    }
}

pub fn tur() -> Command {
    cdb("00 00 00 00 00 00")
}

pub fn request_sense() -> Command {
    cdb("03 00 00 00 fc 00").room(252)
}

pub fn inquiry() -> Command {
    cdb("12 00 00 00ff 00").room(255)
}

pub fn vpd(page: u8) -> Command {
    cdb(&format!("12 01 {page:02x} 0400 00")).room(1024)
}

pub fn report_luns() -> Command {
    cdb("a0 00 00 000000 00001000 00 00").room(4096)
}

pub fn capacity_10() -> Command {
    cdb("25 00 00000000 0000 00 00").room(8)
}

pub fn capacity_16() -> Command {
    cdb("9e 10 0000000000000000 00000020 00 00").room(32)
}

/// READ (16) of 512-byte blocks.
pub fn read(lba: u64, blocks: usize) -> Command {
    cdb(&format!("88 00 {lba:016x} {blocks:08x} 00 00")).room(blocks * 512)
}

/// WRITE (16) of 512-byte blocks.
pub fn write(lba: u64, data: &[u8]) -> Command {
    cdb(&format!("8a 00 {lba:016x} {:08x} 00 00", data.len() / 512)).out(data)
}

pub fn compare_and_write(lba: u64, expected: &[u8], new: &[u8]) -> Command {
    cdb(&format!("89 00 {lba:016x} 000000 {:02x} 00 00", new.len() / 512))
        .out(&[expected, new].concat())
}

/// WRITE ATOMIC (16) of 512-byte blocks.
pub fn write_atomic(lba: u64, data: &[u8]) -> Command {
    cdb(&format!("9c 00 {lba:016x} 0000 {:04x} 00 00", data.len() / 512)).out(data)
}

/// WRITE SAME (16).
pub fn write_same(lba: u64, blocks: u32, block: &[u8]) -> Command {
    cdb(&format!("93 00 {lba:016x} {blocks:08x} 00 00")).out(block)
}

pub fn unmap(extents: &[(u64, u32)]) -> Command {
    let size = extents.len() * 16;
    let mut list = hex(&format!("{:04x} {size:04x} 00000000", size + 6));
    extents
        .iter()
        .for_each(|(lba, blocks)| list.extend(hex(&format!("{lba:016x} {blocks:08x} 00000000"))));
    cdb(&format!("42 00 00000000 00 {:04x} 00", list.len())).out(&list)
}

pub fn synchronize_cache() -> Command {
    cdb("35 00 00000000 00 0000 00")
}

pub fn rtpg() -> Command {
    cdb("a3 0a 00000000 00000400 00 00").room(1024)
}

/// SET TARGET PORT GROUPS, from pairs of a state and a group or port.
pub fn stpg(descriptors: &[(u8, u16)]) -> Command {
    let mut list = vec![0; 4];
    descriptors
        .iter()
        .for_each(|(state, id)| list.extend(hex(&format!("{state:02x} 00 {id:04x}"))));
    cdb(&format!("a4 0a 00000000 {:08x} 00 00", list.len())).out(&list)
}

/// MODE SENSE (10) without block descriptors. `page` includes the page control bits.
pub fn mode_sense(page: u8, subpage: u8) -> Command {
    cdb(&format!("5a 08 {page:02x} {subpage:02x} 000000 0400 00")).room(1024)
}

/// MODE SELECT (10) with PF set. The PS bit of the first page is cleared, as it is reserved here.
pub fn mode_select(pages: &[u8]) -> Command {
    let mut list = [&[0; 8], pages].concat();
    list[8] &= 0x7f;
    cdb(&format!("55 10 0000000000 {:04x} 00", list.len())).out(&list)
}

pub fn reserve_6() -> Command {
    cdb("16 00 00 00 00 00")
}

pub fn release_6() -> Command {
    cdb("17 00 00 00 00 00")
}

pub fn reserve_in(action: u8) -> Command {
    cdb(&format!("5e {action:02x} 0000000000 1000 00")).room(4096)
}

/// The service actions of PERSISTENT RESERVE OUT that take the basic parameter list.
#[derive(Debug, Clone, Copy)]
pub enum Out {
    Register = 0,
    Reserve = 1,
    Release = 2,
    Clear = 3,
    Preempt = 4,
    PreemptAndAbort = 5,
    RegisterAndIgnore = 6,
}

/// Bits of byte 20 of that list.
pub const APTPL: u8 = 0x01;
pub const ALL_TG_PT: u8 = 0x04;

pub fn reserve_out(action: Out, kind: u8, key: u64, action_key: u64) -> Command {
    cdb(&format!("5f {:02x} {kind:02x} 0000 00000018 00", action as u8))
        .out(&hex(&format!("{key:016x} {action_key:016x} 00000000 00000000")))
}

pub fn register(key: u64, flags: u8) -> Command {
    let mut command = reserve_out(Out::Register, 0, 0, key);
    command.out[20] = flags;
    command
}

/// A command of 10, 12 or 16 bytes with the address and count of a READ of that size.
pub fn extent(code: u8, lba: u64, count: usize) -> Command {
    cdb(&match code >> 5 {
        1 | 2 => format!("{code:02x} 00 {lba:08x} 00 {count:04x} 00"),
        5 => format!("{code:02x} 00 {lba:08x} {count:08x} 00 00"),
        _ => format!("{code:02x} 00 {lba:016x} {count:08x} 00 00"),
    })
}

/// One of each command that changes block 0.
pub fn writers() -> Vec<Command> {
    let block = blocks(1, 1);
    let mut all: Vec<_> = [0x2a, 0xaa, 0x8a, 0x2e, 0xae, 0x8e, 0x8b, 0x41, 0x93]
        .map(|code| extent(code, 0, 1).out(&block))
        .into();
    all.push(cdb("0a 000000 01 00").out(&block));
    all.extend([
        compare_and_write(0, &blocks(0, 1), &block),
        unmap(&[(0, 8)]),
        write_atomic(0, &block),
    ]);
    all
}
