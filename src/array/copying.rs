//! Carries out an EXTENDED COPY. Each of its parts is a READ (16) or WRITE (16) on the copy's own nexus,
//! and so meets the fault rules, access states, reservations and cache of its LUN as a host's would.

use super::Array;
use super::commands::Command;
use super::types::{Outcome, Step};
use crate::scsi::sense::{Asc, Key, Sense};
use crate::store::Op;

impl Array {
    /// Takes a command that has a plan as far as its next part goes. `step` runs a part.
    pub(super) fn step_copy(
        &mut self,
        command: &mut Command,
        step: impl Fn(&mut Self, &mut Command, &[u8]) -> Step,
    ) -> Step {
        while let Some(plan) = command.progress.copy_mut() {
            let next = || Some(Command::part(command.nexus, &plan.next_part()?).into());
            let Some(mut part) = command.part.take().or_else(next) else { break };
            let data = plan.data();
            let next = match step(self, &mut part, &data) {
                Step::Done(outcome) => match self.end_part(command, *part, outcome, Vec::new()) {
                    Some(end) => return Step::Done(end),
                    None => continue,
                },
                Step::Media { op, then } if part.data_in == 0 => {
                    Step::Media { op: Op::Staged(op.into(), data), then }
                }
                Step::Media { op, then } => {
                    Step::Media { op: Op::Load(op.into(), part.data_in), then }
                }
                wait @ Step::Wait(_) => wait,
            };
            command.part = Some(part);
            return next;
        }
        Step::Done(Outcome::Good(Vec::new()))
    }

    /// Completes a part that has read `data`. Gives the copy's outcome if it cannot go on.
    pub(super) fn end_part(
        &mut self,
        command: &mut Command,
        mut part: Command,
        mut outcome: Outcome,
        mut data: Vec<u8>,
    ) -> Option<Outcome> {
        let plan = command.progress.copy_mut()?;
        let alteration = part.progress.alteration.take();
        let patch = alteration.and_then(|it| self.alter_outcome(&mut part, &it, &mut outcome));
        let wanted = part.data_in + part.data_out;
        let is_short = self.complete(part, outcome.clone()).transferred < wanted;
        let asc = match outcome {
            Outcome::Good(_) if is_short => Asc::COPY_TARGET_DEVICE_DATA_UNDERRUN,
            Outcome::Good(_) => {
                if let Some((offset, bytes)) = patch.as_deref() {
                    data[*offset..][..bytes.len()].copy_from_slice(bytes);
                }
                plan.end_part(&data);
                return None;
            }
            Outcome::Check(sense) if sense.key == Key::NOT_READY => {
                Asc::COPY_TARGET_DEVICE_NOT_REACHABLE
            }
            // A host acts on these as it would for its own read or write, and sends the copy again.
            // Once blocks have been written, that could copy a source which they have changed.
            Outcome::Status(_) | Outcome::Aborted(_) if !plan.has_written() => {
                return Some(outcome);
            }
            Outcome::Status(_)
            | Outcome::Aborted(_)
            | Outcome::Check(_)
            | Outcome::Overrun(_)
            | Outcome::BadBuffer => Asc::THIRD_PARTY_DEVICE_FAILURE,
        };
        Some(Sense::copy_aborted(asc, plan.segment()).into())
    }
}
