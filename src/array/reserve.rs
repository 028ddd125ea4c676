//! The commands of both kinds of reservation, and how the two kinds meet (SPC-2 5.5.1, SPC-4 5.13.3).

use super::Array;
use super::command::{Call, Effect, Ending, GOOD, Handled, Reply, Scope, data_in};
use super::events::EventKind;
use super::lun::Lun;
use super::persistent::{Fallout, Initiator, Reservations};
use super::table::Sharing;
use crate::config::InitiatorPorts;
use crate::scsi::cdb::{bad_length, bad_parameter};
use crate::scsi::reservation::{self, FullStatus, Kind, MoveParameters, Parameters, TransportId};

impl Lun {
    /// Whether the reservations let a command through.
    pub fn admits(&self, who: Initiator, sharing: Sharing) -> bool {
        let reserved = self.reserved_by.is_some_and(|holder| holder != who.nexus);
        match (sharing, self.reservations.reservation) {
            (Sharing::Free | Sharing::Own, _) => true,
            _ if reserved => false,
            (Sharing::Probe, _) | (_, None) => true,
            (Sharing::Reader, Some(held)) if held.kind.admits_readers() => true,
            _ => self.reservations.favours(who),
        }
    }
}

pub fn reserve(array: &mut Array, call: &mut Call<'_>) -> Handled {
    set_reserved(array, call, true)
}

pub fn release(array: &mut Array, call: &mut Call<'_>) -> Handled {
    set_reserved(array, call, false)
}

fn set_reserved(array: &mut Array, call: &Call<'_>, wanted: bool) -> Handled {
    let lun = &mut array.luns[call.lun];
    // Beside registrations, these do nothing for those who have access, and conflict for the rest.
    if !lun.reservations.registrations.is_empty() {
        return if lun.reservations.favours(array.fabric.initiator(call.nexus)) {
            GOOD
        } else {
            Err(Reply::CONFLICT)
        };
    }
    if lun.reserved_by.is_some_and(|holder| holder != call.nexus) {
        return if wanted { Err(Reply::CONFLICT) } else { GOOD };
    }
    if lun.reserved_by.is_some() != wanted {
        lun.reserved_by = wanted.then_some(call.nexus);
        array.record_on_path(
            EventKind::Reservation,
            call.nexus,
            call.lun,
            if wanted { "reserved" } else { "released" },
        );
    }
    GOOD
}

/// While a RESERVE stands, every persistent reservation command conflicts, even its holder's.
fn reservations<'a>(array: &'a Array, call: &Call<'_>) -> Result<&'a Reservations, Reply> {
    let lun = &array.luns[call.lun];
    if lun.reserved_by.is_some() { Err(Reply::CONFLICT) } else { Ok(&lun.reservations) }
}

fn report(
    array: &Array,
    call: &Call<'_>,
    encode: impl FnOnce(&Reservations) -> Vec<u8>,
) -> Handled {
    data_in(encode(reservations(array, call)?), call.cdb.length(7, 2))
}

pub fn read_keys(array: &mut Array, call: &mut Call<'_>) -> Handled {
    report(array, call, |state| {
        reservation::keys(
            state.generation,
            state.registrations.iter().map(|registration| registration.key),
        )
    })
}

pub fn read_reservation(array: &mut Array, call: &mut Call<'_>) -> Handled {
    report(array, call, |state| {
        let held = state.reservation.map(|held| {
            (held.holder.and_then(|holder| state.key_of(holder)).unwrap_or(0), held.kind)
        });
        reservation::reservation(state.generation, held)
    })
}

pub fn report_capabilities(array: &mut Array, call: &mut Call<'_>) -> Handled {
    report(array, call, |state| reservation::capabilities(state.aptpl))
}

pub fn read_full_status(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let topology = array.topology();
    report(array, call, |state| {
        let registrants = state.registrations.iter().map(|registration| FullStatus {
            key: registration.key,
            holds: state.held_by(registration.who),
            relative_port: topology.port_of(registration.who.nexus).relative(),
            initiator: transport_id(array, registration.who),
        });
        reservation::full_status(state.generation, registrants)
    })
}

fn transport_id(array: &Array, who: Initiator) -> TransportId {
    let topology = array.topology();
    TransportId {
        host: topology.host_of(who.nexus).0 as u16 + 1,
        relative_port: match array.config.initiator_ports {
            InitiatorPorts::PerHost => 0,
            InitiatorPorts::PerNexus => topology.port_of(who.nexus).relative() as u8,
        },
        identity: who.identity,
    }
}

fn parameter_list(array: &Array, call: &mut Call<'_>) -> Result<Vec<u8>, Reply> {
    const MAX_LIST: usize = 8192;
    reservations(array, call)?;
    match call.cdb.length(5, 4) {
        len @ ..=MAX_LIST => call.parameters(len),
        _ => Err(bad_length().into()),
    }
}

/// Makes a change on a copy, saves it, and only then lets it take effect. Returns the preempted.
fn change(
    array: &mut Array,
    call: &Call<'_>,
    make: impl FnOnce(&mut Reservations, Initiator) -> Result<Fallout, Reply>,
) -> Result<Vec<Initiator>, Reply> {
    let mut state = array.luns[call.lun].reservations.clone();
    let mut fallout = make(&mut state, array.fabric.initiator(call.nexus))?;
    array.save_reservations(call.nexus, call.lun, &state)?;
    let held = state.reservation.map_or("no reservation".into(), |held| match held.holder {
        Some(holder) => {
            format!("{} held by {}", held.kind, array.topology().nexus_name(holder.nexus))
        }
        None => held.kind.to_string(),
    });
    let message = format!("registrations: {}; {held}", state.registrations.len());
    array.luns[call.lun].reservations = state;
    array.record_on_path(EventKind::Reservation, call.nexus, call.lun, message);

    // What was registered under an identity that has gone is no concern of the nexus now.
    for (who, asc) in fallout.attentions {
        if array.fabric.initiator(who.nexus) == who {
            array.luns[call.lun][who.nexus].pending.raise(asc, &array.cause);
        }
    }
    fallout.preempted.retain(|&who| array.fabric.initiator(who.nexus) == who);
    Ok(fallout.preempted)
}

/// As [`change`], for a sender that must be registered with the key that it gives.
fn authorized(
    array: &mut Array,
    call: &mut Call<'_>,
    make: impl FnOnce(&mut Reservations, Initiator, Parameters) -> Result<Fallout, Reply>,
) -> Result<Vec<Initiator>, Reply> {
    let parameters = Parameters::parse(&parameter_list(array, call)?)?;
    change(array, call, |state, who| {
        state.authorize(who, parameters.key)?;
        make(state, who, parameters)
    })
}

pub fn register<const IGNORE_KEY: bool>(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let parameters = Parameters::parse(&parameter_list(array, call)?)?;
    let topology = array.topology();
    let siblings = topology.nexuses_in(array.config.initiator_port(call.nexus)).into_iter();
    let other_ports: Vec<_> = siblings
        .filter(|&nexus| parameters.all_target_ports && nexus != call.nexus)
        .map(|nexus| array.fabric.initiator(nexus))
        .collect();
    let old_key = (!IGNORE_KEY).then_some(parameters.key);
    change(array, call, |state, who| {
        state.register(who, &other_ports, old_key, parameters.action_key, parameters.aptpl)
    })?;
    GOOD
}

pub fn persistent_reserve(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let kind = Kind::of(&call.cdb)?;
    authorized(array, call, |state, who, _| state.reserve(who, kind))?;
    GOOD
}

pub fn persistent_release(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let kind = Kind::of(&call.cdb).ok();
    authorized(array, call, |state, who, _| state.release(who, kind))?;
    GOOD
}

pub fn clear(array: &mut Array, call: &mut Call<'_>) -> Handled {
    authorized(array, call, |state, who, _| state.clear(who))?;
    GOOD
}

pub fn preempt<const ABORT: bool>(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let kind = Kind::of(&call.cdb);
    let preempted = authorized(array, call, |state, who, parameters| {
        state.preempt(who, parameters.action_key, kind)
    })?;
    for victim in preempted.into_iter().filter(|_| ABORT) {
        let scope = Scope { nexus: Some(victim.nexus), lun: Some(call.lun), tag: None };
        array.effects.push_back(Effect::End(scope, Ending::Aborted { by: call.nexus }));
    }
    GOOD
}

pub fn register_and_move(array: &mut Array, call: &mut Call<'_>) -> Handled {
    let parameters = MoveParameters::parse(&parameter_list(array, call)?)?;
    let topology = array.topology();
    let own = transport_id(array, array.fabric.initiator(call.nexus));
    let port = topology.ports().find(|port| port.relative() == parameters.relative_port);
    let id = parameters.initiator;
    let heir = port.ok_or(bad_parameter(MoveParameters::PORT_AT)).and_then(|port| {
        topology
            .hosts()
            .map(|host| Initiator { nexus: topology.nexus_of(host, port), identity: id.identity })
            .find(|&heir| id != own && transport_id(array, heir) == id)
            .filter(|heir| array.sees(heir.nexus, call.lun))
            .ok_or(bad_parameter(MoveParameters::INITIATOR_AT))
    });
    change(array, call, |state, who| {
        state.authorize(who, parameters.key)?;
        state.hand_over(who, heir?, parameters.action_key, parameters.unregister, parameters.aptpl)
    })?;
    GOOD
}
