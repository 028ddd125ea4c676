//! One row for each command: how it parses, and which states and reservations admit it.
//! REPORT SUPPORTED OPERATION CODES is generated from the rows.

use super::command::{Call, Handled};
use super::{Array, block, diagnostics, mode_pages, pathing, port_groups, primary, reserve};
use crate::config::Config;
use crate::scsi::alua::{AluaMode, GroupState};
use crate::scsi::cdb::{Cdb, bad_field};
use crate::scsi::opcodes::Supported;
use crate::scsi::sense::Sense;

/// The states that admit a command (T10/06-390r1 5.8.2.4, 5.8.2.5). Each includes those above it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum States {
    Active,
    Standby,
    Unavailable,
    Transitioning,
}

impl States {
    pub fn admit(self, state: GroupState) -> bool {
        self >= match state {
            GroupState::Optimized | GroupState::NonOptimized => Self::Active,
            GroupState::Standby => Self::Standby,
            GroupState::Unavailable => Self::Unavailable,
            GroupState::Transitioning => Self::Transitioning,
        }
    }
}

/// What a command may do when another nexus holds a reservation (SPC-4 5.13.1, SBC-3 4.17).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// Passes every reservation and assignment.
    Free,
    /// Passes every persistent reservation, but no RESERVE.
    Probe,
    /// Passes the Write Exclusive types.
    Reader,
    /// Passes none.
    Writer,
    /// Has rules of its own for reservations, and passes no assignment.
    Own,
    /// As `Writer`, with rules of its own for assignments.
    Unlocker,
}

/// What a command is to fault rules, counters and a stopped unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Read,
    Write,
    /// Needs the unit started, and its CDB names blocks, but it is not counted as I/O.
    Blocks,
    /// Needs the unit started.
    Medium,
    Other,
    /// Passes unit attentions by, and is answered for a LUN that is not there.
    Discovery,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Needs {
    Nothing,
    Alua,
    ExplicitAlua,
    Pathing,
}

#[derive(Debug)]
pub struct Row {
    pub name: &'static str,
    /// The operation code, then a mask of the bits that may be set. No mask has NACA, as ACA
    /// is not offered.
    usage: &'static [u8],
    /// The bits of a whole [`Cdb`] that `usage` forbids.
    forbidden: u128,
    service_action: Option<u8>,
    pub states: States,
    pub sharing: Sharing,
    pub class: Class,
    needs: Needs,
    pub run: fn(&mut Array, &mut Call<'_>) -> Handled,
}

const fn row(
    name: &'static str,
    usage: &'static [u8],
    states: States,
    sharing: Sharing,
    class: Class,
    run: fn(&mut Array, &mut Call<'_>) -> Handled,
) -> Row {
    let mut forbidden = [0; 16];
    let mut at = 1;
    while at < usage.len() {
        forbidden[at] = !usage[at];
        at += 1;
    }
    Row {
        name,
        usage,
        forbidden: u128::from_be_bytes(forbidden),
        service_action: None,
        states,
        sharing,
        class,
        needs: Needs::Nothing,
        run,
    }
}

impl Row {
    const fn action(self, action: u8) -> Self {
        Self { service_action: Some(action), ..self }
    }

    const fn needs(self, needs: Needs) -> Self {
        Self { needs, ..self }
    }

    pub fn is_offered(&self, config: &Config) -> bool {
        match self.needs {
            Needs::Nothing => true,
            Needs::Alua => config.alua != AluaMode::None,
            Needs::ExplicitAlua => config.alua.explicit(),
            Needs::Pathing => config.pathing_commands,
        }
    }

    /// Refuses a CDB that sets a reserved bit, or one for a feature that is not offered.
    pub fn check(&self, cdb: &Cdb) -> Result<(), Sense> {
        match u128::from_be_bytes(cdb.0) & self.forbidden {
            0 => Ok(()),
            bits => Err(bad_field(bits.leading_zeros() as usize / 8)),
        }
    }

    pub fn supported(&self) -> Supported {
        Supported { service_action: self.service_action, usage: self.usage }
    }
}

/// The rows of one operation code: several if it has service actions.
pub fn rows_of(opcode: u8) -> impl Iterator<Item = &'static Row> + Clone {
    const FIRST: [u8; 256] = {
        let mut first = [ROWS.len() as u8; 256];
        let mut index = ROWS.len();
        while index > 0 {
            index -= 1;
            first[ROWS[index].usage[0] as usize] = index as u8;
        }
        first
    };
    ROWS[usize::from(FIRST[usize::from(opcode)])..]
        .iter()
        .take_while(move |row| row.usage[0] == opcode)
}

pub fn find(cdb: &Cdb) -> Option<&'static Row> {
    rows_of(cdb.opcode())
        .find(|row| row.service_action.is_none_or(|action| action == cdb.service_action()))
}

use Class::{Blocks, Discovery, Medium, Other, Read, Write};
use Sharing::{Free, Own, Probe, Reader, Unlocker, Writer};
use States::{Active, Standby, Transitioning, Unavailable};

const X: u8 = 0xff;

/// In the order of their operation codes.
#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    row("TEST UNIT READY", &[0x00, 0, 0, 0, 0, 0], Active, Probe, Medium, primary::test_unit_ready),
    row("REQUEST SENSE", &[0x03, 0x01, 0, 0, X, 0], Transitioning, Free, Discovery, primary::request_sense),
    row("READ(6)", &[0x08, 0x1f, X, X, X, 0], Active, Reader, Read, block::read),
    row("WRITE(6)", &[0x0a, 0x1f, X, X, X, 0], Active, Writer, Write, block::write),
    row("INQUIRY", &[0x12, 0x01, X, X, X, 0], Transitioning, Free, Discovery, primary::inquiry),
    row("MODE SELECT(6)", &[0x15, 0x11, 0, 0, X, 0], Standby, Writer, Other, mode_pages::select),
    row("RESERVE(6)", &[0x16, 0, 0, 0, 0, 0], Active, Own, Other, reserve::reserve),
    row("RELEASE(6)", &[0x17, 0, 0, 0, 0, 0], Active, Own, Other, reserve::release),
    row("MODE SENSE(6)", &[0x1a, 0x08, X, X, X, 0], Standby, Reader, Other, mode_pages::sense),
    row("START STOP UNIT", &[0x1b, 0x01, 0, 0, 0x05, 0], Active, Own, Other, block::start_stop),
    row("RECEIVE DIAGNOSTIC RESULTS", &[0x1c, 0x01, X, X, X, 0], Standby, Reader, Other, diagnostics::receive_results),
    row("SEND DIAGNOSTIC", &[0x1d, 0x17, 0, X, X, 0], Standby, Writer, Other, diagnostics::send),
    row("READ CAPACITY(10)", &[0x25, 0, X, X, X, X, 0, 0, 0x01, 0], Standby, Free, Other, block::read_capacity),
    row("READ(10)", &[0x28, 0x1a, X, X, X, X, 0x1f, X, X, 0], Active, Reader, Read, block::read),
    row("WRITE(10)", &[0x2a, 0x1a, X, X, X, X, 0x1f, X, X, 0], Active, Writer, Write, block::write),
    row("WRITE AND VERIFY(10)", &[0x2e, 0x12, X, X, X, X, 0x1f, X, X, 0], Active, Writer, Write, block::write_verify),
    row("VERIFY(10)", &[0x2f, 0x16, X, X, X, X, 0x1f, X, X, 0], Active, Reader, Blocks, block::verify),
    row("PRE-FETCH(10)", &[0x34, 0x02, X, X, X, X, 0x1f, X, X, 0], Active, Reader, Blocks, block::pre_fetch),
    row("SYNCHRONIZE CACHE(10)", &[0x35, 0x06, X, X, X, X, 0x1f, X, X, 0], Active, Writer, Blocks, block::synchronize_cache),
    row("READ DEFECT DATA(10)", &[0x37, 0, 0x1f, 0, 0, 0, 0, X, X, 0], Active, Reader, Medium, block::read_defect_data),
    row("WRITE BUFFER", &[0x3b, 0x1f, X, X, X, X, X, X, X, 0], Transitioning, Writer, Other, diagnostics::write_buffer),
    row("READ BUFFER", &[0x3c, 0x1f, X, X, X, X, X, X, X, 0], Transitioning, Reader, Other, diagnostics::read_buffer),
    row("WRITE SAME(10)", &[0x41, 0x08, X, X, X, X, 0x1f, X, X, 0], Active, Writer, Write, block::write_same),
    row("UNMAP", &[0x42, 0, 0, 0, 0, 0, 0x1f, X, X, 0], Active, Writer, Medium, block::unmap),
    row("LOG SELECT", &[0x4c, 0x02, X, X, 0, 0, 0, X, X, 0], Standby, Writer, Other, diagnostics::log_select),
    row("LOG SENSE", &[0x4d, 0, X, X, 0, X, X, X, X, 0], Standby, Free, Other, diagnostics::log_sense),
    row("MODE SELECT(10)", &[0x55, 0x11, 0, 0, 0, 0, 0, X, X, 0], Standby, Writer, Other, mode_pages::select),
    row("RESERVE(10)", &[0x56, 0, 0, 0, 0, 0, 0, 0, 0, 0], Active, Own, Other, reserve::reserve),
    row("RELEASE(10)", &[0x57, 0, 0, 0, 0, 0, 0, 0, 0, 0], Active, Own, Other, reserve::release),
    row("MODE SENSE(10)", &[0x5a, 0x18, X, X, 0, 0, 0, X, X, 0], Standby, Reader, Other, mode_pages::sense),
    row("PERSISTENT RESERVE IN: READ KEYS", PR_IN, Standby, Own, Other, reserve::read_keys).action(0),
    row("PERSISTENT RESERVE IN: READ RESERVATION", PR_IN, Standby, Own, Other, reserve::read_reservation).action(1),
    row("PERSISTENT RESERVE IN: REPORT CAPABILITIES", PR_IN, Standby, Own, Other, reserve::report_capabilities).action(2),
    row("PERSISTENT RESERVE IN: READ FULL STATUS", PR_IN, Standby, Own, Other, reserve::read_full_status).action(3),
    row("PERSISTENT RESERVE OUT: REGISTER", PR_OUT, Standby, Own, Other, reserve::register::<false>).action(0),
    row("PERSISTENT RESERVE OUT: RESERVE", PR_OUT, Standby, Own, Other, reserve::persistent_reserve).action(1),
    row("PERSISTENT RESERVE OUT: RELEASE", PR_OUT, Standby, Own, Other, reserve::persistent_release).action(2),
    row("PERSISTENT RESERVE OUT: CLEAR", PR_OUT, Standby, Own, Other, reserve::clear).action(3),
    row("PERSISTENT RESERVE OUT: PREEMPT", PR_OUT, Standby, Own, Other, reserve::preempt::<false>).action(4),
    row("PERSISTENT RESERVE OUT: PREEMPT AND ABORT", PR_OUT, Standby, Own, Other, reserve::preempt::<true>).action(5),
    row("PERSISTENT RESERVE OUT: REGISTER AND IGNORE EXISTING KEY", PR_OUT, Standby, Own, Other, reserve::register::<true>).action(6),
    row("PERSISTENT RESERVE OUT: REGISTER AND MOVE", PR_OUT, Standby, Own, Other, reserve::register_and_move).action(7),
    row("READ(16)", &[0x88, 0x1a, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Reader, Read, block::read),
    row("COMPARE AND WRITE", &[0x89, 0x1a, X, X, X, X, X, X, X, X, 0, 0, 0, X, 0x1f, 0], Active, Writer, Write, block::compare_and_write),
    row("WRITE(16)", &[0x8a, 0x1a, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Write, block::write),
    row("ORWRITE(16)", &[0x8b, 0x1a, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Write, block::or_write),
    row("WRITE AND VERIFY(16)", &[0x8e, 0x12, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Write, block::write_verify),
    row("VERIFY(16)", &[0x8f, 0x16, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Reader, Blocks, block::verify),
    row("PRE-FETCH(16)", &[0x90, 0x02, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Reader, Blocks, block::pre_fetch),
    row("SYNCHRONIZE CACHE(16)", &[0x91, 0x06, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Blocks, block::synchronize_cache),
    row("WRITE SAME(16)", &[0x93, 0x09, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Write, block::write_same),
    row("READ CAPACITY(16)", &[0x9e, 0x1f, X, X, X, X, X, X, X, X, X, X, X, X, 0x01, 0], Standby, Free, Other, block::read_capacity).action(0x10),
    row("GET LBA STATUS", &[0x9e, 0x1f, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], Active, Reader, Medium, block::get_lba_status).action(0x12),
    row("REPORT LUNS", &[0xa0, 0, X, 0, 0, 0, X, X, X, X, 0, 0], Transitioning, Free, Discovery, primary::report_luns),
    row("REPORT TARGET PORT GROUPS", &[0xa3, 0x3f, 0, 0, 0, 0, X, X, X, X, 0, 0], Transitioning, Free, Other, port_groups::report).action(0x0a).needs(Needs::Alua),
    row("REPORT SUPPORTED OPERATION CODES", &[0xa3, 0x1f, 0x87, X, X, X, X, X, X, X, 0, 0], Active, Reader, Other, primary::report_opcodes).action(0x0c),
    row("REPORT SUPPORTED TASK MANAGEMENT FUNCTIONS", &[0xa3, 0x1f, 0x80, 0, 0, 0, X, X, X, X, 0, 0], Active, Reader, Other, primary::report_functions).action(0x0d),
    row("SET TARGET PORT GROUPS", &[0xa4, 0x1f, 0, 0, 0, 0, X, X, X, X, 0, 0], Unavailable, Writer, Other, port_groups::set).action(0x0a).needs(Needs::ExplicitAlua),
    row("READ(12)", &[0xa8, 0x1a, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Reader, Read, block::read),
    row("WRITE(12)", &[0xaa, 0x1a, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Write, block::write),
    row("WRITE AND VERIFY(12)", &[0xae, 0x12, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Write, block::write_verify),
    row("VERIFY(12)", &[0xaf, 0x16, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Reader, Blocks, block::verify),
    row("READ DEFECT DATA(12)", &[0xb7, 0x1f, X, X, X, X, X, X, X, X, 0, 0], Active, Reader, Medium, block::read_defect_data),
    row("SET ICID", &[0xd0, 0, 0x3f, 0, 0, 0, 0, X, X, 0], Active, Writer, Other, pathing::set_icid).needs(Needs::Pathing),
    row("REPORT PATH STATUS", &[0xd1, 0, 0, 0, 0, 0, 0, 0, 0, 0], Active, Writer, Other, pathing::report_status).needs(Needs::Pathing),
    row("ASSIGN", &[0xd2, 0, 0, 0, 0, 0, 0, X, X, 0], Active, Unlocker, Other, pathing::assign).needs(Needs::Pathing),
    row("UNASSIGN", &[0xd3, 0, 0, 0, 0, 0, 0, X, X, 0], Active, Unlocker, Other, pathing::unassign).needs(Needs::Pathing),
    row("CONTROL ACCESS", &[0xd4, 0, 0, 0, 0, 0, 0, X, X, 0], Active, Unlocker, Other, pathing::control_access).needs(Needs::Pathing),
];

const PR_IN: &[u8] = &[0x5e, 0x1f, 0, 0, 0, 0, 0, X, X, 0];
const PR_OUT: &[u8] = &[0x5f, 0x1f, X, 0, 0, X, X, X, X, 0];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_in_order_and_as_long_as_their_group_code_says() {
        assert!(ROWS.is_sorted_by_key(|row| (row.usage[0], row.service_action)));
        for row in ROWS {
            assert_eq!(row.usage.len(), Cdb([row.usage[0]; 16]).size(), "{}", row.name);
        }
    }
}
