//! The access states at rest: what each admits, how they are reported, and the verbs that set them.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::*;

/// Each command, with the states that admit it beside the active ones: standby, unavailable and
/// transitioning. The lists are those of T10/06-390r1 5.8.2.4.4, 5.8.2.4.5 and 5.8.2.5.
pub fn admitted() -> Vec<(Command, &'static str)> {
    let block = blocks(0, 1);
    vec![
        (inquiry(), "SUT"),
        (vpd(0x83), "SUT"),
        (report_luns(), "SUT"),
        (rtpg(), "SUT"),
        (request_sense(), "SUT"),
        (cdb("3b 0a 00 000000 000004 00").out(b"echo"), "SUT"),
        (cdb("3c 0a 00 000000 000004 00").room(4), "SUT"),
        (cdb("3c 0b 00 000000 000004 00").room(4), "SUT"),
        (cdb("a4 0a 00000000 00000000 00 00"), "SU"),
        (cdb("4c 02 40 00 000000 0000 00"), "S"),
        (cdb("4d 00 40 00 00 0000 0100 00").room(256), "S"),
        (cdb("15 10 00 00 00 00"), "S"),
        (cdb("55 10 0000000000 0000 00"), "S"),
        (cdb("1a 00 3f 00 ff 00").room(255), "S"),
        (mode_sense(0x08, 0), "S"),
        (cdb("1c 01 00 0100 00").room(256), "S"),
        (cdb("1d 04 00 0000 00"), "S"),
        (reserve_in(0), "S"),
        (reserve_out(Out::RegisterAndIgnore, 0, 0, 0), "S"),
        // Not in the document. Without them Linux gives a standby disk no size.
        (capacity_10(), "S"),
        (capacity_16(), "S"),
        (tur(), ""),
        (cdb("08 000000 01 00").room(512), ""),
        (cdb("28 00 00000000 00 0001 00").room(512), ""),
        (cdb("2a 00 00000000 00 0001 00").out(&block), ""),
        (read(0, 1), ""),
        (write(0, &block), ""),
        (cdb("2f 00 00000000 00 0001 00"), ""),
        (compare_and_write(0, &block, &block), ""),
        (write_same(0, 8, &block), ""),
        (unmap(&[(0, 8)]), ""),
        (cdb("9e 12 0000000000000000 00000018 00 00").room(24), ""),
        (synchronize_cache(), ""),
        (cdb("1b 00 00 00 01 00"), ""),
        (reserve_6(), ""),
        (release_6(), ""),
    ]
}

/// Checks that `path` admits the commands marked `letter`, and refuses the rest with 02/04/`ascq`.
#[track_caller]
pub fn assert_admits_only(path: &Path, letter: char, ascq: &str) {
    let sense = hex(&format!("70 00 02 00000000 0a 00000000 04 {ascq} 00 000000"));
    for (command, states) in admitted() {
        let answer = path.send(&command);
        if states.contains(letter) {
            assert_eq!(answer.response.to_string(), GOOD, "{command}");
        } else {
            let response = &answer.response;
            assert_eq!((response.code(), response.status()), (0, 2), "{command}: {response}");
            assert_eq!(response.sense(), sense, "{command}");
            assert!(answer.buffer.iter().all(|&byte| byte == UNTOUCHED), "{command}");
        }
    }
}

#[test]
fn both_active_states_admit_every_command() {
    let array = Array::new("alua = 'both'");
    for path in ["a1", "b1"].into_iter().map(|nexus| array.path(nexus)) {
        admitted().iter().for_each(|(command, _)| path.expect(command, GOOD));
    }
}

#[test]
fn standby_admits_the_listed_commands_and_answers_04_0b_to_the_rest() {
    let array = Array::new("alua = 'both'\npassive = 'standby'");
    let b1 = array.path("b1");
    assert_admits_only(&b1, 'S', "0b");
    assert_eq!(b1.good(&inquiry())[0], 0x00);
}

#[test]
fn unavailable_admits_the_listed_commands_and_answers_04_0c_to_the_rest() {
    let array = Array::new("alua = 'both'\npassive = 'unavailable'");
    let b1 = array.path("b1");
    assert_admits_only(&b1, 'U', "0c");
    // Peripheral qualifier 001b.
    assert_eq!((b1.good(&inquiry())[0], b1.good(&vpd(0x83))[0]), (0x20, 0x20));
}

#[test]
fn a_refused_write_leaves_the_disk_alone() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    for (state, refusal) in [("standby", "02/04/0B"), ("unavailable", "02/04/0C")] {
        array.verb(&format!("state b {state}"));
        assert_eq!([a1.attentions(), b1.attentions()], ["2A/06", "2A/06"]);
        b1.expect(&write(0, &blocks(1, 8)), refusal);
        assert_eq!(a1.good(&read(0, 8)), blocks(0, 8));
    }
}

#[test]
fn task_management_works_in_standby() {
    let array = Array::new("passive = 'standby'");
    let [a1, b1] = array.paths(["a1", "b1"]);
    assert_eq!(b1.manage(Function::LunReset, 0, 0), FUNCTION_COMPLETE);
    assert_eq!(a1.attentions(), "29/03");
}

#[test]
fn rtpg_lists_every_group_in_both_formats() {
    let array = Array::new("transition_time = '45s'");
    // T_SUP, O_SUP, U_SUP, S_SUP, AN_SUP and AO_SUP make CFh.
    let groups = "00 cf 0001 00 00 00 02 00000001 00000002 \
                  01 cf 0002 00 00 00 02 00000003 00000004";
    for path in array.paths(["a1", "a2", "b1", "b2"]) {
        assert_eq!(path.good(&rtpg()), hex(&format!("00000020 {groups}")));
        assert_eq!(path.good(&rtpg().with(1, 0x20)), hex(&format!("00000024 10 2d 0000 {groups}")));
        path.expect(&rtpg().with(1, 0x40), "05/24/00");
    }
}

#[test]
fn state_changes_one_group_and_gives_it_status_code_02h() {
    let array = Array::new(THREE_CONTROLLERS);
    let a1 = array.path("a1");
    for (state, expected) in
        [("standby", "021"), ("unavailable", "031"), ("optimized", "001"), ("non-optimized", "011")]
    {
        array.verb(&format!("state b {state}"));
        assert_eq!(a1.states(), expected);
        assert_eq!(a1.groups(0).iter().map(|group| group.status).collect::<Vec<_>>(), [0, 2, 0]);
        assert_eq!(array.status()["luns"][0]["states"]["b"], state);
    }
}

#[test]
fn an_implicit_change_raises_2a_06_on_every_nexus_of_that_lun_alone() {
    let array = Array::new(&format!("{TWO_HOSTS}{TWO_LUNS}"));
    let paths = array.paths(["h1-a1", "h1-a2", "h1-b1", "h2-a1", "h2-b2"]);
    array.verb("failover --lun 1");
    for path in &paths {
        assert_eq!([path.attentions_on(0), path.attentions_on(1)], ["", "2A/06"]);
        assert_eq!([path.states_on(0), path.states_on(1)], ["01", "10"]);
    }
}

#[test]
fn a_verb_that_changes_nothing_raises_no_attention() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for verb in [
        "failback",
        "failover --to a",
        "state b non-optimized",
        "port a2 online",
        "controller b up",
    ] {
        array.verb(verb);
        assert_eq!(a1.attentions(), "", "{verb}");
    }
}

#[test]
fn failover_takes_the_next_live_controller_and_failback_the_configured_one() {
    let array = Array::new(&format!("passive = 'standby'\n{THREE_CONTROLLERS}"));
    let a1 = array.path("a1");
    for (verb, states, owner) in [
        ("failover", "202", "b"),
        ("failover", "220", "c"),
        ("failover", "022", "a"),
        ("failover --to C", "220", "c"),
        ("failback", "022", "a"),
        ("controller b down", "032E", "a"),
        ("failover", "230E", "c"),
    ] {
        array.verb(verb);
        assert_eq!(a1.states(), states, "{verb}");
        assert_eq!(array.status()["luns"][0]["owner"], owner, "{verb}");
    }
    assert_mentions(&array.fails("failover --to b", 3), &["down"]);
    assert_mentions(&array.fails("failover --to d", 2), &["a, b, c"]);
}

#[test]
fn a_controller_comes_back_passive_unless_a_lun_has_no_live_owner() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    array.verb("controller a down");
    a1.expect(&inquiry(), TRANSPORT_FAILURE);
    assert_eq!(b1.states(), "30E");
    array.fails("failback", 3);
    array.verb("controller a up");
    assert_eq!(a1.states(), "10");

    array.verb("controller a down");
    array.verb("controller b down");
    array.verb("controller a up");
    assert_eq!(a1.states(), "03E");
    a1.good(&read(0, 1));
}

#[test]
fn pref_is_set_only_when_asked_and_is_independent_of_the_state() {
    let array = Array::new(TWO_LUNS);
    let a1 = array.path("a1");
    let preferred = |lun| {
        a1.attentions_on(lun);
        a1.groups(lun).iter().map(|group| group.preferred).collect::<Vec<_>>()
    };
    assert_eq!(preferred(0), [false, false]);
    array.verb("prefer b --lun 1");
    assert_eq!([preferred(0), preferred(1)], [[false, false], [false, true]]);
    array.verb("state b standby");
    assert_eq!((preferred(1), a1.states_on(1)), (vec![false, true], "02".into()));
    array.verb("prefer b --off");
    assert_eq!(preferred(1), [false, false]);
}

#[test]
fn luns_of_a_group_share_a_designator_and_change_together() {
    let lun = |group: &str| format!("[[lun]]\nsize = '1M'\n{group}\n");
    let luns = [lun("group = 258"), lun("group = 258"), lun("group = 3"), lun("")].concat();
    let array = Array::new(&format!("alua = 'both'\n{luns}"));
    let a1 = array.path("a1");
    assert_eq!(a1.designator(1, 0, 6), Some(hex("01 06 00 04 0000 0102")));
    let all = || [0, 1, 2, 3].map(|lun| a1.states_on(lun));

    array.verb("failover --lun 1");
    assert_eq!([0, 1, 2, 3].map(|lun| a1.attentions_on(lun)), ["2A/06", "2A/06", "", ""]);
    assert_eq!(all(), ["10", "10", "01", "01"]);
    a1.good(&stpg(&[(0, 1)]));
    assert_eq!(all(), ["01"; 4]);
}

#[test]
fn a_symmetric_array_reports_implicit_support_and_one_state() {
    let array = Array::prepare("");
    array.start_with(&[], "--preset symmetric");
    let b1 = array.path("b1");
    assert_eq!((b1.good(&inquiry())[5] & 0x30, b1.states()), (0x10, "00".into()));
}

#[test]
fn each_preset_gives_its_class_of_array() {
    for (preset, tpgs, states, preferred, nexuses) in [
        ("optimized", 0x10, "01", false, 4),
        ("standby", 0x10, "02", false, 4),
        ("explicit", 0x20, "02", true, 4),
        ("cluster", 0x10, "01", false, 8),
    ] {
        let array = Array::prepare("");
        array.start_with(&[], &format!("--preset {preset}"));
        let a1 = array.path("a1");
        assert_eq!((a1.good(&inquiry())[5] & 0x30, a1.states()), (tpgs, states.into()), "{preset}");
        assert_eq!(a1.groups(0)[0].preferred, preferred, "{preset}");
        assert_eq!(array.status()["nexuses"].as_array().unwrap().len(), nexuses, "{preset}");
    }
}

#[test]
fn without_alua_every_port_carries_io() {
    let array = Array::new("alua = 'none'");
    let [a1, b1] = array.paths(["a1", "b1"]);
    b1.good(&write(0, &blocks(1, 1)));
    array.verb("controller b down");
    assert_eq!(a1.attentions(), "");
    assert_eq!(a1.good(&read(0, 1)), blocks(1, 1));
}

#[test]
fn ownership_follows_the_io_when_asked_to() {
    let array = Array::new("follow_io = '100ms'");
    let b1 = array.path("b1");
    wait_until("the busy controller owns the LUN", || b1.ask(&read(0, 1)) == "06/2A/06");
    assert_eq!((b1.states(), b1.groups(0)[1].status), ("10".into(), 2));
    assert_eq!(array.status()["luns"][0]["owner"], json!("b"));
}

#[test]
fn the_added_latency_applies_to_non_optimized_paths_alone() {
    let array = Array::new("non_optimized_latency = '100ms'");
    let b1 = array.path("b1");
    let start = Instant::now();
    b1.good(&read(0, 1));
    assert!(start.elapsed() >= Duration::from_millis(100));

    let array = Array::new("non_optimized_latency = '1h'");
    let [a1, b1] = array.paths(["a1", "b1"]);
    let slow = b1.submit(&read(0, 1));
    a1.good(&read(0, 1));
    b1.good(&tur());
    assert!(b1.is_open(&slow));
}
