//! The way of a command through the array: the checks that it meets, in their order, and its answer.

use super::Array;
use super::command::{
    Answer, Call, Command, DataOut, Delivery, Ending, GOOD, Handled, Reply, Stage, Step, Wait,
    WaitKey,
};
use super::table::{self, Class, Sharing, States};
use super::transition_spec::During;
use crate::config::LunId;
use crate::scsi::alua::GroupState;
use crate::scsi::cdb::bad_field;
use crate::scsi::sense::{Asc, Format, Key, Sense, Status};

impl Array {
    /// Takes a command as far as it can go now.
    pub fn step(&mut self, command: &mut Command, data_out: DataOut<'_>) -> Step {
        self.set_waiting(command, false);
        let mut call =
            Call { nexus: command.nexus, lun: command.lun, cdb: command.cdb, command, data_out };
        let step = self.run(&mut call).unwrap_or_else(Step::Done);
        self.set_waiting(command, matches!(step, Step::Wait(_)));
        step
    }

    /// Ends a command that an [`Effect::End`] covers. Nothing travels over a path that is cut, so
    /// there the command fails as the path's others do, but it never runs.
    pub fn end(&mut self, command: &mut Command, ending: Ending) -> Result<Reply, Wait> {
        match self.meet_outage(command.nexus).filter(|_| ending != Ending::Abandoned) {
            Some(Step::Wait(wait)) => {
                command.stage = Stage::Lost;
                self.set_waiting(command, true);
                Err(wait)
            }
            Some(_) => Ok(Reply::Ended(Ending::Lost)),
            None => Ok(Reply::Ended(ending)),
        }
    }

    fn run(&mut self, call: &mut Call<'_>) -> Handled {
        if let Some(step) = self.meet_outage(call.nexus) {
            return Ok(step);
        }
        match (call.command.stage, call.command.row) {
            (Stage::Arrived, _) => {
                if let Some(step) = self.meet_rules(call.command, call.data_out) {
                    return Ok(step);
                }
            }
            (Stage::Lost, _) => return Err(Reply::Ended(Ending::Lost)),
            (Stage::InTransition { fails: false }, _) => return GOOD,
            (Stage::InTransition { fails: true }, _) => {
                return Err(
                    Sense::new(Key::HARDWARE_ERROR, Asc::SET_TARGET_PORT_GROUPS_FAILED).into()
                );
            }
            (Stage::Flushed, Some(row)) => return (row.run)(self, call),
            _ => {}
        }

        let row = call.command.row.filter(|row| row.is_offered(&self.config));
        let class = row.map_or(Class::Other, |row| row.class);
        if self.sees(call.nexus, call.lun) {
            if let Some(wait) = self.meet_latency(call.command, class) {
                return Ok(Step::Wait(wait));
            }
            if class != Class::Discovery {
                self.take_pending_sense(call.nexus, call.lun).map_or(Ok(()), Err)?;
            }
            self.check_state(call.command)?;
        } else if call.lun == LunId::REPORT_LUNS {
            if class != Class::Discovery && call.cdb.opcode() != 0x00 {
                return Err(Sense::illegal(Asc::INVALID_OPERATION_CODE).into());
            }
        } else if class != Class::Discovery {
            return Err(Sense::illegal(Asc::LOGICAL_UNIT_NOT_SUPPORTED).into());
        }

        let Some(row) = row else {
            let bad_action = table::rows_of(call.cdb.opcode())
                .any(|row| row.supported().service_action.is_some());
            return Err(if bad_action {
                bad_field(1)
            } else {
                Sense::illegal(Asc::INVALID_OPERATION_CODE)
            }
            .into());
        };
        if let Some(lun) = self.luns.get_mut(call.lun) {
            let assigned = lun.pathing.admit(call.nexus)
                || matches!(row.sharing, Sharing::Free | Sharing::Unlocker);
            if !assigned || !lun.admits(self.fabric.initiator(call.nexus), row.sharing) {
                return Err(Reply::CONFLICT);
            }
            if lun.stopped && !matches!(class, Class::Other | Class::Discovery) {
                return Err(Sense::not_ready(Asc::INITIALIZING_COMMAND_REQUIRED).into());
            }
        }
        row.check(&call.cdb)?;
        if class == Class::Other {
            self.because(format!("{} on {}", row.name, self.topology().nexus_name(call.nexus)));
        }
        (row.run)(self, call)
    }

    fn meet_latency(&self, command: &mut Command, class: Class) -> Option<Wait> {
        let latency = self.config.non_optimized_latency;
        if latency.is_zero()
            || command.stage == Stage::PastLatency
            || !matches!(class, Class::Read | Class::Write)
        {
            return None;
        }
        (self.acting_state(command.lun, command.nexus) == GroupState::NonOptimized).then(|| {
            command.stage = Stage::PastLatency;
            Wait { key: WaitKey::Latency, until: Some(self.now + latency) }
        })
    }

    /// Applies the access state of the command's port (T10/06-390r1 5.8.2.4, 5.8.2.5).
    fn check_state(&self, command: &Command) -> Result<(), Reply> {
        let state = self.acting_state(command.lun, command.nexus);
        let mut states = command.row.map_or(States::Active, |row| row.states);
        let asc = match state {
            GroupState::Optimized | GroupState::NonOptimized => return Ok(()),
            GroupState::Standby => Asc::PORT_IN_STANDBY_STATE,
            GroupState::Unavailable => Asc::PORT_IN_UNAVAILABLE_STATE,
            GroupState::Transitioning => {
                match self.luns[command.lun].access.during() {
                    Some(During::Busy) => return Err(Reply::Status(Status::Busy)),
                    Some(During::Inaccessible) => states = States::Active,
                    _ => {}
                }
                Asc::ACCESS_STATE_TRANSITION
            }
        };
        if states.admit(state) { Ok(()) } else { Err(Sense::not_ready(asc).into()) }
    }

    /// Ends a command's life: counts it, and puts its reply in the form that the nexus asked for.
    pub fn answer(&mut self, mut command: Command, reply: Reply) -> Answer {
        self.set_waiting(&mut command, false);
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
                answer.transferred = command.transferred + data.len();
                answer.data = data;
                sense = command.remark;
                if sense.is_none() {
                    answer.delivery = Delivery::Complete(Status::Good);
                }
                self.count_success(&command);
                if let Some(error) = command.late_error {
                    self.defer(command.nexus, command.lun, error);
                }
            }
            Reply::Check(reason) => {
                failed = reason.key != Key::UNIT_ATTENTION;
                sense = Some(reason);
            }
            Reply::Status(status) => answer.delivery = Delivery::Complete(status),
            Reply::Overrun => answer.delivery = Delivery::Overrun,
            Reply::BadBuffer => answer.delivery = Delivery::Failure,
            Reply::Ended(Ending::Aborted { by }) => {
                // TAS is zero, so this is how the victim learns why (SAM-5 5.6).
                if by != command.nexus && self.sees(command.nexus, command.lun) {
                    self.raise(command.lun, Asc::COMMANDS_CLEARED_BY_ANOTHER_INITIATOR, |nexus| {
                        nexus == command.nexus
                    });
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
        if self.tracing {
            self.trace(&command, answer.delivery, sense);
        }
        answer
    }

    /// D_SENSE decides, but for the attentions which say that it may have changed (SPC-4 4.5.1).
    fn sense_format(&self, command: &Command, sense: Sense) -> Format {
        let always_fixed = sense.key == Key::UNIT_ATTENTION
            && (sense.asc.0 == 0x29 || sense.asc == Asc::MODE_PARAMETERS_CHANGED);
        let asked = self.sees(command.nexus, command.lun)
            && self.luns[command.lun][command.nexus].modes.descriptor_sense;
        if asked && !always_fixed { Format::Descriptor } else { Format::Fixed }
    }

    fn set_waiting(&mut self, command: &mut Command, waiting: bool) {
        if command.waiting != waiting {
            command.waiting = waiting;
            let held = &mut self.fabric[command.nexus].traffic.held;
            *held = if waiting { *held + 1 } else { *held - 1 };
        }
    }
}
