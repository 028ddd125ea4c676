//! Generates verbs, resets and task management functions.

use std::time::Duration;

use super::harness::Harness;
use crate::array::fault_spec::FaultAction;
use crate::array::transition_spec::{During, TransitionSpec};
use crate::array::{Function, FunctionResponse, Keep, Outage, RuleSpec};
use crate::config::{ControllerId, NexusId, Place, PortId};
use crate::engine::simulation::choices::{Choices, NEXUSES};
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

impl Harness {
    pub(super) fn verb(&mut self, choices: &mut Choices<'_>) {
        let (array, controller, port) = (
            &mut self.testbed.engine().array.admin("verb"),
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
                    None,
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
                done = array
                    .add_rule(RuleSpec { lun, ..choices.rule(Place::Port(port), action) })
                    .map(drop);
            }
            12 => done = array.clear_rules(None),
            _ => self.testbed.saves.lock().is_failing = choices.one_in(3),
        }
        self.checker.saw_verb(kind <= 3, done.is_ok(), self.testbed.status());
        // A timer of no length ends before the verb returns.
        self.advance(Duration::ZERO);
    }

    pub(super) fn reset(&mut self, choices: &mut Choices<'_>) {
        let (array, nexus, lun) =
            (&mut self.testbed.engine().array, choices.nexus(), choices.lun());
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
                    self.manage(nexus, lun, Function::LunReset) == FunctionResponse::Complete;
                (if done { all } else { Vec::new() }, Some(lun), 0x03)
            }
            3 => {
                self.testbed.engine().lose_nexus(nexus, "reset", |_| true);
                self.testbed.engine().array.attach(nexus, "reset");
                (own, None, 0x07)
            }
            4 => {
                self.manage(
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
        self.checker.saw_reset(&nexuses, lun, ascq, self.testbed.status());
        for sent in self.open.values_mut() {
            sent.is_aborted |= nexuses.contains(&sent.nexus) && lun.is_none_or(|it| it == sent.lun);
        }
        self.settle();
        assert!(
            self.open.values().all(|sent| !sent.is_aborted || sent.met_outage),
            "T10/02-232r0: every reset aborts the tasks in its scope"
        );
    }
}
