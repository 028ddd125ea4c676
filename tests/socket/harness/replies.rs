//! Decoders for the replies that many tests read. Each checks the lengths that it relies on.

use std::process;

use super::{Path, be, capacity_16, hex, mode_select, mode_sense, reserve_in, rtpg, vpd};

/// A target port group descriptor (T10/06-390r1 table 164).
#[derive(Debug, PartialEq)]
pub struct Group {
    pub preferred: bool,
    pub state: u8,
    pub id: u64,
    pub status: u8,
    pub ports: Vec<u64>,
}

/// One bit of a mode page.
#[derive(Debug, Clone, Copy)]
pub struct Bit {
    pub page: u8,
    pub subpage: u8,
    pub byte: usize,
    pub mask: u8,
}

pub const AWRE: Bit = Bit { page: 0x01, subpage: 0, byte: 2, mask: 0x80 };
pub const BUFFER_FULL_RATIO: Bit = Bit { page: 0x02, subpage: 0, byte: 2, mask: 0x01 };
pub const WCE: Bit = Bit { page: 0x08, subpage: 0, byte: 2, mask: 0x04 };
pub const D_SENSE: Bit = Bit { page: 0x0a, subpage: 0, byte: 2, mask: 0x04 };
pub const SWP: Bit = Bit { page: 0x0a, subpage: 0, byte: 4, mask: 0x08 };
pub const IALUAE: Bit = Bit { page: 0x0a, subpage: 1, byte: 4, mask: 0x01 };
pub const DEXCPT: Bit = Bit { page: 0x1c, subpage: 0, byte: 2, mask: 0x08 };

impl Path {
    #[track_caller]
    pub fn groups(&self, lun: u16) -> Vec<Group> {
        let data = self.good(&rtpg().lun(lun));
        assert_eq!(be(&data[..4]) as usize, data.len() - 4);
        let (mut rest, mut groups) = (&data[4..], Vec::new());
        while !rest.is_empty() {
            let (this, next) = rest.split_at(8 + 4 * usize::from(rest[7]));
            groups.push(Group {
                preferred: this[0] & 0x80 != 0,
                state: this[0] & 0xf,
                id: be(&this[2..4]),
                status: this[5],
                ports: this[8..].chunks(4).map(be).collect(),
            });
            rest = next;
        }
        groups
    }

    /// The state code of each group of LUN 0, as in `01` or `FF`. Attentions are thrown away.
    #[track_caller]
    pub fn states(&self) -> String {
        self.states_on(0)
    }

    #[track_caller]
    pub fn states_on(&self, lun: u16) -> String {
        self.attentions_on(lun);
        self.groups(lun).iter().map(|group| format!("{:X}", group.state)).collect()
    }

    /// The whole designation descriptor that has this association and type, from VPD page 83h.
    pub fn designator(&self, lun: u16, association: u8, kind: u8) -> Option<Vec<u8>> {
        let page = self.good(&vpd(0x83).lun(lun));
        assert_eq!(be(&page[2..4]) as usize, page.len() - 4);
        let mut rest = &page[4..];
        while !rest.is_empty() {
            let (this, next) = rest.split_at(4 + usize::from(rest[3]));
            if this[1] & 0x3f == association << 4 | kind {
                return Some(this.to_vec());
            }
            rest = next;
        }
        None
    }

    /// The number of blocks of LUN 0.
    #[track_caller]
    pub fn capacity(&self) -> u64 {
        be(&self.good(&capacity_16())[..8]) + 1
    }

    /// A mode page of LUN 0. `page` includes the page control bits.
    #[track_caller]
    pub fn page(&self, page: u8, subpage: u8) -> Vec<u8> {
        let data = self.good(&mode_sense(page, subpage));
        assert_eq!((be(&data[..2]) as usize, be(&data[6..8])), (data.len() - 2, 0));
        data[8..].to_vec()
    }

    #[track_caller]
    pub fn bit(&self, bit: Bit) -> bool {
        self.page(bit.page, bit.subpage)[bit.byte] & bit.mask != 0
    }

    /// Inverts a bit by MODE SELECT, and saves the page if asked to.
    #[track_caller]
    pub fn flip(&self, bit: Bit, save: bool) {
        let mut page = self.page(bit.page, bit.subpage);
        page[bit.byte] ^= bit.mask;
        self.good(&mode_select(&page).with(1, save.into()));
    }

    /// The registered keys, in ascending order.
    #[track_caller]
    pub fn keys(&self) -> Vec<u64> {
        let data = self.good(&reserve_in(0));
        assert_eq!(be(&data[4..8]) as usize, data.len() - 8);
        let mut keys: Vec<_> = data[8..].chunks(8).map(be).collect();
        keys.sort_unstable();
        keys
    }

    /// The key and the type of the persistent reservation.
    #[track_caller]
    pub fn reservation(&self) -> Option<(u64, u8)> {
        let data = self.good(&reserve_in(1));
        assert_eq!(be(&data[4..8]) as usize, data.len() - 8);
        (data.len() > 8).then(|| (be(&data[8..16]), data[21]))
    }
}

/// What a tool of sg3_utils makes of a reply.
#[track_caller]
pub fn decoded_by(tool: &str, reply: &[u8]) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, reply.iter().map(|byte| format!("{byte:02x}\n")).collect::<String>())
        .unwrap();
    let mut words = tool.split_whitespace();
    let output = process::Command::new(words.next().unwrap())
        .args(words)
        .arg(format!("--inhex={}", file.path().display()))
        .output()
        .expect("sg3-utils is installed");
    assert!(output.status.success() && output.stderr.is_empty(), "{tool}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// TRANSPORT_RESET with the reason RESCAN. The LUN is given as its two address bytes.
pub fn rescan(lun: u16) -> Vec<u8> {
    hex(&format!("01000000 0100 {lun:04x} 00000000 01000000"))
}

/// TRANSPORT_RESET with the reason REMOVED.
pub fn removed(lun: u16) -> Vec<u8> {
    hex(&format!("01000000 0100 {lun:04x} 00000000 02000000"))
}
