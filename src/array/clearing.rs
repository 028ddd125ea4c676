//! What nexus loss, LU reset, hard reset and power on each do to each kind of state (T10/02-232r0).

use super::command::{Effect, Ending, Scope};
use super::events::{About, EventKind};
use super::{Array, Refusal};
use crate::config::{LunId, NexusId};
use crate::scsi::log::Counters;
use crate::scsi::sense::Asc;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    NexusLoss(NexusId),
    LunReset(LunId),
    HardReset,
    PowerOn,
}

#[derive(Debug, Clone, Copy)]
enum State {
    /// The states, PREF bits and status codes, where implicit changes are allowed.
    AccessStates,
    Tasks,
    /// Work that an IMMED command left running.
    BackgroundOperations,
    DeferredErrors,
    /// Current values, which revert to the saved ones.
    ModePages,
    Reserve,
    /// Unless APTPL keeps them.
    PersistentReservations,
    TemporaryAssignments,
    /// Path names, path groups, assignments and the password.
    PathGroups,
    EchoBuffer,
    /// The stopped condition of START STOP UNIT.
    Stopped,
    LogCounters,
}

const CLEAR: bool = true;
const KEEP: bool = false;

/// A nexus loss clears only that nexus's share, and an LU reset only that LUN's. No event
/// changes the data, the capacity, the saved mode pages or the pending attentions, to which
/// each adds its own.
#[rustfmt::skip]
const EFFECTS: [(State, [bool; 4]); 12] = [
    //                                 nexus  LU     hard   power
    //                                 loss   reset  reset  on
    // First, because it asks IALUAE, which reverts with the mode pages.
    (State::AccessStates,             [KEEP,  KEEP,  KEEP,  CLEAR]),
    (State::Tasks,                    [CLEAR, CLEAR, CLEAR, CLEAR]),
    (State::BackgroundOperations,     [KEEP,  CLEAR, CLEAR, CLEAR]),
    (State::DeferredErrors,           [CLEAR, CLEAR, CLEAR, CLEAR]),
    (State::ModePages,                [CLEAR, CLEAR, CLEAR, CLEAR]),
    (State::Reserve,                  [CLEAR, CLEAR, CLEAR, CLEAR]),
    (State::PersistentReservations,   [KEEP,  KEEP,  KEEP,  CLEAR]),
    (State::TemporaryAssignments,     [CLEAR, CLEAR, CLEAR, CLEAR]),
    (State::PathGroups,               [KEEP,  KEEP,  CLEAR, CLEAR]),
    (State::EchoBuffer,               [CLEAR, KEEP,  CLEAR, CLEAR]),
    (State::Stopped,                  [KEEP,  KEEP,  CLEAR, CLEAR]),
    (State::LogCounters,              [KEEP,  KEEP,  KEEP,  CLEAR]),
];

impl Array {
    pub(super) fn clear(&mut self, event: Event) {
        let all = Scope::default();
        let (column, scope, asc) = match event {
            Event::NexusLoss(nexus) => {
                (0, Scope { nexus: Some(nexus), ..all }, Asc::NEXUS_LOSS_OCCURRED)
            }
            Event::LunReset(lun) => {
                (1, Scope { lun: Some(lun), ..all }, Asc::DEVICE_RESET_FUNCTION_OCCURRED)
            }
            Event::HardReset => (2, all, Asc::BUS_RESET_OCCURRED),
            Event::PowerOn => (3, all, Asc::POWER_ON_OCCURRED),
        };
        let luns = scope.lun.map_or_else(|| self.luns.ids(), |lun| vec![lun]);
        let nexuses =
            scope.nexus.map_or_else(|| self.topology().nexuses().collect(), |nexus| vec![nexus]);
        for (state, _) in EFFECTS.into_iter().filter(|(_, cleared)| cleared[column]) {
            self.clear_state(state, scope, &luns, &nexuses);
        }
        for lun in luns {
            for &nexus in &nexuses {
                self.luns[lun][nexus].pending.raise(asc, &self.cause);
            }
        }
    }

    fn clear_state(&mut self, state: State, scope: Scope, luns: &[LunId], nexuses: &[NexusId]) {
        let serial = self.next_serial();
        let mut each_lun = |clear: &dyn Fn(&mut super::lun::Lun)| {
            luns.iter().for_each(|&id| clear(&mut self.luns[id]))
        };
        let in_scope = |nexus: NexusId| scope.nexus.is_none_or(|lost| lost == nexus);
        match state {
            State::AccessStates => self.restore_access(),
            State::Tasks => {
                let ending = if scope.nexus.is_some() { Ending::Lost } else { Ending::Reset };
                self.effects.push_back(Effect::End(scope, ending));
            }
            State::BackgroundOperations => each_lun(&|lun| lun.background = serial),
            State::DeferredErrors => each_lun(&|lun| {
                nexuses.iter().for_each(|&nexus| lun[nexus].pending.deferred = None)
            }),
            State::ModePages => self.revert_pages(scope.nexus, luns),
            State::Reserve => each_lun(&|lun| {
                lun.reserved_by = lun.reserved_by.filter(|&holder| !in_scope(holder))
            }),
            State::PersistentReservations => each_lun(&|lun| lun.reservations.power_cycle()),
            State::TemporaryAssignments => each_lun(&|lun| lun.pathing.end_temporary(in_scope)),
            State::PathGroups => each_lun(&|lun| lun.pathing = Default::default()),
            State::EchoBuffer => nexuses.iter().for_each(|&nexus| self.fabric[nexus].echo = None),
            State::Stopped => each_lun(&|lun| lun.stopped = false),
            State::LogCounters => each_lun(&|lun| lun.counters = Counters::default()),
        }
    }

    /// T10/06-390r1 5.8.2.9 keeps the states only where a host alone may change them.
    fn restore_access(&mut self) {
        self.luns.ids().into_iter().for_each(|lun| self.end_transition(lun));
        for lun in self.implicit_luns() {
            let mut access = self.configured_access(self.luns[lun].access.home);
            access.next_stpg = self.luns[lun].access.next_stpg;
            let before = std::mem::replace(&mut self.luns[lun].access, access);
            let after = &self.luns[lun].access;
            if before.layout != after.layout || before.preferred != after.preferred {
                self.raise(lun, Asc::ACCESS_STATE_CHANGED, |_| true);
                self.record_states(lun, "");
            }
        }
    }

    pub fn reset_nexus(&mut self, nexus: NexusId, new_identity: bool) -> Result<(), Refusal> {
        if new_identity {
            self.renew_identity(nexus)?;
            for lun in self.luns.iter_mut() {
                lun.pathing.forget(nexus);
                lun[nexus].pending = Default::default();
                lun[nexus].pending.raise(Asc::POWER_ON_OCCURRED, &self.cause);
            }
        }
        self.lose(nexus);
        self.bring_up(nexus);
        Ok(())
    }

    pub fn reset_lun(&mut self, lun: LunId) -> Result<(), Refusal> {
        self.check_lun(lun)?;
        self.record(EventKind::Reset, format!("LUN {lun} is reset"), self.about(None, Some(lun)));
        self.clear(Event::LunReset(lun));
        Ok(())
    }

    pub fn reset_hard(&mut self) {
        self.record(EventKind::Reset, "the array has a hard reset".into(), About::default());
        self.clear(Event::HardReset);
    }

    pub fn reset_power(&mut self) {
        self.record(EventKind::Reset, "the array has its power cycled".into(), About::default());
        self.clear(Event::PowerOn);
    }
}
