//! Undoing what a scenario did to an array, so that the next one can share its guests.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::private::Mobility;
use super::testbed::Testbed;
use crate::control::{
    Change, Client, Expect, Fault, GroupState, Keep, LinkAction, NexusState, PortAction, Power,
    Reset, Status, Switch, Verb,
};
use crate::failure::Failure;
use crate::scenario::parse::Scenario;
use crate::units::Span;
use crate::wait::{Cancel, TICK, sleep};

/// How long a transition that a scenario left running is waited for.
const SETTLE: Duration = Duration::from_secs(10);
const REPLUG: Duration = Duration::from_secs(120);

impl Testbed {
    /// Whether an outage or a rule could fail a command now.
    pub(super) fn has_faults(&self) -> bool {
        let status = Client::connect(&self.dir).and_then(|mut client| client.status());
        status.map_or(true, |status| {
            status.ports.iter().any(|port| !port.online)
                || status.nexuses.iter().any(|nexus| !nexus.link)
                || status.faults.iter().any(|rule| rule.active)
        })
    }

    /// Brings back every path and state. An error means that only a new array will do, as after
    /// a change to the LUNs or their reservations.
    pub fn restore(&self, next: &Scenario, cancel: Cancel) -> Result<(), Failure> {
        let is_immobile = next.migrates() && self.private()?.mobility == Mobility::None;
        if is_immobile || next.guests(&self.topology)? != self.guests {
            return Err(Failure::machinery("the scenario needs other guests"));
        }
        // The array cannot bring back sessions, or the ISIDs that they had.
        if self.needs_new_guests.load(Ordering::Relaxed) || self.iscsi().is_some() {
            return Err(Failure::machinery("a guest has changed"));
        }
        let mut client = Client::connect(&self.dir)?;
        let status = client.status()?;
        if status.luns.iter().any(|lun| !lun.dirty.is_empty() || lun.late_writes != 0) {
            return Err(Failure::machinery("a write has yet to reach a LUN"));
        }
        for verb in repairs(&status) {
            client.call(&verb)?;
        }
        for nexus in status.nexuses.iter().filter(|nexus| !nexus.up) {
            let (mut qmp, nexus) = self.monitor(&nexus.name)?;
            if !qmp.is_plugged(nexus, cancel)? {
                qmp.plug(nexus, cancel)?;
                let up = Expect::Nexus {
                    nexus: nexus.name.clone(),
                    state: NexusState::Up,
                    within: Some(Span(REPLUG)),
                };
                client.call(&Verb::Expect(up))?;
            }
        }
        let deadline = self.clock.after(SETTLE);
        while in_transition(&client.status()?) {
            if deadline.has_passed() {
                return Err(Failure::machinery("a transition has not ended"));
            }
            sleep(&self.clock, TICK, cancel)?;
        }
        let mut resets = vec![Verb::Reset(Reset::Power(Keep::default()))];
        resets.extend(status.alua.implicit().then(|| Verb::Failback(Change::default())));
        while client.status()?.luns != self.initial.luns {
            client
                .call(&resets.pop().ok_or_else(|| Failure::machinery("the LUNs have changed"))?)?;
        }
        Ok(())
    }
}

fn repairs(status: &Status) -> Vec<Verb> {
    let mut verbs = vec![
        Verb::Fault(Fault::Clear { id: None }),
        Verb::Trace { action: Switch::Off, pcap: None },
    ];
    // No status shows a `next-stpg` that was never used, so put an ordinary one in its place.
    verbs.extend(status.alua.explicit().then(|| Verb::NextStpg(Change::default())));
    for controller in status.controllers.iter().filter(|controller| !controller.up) {
        let controller = controller.name.clone();
        verbs.push(Verb::Controller {
            controller,
            action: Power::Up,
            over: None,
            stall: None,
            wait: false,
            keep: Keep::default(),
        });
    }
    for port in &status.ports {
        if !port.online {
            verbs.push(Verb::Port { ports: vec![port.name.clone()], action: PortAction::Online });
        }
        if port.lagging {
            verbs.push(Verb::Lag { port: port.name.clone(), duration: Span::default() });
        }
    }
    let pulled = status.nexuses.iter().filter(|nexus| !nexus.link);
    verbs.extend(
        pulled
            .map(|nexus| Verb::Link { nexuses: vec![nexus.name.clone()], action: LinkAction::Up }),
    );
    verbs
}

fn in_transition(status: &Status) -> bool {
    status
        .luns
        .iter()
        .flat_map(|lun| lun.states.values())
        .any(|state| *state == GroupState::Transitioning)
}
