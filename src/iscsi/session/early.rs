//! Requests whose CmdSN is in the window but past the expected one. They wait until the initiator sends
//! the missing one again, or aborts it (RFC 7143 4.2.2.1).

use std::collections::HashMap;

use super::context::End;
use crate::iscsi::pdu::{Field, Header, Pdu};

const MAX_BYTES: usize = 32 << 20;

#[derive(Debug)]
pub struct KeptPdu {
    header: Header,
    additional: Vec<u8>,
    data: Vec<u8>,
    is_damaged: bool,
}

impl KeptPdu {
    pub fn pdu(&self) -> Pdu<'_> {
        let Self { header, ref additional, ref data, is_damaged } = *self;
        Pdu { header, additional, data, is_damaged }
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.additional.len() + self.data.len()
    }
}

#[derive(Debug, Default)]
pub struct Early {
    /// By CmdSN: a request and its unsolicited data, or nothing if it has been aborted.
    waiting: HashMap<u32, Vec<KeptPdu>>,
    bytes: usize,
}

impl Early {
    /// A second request with one CmdSN is dropped.
    pub fn keep_request(&mut self, pdu: &Pdu<'_>) -> Result<(), End> {
        match pdu.header.get(Field::CMD_SN) {
            cmd_sn if self.waiting.contains_key(&cmd_sn) => Ok(()),
            cmd_sn => self.keep(cmd_sn, pdu),
        }
    }

    /// Returns false if the data is for no request that waits.
    pub fn keep_data(&mut self, pdu: &Pdu<'_>) -> Result<bool, End> {
        let is_its = |first: &KeptPdu| first.header.task_tag() == pdu.header.task_tag();
        match self.waiting.iter().find(|(_, kept)| kept.first().is_some_and(is_its)) {
            Some((&cmd_sn, _)) => self.keep(cmd_sn, pdu).map(|()| true),
            None => Ok(false),
        }
    }

    fn keep(&mut self, cmd_sn: u32, pdu: &Pdu<'_>) -> Result<(), End> {
        let Pdu { header, additional, data, is_damaged } = *pdu;
        let kept = KeptPdu { header, additional: additional.into(), data: data.into(), is_damaged };
        self.bytes += kept.size();
        self.waiting.entry(cmd_sn).or_default().push(kept);
        if self.bytes > MAX_BYTES {
            return Err(End::Fault(format!(
                "over {} MiB wait for a missing CmdSN",
                MAX_BYTES >> 20
            )));
        }
        Ok(())
    }

    /// Has that CmdSN count as received, with nothing to do for it.
    pub fn skip(&mut self, cmd_sn: u32) {
        self.take(cmd_sn);
        self.waiting.insert(cmd_sn, Vec::new());
    }

    pub fn take(&mut self, cmd_sn: u32) -> Option<Vec<KeptPdu>> {
        let kept = self.waiting.remove(&cmd_sn)?;
        self.bytes -= kept.iter().map(KeptPdu::size).sum::<usize>();
        Some(kept)
    }
}
