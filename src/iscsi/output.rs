//! The PDUs that wait to be sent on a connection, and the sequence numbers that each of them carries.

use super::pdu::{Digests, FINAL, Field, Header, NO_TAG, Reply, digest};

/// How many commands an initiator may have open.
pub const WINDOW: u32 = 128;
/// A buffer that a burst has made larger than this is given back when it is empty.
const KEPT_CAPACITY: usize = 4 << 20;

/// The reasons of RFC 7143 11.17.1.
#[derive(Debug, Clone, Copy, thiserror::Error)]
pub enum Reject {
    #[error("its data digest is wrong")]
    DataDigest = 0x02,
    #[error("it breaks the protocol")]
    ProtocolError = 0x04,
    #[error("it is not supported")]
    NotSupported = 0x05,
    #[error("too many immediate requests are open")]
    TooManyImmediate = 0x06,
    #[error("its task tag is in use")]
    TaskInProgress = 0x07,
    #[error("a field is not valid")]
    InvalidField = 0x09,
    #[error("its keys cannot be served")]
    NegotiationReset = 0x0b,
}

#[derive(Debug, Default)]
pub struct Output {
    bytes: Vec<u8>,
    sent: usize,
    pub digests: Digests,
    /// The next digest of each kind is to be wrong.
    pub spoiled: Digests,
    stat_sn: u32,
    exp_cmd_sn: u32,
    max_cmd_sn: u32,
}

impl Output {
    /// Takes the first numbers from the first login request.
    pub fn start_numbering(&mut self, login: &Header) {
        self.stat_sn = login.get(Field::EXP_STAT_SN);
        self.exp_cmd_sn = login.get(Field::CMD_SN);
        self.max_cmd_sn = self.exp_cmd_sn.wrapping_add(WINDOW - 1);
    }

    pub fn exp_cmd_sn(&self) -> u32 {
        self.exp_cmd_sn
    }

    /// How far a CmdSN is past the expected one, if it is in the window (RFC 7143 4.2.2.1).
    pub fn place_in_window(&self, cmd_sn: u32) -> Option<u32> {
        let room = self.max_cmd_sn.wrapping_sub(self.exp_cmd_sn).wrapping_add(1);
        Some(cmd_sn.wrapping_sub(self.exp_cmd_sn)).filter(|&place| place < room)
    }

    /// Counts the expected CmdSN as received.
    pub fn advance_window(&mut self) {
        self.exp_cmd_sn = self.exp_cmd_sn.wrapping_add(1);
    }

    /// Frees the place in the window of a request that has ended, if it had one.
    pub fn end_request(&mut self, was_numbered: bool) {
        self.max_cmd_sn = self.max_cmd_sn.wrapping_add(was_numbered.into());
    }

    /// Sends a PDU that has a StatSN of its own.
    pub fn respond(&mut self, header: Header, data: &[u8]) {
        self.send_with(header, true, |bytes| bytes.extend_from_slice(data));
    }

    /// Sends a PDU with no data that only names the next StatSN.
    pub fn ask(&mut self, header: Header) {
        self.send_with(header, false, |_| ());
    }

    pub fn reject(&mut self, rejected: &Header, reason: Reject) {
        let header = Header::new(Reply::Reject, FINAL, NO_TAG).with_bytes(2, &[reason as u8]);
        self.respond(header, &rejected.0);
    }

    /// `fill` appends the data.
    pub fn send_with(&mut self, header: Header, is_status: bool, fill: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        let data_start = start + Header::SIZE + if self.digests.header { 4 } else { 0 };
        self.bytes.resize(data_start, 0);
        fill(&mut self.bytes);
        let len = self.bytes.len() - data_start;
        self.bytes.resize(data_start + len.next_multiple_of(4), 0);
        let header = (header.with_data_len(len))
            .with(Field::STAT_SN, self.stat_sn)
            .with(Field::EXP_CMD_SN, self.exp_cmd_sn)
            .with(Field::MAX_CMD_SN, self.max_cmd_sn);
        self.stat_sn = self.stat_sn.wrapping_add(is_status.into());
        let (place, digest_place) = self.bytes[start..data_start].split_at_mut(Header::SIZE);
        place.copy_from_slice(&header.0);
        if self.digests.header {
            digest_place.copy_from_slice(&sent_digest(&header.0, &mut self.spoiled.header));
        }
        if self.digests.data && len != 0 {
            let digest = sent_digest(&self.bytes[data_start..], &mut self.spoiled.data);
            self.bytes.extend(digest);
        }
    }

    pub fn unsent(&self) -> &[u8] {
        &self.bytes[self.sent..]
    }

    pub fn mark_sent(&mut self, len: usize) {
        self.sent += len;
        if self.sent == self.bytes.len() || self.sent > KEPT_CAPACITY.max(self.bytes.len() / 2) {
            self.bytes.drain(..std::mem::take(&mut self.sent));
            self.bytes.shrink_to(KEPT_CAPACITY);
        }
    }
}

fn sent_digest(bytes: &[u8], is_spoiled: &mut bool) -> [u8; 4] {
    let flipped = if std::mem::take(is_spoiled) { 0xff } else { 0 };
    digest(bytes).map(|byte| byte ^ flipped)
}
