//! The commands of both kinds of reservation, and how the two kinds interact (SPC-2 5.5.1,
//! SPC-4 5.13.3). `lun::reservations` has the rules of the persistent kind.

use super::call::{Call, GOOD, Handled, data_in};
use crate::array::fabric::{Fabric, Initiator};
use crate::array::lun::{Lun, Luns, Reservations, SideEffects};
use crate::array::types::events::EventKind;
use crate::array::types::{AbortReason, Effect, Outcome, Scope};
use crate::config::{Config, InitiatorPorts, Place};
use crate::scsi::cdb::{bad_length, bad_parameter};
use crate::scsi::reservation::{self, FullStatus, Kind, MoveParameters, Parameters};
use crate::scsi::sense::Asc;
use crate::scsi::transport_id::TransportId;

pub fn reserve(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    set_reserved(lun, call, true)
}

pub fn release(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    set_reserved(lun, call, false)
}

fn set_reserved(lun: &mut Lun, call: &mut Call<'_>, wanted: bool) -> Handled {
    // While there are registrations, RESERVE and RELEASE do nothing for a nexus that a persistent
    // reservation gives access, and conflict for any other.
    if !lun.reservations.registrations.is_empty() {
        return if lun.reservations.grants_access_to(call.initiator) {
            GOOD
        } else {
            Err(Outcome::CONFLICT)
        };
    }
    if lun.reserved_by.is_some_and(|holder| holder != call.nexus) {
        return if wanted { Err(Outcome::CONFLICT) } else { GOOD };
    }
    if lun.reserved_by.is_some() != wanted {
        lun.reserved_by = wanted.then_some(call.nexus);
        call.cx.record_on_path(
            EventKind::Reservation,
            call.nexus,
            call.lun,
            if wanted { "reserved" } else { "released" },
        );
    }
    GOOD
}

/// While a RESERVE stands, every persistent reservation command conflicts, even its holder's.
fn reservations(lun: &Lun) -> Result<&Reservations, Outcome> {
    if lun.reserved_by.is_some() { Err(Outcome::CONFLICT) } else { Ok(&lun.reservations) }
}

fn report(lun: &Lun, call: &Call<'_>, encode: impl FnOnce(&Reservations) -> Vec<u8>) -> Handled {
    data_in(encode(reservations(lun)?), call.cdb.length(7, 2))
}

pub fn read_keys(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    report(lun, call, |state| {
        reservation::keys(
            state.generation,
            state.registrations.iter().map(|registration| registration.key),
        )
    })
}

pub fn read_reservation(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    report(lun, call, |state| {
        let held = state.reservation.map(|held| {
            (held.holder.and_then(|holder| state.key_of(holder)).unwrap_or(0), held.kind)
        });
        reservation::reservation(state.generation, held)
    })
}

pub fn report_capabilities(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    report(lun, call, |state| reservation::capabilities(state.aptpl))
}

pub fn read_full_status(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let topology = call.cx.topology();
    report(lun, call, |state| {
        let registrants = state.registrations.iter().map(|registration| FullStatus {
            key: registration.key,
            holds: state.held_by(registration.who),
            relative_port: topology.port_of(registration.who.nexus).relative(),
            initiator: transport_id(registration.who, call.cx.config),
        });
        reservation::full_status(state.generation, registrants)
    })
}

fn transport_id(who: Initiator, config: &Config) -> TransportId {
    let topology = &config.topology;
    let host = topology.host_of(who.nexus);
    if let Some(isid) = who.isid {
        return TransportId::Iscsi { name: config.iscsi.initiators[host.0].clone(), isid };
    }
    TransportId::Virtio {
        host: host.0 as u16 + 1,
        relative_port: match config.initiator_ports {
            InitiatorPorts::PerHost => 0,
            InitiatorPorts::PerNexus => topology.port_of(who.nexus).relative() as u8,
        },
        identity: who.identity,
    }
}

fn parameter_list(lun: &Lun, call: &mut Call<'_>) -> Result<Vec<u8>, Outcome> {
    const MAX_LIST: usize = 8192;
    reservations(lun)?;
    match call.cdb.length(5, 4) {
        len @ ..=MAX_LIST => call.parameters(len),
        _ => Err(bad_length().into()),
    }
}

/// Makes a change on a copy, saves it, and only then lets it take effect. Returns the preempted.
fn change(
    luns: &mut Luns,
    fabric: &Fabric,
    call: &mut Call<'_>,
    make: impl FnOnce(&mut Reservations, Initiator) -> Result<SideEffects, Outcome>,
) -> Result<Vec<Initiator>, Outcome> {
    let mut state = luns[call.lun].reservations.clone();
    let mut side_effects = make(&mut state, call.initiator)?;

    let held = state.reservation.map_or("no reservation".into(), |held| match held.holder {
        Some(holder) => {
            format!("{} held by {}", held.kind, call.cx.topology().nexus_name(holder.nexus))
        }
        None => held.kind.to_string(),
    });
    let message = format!("registrations: {}; {held}", state.registrations.len());
    luns.set_reservations(call.nexus, call.lun, state, fabric, &mut call.cx)
        .map_err(|why| call.unsaved(why, Asc::INTERNAL_TARGET_FAILURE))?;
    call.cx.record_on_path(EventKind::Reservation, call.nexus, call.lun, message);

    // A registration under a former identity belongs to another initiator port, so the nexus gets
    // no attention or abort for it.
    let cause = call.cx.cause();
    for (who, asc) in side_effects.attentions {
        if fabric.is_current(who) {
            luns[call.lun][who.nexus].pending.raise(asc, &cause);
        }
    }
    side_effects.preempted.retain(|&who| fabric.is_current(who));
    Ok(side_effects.preempted)
}

/// As [`change`], for a sender that must be registered with the key that it gives.
fn authorized(
    luns: &mut Luns,
    fabric: &Fabric,
    call: &mut Call<'_>,
    make: impl FnOnce(&mut Reservations, Initiator, Parameters) -> Result<SideEffects, Outcome>,
) -> Result<Vec<Initiator>, Outcome> {
    let parameters = Parameters::parse(&parameter_list(&luns[call.lun], call)?)?;
    change(luns, fabric, call, |state, who| {
        state.authorize(who, parameters.key)?;
        make(state, who, parameters)
    })
}

pub fn register<const IGNORE_KEY: bool>(
    luns: &mut Luns,
    fabric: &Fabric,
    call: &mut Call<'_>,
) -> Handled {
    let parameters = Parameters::parse(&parameter_list(&luns[call.lun], call)?)?;
    let topology = call.cx.topology();
    let isid = call.initiator.isid;
    // On iSCSI the initiator port is the name and the ISID, whichever ports it has logged in to.
    let initiator_port = match isid {
        Some(_) => Place::Host(topology.host_of(call.nexus)),
        None => call.cx.config.initiator_port(call.nexus),
    };
    let other_ports: Vec<_> = (topology.nexuses_in(initiator_port).into_iter())
        .filter(|&nexus| parameters.all_target_ports && nexus != call.nexus)
        .map(|nexus| Initiator { isid, ..fabric[nexus].initiator() })
        .collect();
    let old_key = (!IGNORE_KEY).then_some(parameters.key);
    change(luns, fabric, call, |state, who| {
        state.register(who, &other_ports, old_key, parameters.action_key, parameters.aptpl)
    })?;
    GOOD
}

pub fn persistent_reserve(luns: &mut Luns, fabric: &Fabric, call: &mut Call<'_>) -> Handled {
    let kind = Kind::of(&call.cdb)?;
    authorized(luns, fabric, call, |state, who, _| state.reserve(who, kind))?;
    GOOD
}

pub fn persistent_release(luns: &mut Luns, fabric: &Fabric, call: &mut Call<'_>) -> Handled {
    let kind = Kind::of(&call.cdb).ok();
    authorized(luns, fabric, call, |state, who, _| state.release(who, kind))?;
    GOOD
}

pub fn clear(luns: &mut Luns, fabric: &Fabric, call: &mut Call<'_>) -> Handled {
    authorized(luns, fabric, call, |state, who, _| state.clear(who))?;
    GOOD
}

pub fn preempt<const ABORT: bool>(
    luns: &mut Luns,
    fabric: &Fabric,
    call: &mut Call<'_>,
) -> Handled {
    let kind = Kind::of(&call.cdb);
    let preempted = authorized(luns, fabric, call, |state, who, parameters| {
        state.preempt(who, parameters.action_key, kind)
    })?;
    for victim in preempted.into_iter().filter(|_| ABORT) {
        let scope = Scope { nexus: Some(victim.nexus), lun: Some(call.lun), ..Scope::default() };
        call.cx.emit(Effect::Abort(
            scope,
            AbortReason::Requested { by: call.nexus, cause: call.cx.cause() },
        ));
    }
    GOOD
}

pub fn register_and_move(luns: &mut Luns, fabric: &Fabric, call: &mut Call<'_>) -> Handled {
    let parameters = MoveParameters::parse(&parameter_list(&luns[call.lun], call)?)?;
    let topology = call.cx.topology();
    let own = transport_id(call.initiator, call.cx.config);
    let port = topology.ports().find(|port| port.relative() == parameters.relative_port);
    let id = &parameters.initiator;
    let initiator_on = |nexus| match *id {
        TransportId::Virtio { identity, .. } => Initiator { nexus, identity, isid: None },
        TransportId::Iscsi { isid, .. } => {
            Initiator { isid: Some(isid), ..fabric[nexus].initiator() }
        }
    };
    let recipient = port.ok_or(bad_parameter(MoveParameters::PORT_AT)).and_then(|port| {
        topology
            .hosts()
            .map(|host| initiator_on(topology.nexus_of(host, port)))
            .find(|&recipient| *id != own && transport_id(recipient, call.cx.config) == *id)
            .filter(|recipient| luns[call.lun].is_visible_to(&fabric[recipient.nexus]))
            .ok_or(bad_parameter(MoveParameters::INITIATOR_AT))
    });
    change(luns, fabric, call, |state, who| {
        state.authorize(who, parameters.key)?;
        state.register_and_move(
            who,
            recipient?,
            parameters.action_key,
            parameters.unregister,
            parameters.aptpl,
        )
    })?;
    GOOD
}
