//! Carries out the fault rules that let a command run: on its way to the store, and on its way back.

use super::Array;
use super::commands::{Alteration, Change, Command, DataOut};
use super::faults::LateWrite;
use super::types::events::{About, EventKind};
use super::types::{AbortReason, Outcome, Step, Then};
use crate::scsi::protection::TagField;
use crate::scsi::sense::Key;
use crate::store::Op;
use crate::text::count;

const TRANSPORT_FAILURE: Outcome = Outcome::Aborted(AbortReason::NexusLoss);

impl Array {
    /// What becomes of the operation that a command's handler has asked for.
    pub(super) fn alter_op(
        &mut self,
        command: &Command,
        alteration: &Alteration,
        (mut op, then): (Op, Then),
        data_out: DataOut<'_>,
    ) -> Step {
        match (&alteration.change, &mut op) {
            (&Change::Postpone(delay), _) => {
                let mut data = vec![
                    0;
                    command.progress.transferred.min(command.data_out)
                        + command.tags as usize
                ];
                if !data_out(&mut data) {
                    return Step::Done(Outcome::BadBuffer);
                }
                let write = LateWrite {
                    sender: self.fabric[command.nexus].initiator(),
                    lun: command.lun,
                    op,
                    data,
                    due: self.env.now + delay,
                    name: command.describe(),
                    rule: alteration.rule,
                    cause: alteration.cause.clone(),
                };
                self.late_writes.add(write, &mut self.env.context(command.cause()));
                return Step::Done(TRANSPORT_FAILURE);
            }
            (&Change::Tear(blocks), op) => {
                let geometry = self.luns[command.lun].geometry;
                for range in
                    op.written().iter_mut().filter(|it| geometry.blocks_in(it.len) > blocks)
                {
                    range.len = geometry.bytes(blocks);
                    let landed = count(blocks as usize, "block");
                    self.record_change(command, alteration, &format!("is torn after {landed}"));
                }
            }
            (&Change::Truncate(length), op) => {
                if let Op::Read(range) = op.on_data() {
                    range.len = range.len.min(length as u64)
                }
            }
            (&Change::DamageTag(damage), op) => {
                if let (Some(tagging), Some(extent)) = (op.tagging(), command.extent()) {
                    tagging.damage = Some(damage);
                    let tag = if damage.field == TagField::Guard { "guard" } else { "reference" };
                    let what = format!(
                        "{} a bad {tag} tag for block {}",
                        if damage.stored { "stores" } else { "carries" },
                        extent.lba + damage.index
                    );
                    self.record_change(command, alteration, &what);
                }
            }
            (Change::LoseReply | Change::Patch { .. } | Change::Reply, _) => {}
        }
        if op.is_empty() { Step::Done(Outcome::Good(Vec::new())) } else { Step::Media { op, then } }
    }

    /// Changes a command's outcome. Gives a patch for data that the store has put in the buffer.
    pub(super) fn alter_outcome(
        &mut self,
        command: &mut Command,
        alteration: &Alteration,
        outcome: &mut Outcome,
    ) -> Option<Box<(usize, Vec<u8>)>> {
        let stored = command.progress.transferred;
        match (&alteration.change, &mut *outcome) {
            (_, Outcome::Aborted(_)) => {}
            // A host that misses a unit attention would be blamed for what it was never told.
            (_, Outcome::Check(sense)) if sense.key == Key::UNIT_ATTENTION => {}
            (Change::LoseReply | Change::Postpone(_) | Change::Tear(_), _) => {
                *outcome = TRANSPORT_FAILURE
            }
            (&Change::Truncate(length), Outcome::Good(data)) if length < stored + data.len() => {
                data.truncate(length);
                command.progress.transferred = stored.min(length);
                let what = format!("returns only {}", count(length, "byte"));
                self.record_change(command, alteration, &what);
            }
            (&Change::Patch { offset, ref bytes }, Outcome::Good(data))
                if offset < stored + data.len() =>
            {
                let bytes = &bytes[..bytes.len().min(stored + data.len() - offset)];
                let what =
                    format!("has {} replaced at offset {offset}", count(bytes.len(), "byte"));
                self.record_change(command, alteration, &what);
                match data.get_mut(offset..offset + bytes.len()) {
                    Some(replaced) => replaced.copy_from_slice(bytes),
                    None => return Some(Box::new((offset, bytes.to_vec()))),
                }
            }
            (Change::Reply, _) => {
                self.record_change(command, alteration, "is answered, and has not run")
            }
            (Change::Patch { .. } | Change::Truncate(_) | Change::DamageTag(_), _) => {}
        }
        None
    }

    fn record_change(&mut self, command: &Command, alteration: &Alteration, what: &str) {
        let (nexus, lun) = (command.nexus, command.lun);
        let mut cx = self.env.context(alteration.cause.clone());
        let message = format!("{}: {} {what}", cx.path_name(nexus, lun), command.describe());
        let about = About { fault: Some(alteration.rule), ..cx.about(Some(nexus), Some(lun)) };
        cx.record(EventKind::Data, message, about);
    }
}
