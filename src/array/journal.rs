//! How the array writes to its event log: causes, the names of paths, complaints and the trace.

use std::fmt::Write;
use std::sync::Arc;

use super::command::{Command, Delivery, Effect};
use super::events::{About, EventKind, Events};
use super::{Array, block, seconds};
use crate::config::{LunId, NexusId};
use crate::scsi::sense::Sense;

impl Array {
    /// Names the cause of what the next calls do.
    pub fn because(&mut self, cause: impl Into<Arc<str>>) {
        self.cause = cause.into();
    }

    pub fn set_tracing(&mut self, on: bool) {
        self.tracing = on;
    }

    pub fn has_events(&self, since: u64) -> bool {
        self.log.next() > since
    }

    pub fn events(&self, since: u64) -> Events {
        self.log.since(since)
    }

    /// Reports trouble that no script asked for, as an event and as an [`Effect::Warn`]. A peer
    /// can cause any amount of it, so past a quota it is only counted.
    pub fn complain(&mut self, nexus: Option<NexusId>, message: String) {
        let Some(unreported) =
            self.complaints[nexus.map_or(0, |nexus| nexus.0 + 1)].admit(self.now)
        else {
            return;
        };
        let place =
            nexus.map_or(String::new(), |nexus| format!("{}: ", self.topology().nexus_name(nexus)));
        let rest = if unreported == 0 {
            String::new()
        } else {
            format!(" ({unreported} earlier messages were left out)")
        };
        let message = format!("{place}{message}{rest}");
        self.effects.push_back(Effect::Warn(message.clone()));
        self.record(EventKind::Error, message, self.about(nexus, None));
    }

    pub(super) fn record(&mut self, kind: EventKind, message: String, about: About) {
        self.log.push(seconds(self.now), kind, message, self.cause.to_string(), about);
    }

    pub(super) fn about(&self, nexus: Option<NexusId>, lun: Option<LunId>) -> About {
        let nexus = nexus.map(|id| self.topology().nexus_name(id).to_owned());
        About { nexus, lun: lun.filter(|&lun| lun.0 <= LunId::MAX), ..About::default() }
    }

    /// Logs `what` as having happened to one LUN on one nexus.
    pub(super) fn record_on_path(
        &mut self,
        kind: EventKind,
        nexus: NexusId,
        lun: LunId,
        what: impl std::fmt::Display,
    ) {
        self.record(
            kind,
            format!("{}: {what}", self.path_name(nexus, lun)),
            self.about(Some(nexus), Some(lun)),
        );
    }

    pub(super) fn path_name(&self, nexus: NexusId, lun: LunId) -> String {
        let nexus = self.topology().nexus_name(nexus);
        if lun == LunId::NONE {
            format!("{nexus} (bad LUN address)")
        } else if lun == LunId::REPORT_LUNS {
            format!("{nexus} REPORT LUNS well-known LUN")
        } else {
            format!("{nexus} LUN {lun}")
        }
    }

    pub(super) fn trace(&mut self, command: &Command, delivery: Delivery, sense: Option<Sense>) {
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
        // A trace must not change the cause of what the array is in the middle of.
        let cause = std::mem::replace(&mut self.cause, cdb.into());
        self.record_on_path(
            EventKind::Command,
            command.nexus,
            command.lun,
            format!("{}: {outcome}", describe(command)),
        );
        self.cause = cause;
    }
}

/// The command's name, and the blocks that it names.
pub fn describe(command: &Command) -> String {
    match (command.row, block::extent(command)) {
        (Some(row), Some(extent)) => {
            format!("{} lba {} blocks {}", row.name, extent.lba, extent.blocks)
        }
        (Some(row), None) => row.name.to_owned(),
        (None, _) => format!("operation code 0x{:02x}", command.cdb.opcode()),
    }
}
