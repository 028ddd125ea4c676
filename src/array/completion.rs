//! Completes commands: turns the store's results into status and sense data, and counts and
//! traces each command.

use std::fmt::Write;

use super::Array;
use super::commands::{Class, Command};
use super::context::Context;
use super::lun::Lun;
use super::types::events::EventKind;
use super::types::{Answer, Background, Delivery, Ending, Reply};
use crate::config::NexusId;
use crate::scsi::block;
use crate::scsi::sense::{Asc, Format, Key, Sense, Status};
use crate::store::{Failure, Outcome};

const STORE_CAUSE: &str = "the backing store";

impl Array {
    /// Turns the outcome of a command's `Step::Media` into its reply.
    pub fn media_done(&mut self, command: &Command, outcome: Outcome) -> Reply {
        match (outcome, self.luns.get_mut(command.lun)) {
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
            (Err(failure), lun) => {
                let (cx, self_test) =
                    (&mut self.env.context(STORE_CAUSE), command.progress.is_self_test);
                lun.and_then(|lun| store_error_sense(&failure, self_test, command.nexus, lun, cx))
                    .map_or(Reply::BadBuffer, Reply::Check)
            }
        }
    }

    /// A failure becomes a deferred error, unless a reset has aborted the work (T10/02-232r0 5.5).
    pub fn background_done(&mut self, work: Background, outcome: Outcome) {
        let Some(lun) = self.luns.get_mut(work.lun) else { return };
        if lun.end_background(work)
            && let Err(failure) = outcome
            && let Some(sense) = store_error_sense(
                &failure,
                false,
                work.nexus,
                lun,
                &mut self.env.context(STORE_CAUSE),
            )
        {
            lun[work.nexus].pending.defer(sense);
        }
    }

    /// Ends a command's life: counts it, and puts its reply in the form that the nexus asked for.
    pub fn answer(&mut self, mut command: Command, reply: Reply) -> Answer {
        command.set_waiting(false, &mut self.fabric[command.nexus]);
        let mut answer = Answer {
            delivery: Delivery::Complete(Status::CheckCondition),
            sense: Vec::new(),
            data: Vec::new(),
            transferred: 0,
        };
        let mut sense = None;
        let mut failed = true;
        match reply {
            Reply::Good(data) if data.len() > command.data_in => {
                answer.delivery = Delivery::Overrun
            }
            Reply::Good(data) => {
                failed = false;
                answer.transferred = command.progress.transferred + data.len();
                answer.data = data;
                sense = command.progress.success_sense;
                if sense.is_none() {
                    answer.delivery = Delivery::Complete(Status::Good);
                }
                self.count_success(&command);
                if let Some(error) = command.progress.deferred_error
                    && let Some(lun) = self.luns.get_mut(command.lun)
                {
                    lun[command.nexus].pending.defer(error);
                }
            }
            Reply::Check(reason) => {
                failed = reason.key != Key::UNIT_ATTENTION;
                sense = Some(reason);
            }
            Reply::Status(status) => answer.delivery = Delivery::Complete(status),
            Reply::Overrun => answer.delivery = Delivery::Overrun,
            Reply::BadBuffer => answer.delivery = Delivery::Failure,
            Reply::Ended(Ending::Aborted { by, cause }) => {
                // TAS is zero, so this is how the victim learns why (SAM-5 5.6).
                if by != command.nexus
                    && self.luns.visible(command.lun, &self.fabric[command.nexus]).is_some()
                {
                    let pending = &mut self.luns[command.lun][command.nexus].pending;
                    pending.raise(Asc::COMMANDS_CLEARED_BY_ANOTHER_INITIATOR, &cause);
                }

                answer.delivery = Delivery::Aborted;
            }
            Reply::Ended(Ending::Reset) => answer.delivery = Delivery::Reset,
            Reply::Ended(Ending::Lost | Ending::Abandoned) => {
                answer.delivery = Delivery::TransportFailure
            }
            Reply::Ended(Ending::Unmapped) => {
                sense = Some(Sense::illegal(Asc::LOGICAL_UNIT_NOT_SUPPORTED))
            }
        }
        if let Some(sense) = sense {
            answer.sense = sense.encode(self.sense_format(&command, sense));
        }
        self.fabric[command.nexus].traffic.errors += u64::from(failed);
        if self.env.outputs.tracing {
            self.trace(&command, answer.delivery, sense);
        }
        answer
    }

    /// D_SENSE decides, but for the attentions which say that it may have changed (SPC-4 4.5.1).
    fn sense_format(&self, command: &Command, sense: Sense) -> Format {
        let always_fixed = sense.key == Key::UNIT_ATTENTION
            && (sense.asc.0 == 0x29 || sense.asc == Asc::MODE_PARAMETERS_CHANGED);
        let asked = self
            .luns
            .visible(command.lun, &self.fabric[command.nexus])
            .is_some_and(|lun| lun[command.nexus].modes.descriptor_sense);
        if asked && !always_fixed { Format::Descriptor } else { Format::Fixed }
    }

    fn count_success(&mut self, command: &Command) {
        let (nexus, bytes) = (&mut self.fabric[command.nexus], command.progress.transferred as u64);
        let Some(lun) = self.luns.get_mut(command.lun) else { return };
        let (commands, total, logged) = match command.row.map(|row| row.class) {
            Some(Class::Read) => {
                (&mut nexus.traffic.reads, &mut nexus.traffic.read_bytes, &mut lun.counters.reads)
            }
            Some(Class::Write) => (
                &mut nexus.traffic.writes,
                &mut nexus.traffic.written_bytes,
                &mut lun.counters.writes,
            ),
            _ => return,
        };
        *commands += 1;
        *total += bytes;
        logged.bytes += bytes;

        self.activity.note_success(
            &mut lun.activity,
            nexus.id,
            &self.env.config.topology,
            self.env.now,
        );
        if let Some(period) = self.env.config.follow_io {
            let leader = self.luns.leader(command.lun);
            self.luns[leader].activity.count_for(nexus.controller);
            self.activity.start_follow_timer(period, &mut self.env.context(command.cause()));
        }
    }

    fn trace(&mut self, command: &Command, delivery: Delivery, sense: Option<Sense>) {
        let outcome = match (delivery, sense) {
            (Delivery::Complete(status), Some(sense)) => format!("{status} {sense}"),
            (Delivery::Complete(status), None) => status.to_string(),
            (Delivery::Overrun, _) => "OVERRUN".into(),
            (Delivery::Failure, _) => "FAILURE".into(),
            (Delivery::Aborted, _) => "ABORTED".into(),
            (Delivery::Reset, _) => "RESET".into(),
            (Delivery::TransportFailure, _) => "TRANSPORT_FAILURE".into(),
        };
        let mut cdb = String::from("CDB");
        for byte in &command.cdb.0[..command.cdb.size()] {
            write!(cdb, " {byte:02x}").ok();
        }
        let what = format!("{}: {outcome}", command.describe());
        self.env.context(cdb).record_on_path(EventKind::Command, command.nexus, command.lun, what);
    }
}

/// The sense data for a failure of the store, which is also counted and logged.
///
/// It names no block: Linux would take those before it as transferred, and an operation
/// that failed makes no such promise.
fn store_error_sense(
    failure: &Failure,
    self_test: bool,
    nexus: NexusId,
    lun: &mut Lun,
    cx: &mut Context<'_>,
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

    let counters = if matches!(failure, Failure::Read(..)) {
        &mut lun.counters.reads
    } else {
        &mut lun.counters.writes
    };
    counters.errors += 1;
    let store = lun.image.as_ref().map_or("memory".into(), |path| path.display().to_string());
    cx.warn(Some(nexus), format!("LUN {}: {store}: {failure}; the host is told {sense}", lun.id));
    Some(sense)
}
