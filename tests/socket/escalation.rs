//! Fault rules on task management, and what a function that fails does to the commands that it
//! named. Linux reuses their memory once its error handler gives up, so they come back first.

use std::time::{Duration, Instant};

use crate::harness::Function::*;
use crate::harness::*;

/// Submits a function that rule number `rule` will keep, and waits until the rule has hit it.
fn park_function(array: &Array, path: &Path, function: Function, tag: u64, rule: usize) -> Ticket {
    let hits = || array.status()["faults"][rule]["hits"].as_u64().unwrap();
    let before = hits();
    let ticket = path.submit_function(function, 0, tag);
    wait_until("the rule hits the function", || hits() > before);
    assert!(path.is_open(&ticket));
    ticket
}

/// How each command has ended so far, where `-` is not at all.
fn ended<const N: usize>(path: &Path, tickets: [&Ticket; N]) -> [String; N] {
    tickets.map(|ticket| if path.is_open(ticket) { "-".into() } else { path.verdict(ticket) })
}

#[test]
fn op_chooses_the_functions_and_a_rule_without_it_spares_them() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for (op, expected) in [
        ("--op abort", "xx----"),
        ("--op LUN-RESET", "---x--"),
        ("--op tmf", "xxxxxx"),
        ("--op tmf --on b", "------"),
        ("--op tmf --lun 0 --count 1", "x-----"),
        ("--op io", "------"),
        ("", "------"),
    ] {
        array.verb(&format!("fault add {op} transport"));
        let hit = |function| a1.manage(function, 0, 0) == FUNCTION_UNDELIVERED;
        let hits = [AbortTask, AbortTaskSet, ClearTaskSet, LunReset, NexusReset, QueryTask]
            .map(|function| if hit(function) { 'x' } else { '-' });
        assert_eq!(String::from_iter(hits), expected, "{op}");
        array.verb("fault clear");
    }
}

#[test]
fn a_rule_for_functions_spares_commands_and_a_failed_reset_resets_nothing() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    a1.good(&reserve_6());
    array.verb("fault add --op tmf reject");
    assert_eq!(b1.manage(LunReset, 0, 0), FUNCTION_REJECTED);
    assert_eq!([a1.ask(&read(0, 1)), b1.ask(&read(0, 1))], [GOOD, CONFLICT]);
}

#[test]
fn an_action_that_does_not_suit_the_op_is_a_mistake() {
    let array = Array::new("");
    for (rule, words) in [
        ("reject", ["reject", "--op"]),
        ("--op write reject", ["reject", "--op"]),
        ("--op abort sense 03/11/00", ["abort", "sense"]),
        ("--op tmf status busy", ["tmf", "status"]),
        ("--op lun-reset --lba 0..7 hold", ["lun-reset", "--lba"]),
    ] {
        assert_mentions(&array.fails(&format!("fault add {rule}"), 2), &words);
    }
    assert_eq!(array.status()["faults"], serde_json::json!([]));
}

#[test]
fn a_failed_function_first_gives_back_the_commands_that_it_named_and_no_others() {
    let stall = ["port a1 offline --stall 1h", "fault add --op write hold"];
    for (verbs, response) in [
        (["fault add --op write hold", "fault add --op tmf reject"], FUNCTION_REJECTED),
        (["fault add --op write delay 1h", "fault add --op tmf transport"], FUNCTION_UNDELIVERED),
        (stall, FUNCTION_UNDELIVERED),
    ] {
        let array = Array::new(TWO_LUNS);
        let [a1, b1] = array.paths(["a1", "b1"]);
        verbs.iter().for_each(|verb| drop(array.verb(verb)));
        let park = |path, lun| array.park(path, &write(0, &blocks(1, 1)).lun(lun));
        let [first, second, other_lun] = [0, 0, 1].map(|lun| park(&a1, lun));
        let other_nexus = park(&b1, 1);

        assert_eq!(a1.manage(QueryTaskSet, 0, 0), response);
        assert_eq!(a1.manage(AbortTask, 0, first.id), response);
        assert_eq!(ended(&a1, [&first, &second, &other_lun]), [TRANSPORT_FAILURE, "-", "-"]);
        assert_eq!(a1.manage(LunReset, 0, 0), response);
        assert_eq!(ended(&a1, [&second, &other_lun]), [TRANSPORT_FAILURE, "-"]);
        assert_eq!(a1.manage(LunReset, 1, 0), response);
        assert_eq!(ended(&a1, [&other_lun]), [TRANSPORT_FAILURE]);
        assert!(b1.is_open(&other_nexus));

        array.verb("fault clear");
        array.verb("port a1 online");
        a1.attentions();
        assert_eq!(a1.good(&read(0, 1)), blocks(0, 1), "{verbs:?}");
        assert_eq!(array.nexus("a1")["held"], 0);
    }
}

#[test]
fn a_function_for_a_lun_that_is_not_there_gives_back_its_held_command() {
    const INCORRECT_LUN: u8 = 12;
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add hold");
    let held = array.park(&a1, &read(0, 1).lun(9));
    assert_eq!(a1.manage(AbortTask, 9, held.id), INCORRECT_LUN);
    assert_eq!(ended(&a1, [&held]), [TRANSPORT_FAILURE]);
}

#[test]
fn a_delayed_function_runs_later() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --op write hold");
    array.verb("fault add --op abort delay 100ms");
    let held = array.park(&a1, &write(0, &blocks(1, 1)));
    let start = Instant::now();
    assert_eq!(a1.manage(AbortTask, 0, held.id), FUNCTION_COMPLETE);
    assert!(start.elapsed() >= Duration::from_millis(100));
    assert_eq!(ended(&a1, [&held]), ["ABORTED"]);
}

#[test]
fn a_command_can_complete_while_its_abort_is_held() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --op write hold");
    array.verb("fault add --op abort hold");
    let held = array.park(&a1, &write(7, &blocks(1, 1)));
    let abort = park_function(&array, &a1, AbortTask, held.id, 1);
    assert_eq!(a1.manage(QueryTask, 0, held.id), FUNCTION_SUCCEEDED);
    array.verb("fault clear 1");
    assert_eq!((a1.verdict(&held), a1.is_open(&abort)), (GOOD.into(), true));
    array.verb("fault clear");
    assert_eq!(a1.collect(&abort).0, [FUNCTION_COMPLETE]);
    assert_eq!(array.events("task-management")[1]["command"], "WRITE(16) lba 7 blocks 1");
}

#[test]
fn a_held_function_runs_when_its_rule_runs_out() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let start = Instant::now();
    array.verb("fault add --op lun-reset --for 300ms hold");
    assert_eq!(a1.manage(LunReset, 0, 0), FUNCTION_COMPLETE);
    assert!(start.elapsed() >= Duration::from_millis(300));
    assert_eq!(a1.attentions(), "29/03");
}

#[test]
fn a_held_function_fails_with_its_nexus_and_never_runs() {
    for verb in ["reset nexus h1-a1", "port a1 offline", "link h1-a1 down --stall 1h"] {
        let array = Array::new("");
        let [a1, b1] = array.paths(["a1", "b1"]);
        array.verb("fault add --op lun-reset hold");
        array.verb("fault add --op write hold");
        let held = array.park(&a1, &write(0, &blocks(1, 1)));
        let reset = park_function(&array, &a1, LunReset, 0, 0);
        array.verb(verb);
        assert_eq!(a1.collect(&reset).0, [FUNCTION_UNDELIVERED], "{verb}");
        assert_eq!(ended(&a1, [&held]), [TRANSPORT_FAILURE], "{verb}");
        array.verb("fault clear");
        assert!(!b1.attentions().contains("29/03"), "{verb}");
    }
}

#[test]
fn a_held_function_waits_for_cont_and_is_forgotten_with_its_device() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    for device_is_reset in [false, true] {
        array.verb("fault add --op lun-reset hold");
        let reset = park_function(&array, &a1, LunReset, 0, 0);
        if device_is_reset {
            a1.reset_device()
        } else {
            a1.stop()
        }
        array.verb("fault clear");
        assert_eq!((b1.attentions(), a1.is_open(&reset)), (String::new(), true));
        if !device_is_reset {
            a1.start();
            assert_eq!(a1.collect(&reset).0, [FUNCTION_COMPLETE]);
            assert_eq!(b1.attentions(), "29/03");
        }
    }
    let a1 = a1.boot();
    assert_eq!(a1.manage(QueryTaskSet, 0, 0), FUNCTION_COMPLETE);
    assert_eq!(b1.attentions(), "");
}

#[test]
fn the_event_names_the_function_its_response_and_its_command() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --op write hold");
    array.verb("fault add --op abort reject");
    let held = array.park(&a1, &write(8, &blocks(1, 2)));
    a1.manage(AbortTask, 0, held.id);
    a1.manage(LunReset, 0, 0);
    let events = array.events("task-management");
    let fields = |at: usize| {
        ["function", "response", "command", "tag"].map(|field| events[at][field].as_str())
    };
    let tag = format!("{:#x}", held.id);
    assert_eq!(
        fields(0),
        ["ABORT TASK", "FUNCTION REJECTED", "WRITE(16) lba 8 blocks 2", &tag].map(Some)
    );
    assert_eq!(
        events[0]["message"],
        "h1-a1 LUN 0: ABORT TASK: FUNCTION REJECTED, for WRITE(16) lba 8 blocks 2"
    );
    assert_eq!((&events[0]["nexus"], &events[0]["fault"]), (&"h1-a1".into(), &2.into()));
    assert_eq!(fields(1), [Some("LOGICAL UNIT RESET"), Some("FUNCTION COMPLETE"), None, None]);
}
