//! The rules of persistent reservations for one LUN (SPC-4 5.13).

use crate::array::fabric::Initiator;
use crate::array::types::Outcome;
use crate::scsi::cdb::bad_parameter;
use crate::scsi::reservation::Kind;
use crate::scsi::sense::{Asc, Sense};

/// Four times the limit of nexuses, because registrations outlast `--new-identity`.
pub const MAX_REGISTRATIONS: usize = 4096;
/// Where the SERVICE ACTION RESERVATION KEY lies in a parameter list.
const ACTION_KEY_AT: usize = 8;

/// What a command may do when another nexus holds a reservation (SPC-4 5.13.1, SBC-3 4.17).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// Passes every reservation and assignment.
    Free,
    /// Passes every persistent reservation, but no RESERVE.
    PassesPersistent,
    /// Passes the Write Exclusive types.
    Reader,
    /// Passes none.
    Writer,
    /// Has rules of its own for reservations, and passes no assignment.
    OwnRules,
    /// As `Writer`, with rules of its own for assignments.
    Assignment,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Registration {
    pub who: Initiator,
    pub key: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reservation {
    pub kind: Kind,
    /// `None` for the types that all registrants hold.
    pub holder: Option<Initiator>,
}

impl Reservation {
    pub fn new(kind: Kind, who: Initiator) -> Self {
        Self { kind, holder: (!kind.is_held_by_all()).then_some(who) }
    }
}

/// The unit attentions that a change raises, and the initiators that it preempts.
#[derive(Debug, Default)]
pub struct SideEffects {
    pub attentions: Vec<(Initiator, Asc)>,
    pub preempted: Vec<Initiator>,
}

/// The registrations and the reservation of one LUN. A command changes a copy, which replaces them
/// only if the command succeeds and the copy is saved.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Reservations {
    pub generation: u32,
    pub registrations: Vec<Registration>,
    pub reservation: Option<Reservation>,
    pub aptpl: bool,
}

type Changed = Result<SideEffects, Outcome>;

impl Reservations {
    pub fn key_of(&self, who: Initiator) -> Option<u64> {
        self.registrations
            .iter()
            .find(|registration| registration.who == who)
            .map(|registration| registration.key)
    }

    /// The type of the reservation, if `who` holds it.
    pub fn held_by(&self, who: Initiator) -> Option<Kind> {
        let reservation = self.reservation?;
        reservation
            .holder
            .map_or_else(|| self.key_of(who).is_some(), |holder| holder == who)
            .then_some(reservation.kind)
    }

    /// Whether there is a reservation, and `who` has its holder's access.
    pub fn grants_access_to(&self, who: Initiator) -> bool {
        self.reservation.is_some_and(|reservation| {
            reservation.holder == Some(who)
                || reservation.kind.admits_registrants() && self.key_of(who).is_some()
        })
    }

    pub fn power_cycle(&mut self) {
        if !self.aptpl {
            *self = Self::default();
        }
        self.generation = 0;
    }

    /// Every service action but the two that register needs the sender's own key.
    pub fn authorize(&self, who: Initiator, key: u64) -> Result<(), Outcome> {
        if self.key_of(who) == Some(key) { Ok(()) } else { Err(Outcome::CONFLICT) }
    }

    /// Gives `sender`, and with ALL_TG_PT its host's `other_ports`, a new key; zero unregisters.
    /// `old_key` is `None` for REGISTER AND IGNORE EXISTING KEY.
    pub fn register(
        &mut self,
        sender: Initiator,
        other_ports: &[Initiator],
        old_key: Option<u64>,
        key: u64,
        aptpl: bool,
    ) -> Changed {
        if let Some(old_key) = old_key {
            let differs = |who: &Initiator| self.key_of(*who).is_some_and(|known| known != old_key);
            if self.key_of(sender).unwrap_or(0) != old_key || other_ports.iter().any(differs) {
                return Err(Outcome::CONFLICT);
            }
        }
        let named = |who: Initiator| who == sender || other_ports.contains(&who);
        // SPC-4 5.13.7: do nothing except return GOOD status.
        if key == 0 && !self.registrations.iter().any(|registration| named(registration.who)) {
            return Ok(SideEffects::default());
        }
        self.count_change();
        self.aptpl = aptpl;
        if key != 0 {
            let mut all: Vec<_> = other_ports.iter().copied().chain([sender]).collect();
            all.sort_by_key(|who| who.nexus);
            all.into_iter().try_for_each(|who| self.set_key(who, key))?;
            return Ok(SideEffects::default());
        }
        self.registrations.retain(|registration| !named(registration.who));
        Ok(self.release_if_orphaned(sender))
    }

    pub fn reserve(&mut self, who: Initiator, kind: Kind) -> Changed {
        if self.reservation.is_some() && self.held_by(who) != Some(kind) {
            return Err(Outcome::CONFLICT);
        }
        self.reservation = Some(Reservation::new(kind, who));
        Ok(SideEffects::default())
    }

    /// A release by anyone but a holder does nothing, and is no error.
    pub fn release(&mut self, who: Initiator, kind: Option<Kind>) -> Changed {
        match self.held_by(who) {
            None => Ok(SideEffects::default()),
            held if held == kind => Ok(self.end_reservation(who)),
            Some(_) => Err(Sense::illegal(Asc::INVALID_RELEASE_OF_PERSISTENT_RESERVATION).into()),
        }
    }

    pub fn clear(&mut self, who: Initiator) -> Changed {
        let attentions = self.tell_others(who, Asc::RESERVATIONS_PREEMPTED);
        self.registrations.clear();
        self.reservation = None;
        self.count_change();
        Ok(SideEffects { attentions, ..SideEffects::default() })
    }

    /// Removes the registrations with the key `victim`, and takes the reservation if that is
    /// the holder's key. `kind` matters only then (SPC-4 5.13.11.2).
    pub fn preempt(&mut self, who: Initiator, victim: u64, kind: Result<Kind, Sense>) -> Changed {
        let taken = self.reservation.filter(|held| {
            held.holder.map_or(Some(0), |holder| self.key_of(holder)) == Some(victim)
        });
        if victim == 0 && taken.is_none() {
            return Err(bad_parameter(ACTION_KEY_AT).into());
        }
        let named = |registration: &Registration| victim == 0 || registration.key == victim;
        // The sender is among the preempted even where it keeps its registration, so that
        // PREEMPT AND ABORT ends its other commands (SPC-4 5.13.11.2.6).
        let preempted: Vec<_> =
            self.registrations.iter().filter(|known| named(known)).map(|known| known.who).collect();
        self.registrations.retain(|known| !named(known) || taken.is_some() && known.who == who);
        if preempted.is_empty() && taken.is_none() {
            return Err(Outcome::CONFLICT);
        }
        let mut attentions: Vec<_> = preempted
            .iter()
            .filter(|&&other| other != who)
            .map(|&other| (other, Asc::REGISTRATIONS_PREEMPTED))
            .collect();
        if let Some(old) = taken {
            let kind = kind?;
            self.reservation = Some(Reservation::new(kind, who));
            if kind != old.kind {
                attentions.extend(self.tell_others(who, Asc::RESERVATIONS_RELEASED));
            }
        }
        self.release_if_orphaned(who);
        self.count_change();
        Ok(SideEffects { attentions, preempted })
    }

    /// REGISTER AND MOVE: the holder hands its reservation to `recipient`.
    pub fn register_and_move(
        &mut self,
        who: Initiator,
        recipient: Initiator,
        key: u64,
        unregister: bool,
        aptpl: bool,
    ) -> Changed {
        let Some(kind) = self.held_by(who).filter(|kind| !kind.is_held_by_all()) else {
            return Err(Outcome::CONFLICT);
        };
        if key == 0 {
            return Err(bad_parameter(ACTION_KEY_AT).into());
        }
        self.set_key(recipient, key)?;
        self.reservation = Some(Reservation::new(kind, recipient));
        self.registrations.retain(|registration| !(unregister && registration.who == who));
        self.aptpl = aptpl;
        self.count_change();
        Ok(SideEffects::default())
    }

    fn set_key(&mut self, who: Initiator, key: u64) -> Result<(), Sense> {
        match self.registrations.iter().position(|registration| registration.who == who) {
            Some(at) => self.registrations[at].key = key,
            None if self.registrations.len() < MAX_REGISTRATIONS => {
                self.registrations.push(Registration { who, key })
            }
            None => return Err(Sense::illegal(Asc::INSUFFICIENT_REGISTRATION_RESOURCES)),
        }
        Ok(())
    }

    /// Whether there is a reservation whose last holder is not registered.
    fn is_orphaned(&self) -> bool {
        self.reservation.is_some_and(|held| {
            held.holder
                .map_or(self.registrations.is_empty(), |holder| self.key_of(holder).is_none())
        })
    }

    fn release_if_orphaned(&mut self, sender: Initiator) -> SideEffects {
        if self.is_orphaned() { self.end_reservation(sender) } else { SideEffects::default() }
    }

    /// Releases the reservation. The other registrants get 2A/04 only if its type had given them
    /// access.
    fn end_reservation(&mut self, sender: Initiator) -> SideEffects {
        let shared = self.reservation.take().is_some_and(|held| held.kind.admits_registrants());
        SideEffects {
            attentions: if shared {
                self.tell_others(sender, Asc::RESERVATIONS_RELEASED)
            } else {
                Vec::new()
            },
            ..SideEffects::default()
        }
    }

    fn tell_others(&self, sender: Initiator, asc: Asc) -> Vec<(Initiator, Asc)> {
        self.registrations
            .iter()
            .filter(|other| other.who != sender)
            .map(|other| (other.who, asc))
            .collect()
    }

    fn count_change(&mut self) {
        self.generation = self.generation.wrapping_add(1);
    }
}
