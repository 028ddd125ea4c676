//! What the outcome of work on a store means: a reply, a deferred error, a count and a complaint.

use super::Array;
use super::command::{Background, Command, Reply};
use crate::config::{LunId, NexusId};
use crate::scsi::block;
use crate::scsi::sense::{Asc, Key, Sense};
use crate::store::{Failure, Outcome};

impl Array {
    /// Turns the outcome of a command's [`Step::Media`] into its reply.
    pub fn media_done(&mut self, command: &Command, outcome: Outcome) -> Reply {
        match (outcome, self.luns.get(command.lun)) {
            (Ok(runs), Some(lun)) if !runs.is_empty() => {
                let geometry = lun.geometry;
                let mut data = block::lba_status(
                    geometry,
                    runs.iter().map(|run| (run.range.offset..run.range.end(), run.mapped)),
                );
                data.truncate(command.cdb.length(10, 4));
                Reply::Good(data)
            }
            (Ok(_), _) => Reply::Good(Vec::new()),
            (Err(failure), _) => self
                .explain(command.nexus, command.lun, &failure, command.cdb.opcode() == 0x1d)
                .map_or(Reply::BadBuffer, Reply::Check),
        }
    }

    /// A failure becomes a deferred error, unless a reset has aborted the work (T10/02-232r0 5.5).
    pub fn background_done(&mut self, work: Background, outcome: Outcome) {
        let Some(lun) = self.luns.get_mut(work.lun) else { return };
        lun.background_jobs -= 1;
        if let Err(failure) = outcome
            && lun.background == work.generation
            && let Some(sense) = self.explain(work.nexus, work.lun, &failure, false)
        {
            self.defer(work.nexus, work.lun, sense);
        }
    }

    /// The sense data for a failure of the store, which is also counted and logged.
    ///
    /// It names no block: Linux would take those before it as transferred, and an operation
    /// that failed makes no such promise.
    fn explain(
        &mut self,
        nexus: NexusId,
        lun: LunId,
        failure: &Failure,
        self_test: bool,
    ) -> Option<Sense> {
        use std::io::ErrorKind::{FileTooLarge, OutOfMemory, QuotaExceeded, StorageFull};
        let sense = match failure {
            Failure::Buffer => return None,
            &Failure::Miscompare(offset) => {
                return Some(Sense {
                    information: Some(offset),
                    ..Sense::new(Key::MISCOMPARE, Asc::MISCOMPARE_DURING_VERIFY)
                });
            }
            _ if self_test => Sense::new(Key::HARDWARE_ERROR, Asc::LOGICAL_UNIT_FAILED_SELF_TEST),
            Failure::Read(..) => Sense::new(Key::MEDIUM_ERROR, Asc::UNRECOVERED_READ_ERROR),
            Failure::Write(_, error) | Failure::Flush(error) => match error.kind() {
                StorageFull | QuotaExceeded | FileTooLarge | OutOfMemory => {
                    Sense::new(Key::DATA_PROTECT, Asc::SPACE_ALLOCATION_FAILED)
                }
                _ => Sense::new(Key::MEDIUM_ERROR, Asc::WRITE_ERROR),
            },
        };
        let unit = self.luns.get_mut(lun)?;
        let counters = if matches!(failure, Failure::Read(..)) {
            &mut unit.counters.reads
        } else {
            &mut unit.counters.writes
        };
        counters.errors += 1;
        let store = unit.image.as_ref().map_or("memory".into(), |path| path.display().to_string());
        self.because("the backing store");
        self.complain(
            Some(nexus),
            format!("LUN {lun}: {store}: {failure}; the host is told {sense}"),
        );
        Some(sense)
    }
}
