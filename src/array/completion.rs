//! Completes commands: turns the store's results into status and sense data, and counts and
//! traces each command.

use std::fmt::Write;

use super::Array;
use super::commands::{Class, Command, CommandState, OnSuccess, Row};
use super::context::Context;
use super::fault_spec::{OpFilter, PageCode};
use super::lun::Lun;
use super::types::events::{About, EventKind};
use super::types::{AbortReason, Background, Completion, Outcome, ServiceResponse};
use crate::config::NexusId;
use crate::scsi::sense::{Asc, Format, Key, Sense, SenseCode, Status};
use crate::scsi::{block, referrals};
use crate::store::{OpError, OpResult, Output};

pub const STORE_CAUSE: &str = "the backing store";

impl Array {
    /// Turns the result of a command's `Step::Media` into its outcome. With `None`, the command is
    /// to be stepped again.
    #[inline]
    pub fn store_done(&mut self, command: &mut Command, mut result: OpResult) -> Option<Outcome> {
        let Some(part) = command.part.take() else { return Some(self.outcome_of(command, result)) };
        let data = match &mut result {
            Ok(Output::Loaded(data)) => std::mem::take(data),
            _ => Vec::new(),
        };
        let outcome = self.outcome_of(&part, result);
        self.end_part(command, *part, outcome, data)
    }

    fn outcome_of(&mut self, command: &Command, result: OpResult) -> Outcome {
        if let (Some(written), Ok(output)) = (&command.progress.written, &result) {
            self.cache_after(command, written, output);
        }
        match (result, self.luns.get_mut(command.lun)) {
            (Ok(Output::Runs(runs)), Some(lun)) => {
                let geometry = lun.geometry;
                let mut data = block::lba_status(
                    geometry,
                    runs.iter().map(|run| (run.range.offset..run.range.end(), run.mapped)),
                );
                data.truncate(command.cdb.length(10, 4));
                Outcome::Good(data)
            }
            (Ok(_), _) => Outcome::Good(Vec::new()),
            (Err(failure), lun) => {
                let (cx, self_test) =
                    (&mut self.env.context(STORE_CAUSE), command.progress.is_self_test);
                lun.and_then(|lun| store_error_sense(&failure, self_test, command.nexus, lun, cx))
                    .map_or(Outcome::BadBuffer, Outcome::Check)
            }
        }
    }

    /// A failure becomes a deferred error, unless a reset has aborted the work (T10/02-232r0 5.5).
    pub fn background_done(&mut self, work: Background, result: OpResult) {
        let Some(lun) = self.luns.get_mut(work.lun) else { return };
        let cx = &mut self.env.context(STORE_CAUSE);
        if lun.end_background(work)
            && let Err(failure) = result
            && let Some(sense) = store_error_sense(&failure, false, work.nexus, lun, cx)
        {
            lun[work.nexus].pending.defer(sense);
        }
    }

    /// Counts a command, and encodes its outcome in the format that its nexus has selected.
    pub fn complete(&mut self, mut command: Command, mut outcome: Outcome) -> Completion {
        command.set_waiting(false, &mut self.fabric[command.nexus]);
        let alteration = command.progress.alteration.take();
        let patch = alteration.and_then(|it| self.alter_outcome(&mut command, &it, &mut outcome));
        let mut completion = Completion {
            response: ServiceResponse::Complete(Status::CheckCondition),
            sense: Vec::new(),
            data: Vec::new(),
            transferred: 0,
            patch,
        };
        let mut sense = None;
        let mut failed = true;
        match outcome {
            Outcome::Good(data) if data.len() > command.data_in => {
                completion.response = ServiceResponse::Overrun(data.len() as u32)
            }
            Outcome::Good(data) => {
                failed = false;
                completion.transferred = command.progress.transferred + data.len();
                completion.data = data;
                match command.progress.on_success.as_deref() {
                    Some(&OnSuccess::Report(code)) => sense = Some(code),
                    Some(&OnSuccess::Defer(error)) => {
                        if let Some(lun) = self.luns.get_mut(command.lun) {
                            lun[command.nexus].pending.defer(error);
                        }
                    }
                    Some(OnSuccess::Refer(_)) => {
                        sense = Some(Sense::new(
                            Key::COMPLETED,
                            Asc::INSPECT_REFERRALS_SENSE_DESCRIPTORS,
                        ))
                    }
                    None => {}
                }
                if !matches!(command.progress.on_success.as_deref(), Some(OnSuccess::Report(_))) {
                    completion.response = ServiceResponse::Complete(Status::Good);
                }
                self.count_success(&command, command.progress.transferred as u64);
            }
            Outcome::Check(error) => {
                failed = error.key != Key::UNIT_ATTENTION;
                sense = Some(error);
            }
            Outcome::Status(status) => completion.response = ServiceResponse::Complete(status),
            Outcome::Overrun(needed) => {
                completion.response =
                    ServiceResponse::Overrun(needed.try_into().unwrap_or(u32::MAX))
            }
            Outcome::BadBuffer => completion.response = ServiceResponse::Failure,
            Outcome::Aborted(AbortReason::Requested { by, cause }) => {
                // With TAS zero, 2F/00 reports an abort by another nexus (SAM-5 5.6).
                if by != command.nexus
                    && self.luns.visible(command.lun, &self.fabric[command.nexus]).is_some()
                {
                    let pending = &mut self.luns[command.lun][command.nexus].pending;
                    pending.raise(Asc::COMMANDS_CLEARED_BY_ANOTHER_INITIATOR, &cause);
                }

                completion.response = ServiceResponse::Aborted;
            }
            Outcome::Aborted(AbortReason::Reset) => completion.response = ServiceResponse::Reset,
            Outcome::Aborted(AbortReason::NexusLoss | AbortReason::Abandoned) => {
                completion.response = ServiceResponse::TransportFailure
            }
            Outcome::Aborted(AbortReason::LunRemoved) => {
                sense = Some(Sense::illegal(Asc::LOGICAL_UNIT_NOT_SUPPORTED))
            }
        }
        if let Some(sense) = sense {
            completion.sense = self.encode_sense(&command, sense);
        }
        self.fabric[command.nexus].traffic.errors += u64::from(failed);
        if self.env.outputs.tracing {
            self.trace(&command, completion.response, sense);
        }
        completion
    }

    fn encode_sense(&self, command: &Command, sense: Sense) -> Vec<u8> {
        match command.progress.on_success.as_deref() {
            Some(OnSuccess::Refer(descriptors))
                if sense.asc == Asc::INSPECT_REFERRALS_SENSE_DESCRIPTORS =>
            {
                let mut data = sense.encode(Format::Descriptor);
                referrals::add_to_sense(&mut data, descriptors);
                data
            }
            _ => sense.encode(self.sense_format(command, sense)),
        }
    }

    /// D_SENSE selects the format, except for the unit attentions which report that D_SENSE itself
    /// may have changed (SPC-4 4.5.1).
    fn sense_format(&self, command: &Command, sense: Sense) -> Format {
        let always_fixed = sense.key == Key::UNIT_ATTENTION
            && (sense.asc.0 == 0x29 || sense.asc == Asc::MODE_PARAMETERS_CHANGED);
        let asked = self
            .luns
            .visible(command.lun, &self.fabric[command.nexus])
            .is_some_and(|lun| lun[command.nexus].modes.descriptor_sense);
        if asked && !always_fixed { Format::Descriptor } else { Format::Fixed }
    }

    #[inline]
    pub(super) fn count_success(&mut self, command: &Command, bytes: u64) {
        let nexus = &mut self.fabric[command.nexus];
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

    fn trace(&mut self, command: &Command, response: ServiceResponse, sense: Option<Sense>) {
        let response = response.to_string();
        let result = sense.map_or_else(|| response.clone(), |sense| format!("{response} {sense}"));
        let mut cdb = String::from("CDB");
        for byte in command.cdb_bytes() {
            write!(cdb, " {byte:02x}").ok();
        }
        let (mut cx, &Command { nexus, lun, row, .. }) = (self.env.context(cdb), command);
        let message = format!("{}: {}: {result}", cx.path_name(nexus, lun), command.describe());
        let about = About {
            op: Some(OpFilter::of(command).to_string()),
            page: row.is_some_and(Row::has_pages).then(|| PageCode(command.page()).to_string()),
            service_action: command.cdb.any_service_action().map(|it| format!("{it:#04x}")),
            response: Some(response),
            sense: sense.map(|Sense { key, asc, .. }| SenseCode { key, asc }.to_string()),
            up: (command.progress.state == CommandState::Arrived).then_some(false),
            ..cx.about(Some(nexus), Some(lun))
        };
        cx.record(EventKind::Command, message, about);
    }
}

/// The sense data for a failure of the store, which is also counted and logged.
///
/// It names no block, because Linux would take the blocks before that one as transferred, and a
/// failed operation may not have transferred them.
fn store_error_sense(
    failure: &OpError,
    self_test: bool,
    nexus: NexusId,
    lun: &mut Lun,
    cx: &mut Context<'_>,
) -> Option<Sense> {
    use std::io::ErrorKind::{FileTooLarge, OutOfMemory, QuotaExceeded, StorageFull};
    let sense = match failure {
        OpError::Buffer => return None,
        &OpError::Miscompare(offset) => {
            return Some(Sense {
                information: Some(offset),
                ..Sense::new(Key::MISCOMPARE, Asc::MISCOMPARE_DURING_VERIFY)
            });
        }
        OpError::BadTag { field, .. } => {
            return Some(Sense::new(Key::ABORTED_COMMAND, field.asc()));
        }
        OpError::TagMiscompare(field) => return Some(Sense::new(Key::MISCOMPARE, field.asc())),
        _ if self_test => Sense::new(Key::HARDWARE_ERROR, Asc::LOGICAL_UNIT_FAILED_SELF_TEST),
        OpError::Read(..) => Sense::new(Key::MEDIUM_ERROR, Asc::UNRECOVERED_READ_ERROR),
        OpError::Write(_, error) | OpError::Flush(error) => match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge | OutOfMemory => {
                Sense::new(Key::DATA_PROTECT, Asc::SPACE_ALLOCATION_FAILED)
            }
            _ => Sense::new(Key::MEDIUM_ERROR, Asc::WRITE_ERROR),
        },
    };

    let counters = if matches!(failure, OpError::Read(..)) {
        &mut lun.counters.reads
    } else {
        &mut lun.counters.writes
    };
    counters.errors += 1;
    let store = lun.image.as_ref().map_or("memory".into(), |path| path.display().to_string());
    cx.warn(Some(nexus), format!("LUN {}: {store}: {failure}; the host is told {sense}", lun.id));
    Some(sense)
}
