//! The replies to REPORT SUPPORTED OPERATION CODES (SPC-4 6.35).

use super::bytes::Put;
use super::cdb::Cdb;

#[derive(Debug, Clone)]
pub struct Supported {
    pub service_action: Option<u8>,
    /// The CDB usage data: the operation code, then a mask of the bits that are read.
    pub usage: Vec<u8>,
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
    let Some(Supported { service_action, mut usage }) = command else {
        return vec![0, NOT_SUPPORTED, 0, 0];
    };
    let support = if usage[0] >= 0xc0 { VENDOR_SPECIFIC } else { STANDARD };
    let mut data = vec![0, u8::from(timeouts) << 7 | support, 0, usage.len() as u8];
    match service_action {
        Some(action) if usage[0] == Cdb::VARIABLE_LENGTH => usage[9] = action,
        Some(action) => usage[1] = usage[1] & 0xe0 | action,
        None => {}
    }
    data.extend(usage);
    data.extend(timeouts.then_some(TIMEOUTS).iter().flatten());
    data
}
