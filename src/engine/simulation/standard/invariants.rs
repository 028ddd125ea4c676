//! What must hold after every step of a run, judged from replies and `status` alone,
//! with the documents' own numbers.

use crate::array::ServiceResponse;
use crate::array::status::{GroupState, LunStatus, RegistrationStatus, ReservationStatus, Status};
use crate::config::{LunId, NexusId};
use crate::engine::simulation::choices::{LUNS, NEXUSES};
use crate::engine::simulation::testbed::Answer;
use crate::scsi::alua::AluaMode;
use crate::scsi::sense::Asc;

const TRANSITION_FAILED: Asc = Asc(0x67, 0x0a);

/// What an initiator knows of a command that it has sent.
pub struct Sent {
    pub nexus: NexusId,
    pub lun: LunId,
    pub cdb: [u8; 16],
    /// The size of its buffer.
    pub room: usize,
    pub has_waited: bool,
    /// Its port has been offline or its link down since it was sent.
    pub met_outage: bool,
    pub is_aborted: bool,
}

/// The unit attentions that one path must still report.
#[derive(Debug, Clone, Copy)]
struct PendingAttentions {
    /// The qualifier of the broadest reset.
    reset: Option<u8>,
    state_change: bool,
}

pub struct Checker {
    status: Status,
    pending: [[PendingAttentions; NEXUSES]; LUNS as usize],
    /// For each LUN in an explicit transition, who asked for it.
    requesters: [Option<NexusId>; LUNS as usize],
}

/// Compares the state that a refused verb or command must not change.
fn same_state(one: &Status, other: &Status) -> bool {
    one.luns == other.luns && one.controllers == other.controllers && one.ports == other.ports
}

fn reservations(lun: &LunStatus) -> (&[RegistrationStatus], &Option<ReservationStatus>) {
    (&lun.registrations, &lun.reservation)
}

fn in_transition(lun: &LunStatus) -> bool {
    lun.states.values().any(|&state| state == GroupState::Transitioning)
}

impl Checker {
    pub fn new(status: Status) -> Self {
        Self {
            status,
            pending: [[PendingAttentions { reset: Some(0x01), state_change: false }; NEXUSES];
                LUNS as usize],
            requesters: [None; LUNS as usize],
        }
    }

    fn expect_reset(&mut self, lun: usize, nexus: usize, ascq: u8) {
        let pending = &mut self.pending[lun][nexus].reset;
        *pending = Some(pending.map_or(ascq, |kept| kept.min(ascq)));
    }

    /// Takes the array's new status. `requester` is the nexus whose command led to it.
    pub fn saw(&mut self, status: Status, requester: Option<NexusId>) {
        let before = std::mem::replace(&mut self.status, status.clone());
        let ports_changed =
            before.ports.iter().zip(&status.ports).any(|(old, new)| old.online != new.online);
        for (index, (old, new)) in before.luns.iter().zip(&status.luns).enumerate() {
            // T10/06-390r1 5.8.2.5: after a change, everyone is told but the one who asked.
            let spared = if in_transition(old) { self.requesters[index] } else { requester };
            let settled_anew = !in_transition(new) && old.states != new.states;
            for nexus in 0..NEXUSES {
                let told = (settled_anew && Some(NexusId(nexus)) != spared)
                    || (ports_changed && Some(NexusId(nexus)) != requester);
                self.pending[index][nexus].state_change |= told && status.alua != AluaMode::None;
                if before.nexuses[nexus].losses != status.nexuses[nexus].losses {
                    self.expect_reset(index, nexus, 0x07);
                }
            }
            if !in_transition(old) {
                self.requesters[index] = requester;
            }
            check_lun(new, &status);
        }
        let group = |lun: &LunStatus| (lun.states.clone(), lun.owner.clone());
        assert_eq!(
            group(&status.luns[0]),
            group(&status.luns[1]),
            "T10/06-390r1 7.6.3.9: a group has one set of states"
        );
    }

    pub fn saw_verb(&mut self, implicit: bool, done: bool, status: Status) {
        assert!(
            !(implicit && done) || status.alua.implicit(),
            "an implicit change where none is supported"
        );
        assert!(done || same_state(&status, &self.status), "a refused verb changed something");
        for (old, new) in self.status.luns.iter().zip(&status.luns) {
            assert!(
                status.alua.implicit() || in_transition(old) || old.owner == new.owner,
                "a verb moved ownership"
            );
            assert_eq!(
                reservations(old),
                reservations(new),
                "a verb changed persistent reservations"
            );
        }
        self.saw(status, None);
    }

    pub fn saw_reset(&mut self, nexuses: &[NexusId], lun: Option<LunId>, ascq: u8, status: Status) {
        for (index, (old, new)) in self.status.luns.clone().iter().zip(&status.luns).enumerate() {
            let may_restore = ascq == 0x01 && (status.alua.implicit() || in_transition(old));
            assert!(
                may_restore || old.states == new.states,
                "T10/06-390r1 5.8.2.9: a reset changed the states"
            );
            assert!(
                ascq == 0x01 || reservations(old) == reservations(new),
                "T10/02-232r0 N.1.4: a reset changed persistent reservations"
            );
            assert_eq!(old.size, new.size);
            for nexus in nexuses.iter().filter(|_| lun.is_none_or(|lun| lun == new.id)) {
                assert_ne!(
                    new.reserved_by.as_ref(),
                    Some(&status.nexuses[nexus.0].name),
                    "a RESERVE outlived a reset"
                );
                self.expect_reset(index, nexus.0, ascq);
            }
        }
        self.saw(status, None);
    }

    /// `answer` is `None` for a command that has begun to wait.
    pub fn saw_command(&mut self, command: &Sent, answer: Option<&Answer>, status: Status) {
        assert!(
            !command.is_aborted || answer.is_none_or(|answer| *answer == Answer::LOST),
            "an aborted command ran"
        );
        let is_set_groups = command.cdb[0] == 0xa4;
        let is_judged = |answer: &&Answer| match answer {
            // What an outage has aborted fails when the stall is over, even if the outage is too.
            &&Answer::LOST => !(command.has_waited && command.met_outage),
            // The end of a SET TARGET PORT GROUPS that waited has passed every check before.
            Answer::Good(_) | Answer::Check { asc: TRANSITION_FAILED, .. } => {
                !(command.has_waited && is_set_groups)
            }
            _ => true,
        };
        if let Some(answer) = answer.filter(is_judged) {
            assert!(
                matches!(answer, Answer::Good(_) | Answer::Check { asc: TRANSITION_FAILED, .. })
                    || same_state(&status, &self.status),
                "a failed command changed something"
            );
            self.check_reply(command, answer);
        }
        self.saw(status, Some(command.nexus));
    }

    fn check_reply(&mut self, command: &Sent, answer: &Answer) {
        let nexus = &self.status.nexuses[command.nexus.0];
        let port = self.status.ports.iter().find(|port| port.name == nexus.port).unwrap();
        let reachable = port.online && nexus.link;
        assert_eq!(
            *answer == Answer::LOST,
            !reachable,
            "T10/06-390r1 5.8.2.4.6: only an offline port answers nothing"
        );
        let Some(lun) = self.status.luns.get(usize::from(command.lun.0)).filter(|_| reachable)
        else {
            return;
        };
        let pending = &mut self.pending[usize::from(command.lun.0)][command.nexus.0];
        let (opcode, state) = (command.cdb[0], lun.states[&port.controller]);

        match answer {
            // REQUEST SENSE takes an attention away, perhaps into a buffer too short to show which.
            Answer::Good(_) | Answer::Other(ServiceResponse::Overrun(_)) if opcode == 0x03 => {
                pending.state_change &= pending.reset.take().is_some()
            }
            &Answer::Check { key: 6, asc } => {
                assert!(
                    !matches!(opcode, 0x12 | 0xa0),
                    "INQUIRY and REPORT LUNS pass attentions by"
                );
                if let Some(ascq) = pending.reset.take() {
                    assert_eq!(
                        asc,
                        Asc(0x29, ascq),
                        "T10/02-232r0 N.1.1: the broadest reset comes first"
                    );
                }
                pending.state_change &= asc != Asc(0x2a, 0x06);
            }
            _ => assert!(
                matches!(opcode, 0x03 | 0x12 | 0xa0)
                    || (pending.reset.is_none() && !pending.state_change),
                "{pending:?} was not reported before {answer:?}"
            ),
        }

        if let &Answer::Check { asc, .. } = answer {
            let expected = match asc {
                Asc(0x04, 0x0b) => GroupState::Standby,
                Asc(0x04, 0x0c) => GroupState::Unavailable,
                Asc(0x04, 0x0a) if opcode != 0xa4 => GroupState::Transitioning,
                _ => state,
            };
            assert!(
                state == expected || state == GroupState::Transitioning,
                "{answer:?} in the {state} state"
            );
        }
        let Answer::Good(data) = answer else { return };
        if matches!(opcode, 0x00 | 0x28 | 0x2a) {
            assert!(
                !matches!(state, GroupState::Standby | GroupState::Unavailable),
                "T10/06-390r1 5.8.2.4: media access in the {state} state"
            );
            assert!(
                lun.reserved_by.as_ref().is_none_or(|holder| *holder == nexus.name),
                "access past a RESERVE"
            );
        }
        if let Some(held) = lun
            .reservation
            .as_ref()
            .filter(|held| opcode == 0x2a || (opcode == 0x28 && held.kind.starts_with("exclusive")))
        {
            let registered = lun.registrations.iter().any(|known| known.nexus == nexus.name);
            assert!(
                held.holder.as_ref() == Some(&nexus.name)
                    || (registered && held.kind.contains("registrants")),
                "access past {held:?}"
            );
        }
        if command.cdb[..10] == [0xa3, 0x0a, 0, 0, 0, 0, 0, 0, 1, 0] && !port.lagging {
            check_port_groups(data, lun, &self.status);
        }
    }

    /// `restarted` is a new array that has read the saved state.
    pub fn check_restart(&self, status: &Status, restarted: &Status) {
        let (old, new) = (&status.luns[0], &restarted.luns[0]);
        if status.alua == AluaMode::Explicit {
            let live = |lun: &LunStatus| {
                status
                    .controllers
                    .iter()
                    .filter(|controller| controller.up)
                    .map(|controller| lun.states[&controller.name])
                    .collect::<Vec<_>>()
            };
            assert_eq!(
                (&old.owner, live(old)),
                (&new.owner, live(new)),
                "T10/06-390r1 5.8.2.9: explicit states outlive a power cycle"
            );
        }
        assert!(
            new.registrations.is_empty() || reservations(old) == reservations(new),
            "APTPL keeps all or nothing"
        );
        check_lun(new, restarted);
    }
}

fn check_lun(lun: &LunStatus, status: &Status) {
    for controller in status.controllers.iter().filter(|controller| !controller.up) {
        assert_eq!(lun.states[&controller.name], GroupState::Unavailable);
    }
    assert!(
        lun.reserved_by.is_none() || lun.registrations.is_empty(),
        "both kinds of reservation at once"
    );
    if let Some(held) = &lun.reservation {
        let holds = |nexus: &String| held.holder.as_ref().is_none_or(|holder| holder == nexus);
        assert!(
            lun.registrations.iter().any(|known| holds(&known.nexus)),
            "a reservation whose holder is not registered"
        );
    }
}

/// T10/06-390r1 6.24, for ports 1 and 2 in group 1 and port 3 in group 2.
fn check_port_groups(data: &[u8], lun: &LunStatus, status: &Status) {
    let first_byte = |name: &str| {
        let state = match lun.states[name] {
            GroupState::Optimized => 0x0,
            GroupState::NonOptimized => 0x1,
            GroupState::Standby => 0x2,
            GroupState::Unavailable => 0x3,
            GroupState::LbaDependent => 0x4,
            GroupState::Transitioning => 0xf,
        };
        state | if lun.preferred.iter().any(|known| known == name) { 0x80 } else { 0 }
    };
    assert_eq!(data[..4], (data.len() as u32 - 4).to_be_bytes());
    assert_eq!(
        data[4..20],
        [first_byte("a"), 0xcf, 0, 1, 0, data[9], 0, 2, 0, 0, 0, 1, 0, 0, 0, 2]
    );
    assert_eq!(data[20..32], [first_byte("b"), 0xcf, 0, 2, 0, data[25], 0, 1, 0, 0, 0, 3]);
    let offline: Vec<_> = status
        .ports
        .iter()
        .filter(|port| !port.online)
        .flat_map(|port| [0, 0, 0, port.id as u8])
        .collect();
    match &data[32..] {
        [] => assert!(offline.is_empty()),
        [0x0e, 0xcf, 0xff, 0xff, 0, 1 | 2, 0, count, ports @ ..] => {
            assert!(ports == offline && usize::from(*count) * 4 == ports.len())
        }
        rest => panic!("{rest:02x?} is no offline descriptor"),
    }
}
