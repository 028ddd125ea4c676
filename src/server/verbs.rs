//! Carries out each verb: resolves its names, and calls the array.

use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};

use super::session::Session;
use super::{expect, luns};
use crate::array::transition_spec::TransitionSpec;
use crate::array::{Array, Outage, RuleSpec, TransitionId};
use crate::control::{
    self, Change, Error, Fault, FaultAdded, FaultRule, LinkAction, PortAction, Power, Reset,
    Switch, Verb,
};

/// Results are turned into JSON here, on the client's thread and not the engine's.
pub fn perform(session: &Session<'_>, verb: Verb) -> Result<Value, Error> {
    verb.check().map_err(Error::usage)?;
    let cause = verb.to_string();
    match verb {
        Verb::Status => {
            let dir = session.context.dir.clone();
            to_json(session.call(move |engine| Ok(engine.array.status(|name| dir.socket(name))))?)
        }
        Verb::Sample => to_json(session.call(|engine| Ok(engine.array.sample()))?),
        Verb::Events { since, wait } => {
            session
                .wait_for(wait.0, move |engine| Ok(engine.array.has_events(since).then_some(())))?;
            to_json(session.call(move |engine| Ok(engine.array.events(since)))?)
        }
        Verb::Fault(Fault::List { .. }) => {
            to_json(session.call(|engine| Ok(engine.array.rules()))?)
        }
        Verb::Fault(Fault::Add(rule)) => {
            let id = session.call(move |engine| add_rule(&mut engine.array, &rule, cause))?;
            to_json(FaultAdded { id })
        }
        Verb::Expect(expect) => to_json(expect::check(session, &expect)?),
        Verb::Lun(action) => luns::perform(session, action, cause).map(|()| json!({})),
        verb => {
            let wait = verb.longest_wait();
            let begun = session.call(move |engine| {
                engine.array.because(cause);
                apply(&mut engine.array, &verb)
            })?;
            if let Some(id) = begun.filter(|_| !wait.is_zero()) {
                session.wait_for(wait, move |engine| {
                    Ok((!engine.array.is_running(id)).then_some(()))
                })?;
            }
            Ok(json!({}))
        }
    }
}

fn to_json(result: impl Serialize) -> Result<Value, Error> {
    serde_json::to_value(result)
        .map_err(|error| Error::refused(format!("the result cannot be written as JSON: {error}")))
}

fn spec(change: &Change) -> TransitionSpec {
    TransitionSpec {
        over: change.over.unwrap_or_default().0,
        during: change.during.unwrap_or_default(),
        fail: change.fail,
        silent: change.silent,
    }
}

fn outage(outage: &control::Outage) -> Option<Outage> {
    Some(Outage {
        stall: outage.stall.unwrap_or_default().0,
        remove_after: outage.remove_after.map(|span| span.0),
    })
}

/// The verbs that only change the array. Returns the transition that one has begun.
fn apply(array: &mut Array, verb: &Verb) -> Result<Option<TransitionId>, Error> {
    let names = array.topology();
    match verb {
        Verb::State { controller, state, change } => {
            return Ok(Some(array.set_state(
                names.controller(controller)?,
                *state,
                change.lun,
                spec(change),
            )?));
        }
        Verb::Failover { to, change } => {
            let to = to.as_deref().map(|name| names.controller(name)).transpose()?;
            return Ok(Some(array.failover(to, change.lun, spec(change))?));
        }
        Verb::Failback(change) => return Ok(Some(array.failback(change.lun, spec(change))?)),
        Verb::Controller { controller, action, over, .. } => {
            return Ok(Some(array.power_controller(
                names.controller(controller)?,
                *action == Power::Up,
                over.unwrap_or_default().0,
            )));
        }
        Verb::NextStpg(change) => array.next_stpg(change.lun, spec(change))?,
        Verb::Prefer { controller, lun, off } => {
            array.prefer(names.controller(controller)?, *lun, !off)?
        }
        Verb::Port { port, action } => {
            let outage = match action {
                PortAction::Offline(how) => outage(how),
                PortAction::Remove => {
                    Some(Outage { remove_after: Some(Duration::ZERO), ..Outage::default() })
                }
                PortAction::Online => None,
            };
            array.port(names.port(port)?, outage)?;
        }
        Verb::Link { nexus, action: LinkAction::Down(how) } => {
            array.link(names.nexus(nexus)?, outage(how))
        }
        Verb::Link { nexus, action: LinkAction::Up } => array.link(names.nexus(nexus)?, None),
        Verb::Reset(Reset::Nexus { nexus, new_identity }) => {
            array.reset_nexus(names.nexus(nexus)?, *new_identity)?
        }
        Verb::Reset(Reset::Lun { lun }) => array.reset_lun(*lun)?,
        Verb::Reset(Reset::Hard) => array.reset_hard(),
        Verb::Reset(Reset::Power) => array.reset_power(),
        Verb::Fault(Fault::Clear { id }) => array.clear_rules(*id)?,
        Verb::Attention { code, at } => {
            array.attention(*code, names.place(at.on.as_deref())?, at.lun)?
        }
        Verb::Lag { port, duration } => array.lag(names.port(port)?, duration.0),
        Verb::Mark { label } => array.mark(label.clone().unwrap_or_default()),
        Verb::Trace { action } => array.set_tracing(*action == Switch::On),
        Verb::Status
        | Verb::Sample
        | Verb::Events { .. }
        | Verb::Expect(_)
        | Verb::Lun(_)
        | Verb::Fault(Fault::Add(_) | Fault::List { .. }) => {}
    }
    Ok(None)
}

fn add_rule(array: &mut Array, rule: &FaultRule, cause: String) -> Result<u32, Error> {
    let spec = RuleSpec {
        words: cause.trim_start_matches("fault add ").to_owned(),
        place: array.topology().place(rule.at.on.as_deref())?,
        lun: rule.at.lun,
        op: rule.op,
        lba: rule.lba,
        count: rule.count.map(Into::into),
        duration: rule.duration.map(|span| span.0),
        chance: rule.chance.map(|chance| chance.0),
        seed: rule.seed,
        action: rule.effect,
    };
    array.because(cause);
    Ok(array.add_rule(spec)?)
}
