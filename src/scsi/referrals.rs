//! The formats of referrals (SBC-3): the descriptors of user data segments, and the data and sense
//! data that carry those.

use super::alua::GroupState;
use super::bytes::Put;

/// What virtio-scsi's drivers have room for.
const MAX_SENSE: usize = 96;

/// A user data segment referral descriptor.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Descriptor {
    pub first: u64,
    pub last: u64,
    /// Each target port group, with its state.
    pub groups: Vec<(u16, GroupState)>,
}

impl Descriptor {
    fn encode(&self) -> Vec<u8> {
        let mut data = vec![0, 0, 0, self.groups.len() as u8];
        data.put64(self.first);
        data.put64(self.last);
        for &(id, state) in &self.groups {
            data.extend([state.code(), 0]);
            data.put16(id);
        }
        data
    }
}

/// The data of REPORT REFERRALS.
pub fn report(descriptors: &[Descriptor]) -> Vec<u8> {
    let mut data = vec![0; 4];
    data.extend(descriptors.iter().flat_map(Descriptor::encode));
    data.set_length(2..4);
    data
}

/// Adds the user data segment referral descriptor to sense data in descriptor format.
pub fn add_to_sense(sense: &mut Vec<u8>, descriptors: &[Descriptor]) {
    const NOT_ALL_R: u8 = 0x01;
    let start = sense.len();
    sense.extend([0x0b, 0, 0, 0]);
    for bytes in descriptors.iter().map(Descriptor::encode) {
        if sense.len() + bytes.len() > MAX_SENSE {
            sense[start + 2] = NOT_ALL_R;
            break;
        }
        sense.extend(bytes);
    }
    sense.set_length(start + 1..start + 2);
    sense.set_length(7..8);
}
