//! The operational keys, and the array's answer to each (RFC 7143 13).

use std::ops::RangeInclusive;

use super::pdu::Digests;
use super::text;

/// The most data in a PDU during a login, and the default afterwards.
pub const LOGIN_SEGMENT: usize = 8192;
/// The most data in a PDU that the array receives in a normal session.
pub const MAX_SEGMENT: usize = 256 << 10;
pub const MAX_SEGMENT_KEY: &str = "MaxRecvDataSegmentLength";
pub const NOT_UNDERSTOOD: &str = "NotUnderstood";
const LENGTHS: RangeInclusive<u32> = 512..=(1 << 24) - 1;
const SECONDS: RangeInclusive<u32> = 0..=3600;
const COUNTS: RangeInclusive<u32> = 1..=65535;
const MAX_BURST: u32 = 1 << 20;
const MAX_FIRST_BURST: u32 = 256 << 10;
/// These mean nothing in a discovery session.
const OF_NORMAL_SESSIONS: [&str; 9] = [
    "MaxConnections",
    "InitialR2T",
    "ImmediateData",
    "MaxBurstLength",
    "FirstBurstLength",
    "MaxOutstandingR2T",
    "DataPDUInOrder",
    "DataSequenceInOrder",
    "TaskReporting",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Parameters {
    pub digests: Digests,
    pub initial_r2t: bool,
    pub immediate_data: bool,
    /// The most data in a PDU that the initiator receives.
    pub max_segment: u32,
    pub max_burst: u32,
    pub first_burst: u32,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            digests: Digests::default(),
            initial_r2t: true,
            immediate_data: true,
            max_segment: LOGIN_SEGMENT as u32,
            max_burst: 256 << 10,
            first_burst: 64 << 10,
        }
    }
}

impl Parameters {
    /// Takes in an offer, and gives the answer. A declaration that is valid has none.
    pub fn negotiate(&mut self, key: &str, value: &str, is_discovery: bool) -> Option<String> {
        let number =
            |valid: RangeInclusive<u32>| text::number(value).filter(|it| valid.contains(it));
        let lesser = |valid, ours: u32| number(valid).map(|offer| offer.min(ours));
        let boolean = || ["No", "Yes"].iter().position(|it| *it == value).map(|at| at == 1);
        let word = |is_so| if is_so { "Yes" } else { "No" }.to_owned();
        let first_of = |ours: &[&str]| value.split(',').find(|it| ours.contains(it));
        let digest = |is_on: &mut bool| {
            first_of(&["None", "CRC32C"]).inspect(|it| *is_on = *it != "None").map(str::to_owned)
        };
        let keep = |place: &mut u32, result: Option<u32>| {
            result.inspect(|it| *place = *it).map(|it| it.to_string())
        };
        let answer = match key {
            _ if is_discovery && OF_NORMAL_SESSIONS.contains(&key) => Some("Irrelevant".to_owned()),
            "InitiatorAlias" => return None,
            MAX_SEGMENT_KEY => match keep(&mut self.max_segment, number(LENGTHS)) {
                Some(_) => return None,
                None => None,
            },
            "HeaderDigest" => digest(&mut self.digests.header),
            "DataDigest" => digest(&mut self.digests.data),
            "InitialR2T" => boolean().inspect(|it| self.initial_r2t = *it).map(word),
            "ImmediateData" => boolean().inspect(|it| self.immediate_data = *it).map(word),
            "MaxBurstLength" => keep(&mut self.max_burst, lesser(LENGTHS, MAX_BURST)),
            "FirstBurstLength" => {
                keep(&mut self.first_burst, lesser(LENGTHS, MAX_FIRST_BURST.min(self.max_burst)))
            }
            "DataPDUInOrder" | "DataSequenceInOrder" => boolean().map(|_| word(true)),
            "IFMarker" | "OFMarker" | "RDMAExtensions" => boolean().map(|_| word(false)),
            "IFMarkInt" | "OFMarkInt" => None,
            "MaxConnections" | "MaxOutstandingR2T" => lesser(COUNTS, 1).map(|it| it.to_string()),
            "DefaultTime2Wait" => number(SECONDS).map(|it| it.to_string()),
            "DefaultTime2Retain" => lesser(SECONDS, 0).map(|it| it.to_string()),
            "ErrorRecoveryLevel" => lesser(0..=2, 0).map(|it| it.to_string()),
            // Level 2 has the functions of RFC 7144.
            "iSCSIProtocolLevel" => lesser(0..=31, 2).map(|it| it.to_string()),
            "TaskReporting" => first_of(&["RFC3720"]).map(str::to_owned),
            _ => Some(NOT_UNDERSTOOD.to_owned()),
        };
        answer.or(Some("Reject".to_owned()))
    }
}
