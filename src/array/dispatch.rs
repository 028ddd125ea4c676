//! Takes a command through the checks of docs/scsi.md, in their order, and to its handler.

use super::commands::{Class, Command, CommandState, DataOut, GOOD, Handled, Row, States, table};
use super::context::Context;
use super::fabric::Nexus;
use super::lun::{Access, Lun, Sharing};
use super::types::transition_spec::During;
use super::types::{AbortReason, Outcome, Step, Wait, WaitKey};
use super::{Array, referring};
use crate::config::LunId;
use crate::scsi::alua::GroupState;
use crate::scsi::cdb::{Cdb, bad_field};
use crate::scsi::protection::Protection;
use crate::scsi::sense::{Asc, Key, Sense, Status};

impl Array {
    /// Finds the LUN that a new command is for. A transport does this before all else.
    #[inline]
    pub fn route(&self, command: &mut Command) {
        command.lun = self.luns.at(command.nexus, command.number);
    }

    /// For a command that its transport has kept since [`Self::route`]: it must not run if its mapping has gone.
    pub fn confirm_route(&self, command: &mut Command) {
        if self.luns.at(command.nexus, command.number) != command.lun {
            command.lun = LunId::NONE;
        }
    }

    /// Takes a command as far as it can go now.
    pub fn step(&mut self, command: &mut Command, data_out: DataOut<'_>) -> Step {
        let was_aborted = command.progress.state == CommandState::AbortedInStall;
        let mut step = match command.progress.copy() {
            Some(_) if !was_aborted => Step::Done(Outcome::Good(Vec::new())),
            _ => self.step_alone(command, data_out),
        };
        if command.progress.copy().is_some() && !was_aborted {
            step = self.step_copy(command, |array, part, data| {
                array.step_alone(part, &|into| {
                    data.get(..into.len()).map(|data| into.copy_from_slice(data)).is_some()
                })
            });
        }
        command.set_waiting(matches!(step, Step::Wait(_)), &mut self.fabric[command.nexus]);
        step
    }

    /// The step of a command, or of one part of a copy.
    #[inline]
    fn step_alone(&mut self, command: &mut Command, data_out: DataOut<'_>) -> Step {
        let mut step = self.run(command, data_out).unwrap_or_else(|outcome| {
            match (command.progress.state, outcome) {
                (CommandState::Saving, Outcome::Check(_)) => {
                    Step::Wait(Wait { key: WaitKey::Save, until: None })
                }
                (_, outcome) => Step::Done(outcome),
            }
        });
        if let Some(alteration) = command.progress.alteration.as_deref()
            && let Step::Media { op, then } = step
        {
            step = self.alter_op(command, alteration, (op, then), data_out);
        }
        if let Step::Media { op, then } = &mut step {
            self.cache_before(command, op, *then);
        }
        step
    }

    /// Aborts a command that an `Effect::Abort` covers, so that it never runs. During an outage
    /// nothing can be sent to the host, so the command waits out the stall and fails like the rest.
    pub fn abort(&mut self, command: &mut Command, reason: &AbortReason) -> Result<Outcome, Wait> {
        let nexus = &mut self.fabric[command.nexus];
        let number = self.luns.get(command.lun).and_then(|lun| lun.number_for(nexus));
        let copy = command.progress.copy().filter(|_| number == Some(command.number));
        let segment = copy.map(|plan| plan.segment());
        match nexus.outage_step(self.env.now).filter(|_| *reason != AbortReason::Abandoned) {
            Some(Step::Wait(wait)) => {
                command.progress.state = CommandState::AbortedInStall;
                command.set_waiting(true, nexus);
                Err(wait)
            }
            Some(_) => Ok(Outcome::Aborted(AbortReason::NexusLoss)),
            // The outage has ended it already, and only its answer has yet to be sent.
            None if command.progress.state == CommandState::AbortedInStall => {
                Ok(Outcome::Aborted(AbortReason::NexusLoss))
            }
            None => Ok(match segment.filter(|_| *reason == AbortReason::LunRemoved) {
                // A copy has lost another LUN than the one that it was sent to.
                Some(at) => Sense::copy_aborted(Asc::COPY_TARGET_DEVICE_NOT_REACHABLE, at).into(),
                None => Outcome::Aborted(reason.clone()),
            }),
        }
    }

    fn run(&mut self, command: &mut Command, data_out: DataOut<'_>) -> Handled {
        let Self { env, luns, fabric, faults, .. } = self;
        let (mut cx, nexus) = (env.context(command.cause()), &fabric[command.nexus]);
        if let Some(step) = nexus.outage_step(cx.now) {
            return Ok(step);
        }
        let lun_exists = luns.visible(command.lun, nexus).is_some();
        match (command.progress.state, command.row) {
            (CommandState::Arrived, _) => {
                command.progress.state = CommandState::PastRules;
                let meets_attention = || {
                    lun_exists
                        && !command.progress.is_part
                        && command.row.is_none_or(|row| row.class != Class::Discovery)
                        && !luns[command.lun][command.nexus].pending.is_empty()
                };
                let has_tags = || luns.protection(command.lun) != Protection::None;
                let hit =
                    faults.match_command(command, data_out, meets_attention, has_tags, &mut cx);
                if let Some(step) = hit.and_then(|hit| hit.apply_to_command(command, lun_exists)) {
                    return Ok(step);
                }
            }
            (CommandState::AbortedInStall, _) => {
                return Err(Outcome::Aborted(AbortReason::NexusLoss));
            }
            (CommandState::InTransition { fails: false }, _) => return GOOD,
            (CommandState::InTransition { fails: true }, _) => {
                return Err(
                    Sense::new(Key::HARDWARE_ERROR, Asc::SET_TARGET_PORT_GROUPS_FAILED).into()
                );
            }
            (state @ (CommandState::Flushed | CommandState::Saving), Some(row)) => {
                if state == CommandState::Saving {
                    command.progress.state = CommandState::PastRules;
                }
                let mut call = command.call(nexus, data_out, cx);
                return row.run(luns, fabric, &mut call);
            }
            (CommandState::PastRules | CommandState::PastLatency, _)
            | (CommandState::Flushed | CommandState::Saving, None) => {}
        }

        let geometry = || luns.get(command.lun).map(|lun| lun.geometry);
        let row = command.row.filter(|row| row.is_offered(cx.config, geometry));
        let class = row.map_or(Class::Other, |row| row.class);
        if lun_exists {
            let lun = &luns[command.lun];
            let mut state = lun.access.effective_state(nexus.controller);
            let is_by_block = state == GroupState::LbaDependent;
            if is_by_block {
                state = referring::state_for(command, data_out, (lun, fabric, cx.config));
            }
            if let Some(wait) = added_latency(command, class, state, &cx) {
                return Ok(Step::Wait(wait));
            }
            if class != Class::Discovery && !command.progress.is_part {
                luns.take_pending_sense(command.nexus, command.lun, &mut cx).map_or(Ok(()), Err)?;
            }
            if is_by_block && !state.is_active() {
                return Err(referring::refusal(command).into());
            }
            check_state(command, state, &luns[command.lun].access)?;
        } else if command.lun == LunId::REPORT_LUNS {
            if !row.is_some_and(|row| row.on_well_known_lun) {
                return Err(Sense::illegal(Asc::INVALID_OPERATION_CODE).into());
            }
        } else if class != Class::Discovery {
            return Err(Sense::illegal(Asc::LOGICAL_UNIT_NOT_SUPPORTED).into());
        }

        let row = row.ok_or_else(|| unsupported(command, luns.protection(command.lun)))?;
        if let Some(lun) = luns.get_mut(command.lun) {
            check_access(row, lun, nexus)?;
        }
        row.check(&command.cdb, || luns.protection(command.lun))?;
        let mut call = command.call(nexus, data_out, cx);
        row.run(luns, fabric, &mut call)
    }
}

/// The wait that `non_optimized_latency` adds to a read or write, once.
fn added_latency(
    command: &mut Command,
    class: Class,
    state: GroupState,
    cx: &Context<'_>,
) -> Option<Wait> {
    let latency = cx.config.non_optimized_latency;
    let applies = !latency.is_zero()
        && state == GroupState::NonOptimized
        && matches!(class, Class::Read | Class::Write)
        && command.progress.state != CommandState::PastLatency;
    applies.then(|| {
        command.progress.state = CommandState::PastLatency;
        Wait { key: WaitKey::Latency, until: Some(cx.now + latency) }
    })
}

/// Applies the access state of the command's port (T10/06-390r1 5.8.2.4, 5.8.2.5).
fn check_state(command: &Command, state: GroupState, access: &Access) -> Result<(), Outcome> {
    let mut states = command.row.map_or(States::Active, |row| row.states);
    let asc = match state {
        GroupState::Optimized | GroupState::NonOptimized | GroupState::LbaDependent => {
            return Ok(());
        }
        GroupState::Standby => Asc::PORT_IN_STANDBY_STATE,
        GroupState::Unavailable => Asc::PORT_IN_UNAVAILABLE_STATE,
        GroupState::Transitioning => {
            match access.during() {
                Some(During::Busy) => return Err(Outcome::Status(Status::Busy)),
                Some(During::Inaccessible) => states = States::Active,
                _ => {}
            }
            Asc::ACCESS_STATE_TRANSITION
        }
    };
    if states.admit(state) { Ok(()) } else { Err(Sense::not_ready(asc).into()) }
}

/// The sense data for an operation code or service action that the array does not offer.
fn unsupported(command: &Command, protection: Protection) -> Sense {
    let opcode = command.cdb.opcode();
    let has_actions = table::rows_of(opcode).any(|row| row.service_action.is_some());
    match opcode {
        Cdb::VARIABLE_LENGTH if protection == Protection::Type2 => bad_field(8),
        _ if has_actions && opcode != Cdb::VARIABLE_LENGTH => bad_field(1),
        _ => Sense::illegal(Asc::INVALID_OPERATION_CODE),
    }
}

/// Applies assignments and reservations, and then the stopped condition.
fn check_access(row: &Row, lun: &mut Lun, nexus: &Nexus) -> Result<(), Outcome> {
    let assigned =
        lun.pathing.admit(nexus.id) || matches!(row.sharing, Sharing::Free | Sharing::Assignment);
    if !assigned || !lun.admits(nexus.initiator(), row.sharing) {
        return Err(Outcome::CONFLICT);
    }
    if lun.stopped && !matches!(row.class, Class::Other | Class::Discovery) {
        return Err(Sense::not_ready(Asc::INITIALIZING_COMMAND_REQUIRED).into());
    }
    Ok(())
}
