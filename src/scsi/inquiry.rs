//! Standard INQUIRY data and the vital product data pages (SPC-4 6.6, 7.8; SBC-3 6.6).

use std::fmt;
use std::str::FromStr;

use super::alua::AluaMode;
use super::block::{self, Geometry};
use super::bytes::Put;
use super::copy;
use super::mode::{Page, Policy};
use super::protection::Protection;
use super::transport_id::name_string;
use super::vendor::{self, VendorPages};
use crate::text::serde_as_text;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Product {
    pub vendor: [u8; 8],
    pub product: [u8; 16],
    pub revision: [u8; 4],
    pub pages: VendorPages,
}

/// An NAA 6 designator. It is written as udev and multipath write it: `3`, then its hex digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Wwid(u128);

impl Wwid {
    /// Makes a designator of the first 100 bits of `entropy`. The company id has its "locally
    /// administered" bit set, so that no real array has it.
    pub fn from_entropy(entropy: [u8; 16]) -> Self {
        Self(0x602_5641 << 100 | u128::from_be_bytes(entropy) >> 28)
    }

    pub fn from_naa(designator: [u8; 16]) -> Self {
        Self(u128::from_be_bytes(designator))
    }

    fn serial(self) -> String {
        format!("{:032x}", self.0)
    }
}

impl FromStr for Wwid {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_ascii_lowercase();
        let digits = ["0x", "naa.", "3"]
            .iter()
            .find_map(|prefix| lower.strip_prefix(prefix))
            .unwrap_or(&lower);
        match u128::from_str_radix(digits, 16) {
            Ok(value) if digits.len() == 32 && value >> 124 == 6 => Ok(Self(value)),
            _ => Err(format!("{text:?} is not an NAA 6 WWID: write 36 and 31 more hex digits")),
        }
    }
}

impl fmt::Display for Wwid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "3{}", self.serial())
    }
}

serde_as_text!(Wwid);

/// Byte 0 of every INQUIRY reply: the peripheral qualifier and device type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Peripheral {
    Disk = 0x00,
    /// A disk seen through a port in the unavailable state.
    Unavailable = 0x20,
    WellKnown = 0x1e,
    Absent = 0x7f,
}

pub fn standard(
    peripheral: Peripheral,
    product: &Product,
    alua: AluaMode,
    protection: Protection,
    port: Port<'_>,
) -> Vec<u8> {
    const SPC_4: u8 = 0x06;
    const HISUP_AND_FORMAT_2: u8 = 0x12;
    const MULTIP: u8 = 0x10;
    const CMDQUE: u8 = 0x02;
    const SAM_5_SPC_4_SBC_3: [u16; 3] = [0x00a0, 0x0460, 0x04c0];
    const ISCSI: u16 = 0x0960;

    let tpgs = u8::from(alua.explicit()) << 5 | u8::from(alua.implicit()) << 4;
    let protect = u8::from(protection != Protection::None);
    let copies = matches!(peripheral, Peripheral::Disk | Peripheral::Unavailable);
    let flags = tpgs | u8::from(copies) << 3 | protect;
    let mut data = vec![peripheral as u8, 0, SPC_4, HISUP_AND_FORMAT_2, 0, flags, MULTIP, CMDQUE];
    data.extend(product.vendor);
    data.extend(product.product);
    data.extend(product.revision);
    data.resize(58, 0);
    let versions = if peripheral == Peripheral::WellKnown { 2 } else { 3 };
    SAM_5_SPC_4_SBC_3.into_iter().take(versions).for_each(|version| data.put16(version));
    if port.iscsi_target.is_some() {
        data.put16(ISCSI);
    }
    data.resize(96, 0);
    data.set_length(4..5);
    data
}

/// VPD page 00h for a LUN that does not exist. It lists only itself.
pub fn absent_vpd() -> Vec<u8> {
    vec![Peripheral::Absent as u8, 0x00, 0, 1, 0x00]
}

/// A VPD page of the REPORT LUNS well-known LUN, which describes the port and the array alone.
pub fn well_known_vpd(code: u8, product: &Product, port: Port<'_>) -> Option<Vec<u8>> {
    let mut data = vec![Peripheral::WellKnown as u8, code, 0, 0];
    match code {
        0x00 => data.extend([0x00, 0x83]),
        0x83 => {
            let name = [&product.vendor[..], &product.product].concat();
            put_designator(&mut data, ASCII, OF_DEVICE | 0x1, &name);
            put_number(&mut data, OF_PORT | 0x4, port.relative);
            put_names(&mut data, port);
        }
        _ => return None,
    }
    data.set_length(2..4);
    Some(data)
}

/// The target port through which an INQUIRY came.
#[derive(Debug, Clone, Copy)]
pub struct Port<'a> {
    pub relative: u16,
    /// `CONTROLLER/PORT`, so that a guest can tell paths apart by the names that scripts use.
    pub name: &'a str,
    /// The array's iSCSI name, if the command came by that transport.
    pub iscsi_target: Option<&'a str>,
}

/// What the VPD pages say of one LUN through one port.
#[derive(Debug)]
pub struct Vpd<'a> {
    pub peripheral: Peripheral,
    pub product: &'a Product,
    pub wwid: Wwid,
    pub port: Port<'a>,
    pub port_group: Option<u16>,
    pub lun_group: Option<u16>,
    pub policies: &'a [Policy; Page::ALL.len()],
    pub geometry: Geometry,
    pub view: vendor::View,
}

type Body = fn(&Vpd<'_>, &mut Vec<u8>);

const PAGES: [(u8, Body); 9] = [
    (0x00, |vpd, data| data.extend(vpd.pages().map(|(code, _)| code))),
    (0x80, |vpd, data| data.extend(vpd.wwid.serial().bytes())),
    (0x83, device_identification),
    (0x86, extended_inquiry),
    (0x87, mode_page_policy),
    (0x8f, |_, data| copy::put_third_party_copy(data)),
    (0xb0, block_limits),
    (0xb1, block_characteristics),
    (0xb2, provisioning),
];

impl Vpd<'_> {
    fn pages(&self) -> impl Iterator<Item = (u8, Body)> {
        let referrals = self.geometry.segments.map(|_| (0xb3, referrals as Body));
        let vendor = self.product.pages.code().map(|code| (code, vendor_page as Body));
        PAGES.into_iter().chain(referrals).chain(vendor)
    }

    pub fn page(&self, code: u8) -> Option<Vec<u8>> {
        let (_, body) = self.pages().find(|(known, _)| *known == code)?;
        let mut data = vec![self.peripheral as u8, code, 0, 0];
        body(self, &mut data);
        data.set_length(2..4);
        Some(data)
    }
}

/// The code sets of a designator, and its associations.
const BINARY: u8 = 1;
const ASCII: u8 = 2;
const OF_PORT: u8 = 0x10;
const OF_DEVICE: u8 = 0x20;

fn put_designator(data: &mut Vec<u8>, code_set: u8, kind: u8, value: &[u8]) {
    data.extend([code_set, kind, 0, value.len() as u8]);
    data.extend(value);
}

fn put_number(data: &mut Vec<u8>, kind: u8, value: u16) {
    put_designator(data, BINARY, kind, &u32::from(value).to_be_bytes());
}

fn device_identification(vpd: &Vpd<'_>, data: &mut Vec<u8>) {
    put_designator(data, BINARY, 0x3, &vpd.wwid.0.to_be_bytes());
    let vendor_id = [&vpd.product.vendor[..], vpd.wwid.serial().as_bytes()].concat();
    put_designator(data, ASCII, 0x1, &vendor_id);
    put_number(data, OF_PORT | 0x4, vpd.port.relative);
    if let Some(group) = vpd.port_group {
        put_number(data, OF_PORT | 0x5, group);
    }
    if let Some(group) = vpd.lun_group {
        put_number(data, 0x6, group);
    }
    put_names(data, vpd.port);
}

/// The port's name in scripts, and on iSCSI its name and the array's (RFC 7143 4.4.2).
fn put_names(data: &mut Vec<u8>, port: Port<'_>) {
    const ISCSI_UTF_8: u8 = 0x53;
    const PIV_NAME_STRING: u8 = 0x88;
    put_designator(data, ASCII, OF_PORT, port.name.as_bytes());
    if let Some(target) = port.iscsi_target {
        let of_port = name_string(&format!("{target},t,0x{:04x}", port.relative));
        put_designator(data, ISCSI_UTF_8, PIV_NAME_STRING | OF_PORT, &of_port);
        put_designator(data, ISCSI_UTF_8, PIV_NAME_STRING | OF_DEVICE, &name_string(target));
    }
}

fn extended_inquiry(vpd: &Vpd<'_>, data: &mut Vec<u8>) {
    const SIMPSUP: u8 = 0x01;
    const V_SUP: u8 = 0x01;
    const LUICLR: u8 = 0x01;
    const R_SUP: u8 = 0x10;
    data.extend([vpd.geometry.protection.inquiry_bits(), SIMPSUP, V_SUP, LUICLR]);
    data.push(vpd.geometry.segments.map_or(0, |_| R_SUP));
    data.resize(64, 0);
}

/// T10/03-316r3 7.6.nn, under the page code of the final standard.
fn mode_page_policy(vpd: &Vpd<'_>, data: &mut Vec<u8>) {
    for page in Page::ALL {
        let (code, subpage) = page.code();
        data.extend([
            code,
            subpage,
            u8::from(page.shared_by_luns()) << 7 | vpd.policies[page as usize].code(),
            0,
        ]);
    }
}

fn block_limits(vpd: &Vpd<'_>, data: &mut Vec<u8>) {
    const WSNZ: u8 = 0x01;
    const UGAVALID: u32 = 1 << 31;
    let geometry = vpd.geometry;
    data.extend([WSNZ, block::MAX_COMPARE_AND_WRITE]);
    data.put16(geometry.per_physical() as u16);
    data.put32(geometry.max_transfer() as u32);
    // Neither an optimal transfer length nor a limit on PRE-FETCH.
    data.put64(0);
    data.put32(geometry.max_unmap() as u32);
    data.put32(block::MAX_UNMAP_DESCRIPTORS as u32);
    data.put32(geometry.per_physical());
    data.put32(UGAVALID);
    data.put64(geometry.max_write_same());
    // An atomic write has no alignment, granularity or boundary (SBC-4 6.6.4).
    data.put32(geometry.max_atomic() as u32);
    data.resize(64, 0);
}

fn block_characteristics(_: &Vpd<'_>, data: &mut Vec<u8>) {
    const NON_ROTATING: u16 = 1;
    data.put16(NON_ROTATING);
    data.resize(64, 0);
}

fn provisioning(_: &Vpd<'_>, data: &mut Vec<u8>) {
    const LBPU_LBPWS_LBPWS10_LBPRZ: u8 = 0xe4;
    const THIN: u8 = 0x02;
    data.extend([0, LBPU_LBPWS_LBPWS10_LBPRZ, THIN, 0]);
}

fn referrals(vpd: &Vpd<'_>, data: &mut Vec<u8>) {
    data.put32(0);
    if let Some(segments) = vpd.geometry.segments {
        data.put32(segments.size);
        data.put32(segments.multiplier);
    }
}

fn vendor_page(vpd: &Vpd<'_>, data: &mut Vec<u8>) {
    vpd.product.pages.put_page(vpd.view, vpd.wwid.0.to_be_bytes(), data);
}
