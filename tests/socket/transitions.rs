//! Implicit transitions: how commands fare meanwhile, and how they end (T10/06-390r1 5.8.2.5).

use std::time::{Duration, Instant};

use crate::harness::*;
use crate::states::{admitted, assert_admits_only};

/// A LUN that will be on its way from `a` to `b` for the rest of the test.
fn in_transition(during: &str) -> (Array, [Path; 2]) {
    let array = Array::new("alua = 'both'\npassive = 'standby'");
    let paths = array.paths(["a1", "b1"]);
    array.verb(&format!("failover --over 1h {during}"));
    paths.iter().for_each(|path| drop(path.attentions()));
    (array, paths)
}

#[test]
fn by_default_a_transition_admits_the_listed_commands_and_answers_04_0a_to_the_rest() {
    let (array, paths) = in_transition("");
    for path in &paths {
        assert_admits_only(path, 'T', "0a");
        assert_eq!(path.states(), "FF");
    }
    assert_eq!(array.status()["luns"][0]["states"]["b"], "transitioning");
}

#[test]
fn an_indivisible_transition_answers_04_0a_or_busy_to_every_command() {
    for (during, verdict) in [("--during inaccessible", "02/04/0A"), ("--during busy", "BUSY")] {
        let (_array, paths) = in_transition(during);
        for path in &paths {
            admitted().iter().for_each(|(command, _)| path.expect(command, verdict));
        }
    }
}

#[test]
fn a_transition_may_answer_as_the_old_state_or_the_new() {
    for (during, active, standby) in [("--during old", 0, 1), ("--during new", 1, 0)] {
        let (_array, paths) = in_transition(during);
        paths[active].good(&write(0, &blocks(1, 1)));
        paths[standby].expect(&read(0, 1), "02/04/0B");
    }
}

#[test]
fn a_group_that_is_not_changing_goes_on_serving() {
    let array = Array::new(THREE_CONTROLLERS);
    let c1 = array.path("c1");
    array.verb("failover --over 1h --during inaccessible");
    assert_eq!(c1.states(), "FF1");
    c1.good(&read(0, 1));
}

#[test]
fn wait_returns_once_the_new_states_hold() {
    let array = Array::new("passive = 'standby'");
    let [a1, b1] = array.paths(["a1", "b1"]);
    let start = Instant::now();
    array.verb("failover --over 200ms --wait");
    assert!(start.elapsed() >= Duration::from_millis(200));
    assert_eq!([a1.attentions(), b1.attentions()], ["2A/06", "2A/06"]);
    assert_eq!([a1.ask(&read(0, 1)), b1.ask(&read(0, 1))], ["02/04/0B", GOOD]);
}

#[test]
fn a_host_that_saw_the_transition_is_told_of_its_end() {
    let array = Array::new("");
    let b1 = array.path("b1");
    array.verb("failover --over 300ms");
    let mut answers = Vec::new();
    wait_until("the transition ends", || {
        answers.push(b1.ask(&tur()));
        answers.last().unwrap() == GOOD
    });
    answers.dedup();
    assert!(answers.ends_with(&["06/2A/06".into(), GOOD.into()]), "{answers:?}");
    assert_eq!(b1.states(), "10");
}

#[test]
fn a_failed_implicit_transition_raises_2a_07_everywhere_and_leaves_the_group_unavailable() {
    for options in ["", "--over 20ms --wait"] {
        let array = Array::new(TWO_HOSTS);
        let paths = array.paths(["h1-a1", "h1-b1", "h2-a2"]);
        array.verb(&format!("failover --fail {options}"));
        for path in &paths {
            assert_mentions(&path.attentions(), &["2A/07"]);
            assert_eq!(path.states(), "03");
        }
        assert_eq!(array.status()["luns"][0]["owner"], "a");
    }
}

#[test]
fn a_silent_transition_raises_no_attention() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for (verb, states) in [
        ("failover --silent", "10"),
        ("failback --silent --over 20ms --wait", "01"),
        ("failover --silent --fail", "03"),
    ] {
        array.verb(verb);
        assert_eq!((a1.attentions(), a1.states()), (String::new(), states.into()), "{verb}");
    }
}

#[test]
fn a_new_request_replaces_a_transition_under_way() {
    for (verb, states) in [("failback", "02"), ("failover --to b --over 20ms --wait", "20")] {
        let (array, [a1, _]) = in_transition("");
        array.verb(verb);
        assert_eq!(a1.attentions(), "2A/06", "{verb}");
        assert_eq!(a1.states(), states, "{verb}");
    }
}

#[test]
fn a_verb_waiting_for_a_transition_returns_when_another_replaces_it() {
    let array = Array::new("");
    let mut waiting = array.spawn("failover --over 1h --wait");
    wait_until("it begins", || array.status()["luns"][0]["states"]["b"] == "transitioning");
    array.verb("failback");
    assert_eq!(waiting.end().code(), Some(0));
}

#[test]
fn the_target_of_a_transition_going_down_leaves_a_live_owner() {
    let (array, [a1, _]) = in_transition("");
    array.verb("controller b down");
    assert_eq!(a1.states(), "03E");
    a1.good(&read(0, 1));
}

#[test]
fn a_controller_that_goes_down_over_a_time_is_gone_at_once_while_its_partner_takes_over() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    array.verb("controller a down --over 1h");
    a1.expect(&tur(), TRANSPORT_FAILURE);
    assert_eq!(b1.states(), "3FE");
    b1.expect(&read(0, 1), "02/04/0A");
}

#[test]
fn a_command_released_after_a_transition_meets_the_new_state() {
    let array = Array::new("passive = 'standby'");
    let [a1, b1] = array.paths(["a1", "b1"]);
    array.verb("fault add --op write hold");
    let held = array.park(&a1, &write(0, &blocks(1, 1)));
    array.verb("failover --silent");
    array.verb("fault clear");
    assert_eq!(a1.verdict(&held), "02/04/0B");
    assert_eq!(b1.good(&read(0, 1)), blocks(0, 1));
}
