//! The five SCSI-3 pathing commands of 1991, under operation codes D0h to D4h.

use crate::harness::*;

const PATHING: &str = "pathing_commands = true\nhosts = ['h1', 'h2']\n";

/// Byte 2 of SET ICID (table 1-8).
const NAME: u8 = 0x20;
const ADD: u8 = 0x10;
const REMOVE: u8 = 0x08;
const ESTABLISH: u8 = 0x04;
const SINGLE_STATUS: u8 = 0x02;
const DISBAND: u8 = 0x01;
/// Byte 12 of CONTROL ACCESS's parameters (table 1-5).
const SET_PASSWORD: u8 = 0x80;
const UNASSIGN_ALL: u8 = 0x40;
const TEMPORARY: u8 = 0x20;
/// Byte 12 of the path status (table 1-7), with ValICID where it must be set.
const IMPLICIT: u8 = 0x40;
const NAMED_ELSEWHERE: u8 = 0xa0;
const UNGROUPED: u8 = 0x90;
const GROUPED: u8 = 0x88;

fn named(code: u8, bits: u8, name: &str) -> Command {
    let list = format!("{name:12}\0\0\0\0");
    cdb(&format!("{code:02x} 00 {bits:02x} 00000000 0010 00")).out(list.as_bytes())
}

fn set_icid(bits: u8, name: &str) -> Command {
    named(0xd0, bits, name)
}

fn report() -> Command {
    cdb("d1 00 00 00 00 00 00 00 00 00").room(16)
}

fn assign() -> Command {
    cdb("d2 00 00 00000000 0000 00")
}

fn unassign() -> Command {
    cdb("d3 00 00 00000000 0000 00")
}

fn control_access(function: u8, password: &str) -> Command {
    let mut command = named(0xd4, 0, password);
    command.out[12] = function;
    command
}

fn state(path: &Path) -> u8 {
    path.good(&report())[12]
}

fn access<const N: usize>(paths: [&Path; N]) -> [bool; N] {
    paths.map(|path| match path.ask(&read(0, 1)).as_str() {
        GOOD => true,
        CONFLICT => false,
        other => panic!("READ was answered {other}"),
    })
}

/// Group `ONE` of two paths, group `TWO` of one, and a path without a name.
fn grouped() -> (Array, [Path; 4]) {
    let array = Array::new(PATHING);
    let paths = array.paths(["h1-a1", "h1-b1", "h2-a1", "h2-b1"]);
    for (path, name) in paths.iter().zip(["ONE", "ONE", "TWO"]) {
        path.good(&set_icid(NAME, name));
    }
    paths[0].good(&set_icid(ESTABLISH, "ONE"));
    paths[2].good(&set_icid(ESTABLISH | SINGLE_STATUS, "TWO"));
    (array, paths)
}

#[test]
fn the_pathing_commands_do_not_exist_unless_configured() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for command in
        [set_icid(NAME, "ONE"), report(), assign(), unassign(), control_access(TEMPORARY, "X")]
    {
        a1.expect(&command, "05/20/00");
    }
}

#[test]
fn report_path_status_follows_a_path_from_implicit_to_grouped() {
    let array = Array::new(&format!("{PATHING}{TWO_LUNS}"));
    let [a1, b1] = array.paths(["a1", "b1"]);
    assert_eq!(a1.good(&report())[12..], [IMPLICIT, 0, 0, 0]);
    a1.good(&set_icid(NAME, "HOST ONE"));
    assert_eq!(a1.good(&report()), b"HOST ONE    \x90\0\0\0");
    assert_eq!(
        a1.good(&report().lun(1))[..13],
        [&b"HOST ONE    "[..], &[NAMED_ELSEWHERE]].concat()
    );
    a1.good(&set_icid(ESTABLISH, "HOST ONE"));
    assert_eq!(a1.good(&report()), b"HOST ONE    \x88\0\0\0");
    assert_eq!(state(&b1), IMPLICIT);
}

#[test]
fn establishing_groups_every_path_of_that_name_and_restricts_nobody() {
    let (array, [one, also_one, two, nameless]) = grouped();
    assert_eq!(
        [&one, &also_one, &two, &nameless].map(state),
        [GROUPED, GROUPED, GROUPED, IMPLICIT]
    );
    assert_eq!(access([&one, &two, &nameless]), [true; 3]);
    let group = &array.status()["luns"][0]["path_groups"][0];
    assert_eq!((&group["name"], &group["nexuses"]), (&"ONE".into(), &["h1-a1", "h1-b1"].into()));
    assert_mentions(&array.verb("status"), &["ONE", "TWO"]);
}

#[test]
fn paths_join_and_leave_a_group_and_the_last_to_leave_disbands_it() {
    let (_array, [one, also_one, _, late]) = grouped();
    late.good(&set_icid(NAME | ADD, "ONE"));
    assert_eq!(state(&late), GROUPED);
    late.good(&set_icid(REMOVE, "ONE"));
    assert_eq!(late.good(&report()), b"ONE         \x90\0\0\0");
    late.good(&set_icid(ADD, "ONE"));
    for path in [&one, &also_one, &late] {
        path.good(&set_icid(REMOVE, "ONE"));
    }
    late.expect(&set_icid(ADD, "ONE"), "05/26/00");
}

#[test]
fn disbanding_ungroups_every_path_and_ends_the_groups_assignment() {
    let (_array, [one, also_one, two, _]) = grouped();
    one.good(&assign());
    also_one.good(&set_icid(DISBAND, "ONE"));
    assert_eq!([&one, &also_one, &two].map(state), [UNGROUPED, UNGROUPED, GROUPED]);
    assert_eq!(access([&one, &two]), [true, true]);
}

#[test]
fn set_icid_refuses_every_pair_of_functions_but_name_with_add() {
    let (_array, [one, _, _, nameless]) = grouped();
    let functions = [NAME, ADD, REMOVE, ESTABLISH, DISBAND];
    for (at, first) in functions.into_iter().enumerate() {
        for bits in functions[at + 1..]
            .iter()
            .map(|second| first | second)
            .filter(|&bits| bits != NAME | ADD)
        {
            one.expect(&set_icid(bits, "ONE"), "05/24/00");
            nameless.expect(&set_icid(bits, "ONE"), "05/24/00");
        }
    }
    assert_eq!([&one, &nameless].map(state), [GROUPED, IMPLICIT]);
}

#[test]
fn set_icid_refuses_bad_names_and_steps_out_of_order() {
    let (_array, [one, _, _, nameless]) = grouped();
    for (path, bits, name, verdict) in [
        (&nameless, NAME, "", "05/26/00"),
        (&nameless, NAME | ADD, "THREE", "05/26/00"),
        (&nameless, ADD, "ONE", "05/2C/00"),
        (&nameless, REMOVE, "ONE", "05/2C/00"),
        (&one, NAME, "OTHER", "05/2C/00"),
        (&one, ESTABLISH, "THREE", "05/26/00"),
        (&one, REMOVE, "THREE", "05/26/00"),
        (&one, DISBAND, "THREE", "05/26/00"),
    ] {
        path.expect(&set_icid(bits, name), verdict);
    }
    assert_eq!([&one, &nameless].map(state), [GROUPED, IMPLICIT]);
}

#[test]
fn a_parameter_length_that_the_document_does_not_give_is_refused() {
    let (_array, [one, ..]) = grouped();
    for start in ["d0 00 20", "d2 00 00", "d3 00 00", "d4 00 00"] {
        one.expect(&cdb(&format!("{start} 00000000 000c 00")).out(b"ONE         "), "05/24/00");
    }
}

#[test]
fn assign_limits_the_lun_to_the_senders_group() {
    let (array, [one, also_one, two, nameless]) = grouped();
    one.good(&assign());
    also_one.good(&assign());
    assert_eq!(access([&one, &also_one, &two, &nameless]), [true, true, false, false]);
    for command in [write(0, &blocks(1, 1)), assign(), report(), reserve_6()] {
        two.expect(&command, CONFLICT);
    }
    for command in [inquiry(), request_sense(), report_luns()] {
        two.good(&command);
    }
    assert_eq!(array.status()["luns"][0]["assigned"], serde_json::json!(["h1-a1", "h1-b1"]));
    also_one.good(&unassign());
    assert_eq!(access([&one, &two, &nameless]), [true; 3]);
}

#[test]
fn an_assigned_group_adds_and_removes_another_by_name() {
    let (_array, [one, _, two, nameless]) = grouped();
    one.expect(&named(0xd2, 0, "TWO"), "05/2C/00");
    one.good(&assign());
    for code in [0xd2, 0xd3] {
        one.expect(&named(code, 0, "THREE"), "05/26/00");
        one.expect(&named(code, 0, ""), "05/26/00");
    }
    one.good(&named(0xd2, 0, "TWO"));
    one.good(&named(0xd2, 0, "TWO"));
    assert_eq!(access([&one, &two, &nameless]), [true, true, false]);
    two.good(&named(0xd3, 0, "ONE"));
    assert_eq!(access([&one, &two, &nameless]), [false, true, false]);
}

#[test]
fn a_path_outside_any_group_can_assign_only_itself() {
    let (_array, [one, _, _, nameless]) = grouped();
    nameless.good(&assign());
    nameless.expect(&named(0xd2, 0, "ONE"), "05/2C/00");
    assert_eq!(access([&one, &nameless]), [false, true]);
    nameless.good(&unassign());
    assert_eq!(access([&one]), [true]);
}

#[test]
fn a_path_has_its_groups_assignment_exactly_while_it_is_a_member() {
    let (_array, [one, also_one, _, late]) = grouped();
    one.good(&assign());
    // SET ICID does not bypass assignment, so joining an assigned group takes the password.
    late.expect(&set_icid(NAME | ADD, "ONE"), CONFLICT);
    one.good(&control_access(SET_PASSWORD, "SECRET"));
    late.good(&control_access(TEMPORARY, "SECRET"));
    late.good(&set_icid(NAME | ADD, "ONE"));
    also_one.good(&set_icid(REMOVE, "ONE"));
    assert_eq!(access([&one, &also_one, &late]), [true, false, true]);
}

#[test]
fn a_second_establish_groups_a_path_without_giving_it_the_groups_assignment() {
    let (_array, [one, _, _, late]) = grouped();
    late.good(&set_icid(NAME, "ONE"));
    one.good(&assign());
    one.good(&set_icid(ESTABLISH, "ONE"));
    assert_eq!(access([&one, &late]), [true, false]);
    one.good(&assign());
    assert_eq!((access([&late]), state(&late)), ([true], GROUPED));
}

#[test]
fn a_path_that_assigned_itself_loses_that_when_it_leaves_its_group() {
    for leave in [REMOVE, DISBAND] {
        let array = Array::new(PATHING);
        let [first, second, other] = array.paths(["h1-a1", "h1-b1", "h2-a1"]);
        first.good(&set_icid(NAME, "ONE"));
        second.good(&set_icid(NAME, "ONE"));
        first.good(&assign());
        first.good(&set_icid(ESTABLISH, "ONE"));
        assert_eq!(access([&first, &second, &other]), [true, false, false]);
        first.good(&assign());
        first.good(&set_icid(leave, "ONE"));
        let open = leave == DISBAND;
        assert_eq!(access([&first, &second, &other]), [open, true, open]);
    }
}

#[test]
fn a_path_that_is_added_takes_its_groups_lack_of_assignment_too() {
    let (_array, [one, _, _, late]) = grouped();
    late.good(&assign());
    late.good(&set_icid(NAME | ADD, "ONE"));
    assert_eq!(access([&one, &late]), [true, true]);
}

#[test]
fn an_unassigned_path_that_changes_others_assignments_gets_check_condition() {
    let (_array, [one, _, two, nameless]) = grouped();
    one.good(&assign());
    for command in [
        unassign(),
        named(0xd3, 0, "ONE"),
        named(0xd2, 0, "ONE"),
        control_access(UNASSIGN_ALL, "ANYTHING"),
    ] {
        two.expect(&command, "05/2C/00");
        nameless.expect(&command, "05/2C/00");
    }
    assert_eq!(access([&one, &two, &nameless]), [true, false, false]);
}

#[test]
fn only_an_assigned_path_sets_the_password_and_the_first_one_stays() {
    let (_array, [one, _, two, _]) = grouped();
    one.expect(&control_access(SET_PASSWORD, "SECRET"), "05/2C/00");
    one.good(&assign());
    two.expect(&control_access(SET_PASSWORD, "MINE"), CONFLICT);
    one.expect(&control_access(SET_PASSWORD, ""), "05/26/00");
    one.good(&control_access(SET_PASSWORD, "SECRET"));
    one.good(&control_access(SET_PASSWORD, "SECRET"));
    one.expect(&control_access(SET_PASSWORD, "OTHER"), "05/20/02");
}

#[test]
fn general_unassign_needs_assignment_and_the_password_if_there_is_one() {
    let (_array, [one, _, two, nameless]) = grouped();
    one.good(&assign());
    one.good(&control_access(UNASSIGN_ALL, "ANYTHING"));
    assert_eq!(access([&two]), [true]);

    one.good(&assign());
    one.good(&named(0xd2, 0, "TWO"));
    one.good(&control_access(SET_PASSWORD, "SECRET"));
    one.expect(&control_access(UNASSIGN_ALL, "WRONG"), "05/20/02");
    nameless.expect(&control_access(UNASSIGN_ALL, "SECRET"), "05/2C/00");
    assert_eq!(access([&nameless]), [false]);
    two.good(&control_access(UNASSIGN_ALL, "SECRET"));
    assert_eq!(access([&nameless]), [true]);
}

#[test]
fn a_temporary_assignment_covers_the_next_command_on_that_nexus() {
    let (array, [one, _, two, nameless]) = grouped();
    one.good(&assign());
    two.expect(&control_access(TEMPORARY, "SECRET"), "05/20/02");
    one.good(&control_access(SET_PASSWORD, "SECRET"));
    two.expect(&control_access(TEMPORARY, "WRONG"), "05/20/02");
    two.good(&control_access(TEMPORARY, "SECRET"));
    assert_eq!(access([&nameless, &two, &two]), [false, true, false]);
    assert!(!array.verb("status --json").contains("SECRET"));
    assert!(!array.verb("events --json").contains("SECRET"));
}

#[test]
fn a_host_with_the_password_can_take_the_lun_over() {
    let (_array, [one, _, two, _]) = grouped();
    one.good(&assign());
    one.good(&control_access(SET_PASSWORD, "SECRET"));
    for step in
        [control_access(TEMPORARY, "SECRET"), control_access(UNASSIGN_ALL, "SECRET"), assign()]
    {
        two.good(&step);
    }
    assert_eq!(access([&one, &two]), [false, true]);
}

#[test]
fn no_pathing_command_bypasses_a_reservation() {
    let (_array, [one, _, two, _]) = grouped();
    two.good(&reserve_6());
    for command in
        [set_icid(DISBAND, "ONE"), report(), assign(), unassign(), control_access(TEMPORARY, "X")]
    {
        one.expect(&command, CONFLICT);
    }
}

#[test]
fn only_a_hard_reset_or_power_on_forgets_names_groups_and_assignments() {
    for (verb, kept) in [
        ("reset nexus h1-a1", true),
        ("reset lun 0", true),
        ("reset hard", false),
        ("reset power", false),
    ] {
        let (array, [one, _, two, _]) = grouped();
        one.good(&assign());
        array.verb(verb);
        one.attentions();
        two.attentions();
        assert_eq!(access([&one, &two]), [true, !kept], "{verb}");
        assert_eq!(state(&one), if kept { GROUPED } else { IMPLICIT }, "{verb}");
    }
}

#[test]
fn a_reset_ends_a_temporary_assignment() {
    let (array, [one, _, two, _]) = grouped();
    one.good(&assign());
    one.good(&control_access(SET_PASSWORD, "SECRET"));
    for verb in ["reset nexus h2-a1", "reset lun 0"] {
        two.good(&control_access(TEMPORARY, "SECRET"));
        array.verb(verb);
        assert!(two.ask(&read(0, 1)).starts_with("06/29/"));
        assert_eq!(access([&two]), [false], "{verb}");
    }
}
