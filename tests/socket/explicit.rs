//! SET TARGET PORT GROUPS, and who may change states at all (T10/06-390r1 5.8.2.7 to 6.32).

use std::time::{Duration, Instant};

use crate::harness::*;

const EXPLICIT: &str = "alua = 'explicit'\npassive = 'standby'\n";

#[test]
fn one_descriptor_moves_ownership_and_tells_every_other_nexus() {
    let array = Array::new(&format!("{EXPLICIT}{TWO_HOSTS}"));
    let [sender, others @ ..] = array.paths(["h1-b1", "h1-b2", "h1-a1", "h2-b1"]);
    sender.good(&stpg(&[(0, 2)]));
    assert_eq!(sender.attentions(), "");
    others.iter().for_each(|other| assert_eq!(other.attentions(), "2A/06"));
    // The group that the list left out changed too, and that is no implicit change.
    let expected = "00000020 02 cf 0001 00 01 00 02 00000001 00000002 \
                             00 cf 0002 00 01 00 02 00000003 00000004";
    assert_eq!(sender.good(&rtpg()), hex(expected));
    assert_eq!(array.status()["luns"][0]["owner"], "b");
    sender.good(&read(0, 1));
}

#[test]
fn a_list_sets_each_group_that_it_names() {
    let array = Array::new(EXPLICIT);
    let a1 = array.path("a1");
    for (list, states) in
        [([(1, 1), (0, 2)], "10"), ([(3, 2), (0, 1)], "03"), ([(0, 1), (0, 2)], "00")]
    {
        a1.good(&stpg(&list));
        assert_eq!(a1.states(), states);
    }
}

#[test]
fn an_empty_list_or_the_present_states_change_nothing() {
    let array = Array::new(EXPLICIT);
    let [a1, b1] = array.paths(["a1", "b1"]);
    for command in [cdb("a4 0a 00000000 00000000 00 00"), stpg(&[]), stpg(&[(0, 1), (2, 2)])] {
        b1.good(&command);
        assert_eq!((a1.attentions(), a1.states()), (String::new(), "02".into()), "{command}");
    }
}

#[test]
fn a_bad_list_changes_nothing() {
    let array = Array::new(EXPLICIT);
    let [a1, b1] = array.paths(["a1", "b1"]);
    let before = a1.good(&rtpg());
    let reserved = (0x4..=0xd).map(|state| (state, 1));
    // Transitioning, unknown groups, the same group again, and unknown ports.
    let bad = [(0xf, 1), (0, 0), (0, 3), (0, 0xffff), (2, 2), (0xe, 0), (0xe, 5)];
    for descriptor in reserved.chain(bad) {
        b1.expect(&stpg(&[(0, 2), (0xe, 2), descriptor]), "05/26/00");
    }
    for length in [1, 3, 6, 9] {
        let list = hex("00000000 00000002 00000000");
        let command = cdb(&format!("a4 0a 00000000 {length:08x} 00 00")).out(&list[..length]);
        b1.expect(&command, "05/24/00");
    }
    assert_eq!(a1.good(&rtpg()), before);
}

#[test]
fn state_eh_takes_one_port_offline() {
    let array = Array::new(EXPLICIT);
    let [a1, a2, b1] = array.paths(["a1", "a2", "b1"]);
    a1.good(&stpg(&[(0xe, 2)]));
    a2.expect(&inquiry(), TRANSPORT_FAILURE);
    assert_eq!([a1.attentions(), b1.attentions()], ["", "2A/06"]);
    assert_eq!((a1.states(), &a1.groups(0)[2].ports), ("02E".into(), &vec![2]));
    array.verb("port a2 online");
    assert_eq!(a2.states(), "02");
}

#[test]
fn a_controller_that_is_down_cannot_be_made_active() {
    let array = Array::new(EXPLICIT);
    let a1 = array.path("a1");
    array.verb("controller b down");
    assert_eq!(a1.states(), "03E");
    a1.expect(&stpg(&[(0, 2)]), "05/26/00");
    assert_eq!(a1.states(), "03E");
}

#[test]
fn a_failed_stpg_answers_67_0a_and_tells_the_others() {
    for options in ["", "--over 20ms"] {
        let array = Array::new(EXPLICIT);
        let [a1, b1] = array.paths(["a1", "b1"]);
        array.verb(&format!("next-stpg --fail {options}"));
        b1.expect(&stpg(&[(0, 2)]), "04/67/0A");
        assert_eq!([a1.attentions(), b1.attentions()], ["2A/06", ""]);
        assert_eq!(b1.states(), "03");
        // It was only the next one.
        b1.good(&stpg(&[(0, 2)]));
        assert_eq!(b1.states(), "20");
    }
}

#[test]
fn a_failed_stpg_takes_no_port_offline() {
    for options in ["", "--over 20ms"] {
        let array = Array::new(EXPLICIT);
        let b1 = array.path("b1");
        array.verb(&format!("next-stpg --fail {options}"));
        b1.expect(&stpg(&[(0, 2), (0xe, 1)]), "04/67/0A");
        assert_eq!(b1.states(), "03");
    }
}

#[test]
fn an_stpg_that_outlasts_its_own_port_is_not_answered_through_it() {
    let array = Array::new(EXPLICIT);
    let b1 = array.path("b1");
    array.verb("next-stpg --over 20ms --during busy");
    b1.expect(&stpg(&[(0, 2), (0xe, 3)]), TRANSPORT_FAILURE);
}

#[test]
fn an_indivisible_stpg_completes_only_when_its_transition_has() {
    for during in ["inaccessible", "busy"] {
        let array = Array::new(EXPLICIT);
        let b1 = array.path("b1");
        array.verb(&format!("next-stpg --over 150ms --during {during}"));
        let start = Instant::now();
        b1.good(&stpg(&[(0, 2)]));
        assert!(start.elapsed() >= Duration::from_millis(150));
        b1.good(&read(0, 1));
    }
}

#[test]
fn a_second_stpg_is_not_processed_beside_the_first() {
    let array = Array::new(EXPLICIT);
    let [a1, b1] = array.paths(["a1", "b1"]);
    array.verb("next-stpg --over 1h");
    b1.submit(&stpg(&[(0, 2)]));
    wait_until("it begins", || a1.states() == "FF");
    a1.expect(&stpg(&[(0, 1)]), "02/04/0A");
}

#[test]
fn a_waiting_stpg_can_be_aborted() {
    let array = Array::new(EXPLICIT);
    let b1 = array.path("b1");
    array.verb("next-stpg --over 1h --during busy");
    let waiting = array.park(&b1, &stpg(&[(0, 2)]));
    b1.stop();
    b1.start();
    assert_eq!(b1.manage(Function::AbortTask, 0, waiting.id), FUNCTION_COMPLETE);
    assert_eq!(b1.verdict(&waiting), "ABORTED");
}

#[test]
fn next_stpg_can_be_limited_to_a_lun() {
    let array = Array::new(&format!("{EXPLICIT}{TWO_LUNS}"));
    let b1 = array.path("b1");
    array.verb("next-stpg --lun 1 --fail");
    b1.good(&stpg(&[(0, 2)]));
    b1.expect(&stpg(&[(0, 2)]).lun(1), "04/67/0A");
}

#[test]
fn implicit_verbs_are_refused_with_the_reason_where_they_are_unsupported() {
    for mode in ["explicit", "none"] {
        let array = Array::new(&format!("alua = '{mode}'"));
        for verb in ["failover", "failback", "state b standby"] {
            assert_mentions(&array.fails(verb, 3), &["alua", mode]);
        }
    }
    assert_mentions(&Array::new("").fails("next-stpg --fail", 3), &["implicit"]);
}

#[test]
fn clearing_ialuae_disables_implicit_changes() {
    let array = Array::new(&format!("alua = 'both'\n{TWO_LUNS}"));
    let a1 = array.path("a1");
    assert!(a1.bit(IALUAE));
    a1.flip(IALUAE, false);
    for verb in ["failover", "failback", "state b standby --lun 0"] {
        assert_mentions(&array.fails(verb, 3), &["IALUAE"]);
    }
    // A refused verb is not half applied.
    assert_eq!([a1.states_on(0), a1.states_on(1)], ["01", "01"]);
    array.verb("failover --lun 1");
    a1.good(&stpg(&[(0, 2)]));

    a1.flip(IALUAE, false);
    array.verb("failback");
    assert_eq!([a1.states_on(0), a1.states_on(1)], ["01", "01"]);
}

#[test]
fn ialuae_cannot_be_set_without_implicit_support() {
    let array = Array::new(EXPLICIT);
    let a1 = array.path("a1");
    let mut page = a1.page(0x0a, 1);
    assert_eq!(page[4] & 1, 0);
    page[4] |= 1;
    a1.expect(&mode_select(&page), "05/26/00");
}

#[test]
fn a_controller_going_down_moves_no_ownership_without_implicit_support() {
    let array = Array::new(EXPLICIT);
    let b1 = array.path("b1");
    array.verb("controller a down");
    assert_eq!(b1.states(), "32E");
    b1.good(&stpg(&[(0, 2)]));
    array.verb("controller a up");
    assert_eq!(b1.states(), "20");
}

#[test]
fn explicit_only_states_outlive_every_reset_and_a_restart() {
    let array = Array::new(&format!("{EXPLICIT}{IMAGE}"));
    let b1 = array.path("b1");
    b1.good(&stpg(&[(0, 2)]));
    for verb in ["reset nexus h1-b1", "reset lun 0", "reset hard", "reset power"] {
        array.verb(verb);
        assert_eq!(b1.states(), "20", "{verb}");
    }
    array.crash_and_restart();
    assert_eq!(array.path("a1").states(), "20");
}
