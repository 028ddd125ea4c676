//! The command table. One row says all that the array knows of a command: its CDB, the states and
//! reservations that admit it, its handler, and what it is to fault rules.
//! REPORT SUPPORTED OPERATION CODES is generated from the rows.

use super::call::{Call, Handled, data_in};
use super::row::Blocks::{InCdb, ToEnd, ToFlush, ToUnmap};
use super::row::Class::{Discovery, Medium, Other, Read, Write};
use super::row::Handler::{OnLun, OnLuns, OnNexus, OnPorts, Stateless};
use super::row::Returns::{Data, Page, VpdPage};
use super::row::States::{Active, Standby, Transitioning, Unavailable};
use super::row::{Needs, Row, row};
use super::{block, copy, diagnostics, mode_pages, pathing, port_groups, primary, reservations};
use crate::array::lun::Lun;
use crate::array::lun::Sharing::{Assignment, Free, OwnRules, PassesPersistent, Reader, Writer};
use crate::scsi::cdb::{Cdb, bad_field};
use crate::scsi::opcodes;

/// The rows of one operation code: several if it has service actions.
pub fn rows_of(opcode: u8) -> impl Iterator<Item = &'static Row> + Clone {
    const FIRST: [u8; 256] = {
        let mut first = [ROWS.len() as u8; 256];
        let mut index = ROWS.len();
        while index > 0 {
            index -= 1;
            first[ROWS[index].opcode() as usize] = index as u8;
        }
        first
    };
    ROWS[usize::from(FIRST[usize::from(opcode)])..]
        .iter()
        .take_while(move |row| row.opcode() == opcode)
}

pub fn find(cdb: &Cdb) -> Option<&'static Row> {
    rows_of(cdb.opcode())
        .find(|row| row.service_action.is_none_or(|action| action == cdb.service_action()))
}

fn report_opcodes(lun: &mut Lun, call: &mut Call<'_>) -> Handled {
    let (timeouts, opcode, action) = (call.cdb.bit(2, 7), call.cdb.byte(3), call.cdb.field(4, 2));
    let protection = lun.geometry.protection;
    let offered = |row: &&Row| row.is_offered(call.cx.config, || Some(lun.geometry));
    let supported = |row: &Row| row.supported(protection);
    let mut rows = rows_of(opcode).filter(offered).map(supported).peekable();
    let has_actions = rows.peek().map(|row| row.service_action.is_some());
    let data = match (call.cdb.byte(2) & 7, has_actions) {
        (0, _) => opcodes::all(ROWS.iter().filter(offered).map(supported), timeouts),
        (1, None | Some(false)) => opcodes::one(rows.next(), timeouts),
        (2, None | Some(true)) | (3, _) => opcodes::one(
            rows.find(|row| u64::from(row.service_action.unwrap_or(0)) == action),
            timeouts,
        ),
        _ => return Err(bad_field(2).into()),
    };
    data_in(data, call.cdb.length(6, 4))
}

const X: u8 = 0xff;

/// In the order of their operation codes.
#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    row("TEST UNIT READY", &[0x00, 0, 0, 0, 0, 0], Active, PassesPersistent, Medium, Stateless(primary::test_unit_ready)).well_known().op("tur"),
    row("REQUEST SENSE", &[0x03, 0x01, 0, 0, X, 0], Transitioning, Free, Discovery, OnLuns(primary::request_sense)).returns(Data),
    row("READ(6)", &[0x08, 0x1f, X, X, X, 0], Active, Reader, Read, OnLun(block::read)).plain_io(),
    row("WRITE(6)", &[0x0a, 0x1f, X, X, X, 0], Active, Writer, Write, OnLun(block::write)).plain_io(),
    row("INQUIRY", &[0x12, 0x01, X, X, X, 0], Transitioning, Free, Discovery, OnLuns(primary::inquiry)).returns(VpdPage),
    row("MODE SELECT(6)", &[0x15, 0x11, 0, 0, X, 0], Standby, Writer, Other, OnLuns(mode_pages::select)),
    row("RESERVE(6)", &[0x16, 0, 0, 0, 0, 0], Active, OwnRules, Other, OnLun(reservations::reserve)),
    row("RELEASE(6)", &[0x17, 0, 0, 0, 0, 0], Active, OwnRules, Other, OnLun(reservations::release)),
    row("MODE SENSE(6)", &[0x1a, 0x08, X, X, X, 0], Standby, Reader, Other, OnLuns(mode_pages::sense)).returns(Page),
    row("START STOP UNIT", &[0x1b, 0x01, 0, 0, 0x05, 0], Active, OwnRules, Other, OnLun(block::start_stop)).immed(0),
    row("RECEIVE DIAGNOSTIC RESULTS", &[0x1c, 0x01, X, X, X, 0], Standby, Reader, Other, Stateless(diagnostics::receive_results)).returns(Data),
    row("SEND DIAGNOSTIC", &[0x1d, 0x17, 0, X, X, 0], Standby, Writer, Other, OnLun(diagnostics::send)),
    row("READ CAPACITY(10)", &[0x25, 0, X, X, X, X, 0, 0, 0x01, 0], Standby, Free, Other, OnLun(block::read_capacity)).returns(Data),
    row("READ(10)", &[0x28, 0x1a, X, X, X, X, 0x1f, X, X, 0], Active, Reader, Read, OnLun(block::read)).plain_io().protect(),
    row("WRITE(10)", &[0x2a, 0x1a, X, X, X, X, 0x1f, X, X, 0], Active, Writer, Write, OnLun(block::write)).plain_io().protect(),
    row("WRITE AND VERIFY(10)", &[0x2e, 0x12, X, X, X, X, 0x1f, X, X, 0], Active, Writer, Write, OnLun(block::write_verify)).protect(),
    row("VERIFY(10)", &[0x2f, 0x16, X, X, X, X, 0x1f, X, X, 0], Active, Reader, Medium, OnLun(block::verify)).blocks(InCdb).protect(),
    row("PRE-FETCH(10)", &[0x34, 0x02, X, X, X, X, 0x1f, X, X, 0], Active, Reader, Medium, OnLun(block::pre_fetch)).blocks(ToEnd).immed(1),
    row("SYNCHRONIZE CACHE(10)", &[0x35, 0x06, X, X, X, X, 0x1f, X, X, 0], Active, Writer, Medium, OnLun(block::synchronize_cache)).blocks(ToFlush).immed(1).op("flush"),
    row("READ DEFECT DATA(10)", &[0x37, 0, 0x1f, 0, 0, 0, 0, X, X, 0], Active, Reader, Medium, Stateless(block::read_defect_data)).returns(Data),
    row("WRITE BUFFER", &[0x3b, 0x1f, X, X, X, X, X, X, X, 0], Transitioning, Writer, Other, OnNexus(diagnostics::write_buffer)),
    row("READ BUFFER", &[0x3c, 0x1f, X, X, X, X, X, X, X, 0], Transitioning, Reader, Other, OnNexus(diagnostics::read_buffer)).returns(Data),
    row("WRITE SAME(10)", &[0x41, 0x08, X, X, X, X, 0x1f, X, X, 0], Active, Writer, Write, OnLun(block::write_same)).protect(),
    row("UNMAP", &[0x42, 0, 0, 0, 0, 0, 0x1f, X, X, 0], Active, Writer, Medium, OnLun(block::unmap)).blocks(ToUnmap),
    row("LOG SELECT", &[0x4c, 0x02, X, X, 0, 0, 0, X, X, 0], Standby, Writer, Other, OnLun(diagnostics::log_select)),
    row("LOG SENSE", &[0x4d, 0, X, X, 0, X, X, X, X, 0], Standby, Free, Other, OnLun(diagnostics::log_sense)).returns(Page),
    row("MODE SELECT(10)", &[0x55, 0x11, 0, 0, 0, 0, 0, X, X, 0], Standby, Writer, Other, OnLuns(mode_pages::select)),
    row("RESERVE(10)", &[0x56, 0, 0, 0, 0, 0, 0, 0, 0, 0], Active, OwnRules, Other, OnLun(reservations::reserve)),
    row("RELEASE(10)", &[0x57, 0, 0, 0, 0, 0, 0, 0, 0, 0], Active, OwnRules, Other, OnLun(reservations::release)),
    row("MODE SENSE(10)", &[0x5a, 0x18, X, X, 0, 0, 0, X, X, 0], Standby, Reader, Other, OnLuns(mode_pages::sense)).returns(Page),
    row("PERSISTENT RESERVE IN: READ KEYS", PR_IN, Standby, OwnRules, Other, OnLun(reservations::read_keys)).action(0).returns(Data).op("prin"),
    row("PERSISTENT RESERVE IN: READ RESERVATION", PR_IN, Standby, OwnRules, Other, OnLun(reservations::read_reservation)).action(1).returns(Data).op("prin"),
    row("PERSISTENT RESERVE IN: REPORT CAPABILITIES", PR_IN, Standby, OwnRules, Other, OnLun(reservations::report_capabilities)).action(2).returns(Data).op("prin"),
    row("PERSISTENT RESERVE IN: READ FULL STATUS", PR_IN, Standby, OwnRules, Other, OnLun(reservations::read_full_status)).action(3).returns(Data).op("prin"),
    row("PERSISTENT RESERVE OUT: REGISTER", PR_OUT, Standby, OwnRules, Other, OnLuns(reservations::register::<false>)).action(0).op("prout"),
    row("PERSISTENT RESERVE OUT: RESERVE", PR_OUT, Standby, OwnRules, Other, OnLuns(reservations::persistent_reserve)).action(1).op("prout"),
    row("PERSISTENT RESERVE OUT: RELEASE", PR_OUT, Standby, OwnRules, Other, OnLuns(reservations::persistent_release)).action(2).op("prout"),
    row("PERSISTENT RESERVE OUT: CLEAR", PR_OUT, Standby, OwnRules, Other, OnLuns(reservations::clear)).action(3).op("prout"),
    row("PERSISTENT RESERVE OUT: PREEMPT", PR_OUT, Standby, OwnRules, Other, OnLuns(reservations::preempt::<false>)).action(4).op("prout"),
    row("PERSISTENT RESERVE OUT: PREEMPT AND ABORT", PR_OUT, Standby, OwnRules, Other, OnLuns(reservations::preempt::<true>)).action(5).op("prout"),
    row("PERSISTENT RESERVE OUT: REGISTER AND IGNORE EXISTING KEY", PR_OUT, Standby, OwnRules, Other, OnLuns(reservations::register::<true>)).action(6).op("prout"),
    row("PERSISTENT RESERVE OUT: REGISTER AND MOVE", PR_OUT, Standby, OwnRules, Other, OnLuns(reservations::register_and_move)).action(7).op("prout"),
    row("READ(32)", &usage_32(0xfa), Active, Reader, Read, OnLun(block::read)).action(0x09).needs(Needs::Type2).plain_io(),
    row("VERIFY(32)", &usage_32(0xf6), Active, Reader, Medium, OnLun(block::verify)).action(0x0a).needs(Needs::Type2).blocks(InCdb),
    row("WRITE(32)", &usage_32(0xfa), Active, Writer, Write, OnLun(block::write)).action(0x0b).needs(Needs::Type2).plain_io(),
    row("WRITE AND VERIFY(32)", &usage_32(0xf2), Active, Writer, Write, OnLun(block::write_verify)).action(0x0c).needs(Needs::Type2),
    row("WRITE SAME(32)", &usage_32(0xe9), Active, Writer, Write, OnLun(block::write_same)).action(0x0d).needs(Needs::Type2),
    row("EXTENDED COPY", &[0x83, 0x1f, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0], Active, Writer, Medium, OnLuns(copy::extended_copy)).action(0),
    row("RECEIVE COPY RESULTS: COPY STATUS", COPY_RESULTS, Active, Writer, Other, OnLun(copy::copy_status)).action(0).returns(Data),
    row("RECEIVE COPY RESULTS: OPERATING PARAMETERS", COPY_RESULTS, Active, Writer, Other, Stateless(copy::operating_parameters)).action(3).returns(Data),
    row("READ(16)", &[0x88, 0x1a, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Reader, Read, OnLun(block::read)).plain_io().protect(),
    row("COMPARE AND WRITE", &[0x89, 0x1a, X, X, X, X, X, X, X, X, 0, 0, 0, X, 0x1f, 0], Active, Writer, Write, OnLun(block::compare_and_write)).atomic().protect(),
    row("WRITE(16)", &[0x8a, 0x1a, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Write, OnLun(block::write)).plain_io().protect(),
    row("ORWRITE(16)", &[0x8b, 0x1a, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Write, OnLun(block::or_write)).protect(),
    row("WRITE AND VERIFY(16)", &[0x8e, 0x12, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Write, OnLun(block::write_verify)).protect(),
    row("VERIFY(16)", &[0x8f, 0x16, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Reader, Medium, OnLun(block::verify)).blocks(InCdb).protect(),
    row("PRE-FETCH(16)", &[0x90, 0x02, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Reader, Medium, OnLun(block::pre_fetch)).blocks(ToEnd).immed(1),
    row("SYNCHRONIZE CACHE(16)", &[0x91, 0x06, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Medium, OnLun(block::synchronize_cache)).blocks(ToFlush).immed(1).op("flush"),
    row("WRITE SAME(16)", &[0x93, 0x09, X, X, X, X, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Write, OnLun(block::write_same)).protect(),
    row("WRITE ATOMIC(16)", &[0x9c, 0x18, X, X, X, X, X, X, X, X, 0, 0, X, X, 0x1f, 0], Active, Writer, Write, OnLun(block::write_atomic)).atomic().protect(),
    row("READ CAPACITY(16)", &[0x9e, 0x1f, X, X, X, X, X, X, X, X, X, X, X, X, 0x01, 0], Standby, Free, Other, OnLun(block::read_capacity)).action(0x10).returns(Data),
    row("GET LBA STATUS", &[0x9e, 0x1f, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0], Active, Reader, Medium, OnLun(block::get_lba_status)).action(0x12).returns(Data),
    row("REPORT REFERRALS", &[0x9e, 0x1f, X, X, X, X, X, X, X, X, X, X, X, X, 0x01, 0], Active, Reader, Other, OnLuns(port_groups::report_referrals)).action(0x13).needs(Needs::Referrals).returns(Data),
    row("REPORT LUNS", &[0xa0, 0, X, 0, 0, 0, X, X, X, X, 0, 0], Transitioning, Free, Discovery, OnLuns(primary::report_luns)).returns(Data),
    row("REPORT TARGET PORT GROUPS", &[0xa3, 0x3f, 0, 0, 0, 0, X, X, X, X, 0, 0], Transitioning, Free, Other, OnLuns(port_groups::report)).action(0x0a).needs(Needs::Alua).op("rtpg").returns(Data),
    row("REPORT SUPPORTED OPERATION CODES", &[0xa3, 0x1f, 0x87, X, X, X, X, X, X, X, 0, 0], Active, Reader, Other, OnLun(report_opcodes)).action(0x0c).returns(Data),
    row("REPORT SUPPORTED TASK MANAGEMENT FUNCTIONS", &[0xa3, 0x1f, 0x80, 0, 0, 0, X, X, X, X, 0, 0], Active, Reader, Other, Stateless(primary::report_functions)).action(0x0d).returns(Data),
    row("SET TARGET PORT GROUPS", &[0xa4, 0x1f, 0, 0, 0, 0, X, X, X, X, 0, 0], Unavailable, Writer, Other, OnPorts(port_groups::set)).action(0x0a).needs(Needs::ExplicitAlua).op("stpg"),
    row("READ(12)", &[0xa8, 0x1a, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Reader, Read, OnLun(block::read)).plain_io().protect(),
    row("WRITE(12)", &[0xaa, 0x1a, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Write, OnLun(block::write)).plain_io().protect(),
    row("WRITE AND VERIFY(12)", &[0xae, 0x12, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Writer, Write, OnLun(block::write_verify)).protect(),
    row("VERIFY(12)", &[0xaf, 0x16, X, X, X, X, X, X, X, X, 0x1f, 0], Active, Reader, Medium, OnLun(block::verify)).blocks(InCdb).protect(),
    row("READ DEFECT DATA(12)", &[0xb7, 0x1f, X, X, X, X, X, X, X, X, 0, 0], Active, Reader, Medium, Stateless(block::read_defect_data)).returns(Data),
    row("ONTAP ATTRIBUTES", &[0xc0, 0, X, X, X, X, X, X, 0, 0], Active, Free, Other, Stateless(primary::ontap_attributes)).needs(Needs::Ontap).returns(Data),
    row("SET ICID", &[0xd0, 0, 0x3f, 0, 0, 0, 0, X, X, 0], Active, Writer, Other, OnLun(pathing::set_icid)).needs(Needs::Pathing),
    row("REPORT PATH STATUS", &[0xd1, 0, 0, 0, 0, 0, 0, 0, 0, 0], Active, Writer, Other, OnLuns(pathing::report_status)).needs(Needs::Pathing).returns(Data),
    row("ASSIGN", &[0xd2, 0, 0, 0, 0, 0, 0, X, X, 0], Active, Assignment, Other, OnLun(pathing::assign)).needs(Needs::Pathing),
    row("UNASSIGN", &[0xd3, 0, 0, 0, 0, 0, 0, X, X, 0], Active, Assignment, Other, OnLun(pathing::unassign)).needs(Needs::Pathing),
    row("CONTROL ACCESS", &[0xd4, 0, 0, 0, 0, 0, 0, X, X, 0], Active, Assignment, Other, OnLun(pathing::control_access)).needs(Needs::Pathing),
];

const COPY_RESULTS: &[u8] = &[0x84, 0x1f, X, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0];
const PR_IN: &[u8] = &[0x5e, 0x1f, 0, 0, 0, 0, 0, X, X, 0];
const PR_OUT: &[u8] = &[0x5f, 0x1f, X, 0, 0, X, X, X, X, 0];

/// The usage data of a 32-byte block command, with these bits of byte 10.
const fn usage_32(flags: u8) -> [u8; 32] {
    let mut usage = [X; 32];
    let head = [Cdb::VARIABLE_LENGTH, 0, 0, 0, 0, 0, 0x1f, 0x18, 0, X, flags, 0];
    usage.split_at_mut(head.len()).0.copy_from_slice(&head);
    usage
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scsi::protection::Protection;

    #[test]
    fn rows_are_in_order_and_as_long_as_their_group_code_says() {
        assert!(ROWS.is_sorted_by_key(|row| (row.opcode(), row.service_action)));
        for row in ROWS {
            assert_eq!(
                row.supported(Protection::None).usage.len(),
                Cdb([row.opcode(); 16]).size(),
                "{}",
                row.name
            );
        }
    }
}
