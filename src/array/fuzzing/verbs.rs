//! Generates verbs, resets and task management functions.

use super::choices::{Choices, NEXUSES};
use super::harness::{Harness, SentCommand, status_of};
use crate::array::commands::CommandState;
use crate::array::fault_spec::FaultAction;
use crate::array::transition_spec::{During, TransitionSpec};
use crate::array::{Array, Function, FunctionResponse, Keep, Outage, RuleSpec};
use crate::config::{ControllerId, LunId, NexusId, Place, PortId};
use crate::scsi::alua::AccessState::{NonOptimized, Optimized, Standby, Unavailable};
use crate::units::Span;

fn transition(choices: &mut Choices<'_>) -> TransitionSpec {
    let during = choices.pick(&[
        During::NotReady,
        During::Inaccessible,
        During::Busy,
        During::Old,
        During::New,
    ]);
    TransitionSpec { over: choices.duration(), during, fail: choices.one_in(5), silent: false }
}

fn outage(choices: &mut Choices<'_>) -> Option<Outage> {
    choices.one_in(3).then(|| Outage {
        stall: choices.duration(),
        remove_after: choices.one_in(2).then(|| choices.duration()),
    })
}

fn manage(array: &mut Array, nexus: NexusId, lun: LunId, function: Function) -> FunctionResponse {
    let mut request = array.receive_function(nexus, lun, function, |_| None);
    array.manage(&mut request, |_| false).expect("no rule here holds a function")
}

impl Harness {
    pub(super) fn verb(&mut self, choices: &mut Choices<'_>) {
        let (array, controller, port) = (
            &mut self.array.admin("verb"),
            ControllerId(choices.below(2)),
            PortId(choices.below(3)),
        );
        let lun = choices.one_in(2).then(|| choices.lun());
        let kind = choices.below(14);
        let mut done = Ok(());
        match kind {
            0 => {
                done = array
                    .set_state(
                        controller,
                        choices.pick(&[Optimized, NonOptimized, Standby, Unavailable]),
                        lun,
                        transition(choices),
                    )
                    .map(drop)
            }
            1 => {
                done = array
                    .failover(choices.one_in(2).then_some(controller), lun, transition(choices))
                    .map(drop)
            }
            2 | 3 => done = array.failback(lun, transition(choices)).map(drop),
            4 => done = array.next_stpg(lun, transition(choices)),
            5 => done = array.prefer(controller, lun, choices.one_in(2)),
            6 | 7 => done = array.ports(&[port], outage(choices)),
            8 => array.link(choices.nexus(), outage(choices)),
            9 => {
                _ = array.power_controller(
                    controller,
                    !choices.one_in(3),
                    choices.duration(),
                    Keep::default(),
                )
            }
            10 => array.lag(port, choices.duration()),
            11 => {
                let action = if choices.one_in(2) {
                    FaultAction::Hold
                } else {
                    FaultAction::Delay { delay: Span(choices.duration()) }
                };
                let (place, duration) =
                    (Place::Port(port), choices.one_in(2).then(|| choices.duration()));
                let rule = RuleSpec {
                    words: String::new(),
                    place,
                    lun,
                    op: None,
                    lba: None,
                    page: None,
                    after: 0,
                    count: Some(2),
                    duration,
                    chance: None,
                    seed: None,
                    action,
                };
                done = array.add_rule(rule).map(drop);
            }
            12 => done = array.clear_rules(None),
            _ => self.nvram.0.lock().unwrap().1 = choices.one_in(3),
        }
        self.checker.saw_verb(kind <= 3, done.is_ok(), status_of(&self.array));
    }

    pub(super) fn reset(&mut self, choices: &mut Choices<'_>) {
        let (array, nexus, lun) = (&mut self.array, choices.nexus(), choices.lun());
        let (all, own) = ((0..NEXUSES).map(NexusId).collect(), vec![nexus]);
        let (nexuses, lun, ascq) = match choices.below(6) {
            0 => {
                array.admin("reset").reset_power(Keep::default());
                (all, None, 0x01)
            }
            1 => {
                array.admin("reset").reset_hard();
                (all, None, 0x02)
            }
            2 => {
                let done =
                    manage(array, nexus, lun, Function::LunReset) == FunctionResponse::Complete;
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
                    choices.pick(&[Function::AbortTask(0), Function::ClearTaskSet]),
                );
                return;
            }
            _ => {
                array.admin("reset").reset_nexus(nexus, false).unwrap();
                (own, None, 0x07)
            }
        };
        self.checker.saw_reset(&nexuses, lun, ascq, status_of(&self.array));
        self.settle();
        let survives = |sent: &SentCommand| {
            sent.command.progress.state != CommandState::AbortedInStall
                && nexuses.contains(&sent.command.nexus)
                && lun.is_none_or(|lun| lun == sent.command.lun)
        };
        assert!(
            !self.waiting.iter().any(|(sent, _)| survives(sent)),
            "T10/02-232r0: every reset aborts the tasks in its scope"
        );
    }
}
