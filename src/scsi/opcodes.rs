//! The replies to REPORT SUPPORTED OPERATION CODES (SPC-4 6.35).

use super::bytes::Put;

#[derive(Debug, Clone, Copy)]
pub struct Supported {
    pub service_action: Option<u8>,
    /// The CDB usage data: the operation code, then a mask of the bits that are read.
    pub usage: &'static [u8],
}

/// A command timeouts descriptor that specifies no timeouts, since a script can hold any command.
const TIMEOUTS: [u8; 12] = [0, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

pub fn all(commands: impl Iterator<Item = Supported>, timeouts: bool) -> Vec<u8> {
    let mut data = vec![0; 4];
    for command in commands {
        data.extend([command.usage[0], 0, 0, command.service_action.unwrap_or(0), 0]);
        data.push(u8::from(timeouts) << 1 | u8::from(command.service_action.is_some()));
        data.put16(command.usage.len() as u16);
        data.extend(timeouts.then_some(TIMEOUTS).iter().flatten());
    }
    data.set_length(0..4);
    data
}

pub fn one(command: Option<Supported>, timeouts: bool) -> Vec<u8> {
    const NOT_SUPPORTED: u8 = 1;
    const STANDARD: u8 = 3;
    const VENDOR_SPECIFIC: u8 = 5;
    let Some(Supported { service_action, usage }) = command else {
        return vec![0, NOT_SUPPORTED, 0, 0];
    };
    let support = if usage[0] >= 0xc0 { VENDOR_SPECIFIC } else { STANDARD };
    let mut data = vec![0, u8::from(timeouts) << 7 | support, 0, usage.len() as u8];
    data.extend(usage);
    if let Some(action) = service_action {
        data[5] = data[5] & 0xe0 | action;
    }
    data.extend(timeouts.then_some(TIMEOUTS).iter().flatten());
    data
}
