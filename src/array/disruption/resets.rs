//! What nexus loss, LU reset, hard reset and power on each do to each kind of state (T10/02-232r0).

use crate::array::context::Context;
use crate::array::fabric::Fabric;
use crate::array::lun::{Access, Lun, Luns};
use crate::array::types::events::EventKind;
use crate::array::types::{AbortReason, CacheFailure, Effect, Keep, Scope};
use crate::config::{CacheMode, ControllerId, LunId, NexusId};
use crate::scsi::log::Counters;
use crate::scsi::sense::Asc;

/// A column of the table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ClearingEvent {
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
    /// What RECEIVE COPY RESULTS would give.
    CopyResults,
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
const EFFECTS: [(State, [bool; 4]); 13] = [
    // First, because restoring the states depends on IALUAE, which reverts with the mode pages.
    (State::AccessStates,             [KEEP,  KEEP,  KEEP,  CLEAR]),
    (State::Tasks,                    [CLEAR, CLEAR, CLEAR, CLEAR]),
    (State::BackgroundOperations,     [KEEP,  CLEAR, CLEAR, CLEAR]),
    (State::DeferredErrors,           [CLEAR, CLEAR, CLEAR, CLEAR]),
    (State::CopyResults,              [CLEAR, CLEAR, CLEAR, CLEAR]),
    (State::ModePages,                [CLEAR, CLEAR, CLEAR, CLEAR]),
    (State::Reserve,                  [CLEAR, CLEAR, CLEAR, CLEAR]),
    (State::PersistentReservations,   [KEEP,  KEEP,  KEEP,  CLEAR]),
    (State::TemporaryAssignments,     [CLEAR, CLEAR, CLEAR, CLEAR]),
    (State::PathGroups,               [KEEP,  KEEP,  CLEAR, CLEAR]),
    (State::EchoBuffer,               [CLEAR, KEEP,  CLEAR, CLEAR]),
    (State::Stopped,                  [KEEP,  KEEP,  CLEAR, CLEAR]),
    (State::LogCounters,              [KEEP,  KEEP,  KEEP,  CLEAR]),
];

/// Marks a nexus lost, and clears what a nexus loss clears.
pub fn lose_nexus(nexus: NexusId, luns: &mut Luns, fabric: &mut Fabric, cx: &mut Context<'_>) {
    fabric[nexus].mark_lost(cx);
    clear(ClearingEvent::NexusLoss(nexus), luns, fabric, cx);
}

/// Drops what the LUNs keep for a nexus's initiator port, as another has taken its place.
pub fn forget_initiator(nexus: NexusId, luns: &mut Luns, cx: &Context<'_>) {
    let cause = cx.cause();
    for lun in luns.iter_mut() {
        lun.pathing.forget(nexus);
        lun[nexus].pending = Default::default();
        lun[nexus].pending.raise(Asc::POWER_ON_OCCURRED, &cause);
    }
}

/// A power on, which also ends every iSCSI session. That of `by` has asked for it, and its transport ends
/// it after the response.
pub fn power_on(by: Option<NexusId>, luns: &mut Luns, fabric: &mut Fabric, cx: &mut Context<'_>) {
    for nexus in cx.topology().nexuses().filter(|&nexus| Some(nexus) != by) {
        if fabric[nexus].has_session() {
            fabric[nexus].mark_lost(cx);
        }
    }
    clear(ClearingEvent::PowerOn, luns, fabric, cx);
}

/// A logical unit reset, by a verb or by a function on the nexus `by`.
pub fn reset_lun(
    lun: LunId,
    by: Option<NexusId>,
    luns: &mut Luns,
    fabric: &mut Fabric,
    cx: &mut Context<'_>,
) {
    let about = cx.about(by, Some(lun));
    if lun == LunId::REPORT_LUNS {
        // It has no state but its tasks.
        cx.record(EventKind::Reset, "the REPORT LUNS well-known LUN is reset".into(), about);
        return cx
            .emit(Effect::Abort(Scope { lun: Some(lun), ..Scope::default() }, AbortReason::Reset));
    }
    cx.record(EventKind::Reset, format!("LUN {lun} is reset"), about);
    clear(ClearingEvent::LunReset(lun), luns, fabric, cx);
}

/// Has the volatile caches of a controller, or of all, lose their writes. It follows the abort of the
/// commands there, some of which may still land.
pub fn fail_caches(
    controller: Option<ControllerId>,
    keep: Keep,
    luns: &Luns,
    cx: &mut Context<'_>,
) {
    let volatile = luns.iter().filter(|(_, lun)| lun.cache_mode != CacheMode::Mirrored);
    let luns: Vec<_> = volatile.map(|(id, _)| id).collect();
    if !luns.is_empty() {
        cx.emit(Effect::LoseCaches(CacheFailure { luns, controller, keep, cause: cx.cause() }));
    }
}

/// Clears what the table says, and raises the reset's unit attention.
pub fn clear(event: ClearingEvent, luns: &mut Luns, fabric: &mut Fabric, cx: &mut Context<'_>) {
    let all = Scope::default();
    let (column, scope, asc) = match event {
        ClearingEvent::NexusLoss(nexus) => {
            (0, Scope { nexus: Some(nexus), ..all }, Asc::NEXUS_LOSS_OCCURRED)
        }
        ClearingEvent::LunReset(lun) => {
            (1, Scope { lun: Some(lun), ..all }, Asc::DEVICE_RESET_FUNCTION_OCCURRED)
        }
        ClearingEvent::HardReset => (2, all, Asc::BUS_RESET_OCCURRED),
        ClearingEvent::PowerOn => (3, all, Asc::POWER_ON_OCCURRED),
    };
    let ids = scope.lun.map_or_else(|| luns.ids(), |lun| vec![lun]);
    let nexuses =
        scope.nexus.map_or_else(|| cx.topology().nexuses().collect(), |nexus| vec![nexus]);
    let in_scope = |nexus: NexusId| scope.nexus.is_none_or(|lost| lost == nexus);
    let generation = luns.next_serial();
    for (state, _) in EFFECTS.into_iter().filter(|(_, cleared)| cleared[column]) {
        let mut each_lun =
            |clear: &dyn Fn(&mut Lun)| ids.iter().for_each(|&id| clear(&mut luns[id]));
        match state {
            State::AccessStates => restore_access(luns, fabric, cx),
            State::Tasks => {
                let reason =
                    if scope.nexus.is_some() { AbortReason::NexusLoss } else { AbortReason::Reset };
                cx.emit(Effect::Abort(scope, reason));
            }
            State::BackgroundOperations => each_lun(&|lun| lun.abort_background(generation)),
            State::DeferredErrors => each_lun(&|lun| {
                nexuses.iter().for_each(|&nexus| _ = lun[nexus].pending.take_deferred())
            }),
            State::CopyResults => each_lun(&|lun| lun.copy_manager.forget(in_scope)),
            State::ModePages => luns.revert_pages(scope.nexus, &ids, fabric, cx),
            State::Reserve => each_lun(&|lun| {
                lun.reserved_by = lun.reserved_by.filter(|&holder| !in_scope(holder))
            }),
            State::PersistentReservations => each_lun(&|lun| lun.reservations.power_cycle()),
            State::TemporaryAssignments => each_lun(&|lun| lun.pathing.end_temporary(in_scope)),
            State::PathGroups => each_lun(&|lun| lun.pathing = Default::default()),
            State::EchoBuffer => nexuses.iter().for_each(|&nexus| fabric[nexus].echo = None),
            State::Stopped => each_lun(&|lun| lun.stopped = false),
            State::LogCounters => each_lun(&|lun| lun.counters = Counters::default()),
        }
    }
    let cause = cx.cause();
    for id in ids {
        nexuses.iter().for_each(|&nexus| luns[id][nexus].pending.raise(asc, &cause));
    }
}

/// Restores the configured access states, except where only a host may change them
/// (T10/06-390r1 5.8.2.9).
fn restore_access(luns: &mut Luns, fabric: &Fabric, cx: &mut Context<'_>) {
    luns.iter_mut().for_each(|lun| lun.end_transition(fabric, cx));
    for id in luns.implicit_luns(cx.config) {
        let lun = &mut luns[id];
        let mut access =
            Access::configured(lun.access.home, lun.geometry.segments.is_some(), fabric, cx.config);
        access.next_stpg = lun.access.next_stpg;
        let before = std::mem::replace(&mut lun.access, access);
        if before.current != lun.access.current || before.preferred != lun.access.preferred {
            lun.raise(Asc::ACCESS_STATE_CHANGED, |_| true, cx);
            lun.record_states("", fabric, cx);
        }
    }
}
