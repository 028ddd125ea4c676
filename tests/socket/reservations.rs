//! Persistent reservations (SPC-4 5.13).

use serde_json::json;

use crate::harness::Out::{
    Clear, Preempt, PreemptAndAbort, Register, RegisterAndIgnore, Release, Reserve,
};
use crate::harness::*;

const TYPES: [u8; 6] = [1, 3, 5, 6, 7, 8];

/// Two hosts registered with the keys Ah and Bh, and a third nexus that is not.
pub fn cluster() -> (Array, [Path; 3]) {
    let array = Array::new(TWO_HOSTS);
    let paths = array.paths(["h1-a1", "h2-a1", "h1-b1"]);
    paths[0].good(&register(0xa, 0));
    paths[1].good(&register(0xb, 0));
    (array, paths)
}

/// As [`cluster`], with a reservation of this type made by the first.
pub fn reserved(kind: u8) -> (Array, [Path; 3]) {
    let (array, paths) = cluster();
    paths[0].good(&reserve_out(Reserve, kind, 0xa, 0));
    (array, paths)
}

fn generation(path: &Path) -> u64 {
    be(&path.good(&reserve_in(0))[..4])
}

/// `rw`, `r-` or `--`.
pub fn access(path: &Path) -> String {
    let each = [(read(0, 1), 'r'), (write(0, &blocks(0, 1)), 'w')];
    let letter = |(command, letter)| match path.ask(&command).as_str() {
        GOOD => letter,
        CONFLICT => '-',
        other => panic!("{command} was answered {other}"),
    };
    each.map(letter).iter().collect()
}

/// The descriptors of READ FULL STATUS.
fn full_status(path: &Path) -> Vec<Vec<u8>> {
    let data = path.good(&reserve_in(3));
    assert_eq!(be(&data[4..8]) as usize, data.len() - 8);
    let (mut rest, mut descriptors) = (&data[8..], Vec::new());
    while !rest.is_empty() {
        let (this, next) = rest.split_at(24 + be(&rest[20..24]) as usize);
        descriptors.push(this.to_vec());
        rest = next;
    }
    descriptors.sort();
    descriptors
}

fn register_and_move(key: u64, new_key: u64, port: u16, id: &[u8]) -> Command {
    let head = hex(&format!("{key:016x} {new_key:016x} 0000 {port:04x} {:08x}", id.len()));
    cdb(&format!("5f 07 03 0000 {:08x} 00", 24 + id.len())).out(&[&head, id].concat())
}

/// A SAS TransportID with this address.
fn transport_id(address: &str) -> Vec<u8> {
    hex(&format!("06000000 {address} 000000000000000000000000"))
}

#[test]
fn the_capabilities_list_all_six_types_all_tg_pt_and_aptpl() {
    let array = Array::new(IMAGE);
    let a1 = array.path("a1");
    let data = a1.good(&reserve_in(2));
    // CRH, ATP_C and PTPL_C; TMV without PTPL_A; the type mask.
    assert_eq!(
        (be(&data[..2]), data[2] & 0x15, data[3] & 0x81, &data[4..]),
        (8, 0x15, 0x80, &hex("ea01 0000")[..])
    );
    a1.good(&register(0xa, APTPL));
    assert_eq!(a1.good(&reserve_in(2))[3] & 1, 1);
    a1.expect(&reserve_in(4), "05/24/00");
}

#[test]
fn a_key_is_registered_changed_and_removed_only_by_who_knows_it() {
    let array = Array::new("");
    let a1 = array.path("a1");
    assert_eq!(a1.good(&reserve_in(0)), hex("00000000 00000000"));
    a1.expect(&reserve_out(Register, 0, 0x1, 0xa), CONFLICT);
    a1.good(&register(0x0123_4567_89ab_cdef, 0));
    assert_eq!(a1.good(&reserve_in(0)), hex("00000001 00000008 0123456789abcdef"));
    a1.expect(&register(0xb, 0), CONFLICT);
    a1.good(&reserve_out(Register, 0, 0x0123_4567_89ab_cdef, 0xb));
    a1.good(&reserve_out(RegisterAndIgnore, 0, 0x999, 0xc));
    assert_eq!((a1.keys(), generation(&a1)), (vec![0xc], 3));
    a1.good(&reserve_out(Register, 0, 0xc, 0));
    assert_eq!(a1.good(&reserve_in(0)), hex("00000004 00000000"));
}

#[test]
fn registering_no_key_where_there_is_none_leaves_the_generation() {
    let (_array, [a, _, unregistered]) = cluster();
    unregistered.good(&register(0, 0));
    unregistered.good(&reserve_out(RegisterAndIgnore, 0, 0x9, 0));
    assert_eq!(generation(&a), 2);
    a.good(&reserve_out(Register, 0, 0xa, 0xa));
    assert_eq!(generation(&a), 3);
}

#[test]
fn every_other_action_needs_a_registration_and_its_key() {
    let (_array, [a, b, unregistered]) = reserved(1);
    for action in [Reserve, Release, Clear, Preempt, PreemptAndAbort] {
        unregistered.expect(&reserve_out(action, 1, 0, 0xa), CONFLICT);
        unregistered.expect(&reserve_out(action, 1, 0xa, 0xa), CONFLICT);
        b.expect(&reserve_out(action, 1, 0xa, 0xa), CONFLICT);
    }
    assert_eq!((a.keys(), a.reservation(), generation(&a)), (vec![0xa, 0xb], Some((0xa, 1)), 2));
}

#[test]
fn a_malformed_request_is_refused() {
    let (_array, [a, ..]) = cluster();
    for kind in [0x00, 0x02, 0x04, 0x09, 0x11] {
        a.expect(&reserve_out(Reserve, kind, 0xa, 0), "05/24/00");
    }
    a.expect(&cdb("5f 01 01 0000 00000010 00").out(&[0; 16]), "05/1A/00");
    a.expect(&cdb("5f 01 01 0000 00000020 00").out(&[0; 32]), "05/1A/00");
    a.expect(&cdb("5f 1f 01 0000 00000018 00").out(&[0; 24]), "05/24/00");
    assert_eq!((a.reservation(), generation(&a)), (None, 2));
}

#[test]
fn each_type_gives_the_holder_registrants_and_strangers_their_access() {
    for (kind, key, expected) in [
        (1, "0a", ["rw", "r-", "r-"]),
        (3, "0a", ["rw", "--", "--"]),
        (5, "0a", ["rw", "rw", "r-"]),
        (6, "0a", ["rw", "rw", "--"]),
        (7, "00", ["rw", "rw", "r-"]),
        (8, "00", ["rw", "rw", "--"]),
    ] {
        let (_array, paths) = reserved(kind);
        assert_eq!(paths.each_ref().map(access), expected, "type {kind}");
        let data = format!("00000002 00000010 00000000000000{key} 00000000 00 {kind:02x} 0000");
        assert_eq!(paths[2].good(&reserve_in(1)), hex(&data));
    }
}

#[test]
fn the_other_commands_conflict_as_the_standards_tables_say() {
    let always = [
        tur(),
        inquiry(),
        report_luns(),
        request_sense(),
        capacity_10(),
        capacity_16(),
        rtpg(),
        reserve_in(0),
    ];
    let reading =
        [cdb("2f 00 00000000 00 0001 00"), cdb("9e 12 0000000000000000 00000018 00 00").room(24)];
    let changing = [
        synchronize_cache(),
        cdb("15 10 00 00 00 00"),
        cdb("1b 00 00 00 00 00"),
        cdb("1d 04 00 0000 00"),
    ];
    for (kind, may_read) in [(1, GOOD), (3, CONFLICT)] {
        let (_array, [_, _, unregistered]) = reserved(kind);
        always.iter().for_each(|command| unregistered.expect(command, GOOD));
        reading.iter().for_each(|command| unregistered.expect(command, may_read));
        changing
            .iter()
            .chain(&writers())
            .for_each(|command| unregistered.expect(command, CONFLICT));
    }
}

#[test]
fn only_the_holder_repeats_or_releases_a_reservation_and_only_with_its_type() {
    let (_array, [a, b, _]) = reserved(1);
    a.good(&reserve_out(Reserve, 1, 0xa, 0));
    a.expect(&reserve_out(Reserve, 3, 0xa, 0), CONFLICT);
    b.expect(&reserve_out(Reserve, 1, 0xb, 0), CONFLICT);
    b.good(&reserve_out(Release, 1, 0xb, 0));
    a.expect(&reserve_out(Release, 3, 0xa, 0), "05/26/04");
    assert_eq!(a.reservation(), Some((0xa, 1)));
}

#[test]
fn release_tells_the_other_registrants_for_the_registrant_types() {
    for kind in TYPES {
        let (_array, paths) = reserved(kind);
        paths[0].good(&reserve_out(Release, kind, 0xa, 0));
        let told = if kind >= 5 { "2A/04" } else { "" };
        assert_eq!(paths.each_ref().map(Path::attentions), ["", told, ""], "type {kind}");
        assert_eq!((paths[2].reservation(), paths[2].keys()), (None, vec![0xa, 0xb]));
    }
}

#[test]
fn the_holder_unregistering_releases_unless_all_registrants_hold() {
    for kind in TYPES {
        let (_array, [a, b, unregistered]) = reserved(kind);
        a.good(&reserve_out(Register, 0, 0xa, 0));
        assert_eq!(b.attentions(), if matches!(kind, 5 | 6) { "2A/04" } else { "" }, "type {kind}");
        assert_eq!(unregistered.reservation(), (kind >= 7).then_some((0, kind)));
        b.good(&reserve_out(Register, 0, 0xb, 0));
        assert_eq!(unregistered.reservation(), None);
    }
}

#[test]
fn clear_removes_everything_and_tells_the_other_registrants() {
    let (_array, paths) = reserved(3);
    paths[1].good(&reserve_out(Clear, 0, 0xb, 0));
    assert_eq!(paths.each_ref().map(Path::attentions), ["2A/03", "", ""]);
    assert_eq!((paths[2].reservation(), paths[2].keys(), generation(&paths[2])), (None, vec![], 3));
}

#[test]
fn preempting_the_holder_takes_its_reservation_and_every_registration_of_its_key() {
    for (new_type, bystander_hears) in [(5, ""), (3, "2A/04")] {
        let (array, [a, b, also_a]) = reserved(5);
        let bystander = array.path("h2-b1");
        also_a.good(&register(0xa, 0));
        bystander.good(&register(0xc, 0));
        b.good(&reserve_out(Preempt, new_type, 0xb, 0xa));
        assert_eq!(
            [&a, &also_a, &b, &bystander].map(Path::attentions),
            ["2A/05", "2A/05", "", bystander_hears]
        );
        assert_eq!(
            (a.keys(), a.reservation(), generation(&a)),
            (vec![0xb, 0xc], Some((0xb, new_type)), 5)
        );
        assert!(access(&a).ends_with('-'));
    }
}

#[test]
fn preempting_another_key_removes_it_and_leaves_the_reservation() {
    let (_array, [a, b, _]) = reserved(5);
    a.expect(&reserve_out(Preempt, 5, 0xa, 0x99), CONFLICT);
    a.expect(&reserve_out(Preempt, 5, 0xa, 0), "05/26/00");
    a.good(&reserve_out(Preempt, 3, 0xa, 0xb));
    assert_eq!(
        (b.attentions(), b.keys(), b.reservation()),
        ("2A/05".into(), vec![0xa], Some((0xa, 5)))
    );
}

#[test]
fn the_holder_changes_the_type_by_preempting_itself() {
    let (_array, [a, b, _]) = reserved(1);
    a.good(&reserve_out(Preempt, 3, 0xa, 0xa));
    assert_eq!([a.attentions(), b.attentions()], ["", "2A/04"]);
    assert_eq!((b.keys(), b.reservation()), (vec![0xa, 0xb], Some((0xa, 3))));
}

#[test]
fn key_zero_preempts_all_other_holders_of_an_all_registrants_reservation() {
    let (_array, [a, b, _]) = reserved(7);
    b.good(&reserve_out(Preempt, 3, 0xb, 0));
    assert_eq!(
        (a.attentions(), a.keys(), a.reservation()),
        ("2A/05".into(), vec![0xb], Some((0xb, 3)))
    );
}

#[test]
fn preempt_and_abort_ends_the_victims_commands_before_it_completes() {
    for rule in ["hold", "delay 1h"] {
        let (array, [a, b, also_a]) = reserved(5);
        also_a.good(&register(0xa, 0));
        array.verb(&format!("fault add --op write {rule}"));
        let victims = [&a, &also_a].map(|path| (path, array.park(path, &write(0, &blocks(1, 1)))));
        let own = array.park(&b, &write(1, &blocks(2, 1)));
        b.good(&reserve_out(PreemptAndAbort, 5, 0xb, 0xa));
        for (path, ticket) in &victims {
            assert!(!path.is_open(ticket));
            assert_eq!(path.verdict(ticket), "ABORTED");
            assert_mentions(&path.attentions(), &["2A/05", "2F/00"]);
        }
        assert!(b.is_open(&own));
        array.verb("fault clear");
        assert_eq!(b.good(&read(0, 1)), blocks(0, 1));
    }
}

#[test]
fn preempt_and_abort_ends_the_senders_own_commands_when_it_preempts_itself() {
    for (kind, victim, keys) in [(5, 0xa, vec![0xa, 0xb]), (7, 0, vec![0xa])] {
        let (array, [a, ..]) = reserved(kind);
        array.verb("fault add --op write hold");
        let own = array.park(&a, &write(0, &blocks(1, 1)));
        a.good(&reserve_out(PreemptAndAbort, kind, 0xa, victim));
        assert!(!a.is_open(&own));
        assert_eq!(
            (a.verdict(&own), a.attentions(), a.keys()),
            ("ABORTED".into(), "".into(), keys)
        );
    }
}

#[test]
fn register_and_move_refuses_a_host_that_cannot_see_the_lun() {
    let array = Array::new(&format!("{TWO_HOSTS}[[lun]]\nhosts = ['h1']"));
    let a1 = array.path("a1");
    a1.good(&register(0xa, 0));
    a1.good(&reserve_out(Reserve, 3, 0xa, 0));
    a1.expect(&register_and_move(0xa, 0xb, 1, &transport_id("3000000000000002")), "05/26/00");
    assert_eq!((a1.keys(), a1.reservation()), (vec![0xa], Some((0xa, 3))));
}

#[test]
fn with_an_initiator_port_for_each_nexus_all_tg_pt_registers_only_the_sender() {
    let array = Array::new("initiator_ports = 'per-nexus'\n[mode_pages]\ncaching = 'per-host'");
    let [a1, b2] = array.paths(["a1", "b2"]);
    a1.good(&register(0xa, ALL_TG_PT));
    assert_eq!(a1.keys(), [0xa]);
    b2.good(&register(0xa, ALL_TG_PT));
    let [own, other] = ["3001000000000001", "3004000000000001"].map(transport_id);
    let status = full_status(&a1);
    assert_eq!([&status[0][24..], &status[1][24..]], [&own, &other]);

    // An HBA reaches one target port, and can be handed the reservation by its neighbour.
    a1.good(&reserve_out(Reserve, 3, 0xa, 0));
    a1.expect(&register_and_move(0xa, 0xb, 3, &other), "05/26/00");
    a1.expect(&register_and_move(0xa, 0xb, 1, &own), "05/26/00");
    a1.good(&register_and_move(0xa, 0xb, 4, &other));
    assert_eq!([access(&a1), access(&b2)], ["--", "rw"]);

    // The policy is "per initiator port" in the standard's words.
    b2.flip(WCE, false);
    b2.good(&reserve_out(Release, 3, 0xb, 0));
    assert_eq!([a1.bit(WCE), b2.bit(WCE)], [true, false]);
}

#[test]
fn a_write_held_across_a_plain_preempt_does_not_land() {
    let (array, [a, b, _]) = reserved(5);
    array.verb("fault add --op write hold");
    let held = array.park(&a, &write(0, &blocks(1, 1)));
    b.good(&reserve_out(Preempt, 5, 0xb, 0xa));
    assert_eq!(a.attentions(), "2A/05");
    array.verb("fault clear");
    assert_eq!((a.verdict(&held), b.good(&read(0, 1))), (CONFLICT.into(), blocks(0, 1)));
}

#[test]
fn all_tg_pt_registers_and_unregisters_the_host_on_every_port() {
    let array = Array::new(TWO_HOSTS);
    let [a1, b2, other] = array.paths(["h1-a1", "h1-b2", "h2-a1"]);
    a1.good(&register(0xa, ALL_TG_PT));
    b2.good(&reserve_out(Reserve, 6, 0xa, 0));
    assert_eq!([&a1, &b2, &other].map(access), ["rw", "rw", "--"]);
    let mut leave = reserve_out(Register, 0, 0xa, 0);
    leave.out[20] = ALL_TG_PT;
    a1.good(&leave);
    assert_eq!((other.keys(), other.reservation()), (vec![], None));
}

#[test]
fn full_status_names_each_registrants_port_and_initiator() {
    let (_array, [a, _, also_a]) = reserved(5);
    also_a.good(&register(0xc, 0));
    let status = full_status(&a);
    assert_eq!(status[0][..20], hex("000000000000000a 00000000 01 05 00000000 0001"));
    assert_eq!((status[1][12], be(&status[1][18..20]), be(&status[2][18..20])), (0, 1, 3));
    // A host is one initiator port through every target port.
    let ids = status.iter().map(|descriptor| &descriptor[24..]).collect::<Vec<_>>();
    assert!(ids[0] == ids[2] && ids[0] != ids[1], "{ids:02x?}");
    assert!(ids[0].len() >= 24 && ids[0].len() % 4 == 0);
}

#[test]
fn register_and_move_hands_the_reservation_to_another_nexus() {
    for (unregister, keys) in [(0x00, vec![0xa, 0xb, 0xd]), (0x02, vec![0xb, 0xd])] {
        let (array, [a, b, _]) = reserved(3);
        let [own_id, other_id] = [0, 1].map(|at| full_status(&a)[at][24..].to_vec());
        let command = |key, new_key, port, id: &[u8]| {
            let mut command = register_and_move(key, new_key, port, id);
            command.out[17] = unregister;
            command
        };
        b.expect(&command(0xb, 0xd, 4, &own_id), CONFLICT);
        a.expect(&command(0xa, 0, 4, &other_id), "05/26/00");
        a.expect(&command(0xa, 0xd, 9, &other_id), "05/26/00");
        a.expect(&command(0xa, 0xd, 1, &own_id), "05/26/00");
        a.good(&command(0xa, 0xd, 4, &other_id));
        assert_eq!((b.keys(), b.reservation()), (keys, Some((0xd, 3))));
        assert_eq!([&a, &b, &array.path("h2-b2")].map(access), ["--", "--", "rw"]);
    }
}

#[test]
fn spec_i_pt_is_neither_advertised_nor_taken() {
    let (_array, [a, _, unregistered]) = cluster();
    let id = full_status(&a)[1][24..].to_vec();
    let list =
        [hex(&format!("{:016x} {:016x} 00000000 08000000 {:08x}", 0, 0xc, id.len())), id].concat();
    let command = cdb(&format!("5f 00 00 0000 {:08x} 00", list.len())).out(&list);
    assert_eq!(a.good(&reserve_in(2))[2] & 0x08, 0);
    unregistered.expect(&command, "05/26/00");
}

#[test]
fn a_registration_outlives_its_connection() {
    let (array, [a, b, _]) = reserved(3);
    drop(a);
    array.verb("expect nexus h1-a1 lost");
    assert_eq!([access(&b), access(&array.path("h1-a1"))], ["--", "rw"]);
}

#[test]
fn a_host_with_a_new_identity_is_unregistered_and_its_old_key_is_still_listed() {
    let (array, [a, ..]) = reserved(6);
    array.verb("reset nexus h1-a1 --new-identity");
    assert!(a.attentions().starts_with("29/"));
    assert_eq!(
        (access(&a), a.keys(), a.reservation()),
        ("--".into(), vec![0xa, 0xb], Some((0xa, 6)))
    );
    a.good(&register(0xa, 0));
    assert_eq!((access(&a), a.keys()), ("rw".into(), vec![0xa, 0xa, 0xb]));
    let status = full_status(&a);
    assert_ne!(status[0][24..], status[1][24..]);
}

#[test]
fn all_tg_pt_registers_each_port_under_the_identity_that_it_has() {
    let array = Array::new("");
    array.verb("reset nexus h1-a1 --new-identity");
    let [a1, a2] = array.paths(["a1", "a2"]);
    a1.good(&register(0xa, ALL_TG_PT));
    a1.good(&reserve_out(Reserve, 5, 0xa, 0));
    assert_eq!(access(&a2), "rw");
    array.verb("reset nexus h1-a2 --new-identity");
    a2.attentions();
    assert_eq!([access(&a1), access(&a2)], ["rw", "r-"]);
}

#[test]
fn fencing_works_through_a_standby_port() {
    let array = Array::new(&format!("passive = 'standby'\n{TWO_HOSTS}"));
    let [victim, fencer] = array.paths(["h1-a1", "h2-b1"]);
    victim.good(&register(0xa, 0));
    victim.good(&reserve_out(Reserve, 5, 0xa, 0));
    fencer.good(&register(0xb, 0));
    fencer.good(&reserve_out(PreemptAndAbort, 5, 0xb, 0xa));
    assert_eq!([victim.attentions(), access(&victim)], ["2A/05", "r-"]);
}

#[test]
fn status_shows_the_keys_and_the_holder() {
    let (array, _paths) = reserved(5);
    let lun = &array.status()["luns"][0];
    assert_eq!(
        (&lun["registrations"][1]["nexus"], &lun["registrations"][1]["key"]),
        (&json!("h2-a1"), &json!("0xb"))
    );
    assert_eq!(
        lun["reservation"],
        json!({"type": "write-exclusive-registrants-only", "holder": "h1-a1", "key": "0xa"})
    );
}
