//! Protection information: the eight bytes of tags that go with each block, and what a command
//! checks of them (SBC-3 4.22).

use crc::{CRC_16_T10_DIF, Crc, Table};

use super::bytes::be;
use super::sense::Asc;
use crate::text::keywords;

keywords! {
    /// The protection type to which a LUN is formatted.
    pub enum Protection {
        /// Blocks have no tags
        None = "none",
        /// The reference tag is the block's address
        Type1 = "type1",
        /// A 32-byte command says what the reference tag is
        Type2 = "type2",
        /// The reference tag is the host's own, and is not checked
        Type3 = "type3",
    }
}

impl Protection {
    /// P_TYPE and PROT_EN of READ CAPACITY (16).
    pub fn capacity_bits(self) -> u8 {
        match self {
            Self::None => 0,
            Self::Type1 => 0b0001,
            Self::Type2 => 0b0011,
            Self::Type3 => 0b0101,
        }
    }

    /// SPT, GRD_CHK, APP_CHK and REF_CHK of the Extended INQUIRY Data page. Only the 32-byte
    /// commands of type 2 say what application tag to expect.
    pub fn inquiry_bits(self) -> u8 {
        match self {
            Self::None => 0,
            Self::Type1 => 0b000_101,
            Self::Type2 => 0b010_111,
            Self::Type3 => 0b100_100,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TagField {
    Guard,
    Application,
    Reference,
}

impl TagField {
    pub fn asc(self) -> Asc {
        match self {
            Self::Guard => Asc::GUARD_CHECK_FAILED,
            Self::Application => Asc::APPLICATION_TAG_CHECK_FAILED,
            Self::Reference => Asc::REFERENCE_TAG_CHECK_FAILED,
        }
    }
}

pub fn guard(block: &[u8]) -> u16 {
    static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_T10_DIF);
    CRC.checksum(block)
}

/// The protection information of one block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tags {
    pub guard: u16,
    pub application: u16,
    pub reference: u32,
}

impl Tags {
    pub const SIZE: usize = 8;
    /// What an unmapped block has.
    pub const UNMAPPED: Self = Self { guard: !0, application: !0, reference: !0 };

    pub fn parse(bytes: &[u8]) -> Self {
        Self {
            guard: be(&bytes[..2]) as u16,
            application: be(&bytes[2..4]) as u16,
            reference: be(&bytes[4..8]) as u32,
        }
    }

    pub fn encode(self) -> [u8; Self::SIZE] {
        let Self { guard, application, reference } = self;
        (u64::from(guard) << 48 | u64::from(application) << 32 | u64::from(reference)).to_be_bytes()
    }

    /// What the device server gives a block that is written without tags, where ATO is set.
    pub fn of_unprotected_write(kind: Protection, lba: u64, guard: u16) -> Self {
        let reference = if kind == Protection::Type1 { lba as u32 } else { !0 };
        Self { guard, application: !0, reference }
    }

    /// Whether these tags, when read from the medium, turn off every check.
    pub fn are_escape(self, kind: Protection) -> bool {
        self.application == !0 && (kind != Protection::Type3 || self.reference == !0)
    }
}

/// A command's RDPROTECT, WRPROTECT, VRPROTECT or ORPROTECT field.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Protect(u8);

impl Protect {
    /// From the CDB byte whose top three bits it is. `None` for a reserved value.
    pub fn parse(byte: u8) -> Option<Self> {
        (byte >> 5 <= 0b101).then_some(Self(byte >> 5))
    }

    /// Whether tags go with the command's data.
    pub fn transfers(self) -> bool {
        self.0 != 0
    }

    fn checks(self, field: TagField) -> bool {
        match field {
            TagField::Guard => !matches!(self.0, 0b010 | 0b011),
            TagField::Application | TagField::Reference => !matches!(self.0, 0b011 | 0b100),
        }
    }

    /// The first field in which the tags of a verification differ from those on the medium.
    pub fn compare(self, sent: Tags, stored: Tags) -> Option<TagField> {
        let differences = [
            (TagField::Guard, self.0 != 0b010 && sent.guard != stored.guard),
            (TagField::Application, sent.application != stored.application),
            (TagField::Reference, self.0 != 0b101 && sent.reference != stored.reference),
        ];
        differences.into_iter().find(|&(_, differs)| differs && self.transfers()).map(|it| it.0)
    }
}

/// What one command expects of the tags of its blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Expected {
    pub protect: Protect,
    /// The reference tag of the first block, if it is known.
    pub reference: Option<u32>,
    pub application: u16,
    /// The bits of `application` that are checked.
    pub application_mask: u16,
}

impl Expected {
    /// `tail` is the second half of a 32-byte CDB.
    pub fn new(kind: Protection, protect: Protect, lba: u64, tail: Option<&[u8; 16]>) -> Self {
        let field = |range: std::ops::Range<usize>| tail.map(|tail| be(&tail[range]));
        let reference = if kind == Protection::Type1 { Some(lba) } else { field(4..8) };
        Self {
            protect,
            reference: reference.map(|tag| tag as u32),
            application: field(8..10).unwrap_or(0) as u16,
            application_mask: field(10..12).unwrap_or(0) as u16,
        }
    }

    /// The reference tag of the command's block at `index`.
    pub fn reference_at(&self, index: u64) -> Option<u32> {
        self.reference.map(|first| first.wrapping_add(index as u32))
    }

    /// The first check that the block at `index` fails.
    pub fn check(&self, index: u64, block: &[u8], tags: Tags) -> Option<TagField> {
        let fails = |field| match field {
            TagField::Guard => tags.guard != guard(block),
            TagField::Application => {
                (tags.application ^ self.application) & self.application_mask != 0
            }
            TagField::Reference => self.reference_at(index).is_some_and(|it| it != tags.reference),
        };
        [TagField::Guard, TagField::Application, TagField::Reference]
            .into_iter()
            .find(|&field| self.protect.checks(field) && fails(field))
    }
}
