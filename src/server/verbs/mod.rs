//! The effect of each verb: resolves its names, and calls the array. The files mirror those of
//! `control::verb`, which has the grammar.

mod expect;
mod fault;
mod lun;
mod outage;
mod request;
mod reset;
mod trace;

use serde_json::Value;

use self::request::{Request, to_json};
use super::session::Session;
use crate::array::Array;
use crate::array::transition_spec::TransitionSpec;
use crate::control::{Change, Error, Power, Verb};

pub fn perform(session: &Session<'_>, verb: Verb) -> Result<Value, Error> {
    verb.check().map_err(Error::usage)?;
    let request = Request { session, cause: verb.to_string(), wait: verb.longest_wait() };
    let history = session.context.history.clone();
    match verb {
        Verb::State { controller, state, change } => request.transition(move |array| {
            let controller = array.topology().controller(&controller)?;
            Ok(array.set_state(controller, state, change.lun, transition_spec(&change))?)
        }),
        Verb::Failover { to, change } => request.transition(move |array| {
            let to = to.map(|name| array.topology().controller(&name)).transpose()?;
            Ok(array.failover(to, change.lun, transition_spec(&change))?)
        }),
        Verb::Failback(change) => request
            .transition(move |array| Ok(array.failback(change.lun, transition_spec(&change))?)),
        Verb::NextStpg(change) => {
            request.change(move |array| Ok(array.next_stpg(change.lun, transition_spec(&change))?))
        }
        Verb::Prefer { controller, lun, off } => request.change(move |array| {
            Ok(array.prefer(array.topology().controller(&controller)?, lun, !off)?)
        }),
        Verb::Port { ports, action } => {
            request.change(move |array| outage::port(array, &ports, action))
        }
        Verb::Link { nexuses, action } => {
            request.change(move |array| outage::link(array, &nexuses, action))
        }
        Verb::Portal { on, action } => {
            request.change(move |array| outage::portal(array, &on, action))
        }
        Verb::Controller { controller, action, over, stall, wait: _, keep } => {
            request.transition(move |array| {
                let controller = array.topology().controller(&controller)?;
                Ok(array.power_controller(
                    controller,
                    action == Power::Up,
                    over.unwrap_or_default().0,
                    stall.map(|span| span.0),
                    reset::keep(&keep),
                ))
            })
        }
        Verb::Reset(reset) => reset::perform(request, reset),
        Verb::Lun(action) => lun::perform(request, action),
        Verb::Fault(fault) => fault::perform(request, fault),
        Verb::Attention { code, at } => request.change(move |array| {
            Ok(array.attention(code, array.topology().place(at.on.as_deref())?, at.lun)?)
        }),
        Verb::Lag { port, duration } => request.change(move |array| {
            let ports = array.topology().ports_named(&port)?;
            ports.into_iter().for_each(|port| array.lag(port, duration.0));
            Ok(())
        }),
        Verb::Expect(expect) => to_json(expect::check(session, expect)?),
        Verb::Mark { label } => request.change(move |array| {
            history.lock().last_mark = Some(array.next_event());
            array.mark(label.unwrap_or_default());
            Ok(())
        }),
        Verb::Trace { action, pcap } => trace::perform(request, action, pcap.as_deref()),
        Verb::Status => {
            let dir = session.context.dir.clone();
            request.query(move |array| array.status(|name| dir.socket(name)))
        }
        Verb::Sample => request.query(Array::sample),
        Verb::Events { since, wait } => {
            session
                .wait_for(wait.0, move |engine| Ok(engine.array.has_events(since).then_some(())))?;
            request.query(move |array| array.events(since))
        }
    }
}

fn transition_spec(change: &Change) -> TransitionSpec {
    let Change { lun: _, wait: _, over, during, fail, silent } = *change;
    TransitionSpec {
        over: over.unwrap_or_default().0,
        during: during.unwrap_or_default(),
        fail,
        silent,
    }
}
