//! The pages that hosts ask of some vendors' arrays. Only the fields that multipath-tools or sg3_utils
//! read are filled in, as those programs read them.

use super::alua::GroupState;
use super::bytes::Put;
use crate::text::keywords;

keywords! {
    /// Whose vendor-specific pages the array serves.
    pub enum VendorPages {
        None = "none",
        /// Dell's CLARiiON, VNX and Unity: the unit path report, C0h
        Clariion = "clariion",
        /// HPE 3PAR: the volume's name, C0h
        ThreePar = "3par",
        /// NetApp ONTAP: whether the path is a proxy, C1h, and the command C0h
        Ontap = "ontap",
        /// NetApp E-Series: volume access control, C9h
        Rdac = "rdac",
    }
}

/// One LUN, as seen through one controller.
#[derive(Debug, Clone, Copy)]
pub struct View {
    pub lun: u16,
    /// The position of that controller, from 0.
    pub controller: u8,
    /// That of the configured owner.
    pub home: u8,
    pub state: GroupState,
    /// The state of the next controller.
    pub other_state: GroupState,
}

impl VendorPages {
    /// Those that a host expects of an array with these names, by multipath's hardware table.
    pub fn expected_of(vendor: &[u8], product: &[u8]) -> Self {
        match vendor.trim_ascii_end() {
            b"DGC" => Self::Clariion,
            b"3PARdata" => Self::ThreePar,
            b"NETAPP" | b"LSI" | b"ENGENIO" if product.starts_with(b"INF-01-00") => Self::Rdac,
            b"NETAPP" if product.starts_with(b"LUN") => Self::Ontap,
            _ => Self::None,
        }
    }

    /// The code of the vendor's VPD page.
    pub fn code(self) -> Option<u8> {
        match self {
            Self::None => None,
            Self::Clariion | Self::ThreePar => Some(0xc0),
            Self::Ontap => Some(0xc1),
            Self::Rdac => Some(0xc9),
        }
    }

    /// Adds the body of that page to its header.
    pub fn put_page(self, view: View, naa: [u8; 16], data: &mut Vec<u8>) {
        match self {
            Self::None => {}
            Self::Clariion => unit_path_report(view, naa, data),
            Self::ThreePar => volume_name(view, data),
            Self::Ontap => proxy(view, data),
            Self::Rdac => volume_access_control(view, data),
        }
    }
}

impl View {
    fn is_owner(self) -> bool {
        self.state == GroupState::Optimized
    }
}

fn unit_path_report(view: View, naa: [u8; 16], data: &mut Vec<u8>) {
    const BOUND: u8 = 1;
    const OWNED: u8 = 2;
    const OPEN_SYSTEMS_INITIATOR: u8 = 0x03;
    const ALUA_FAILOVER_MODE: u8 = 0x06;
    const ARRAY_COMM_PATH: u8 = 0x04;
    data.resize(64, 0);
    data[4] = if view.is_owner() { OWNED } else { BOUND };
    (data[5], data[8]) = (view.home, view.controller);
    data[10..26].copy_from_slice(&naa);
    (data[27], data[28], data[30]) = (OPEN_SYSTEMS_INITIATOR, ALUA_FAILOVER_MODE, ARRAY_COMM_PATH);
}

fn volume_name(view: View, data: &mut Vec<u8>) {
    /// The first that has the name.
    const REVISION: u8 = 4;
    let name = format!("lun{}\0", view.lun);
    data.push(REVISION);
    data.resize(40, 0);
    data.put32(name.len() as u32);
    data.extend(name.bytes());
}

/// NetApp's OUI, with which its pages identify themselves.
const NETAPP: [u8; 3] = [0x0a, 0x98, 0x0a];

fn proxy(view: View, data: &mut Vec<u8>) {
    const IS_PROXY: u8 = 0x02;
    data.resize(20, 0);
    data[8..11].copy_from_slice(&NETAPP);
    data[12] = data[1];
    data[19] = if view.is_owner() { 0 } else { IS_PROXY };
}

/// The data of ONTAP's command C0h: a header, and no attribute of the adapter.
pub fn ontap_attributes() -> Vec<u8> {
    let mut data = [&[0; 4][..], &NETAPP, &[0x01]].concat();
    data.set_length(0..4);
    data
}

fn volume_access_control(view: View, data: &mut Vec<u8>) {
    const IO_SHIPPING: u8 = 0x20;
    const HAS_PORT_GROUP_STATES: u8 = 0x10;
    const PREFERRED: u8 = 1;
    const SECONDARY: u8 = 2;
    data.extend(b"vac1");
    data.push(IO_SHIPPING | HAS_PORT_GROUP_STATES | u8::from(view.is_owner()));
    data.push(if view.controller == view.home { PREFERRED } else { SECONDARY });
    data.extend([view.state.code(), 0, view.other_state.code()]);
    data.resize(48, 0);
}
