//! Mode pages, each as its default bytes and a mask of what may change, and the parameter
//! lists that carry them (SPC-4 7.5, SBC-3 6.5).

use super::alua::AluaMode;
use super::block::Geometry;
use super::bytes::{Put, be};
use super::cdb::{bad_length, bad_parameter};
use super::protection::Protection;
use super::sense::Sense;
use crate::text::keywords;

keywords! {
    /// Which nexuses share one copy of a page (T10/03-316r3 table 6).
    pub enum Policy {
        Shared = "shared",
        PerPort = "per-port",
        PerHost = "per-host",
        PerNexus = "per-nexus",
    }
}

impl Policy {
    pub fn code(self) -> u8 {
        self as u8
    }
}

keywords! {
    /// In the order of their page codes.
    #[derive(PartialOrd, Ord)]
    pub enum Page {
        ErrorRecovery = "error_recovery",
        DisconnectReconnect = "disconnect_reconnect",
        Caching = "caching",
        Control = "control",
        ControlExtension = "control_extension",
        PowerCondition = "power_condition",
        InformationalExceptions = "informational_exceptions",
    }
}

/// One bit of a page. Offsets count from the page's header, as the standard's tables do.
#[derive(Debug, Clone, Copy)]
pub struct Flag {
    pub page: Page,
    byte: usize,
    mask: u8,
}

impl Flag {
    pub const WCE: Self = Self { page: Page::Caching, byte: 2, mask: 0x04 };
    pub const D_SENSE: Self = Self { page: Page::Control, byte: 2, mask: 0x04 };
    pub const SWP: Self = Self { page: Page::Control, byte: 4, mask: 0x08 };
    pub const ATO: Self = Self { page: Page::Control, byte: 5, mask: 0x80 };
    pub const IALUAE: Self = Self { page: Page::ControlExtension, byte: 4, mask: 0x01 };

    pub fn is_set(self, page: &[u8]) -> bool {
        page[self.byte] & self.mask != 0
    }

    pub fn set(self, page: &mut [u8], value: bool) {
        page[self.byte] = page[self.byte] & !self.mask | if value { self.mask } else { 0 };
    }
}

const PS: u8 = 0x80;
const SPF: u8 = 0x40;

impl Page {
    pub const ALL: [Self; 7] = [
        Self::ErrorRecovery,
        Self::DisconnectReconnect,
        Self::Caching,
        Self::Control,
        Self::ControlExtension,
        Self::PowerCondition,
        Self::InformationalExceptions,
    ];

    /// The page code, the subpage code and the size with the header.
    fn layout(self) -> (u8, u8, usize) {
        match self {
            Self::ErrorRecovery => (0x01, 0, 12),
            Self::DisconnectReconnect => (0x02, 0, 16),
            Self::Caching => (0x08, 0, 20),
            Self::Control => (0x0a, 0, 12),
            Self::ControlExtension => (0x0a, 1, 32),
            Self::PowerCondition => (0x1a, 0, 40),
            Self::InformationalExceptions => (0x1c, 0, 12),
        }
    }

    pub fn code(self) -> (u8, u8) {
        let (code, subpage, _) = self.layout();
        (code, subpage)
    }

    /// The policies that T10/03-316r3 allows, the default first.
    pub fn policies(self) -> &'static [Policy] {
        use Policy::{PerHost, PerNexus, PerPort, Shared};
        match self {
            Self::ErrorRecovery | Self::Caching => &[Shared, PerPort, PerHost, PerNexus],
            Self::DisconnectReconnect => &[PerPort, Shared],
            Self::Control | Self::InformationalExceptions => &[Shared, PerHost, PerNexus],
            Self::ControlExtension | Self::PowerCondition => &[Shared],
        }
    }

    /// Whether the page belongs to the port, so that all LUNs show one copy.
    pub fn shared_by_luns(self) -> bool {
        self == Self::DisconnectReconnect
    }

    /// Whether the page has ATO set for this LUN: application tags are stored as the host sends them.
    pub fn shows_ato(self, geometry: Geometry) -> bool {
        self == Flag::ATO.page && geometry.protection != Protection::None
    }

    fn header_size(self) -> usize {
        if self.code().1 == 0 { 2 } else { 4 }
    }

    fn blank(self) -> Vec<u8> {
        let (code, subpage, size) = self.layout();
        let mut page = vec![0; size];
        if subpage == 0 {
            page[0] = PS | code;
            page.set_length(1..2);
        } else {
            page[..2].copy_from_slice(&[PS | SPF | code, subpage]);
            page.set_length(2..4);
        }
        page
    }

    pub fn default_values(self, alua: AluaMode) -> Vec<u8> {
        const AWRE_ARRE: u8 = 0xc0;
        const GLTSD: u8 = 0x02;
        const UNRESTRICTED_REORDERING: u8 = 0x10;
        const DEXCPT: u8 = 0x08;

        let mut page = self.blank();
        match self {
            Self::ErrorRecovery => page[2] = AWRE_ARRE,
            Self::Caching => Flag::WCE.set(&mut page, true),
            Self::Control => {
                page[2..4].copy_from_slice(&[GLTSD, UNRESTRICTED_REORDERING]);
                // An unlimited busy timeout period, since a script decides how long BUSY lasts.
                page[8..10].fill(0xff);
            }
            Self::ControlExtension => Flag::IALUAE.set(&mut page, alua.implicit()),
            Self::InformationalExceptions => page[2] = DEXCPT,
            Self::DisconnectReconnect | Self::PowerCondition => {}
        }
        page
    }

    /// The mask of changeable bits: the [`Flag`]s, and fields that limit or permit retries,
    /// reallocation, bursts and failure prediction. The array does none of those, so it honours any
    /// value.
    pub fn changeable(self, alua: AluaMode) -> Vec<u8> {
        let mut page = self.blank();
        match self {
            // AWRE, ARRE and PER; the retry counts; the recovery time limit.
            Self::ErrorRecovery => {
                page[2..].copy_from_slice(&[0xc4, 0xff, 0, 0, 0, 0, 0xff, 0, 0xff, 0xff])
            }
            // The buffer ratios, the time limits and the maximum burst size.
            Self::DisconnectReconnect => page[2..12].fill(0xff),
            Self::Caching => Flag::WCE.set(&mut page, true),
            Self::Control => {
                [Flag::D_SENSE, Flag::SWP].into_iter().for_each(|flag| flag.set(&mut page, true))
            }
            Self::ControlExtension => Flag::IALUAE.set(&mut page, alua.implicit()),
            Self::PowerCondition => {}
            // PERF, EWASC and DEXCPT; MRIE; the interval timer and the report count.
            Self::InformationalExceptions => {
                page[2..4].copy_from_slice(&[0x98, 0x0f]);
                page[4..].fill(0xff);
            }
        }
        page
    }

    /// Checks a page from MODE SELECT. Returns it with the header that MODE SENSE shows, or the
    /// offset of the first byte that alters a bit which is not changeable.
    pub fn accept(self, bytes: &[u8], alua: AluaMode) -> Result<Vec<u8>, usize> {
        let (mut page, mask) = (self.default_values(alua), self.changeable(alua));
        if bytes.len() != page.len() {
            return Err(self.header_size() - 1);
        }
        for at in self.header_size()..page.len() {
            if (page[at] ^ bytes[at]) & !mask[at] != 0 {
                return Err(at);
            }
            page[at] = bytes[at];
        }
        Ok(page)
    }

    /// The pages that the page and subpage codes of a MODE SENSE ask for.
    pub fn requested(code: u8, subpage: u8) -> Vec<Self> {
        let wanted = |page: &Self| match (code, subpage) {
            (0x3f, 0xff) => true,
            (0x3f, 0x00) => page.code().1 == 0,
            (_, 0xff) => page.code().0 == code,
            _ => page.code() == (code, subpage),
        };
        Self::ALL.into_iter().filter(wanted).collect()
    }
}

/// The 6-byte or the 10-byte form of MODE SENSE and MODE SELECT.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Six,
    Ten,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BlockDescriptor {
    None,
    Short(Geometry),
    Long(Geometry),
}

/// The reply to MODE SENSE.
pub fn sense_list(
    form: Form,
    write_protected: bool,
    descriptor: BlockDescriptor,
    pages: &[u8],
) -> Vec<u8> {
    const DPOFUA: u8 = 0x10;
    let mut block = Vec::new();
    match descriptor {
        BlockDescriptor::None => {}
        BlockDescriptor::Short(geometry) => {
            block.put32(u32::try_from(geometry.blocks).unwrap_or(u32::MAX));
            block.put32(geometry.block_size);
        }
        BlockDescriptor::Long(geometry) => {
            block.put64(geometry.blocks);
            block.put64(geometry.block_size.into());
        }
    }
    let device = u8::from(write_protected) << 7 | DPOFUA;
    let size = block.len() as u8;
    let (mut data, length) = match form {
        Form::Six => (vec![0, 0, device, size], 0..1),
        Form::Ten => (vec![0, 0, 0, device, u8::from(size == 16), 0, 0, size], 0..2),
    };
    data.extend(block);
    data.extend(pages);
    data.set_length(length);
    data
}

/// Parses and checks the whole parameter list of a MODE SELECT. The capacity cannot be set this
/// way, so the number of blocks is ignored (T10/02-232r0 8.4.4.2).
pub fn parse_select_list(
    form: Form,
    list: &[u8],
    geometry: Geometry,
    alua: AluaMode,
) -> Result<Vec<(Page, Vec<u8>)>, Sense> {
    let part = |at: usize, size: usize| list.get(at..at + size).ok_or_else(bad_length);
    let (mut at, length_at, descriptor_size, long) = match form {
        Form::Six => (4, 3, be(part(3, 1)?) as usize, false),
        Form::Ten => (8, 6, be(part(6, 2)?) as usize, list[4] & 1 == 1),
    };
    if descriptor_size != 0 {
        let (expected, size_at) = if long { (16, 12) } else { (8, 5) };
        if descriptor_size != expected {
            return Err(bad_parameter(length_at));
        }
        if be(&part(at, descriptor_size)?[size_at..]) != u64::from(geometry.block_size) {
            return Err(bad_parameter(at + size_at));
        }
        at += descriptor_size;
    }

    let mut pages = Vec::new();
    while at < list.len() {
        let (subpage, size) = match list[at] & SPF {
            0 => (None, 2 + be(part(at + 1, 1)?) as usize),
            _ => (Some(part(at + 1, 1)?[0]), 4 + be(part(at + 2, 2)?) as usize),
        };
        let known = |page: &Page| {
            page.code() == (list[at] & 0x3f, subpage.unwrap_or(0)) && subpage != Some(0)
        };
        let page = Page::ALL.into_iter().find(known).ok_or(bad_parameter(at))?;
        let mut values = part(at, size)?.to_vec();
        // ATO follows the LUN's format, so it is not kept with the page.
        if let Some(byte) = values.get_mut(Flag::ATO.byte).filter(|_| page.shows_ato(geometry)) {
            *byte ^= Flag::ATO.mask;
        }
        let values = page.accept(&values, alua).map_err(|byte| bad_parameter(at + byte))?;
        pages.push((page, values));
        at += size;
    }
    Ok(pages)
}
