//! Generates the verbs of a run, and what a front end does to its device, each with what it promises.

use std::time::Duration;

use super::ledger::Promise;
use super::run::{IMAGES, Run};
use crate::array::fault_spec::{FaultAction, OpFilter};
use crate::array::{Admin, Keep, Outage, RuleSpec, Scope};
use crate::config::{CacheMode, ControllerId, LunId, NexusId, Place, PortId};
use crate::engine::simulation::choices::{Choices, NEXUSES};
use crate::units::Span;

fn of_nexus(nexus: NexusId) -> Scope {
    Scope { nexus: Some(nexus), ..Scope::default() }
}

fn of_lun(lun: LunId) -> Scope {
    Scope { lun: Some(lun), ..Scope::default() }
}

impl Run {
    pub fn verb(&mut self, choices: &mut Choices<'_>) {
        let (nexus, lun, time) = (choices.nexus(), choices.lun(), choices.duration());
        let (port, controller) = (PortId(choices.below(3)), ControllerId(choices.below(2)));
        let outage = Some(Outage { stall: time, remove_after: None });
        let keep = Keep { share: choices.pick(&[0.0, 0.5]), seed: None };
        let everything = vec![Promise::Aborted(Scope::default())];
        match choices.below(24) {
            0 | 1 => self.admin(self.outage(Place::Nexus(nexus)), move |it| it.link(nexus, outage)),
            2 => self.admin(self.outage(Place::Port(port)), move |it| {
                it.ports(&[port], outage).unwrap()
            }),
            3 => {
                self.expect_cache_loss();
                self.admin(self.outage(Place::Controller(controller)), move |array| {
                    array.power_controller(controller, false, time, None, keep);
                })
            }
            4..=10 => self.admin(Vec::new(), end_outages),
            11 => {
                self.expect_cache_loss();
                self.admin(everything, move |array| array.reset_power(keep))
            }
            12 if choices.one_in(2) => self.admin(everything, |array| array.reset_hard()),
            12 if self.has_lun(lun) => self
                .admin(vec![Promise::Aborted(of_lun(lun))], move |array| {
                    array.reset_lun(lun).unwrap()
                }),
            13 => self.reset_nexus(nexus, choices.one_in(4)),
            14 | 15 => self.reset_device(nexus),
            16 => self.stop(nexus),
            17 | 18 => (0..NEXUSES).for_each(|nexus| self.resume(NexusId(nexus))),
            19 if usize::from(lun.0) < IMAGES && self.has_lun(lun) && choices.one_in(2) => {
                self.remove(lun)
            }
            20 | 21 => self.add_rule(choices, Place::Port(port), time),
            22 => self.admin(Vec::new(), |array| array.clear_rules(None).unwrap()),
            _ => self.admin(Vec::new(), |array| _ = array.failover(None, None, Default::default())),
        }
    }

    fn admin(&mut self, promises: Vec<Promise>, verb: impl Fn(&mut Admin<'_>) + Send + 'static) {
        self.call(promises, move |engine| {
            verb(&mut engine.array.admin("verb"));
            true
        });
    }

    fn has_lun(&self, lun: LunId) -> bool {
        self.testbed.array().check_lun(lun).is_ok() && !self.ledger.is_removing(lun)
    }

    /// An outage aborts the commands of the nexuses that it finds up.
    fn outage(&self, place: Place) -> Vec<Promise> {
        let array = self.testbed.array();
        let up = array.topology().nexuses_in(place).into_iter().filter(|&it| array.presence(it).0);
        up.map(|nexus| Promise::Aborted(of_nexus(nexus))).collect()
    }

    fn expect_cache_loss(&mut self) {
        // The writes that the loss can take must have been answered.
        self.turn();
        for lun in
            self.testbed.config().luns.iter().filter(|it| it.write_cache != CacheMode::Mirrored)
        {
            self.ledger.data.cache_lost(lun.id);
        }
    }

    /// With a new identity, the verb waits for a save, and does nothing if that fails.
    fn reset_nexus(&mut self, nexus: NexusId, new_identity: bool) {
        self.ledger.is_renewed[nexus.0] |= new_identity;
        let promises = Vec::from_iter((!new_identity).then_some(Promise::Aborted(of_nexus(nexus))));
        self.call(promises, move |engine| {
            engine.array.admin("reset").reset_nexus(nexus, new_identity).unwrap_or(true)
        });
    }

    /// The driver is back at once, and does not wait for the jobs that it has left.
    fn reset_device(&mut self, nexus: NexusId) {
        if !self.is_stopping[nexus.0] {
            self.ledger.abandon(nexus);
            self.call(vec![Promise::Aborted(of_nexus(nexus))], move |engine| {
                engine.lose_nexus(nexus, "reset", |_| true);
                engine.array.attach(nexus, "start");
                true
            });
        }
    }

    fn stop(&mut self, nexus: NexusId) {
        if !self.ledger.has_abandoned(nexus)
            && !std::mem::replace(&mut self.is_stopping[nexus.0], true)
        {
            let own = self.ledger.open_commands().filter(|it| it.1 == nexus);
            let ids = Vec::from_iter(own.map(|it| it.0));
            self.testbed.initiators.lock().held_back.extend(&ids);
            self.call(vec![Promise::Stopped(nexus)], move |engine| {
                !engine.is_moving_data(|token| ids.contains(&token.id))
            });
        }
    }

    fn remove(&mut self, lun: LunId) {
        self.call(vec![Promise::Aborted(of_lun(lun)), Promise::Removed(lun)], move |engine| {
            let is_saving = engine.array.is_saving(lun);
            if !is_saving {
                engine.array.admin("lun remove").remove_lun(lun, false).unwrap();
                engine.forget_background(lun);
            }
            !is_saving
        });
    }

    fn add_rule(&mut self, choices: &mut Choices<'_>, place: Place, time: Duration) {
        let (op, action) = match choices.below(8) {
            0 => (None, FaultAction::Hold),
            1 => (None, FaultAction::Delay { delay: Span(time) }),
            2 => (None, FaultAction::LostReply),
            3 => (None, FaultAction::TornWrite { blocks: 1 }),
            4 => (Some(OpFilter::Tmf), FaultAction::Reject),
            5 => (Some(OpFilter::Tmf), FaultAction::Delay { delay: Span(time) }),
            _ if self.ledger.has_late_writes => {
                (None, FaultAction::LateWrite { delay: Span(time) })
            }
            _ => (Some(OpFilter::Tmf), FaultAction::Hold),
        };
        let rule = RuleSpec { op, ..choices.rule(place, action) };
        self.admin(Vec::new(), move |array| _ = array.add_rule(rule.clone()).unwrap());
    }
}

fn end_outages(array: &mut Admin<'_>) {
    for controller in array.topology().controllers() {
        array.power_controller(controller, true, Duration::ZERO, None, Keep::default());
    }
    array.topology().nexuses().for_each(|nexus| array.link(nexus, None));
}
