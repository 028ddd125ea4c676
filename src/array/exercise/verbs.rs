//! Verbs, resets and task management for the exercise.

use super::{NEXUSES, Rig, Tape, status_of};
use crate::array::commands::Stage;
use crate::array::fault_spec::FaultAction;
use crate::array::transition_spec::{During, TransitionSpec};
use crate::array::{Array, Function, Outage, RuleSpec, Service};
use crate::config::{ControllerId, LunId, NexusId, Place, PortId};
use crate::scsi::alua::AccessState::{NonOptimized, Optimized, Standby, Unavailable};
use crate::units::Span;

fn transition(tape: &mut Tape<'_>) -> TransitionSpec {
    let during = tape.pick(&[
        During::NotReady,
        During::Inaccessible,
        During::Busy,
        During::Old,
        During::New,
    ]);
    TransitionSpec { over: tape.duration(), during, fail: tape.one_in(5), silent: false }
}

fn outage(tape: &mut Tape<'_>) -> Option<Outage> {
    tape.one_in(3).then(|| Outage {
        stall: tape.duration(),
        remove_after: tape.one_in(2).then(|| tape.duration()),
    })
}

fn manage(array: &mut Array, nexus: NexusId, lun: LunId, function: Function) -> Service {
    let mut request = array.receive_function(nexus, lun, function, |_| None);
    array.manage(&mut request, |_| false).expect("no rule here holds a function")
}

impl Rig {
    pub(super) fn verb(&mut self, tape: &mut Tape<'_>) {
        let (array, controller, port) =
            (&mut self.array.admin("verb"), ControllerId(tape.below(2)), PortId(tape.below(3)));
        let lun = tape.one_in(2).then(|| tape.lun());
        let kind = tape.below(14);
        let mut done = Ok(());
        match kind {
            0 => {
                done = array
                    .set_state(
                        controller,
                        tape.pick(&[Optimized, NonOptimized, Standby, Unavailable]),
                        lun,
                        transition(tape),
                    )
                    .map(drop)
            }
            1 => {
                done = array
                    .failover(tape.one_in(2).then_some(controller), lun, transition(tape))
                    .map(drop)
            }
            2 | 3 => done = array.failback(lun, transition(tape)).map(drop),
            4 => done = array.next_stpg(lun, transition(tape)),
            5 => done = array.prefer(controller, lun, tape.one_in(2)),
            6 | 7 => done = array.port(port, outage(tape)),
            8 => array.link(tape.nexus(), outage(tape)),
            9 => _ = array.power_controller(controller, !tape.one_in(3), tape.duration()),
            10 => array.lag(port, tape.duration()),
            11 => {
                let action = if tape.one_in(2) {
                    FaultAction::Hold
                } else {
                    FaultAction::Delay { delay: Span(tape.duration()) }
                };
                let (place, duration) =
                    (Place::Port(port), tape.one_in(2).then(|| tape.duration()));
                let rule = RuleSpec {
                    words: String::new(),
                    place,
                    lun,
                    op: None,
                    lba: None,
                    count: Some(2),
                    duration,
                    chance: None,
                    seed: None,
                    action,
                };
                done = array.add_rule(rule).map(drop);
            }
            12 => done = array.clear_rules(None),
            _ => self.flash.0.lock().unwrap().1 = tape.one_in(3),
        }
        self.observer.saw_verb(kind <= 3, done.is_ok(), status_of(&self.array));
    }

    pub(super) fn reset(&mut self, tape: &mut Tape<'_>) {
        let (array, nexus, lun) = (&mut self.array, tape.nexus(), tape.lun());
        let (all, own) = ((0..NEXUSES).map(NexusId).collect(), vec![nexus]);
        let (nexuses, lun, ascq) = match tape.below(6) {
            0 => {
                array.admin("reset").reset_power();
                (all, None, 0x01)
            }
            1 => {
                array.admin("reset").reset_hard();
                (all, None, 0x02)
            }
            2 => {
                let done = manage(array, nexus, lun, Function::LunReset) == Service::Complete;
                (if done { all } else { Vec::new() }, Some(lun), 0x03)
            }
            3 => {
                array.detach(nexus, "reset");
                array.attach(nexus, "reset");
                (own, None, 0x07)
            }
            4 => {
                manage(
                    array,
                    nexus,
                    lun,
                    tape.pick(&[Function::AbortTask(0), Function::ClearTaskSet]),
                );
                return;
            }
            _ => {
                array.admin("reset").reset_nexus(nexus, false).unwrap();
                (own, None, 0x07)
            }
        };
        self.observer.saw_reset(&nexuses, lun, ascq, status_of(&self.array));
        self.settle();
        let survives = |sent: &super::Sent| {
            sent.command.progress.stage != Stage::Lost
                && nexuses.contains(&sent.command.nexus)
                && lun.is_none_or(|lun| lun == sent.command.lun)
        };
        assert!(
            !self.waiting.iter().any(|(sent, _)| survives(sent)),
            "T10/02-232r0: every reset aborts the tasks in its scope"
        );
    }
}
