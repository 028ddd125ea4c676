//! A command from its arrival to its completion.

use super::call::{Call, DataOut, Extension, Progress};
use super::copy_plan::Part;
use super::row::{Blocks, Row};
use super::table;
use crate::array::context::{Cause, Context};
use crate::array::fabric::Nexus;
use crate::array::types::Scope;
use crate::config::{LunId, NexusId};
use crate::scsi::block::{Extent, MAX_UNMAP_DESCRIPTORS, parse_unmap_list};
use crate::scsi::cdb::Cdb;

/// One command in the task set. `Array::complete` consumes it, so it completes exactly once.
#[derive(Debug)]
#[must_use]
pub struct Command {
    pub nexus: NexusId,
    /// The LUN that `number` led to when the command arrived.
    pub lun: LunId,
    /// The number that it was sent to.
    pub number: LunId,
    pub tag: u64,
    pub(in crate::array) cdb: Cdb,
    pub(in crate::array) row: Option<&'static Row>,
    /// The sizes of the initiator's buffers.
    pub(in crate::array) data_out: usize,
    pub(in crate::array) data_in: usize,
    /// The bytes of protection information that follow those in the buffer.
    pub(in crate::array) tags: u32,
    /// The command is counted among its nexus's held ones.
    pub(in crate::array) waiting: bool,
    pub(in crate::array) progress: Progress,
    /// The read or write that an EXTENDED COPY has under way.
    pub(in crate::array) part: Option<Box<Command>>,
}

impl Command {
    pub fn new(
        nexus: NexusId,
        lun: LunId,
        tag: u64,
        cdb: Cdb,
        data_out: usize,
        data_in: usize,
    ) -> Self {
        let row = table::find(&cdb);
        Self {
            nexus,
            lun,
            number: lun,
            tag,
            cdb,
            row,
            data_out,
            data_in,
            tags: 0,
            waiting: false,
            progress: Progress::default(),
            part: None,
        }
    }

    /// A READ (16) or WRITE (16) for a copy.
    pub(in crate::array) fn part(nexus: NexusId, part: &Part) -> Self {
        let (opcode, data_out, data_in) =
            if part.writes { (0x8a, part.len, 0) } else { (0x88, 0, part.len) };
        let mut cdb = [0; 16];
        cdb[0] = opcode;
        cdb[2..10].copy_from_slice(&part.extent.lba.to_be_bytes());
        cdb[10..14].copy_from_slice(&(part.extent.blocks as u32).to_be_bytes());
        let mut command = Self::new(nexus, part.lun, 0, Cdb(cdb), data_out, data_in);
        command.progress.is_part = true;
        command.progress.extension = part.only.map(|bytes| Extension::Only(bytes).into());
        command
    }

    /// The LUN whose store a `Step::Media` is for.
    pub fn store_lun(&self) -> LunId {
        self.part.as_ref().map_or(self.lun, |part| part.lun)
    }

    /// Gives the command a buffer for protection information, of `len` bytes.
    pub fn add_tags(&mut self, len: u32) {
        self.tags = len;
    }

    /// Has the command's only buffer be one for data-in, of `len` bytes.
    pub fn make_read(&mut self, len: usize) {
        (self.data_out, self.data_in) = (0, len);
    }

    /// Gives the command the 16 bytes that follow those of its [`Cdb`], if they are part of it.
    pub fn add_cdb_tail(&mut self, tail: &[u8; 16]) {
        if self.cdb.opcode() == Cdb::VARIABLE_LENGTH {
            self.progress.extension = Some(Extension::CdbTail(*tail).into());
        }
    }

    pub fn cdb_bytes(&self) -> Vec<u8> {
        let tail = self.progress.cdb_tail().into_iter().flatten();
        self.cdb.0.iter().chain(tail).take(self.cdb.size()).copied().collect()
    }

    /// The size of the initiator's buffer, in either direction and without protection information.
    pub fn buffer_len(&self) -> usize {
        self.data_out + self.data_in
    }

    /// The LUNs that it belongs to: the one that it was sent to, and each that a copy reads or writes.
    pub fn luns(&self) -> impl Iterator<Item = LunId> {
        [self.lun].into_iter().chain(self.progress.copy().into_iter().flat_map(|plan| plan.luns()))
    }

    pub fn is_in(&self, scope: Scope) -> bool {
        let covers = |lun| scope.covers(self.nexus, lun);
        let is_addressed = scope.nexus == Some(self.nexus) && scope.number == Some(self.number);
        match scope.tag {
            Some(tag) => tag == self.tag && (is_addressed || covers(self.lun)),
            None => is_addressed || self.luns().any(covers),
        }
    }

    /// Whether this is a READ or a WRITE, whose work is the size of its buffer.
    pub fn is_plain_io(&self) -> bool {
        self.row.is_some_and(|row| row.is_plain_io)
    }

    pub(in crate::array) fn is_immediate(&self) -> bool {
        self.row.is_some_and(|row| row.is_immediate(&self.cdb))
    }

    /// The blocks that the CDB names, if it names any.
    pub(in crate::array) fn extent(&self) -> Option<Extent> {
        match self.row?.blocks {
            Blocks::InCdb | Blocks::ToEnd | Blocks::ToFlush => {
                Some(Extent::of(&self.cdb, self.progress.cdb_tail()).0)
            }
            Blocks::None | Blocks::ToUnmap => None,
        }
    }

    /// The blocks that the command works on. An UNMAP list that is malformed has none.
    pub(in crate::array) fn extents(&self, data_out: DataOut<'_>) -> Vec<Extent> {
        match (self.row.map_or(Blocks::None, |row| row.blocks), self.extent()) {
            (Blocks::ToUnmap, _) => {
                let len = self.cdb.length(7, 2).min(self.data_out);
                let mut list = vec![0; len.min(8 + 16 * MAX_UNMAP_DESCRIPTORS)];
                data_out(&mut list)
                    .then(|| parse_unmap_list(&list).ok())
                    .flatten()
                    .unwrap_or_default()
            }
            (Blocks::ToEnd | Blocks::ToFlush, Some(Extent { lba, blocks: 0 })) => {
                vec![Extent { lba, blocks: u64::MAX }]
            }
            (_, extent) => Vec::from_iter(extent),
        }
    }

    /// The VPD, mode or log page that the CDB asks for.
    pub(in crate::array) fn page(&self) -> Option<u8> {
        self.row?.page(&self.cdb)
    }

    /// The command's name, and the blocks or the page that it names.
    pub(in crate::array) fn describe(&self) -> String {
        match (self.row, self.extent()) {
            (Some(row), Some(extent)) => {
                format!("{} lba {} blocks {}", row.name, extent.lba, extent.blocks)
            }
            (Some(row), None) => match self.page() {
                Some(page) => format!("{} page {page:#04x}", row.name),
                None => row.name.to_owned(),
            },
            (None, _) => {
                let action = self.cdb.any_service_action();
                let action = action.map(|action| format!(" service action {action:#04x}"));
                format!("operation code {:#04x}{}", self.cdb.opcode(), action.unwrap_or_default())
            }
        }
    }

    pub(in crate::array) fn cause(&self) -> Cause {
        let name = self.row.map_or("an unknown command", |row| row.name);
        Cause::Request { name, nexus: self.nexus }
    }

    /// Lends the command to its handler.
    pub(in crate::array) fn call<'a>(
        &'a mut self,
        nexus: &Nexus,
        data_out: DataOut<'a>,
        cx: Context<'a>,
    ) -> Call<'a> {
        Call {
            nexus: self.nexus,
            lun: self.lun,
            cdb: self.cdb,
            initiator: nexus.initiator(),
            port: nexus.port,
            immediate: self.is_immediate(),
            data_out_len: self.data_out,
            data_in_len: self.data_in,
            tags_len: self.tags as usize,
            data_out,
            progress: &mut self.progress,
            cx,
        }
    }

    /// Keeps the nexus's count of held commands in step with this one.
    pub(in crate::array) fn set_waiting(&mut self, waiting: bool, nexus: &mut Nexus) {
        if std::mem::replace(&mut self.waiting, waiting) != waiting {
            let held = &mut nexus.traffic.held;
            *held = if waiting { *held + 1 } else { *held - 1 };
        }
    }
}
