//! Ports and links that go away, stall or lag (T10/06-390r1 5.8.2.4.6).

use std::time::{Duration, Instant};

use serde_json::json;

use crate::harness::*;

#[test]
fn an_offline_port_fails_every_command_and_function_at_the_transport() {
    let array = Array::new("alua = 'both'");
    let [a1, a2] = array.paths(["a1", "a2"]);
    array.verb("port a1 offline");
    for (command, _) in crate::states::admitted() {
        let response = a1.send(&command).response;
        assert_eq!(
            (response.code(), response.status(), response.sense()),
            (6, 0, &[][..]),
            "{command}"
        );
    }
    a1.expect(&inquiry().lun(9), TRANSPORT_FAILURE);
    for function in [Function::AbortTask, Function::LunReset, Function::NexusReset] {
        assert_eq!(a1.manage(function, 0, 0), FUNCTION_UNDELIVERED);
    }
    let unknown_function = hex("00000000 63000000 0100400000000000 0000000000000000");
    let response = a1.collect(&a1.offer(CONTROL_QUEUE, &unknown_function, 1, &whole)).0;
    assert_eq!(response, [FUNCTION_UNDELIVERED]);
    assert_eq!(a2.attentions(), "2A/06");
    a2.good(&read(0, 1));
    assert_eq!(array.status()["ports"][0]["online"], false);
}

#[test]
fn offline_ports_stay_in_their_groups_and_appear_in_a_last_descriptor() {
    let array = Array::new("");
    let a2 = array.path("a2");
    array.verb("port b2 offline");
    array.verb("port a1 offline");
    a2.attentions();
    let mut data = a2.good(&rtpg());
    // The last status code is the array's choice.
    data[41] = 0;
    let expected = "00000030 00 cf 0001 00 00 00 02 00000001 00000002 \
                             01 cf 0002 00 00 00 02 00000003 00000004 \
                             0e cf ffff 00 00 00 02 00000001 00000004";
    assert_eq!(data, hex(expected));
    array.verb("port a1 online");
    assert_eq!((a2.attentions(), &a2.groups(0)[2].ports), ("2A/06".into(), &vec![4]));
    array.verb("port b2 online");
    assert_eq!(a2.states(), "01");
}

#[test]
fn going_offline_is_a_nexus_loss_for_every_host_on_the_port() {
    let array = Array::new(TWO_HOSTS);
    let paths = array.paths(["h1-a1", "h2-a1"]);
    array.verb("fault add --op write hold");
    let held = paths.each_ref().map(|path| array.park(path, &write(0, &blocks(1, 1))));
    array.verb("port a1 offline");
    array.verb("fault clear");
    array.verb("port a1 online");
    for (path, ticket) in paths.iter().zip(&held) {
        assert_eq!(path.verdict(ticket), TRANSPORT_FAILURE);
        assert_eq!(path.attentions(), "29/07 2A/06");
        assert_eq!(path.good(&read(0, 1)), blocks(0, 1));
        let nexus = array.nexus(&path.nexus());
        assert_eq!((&nexus["up"], &nexus["losses"]), (&true.into(), &1.into()));
    }
}

#[test]
fn a_link_that_is_down_is_seen_by_its_own_nexus_alone() {
    let array = Array::new(TWO_HOSTS);
    let [cut, others @ ..] = array.paths(["h1-a1", "h2-a1", "h1-a2"]);
    array.verb("link h1-a1 down");
    cut.expect(&inquiry(), TRANSPORT_FAILURE);
    assert_eq!(cut.manage(Function::LunReset, 0, 0), FUNCTION_UNDELIVERED);
    for other in &others {
        assert_eq!([other.attentions(), other.states()], ["", "01"]);
    }
    array.verb("link h1-a1 up");
    assert_eq!(cut.attentions(), "29/07");
    others.iter().for_each(|other| assert_eq!(other.attentions(), ""));
}

#[test]
fn a_path_needs_its_link_its_port_and_its_controller() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for verb in [
        "link h1-a1 down",
        "port a1 offline",
        "controller a down",
        "controller a up",
        "port a1 online",
    ] {
        array.verb(verb);
        assert_eq!(a1.ask(&inquiry()), TRANSPORT_FAILURE, "{verb}");
    }
    array.verb("link h1-a1 up");
    a1.good(&inquiry());
}

#[test]
fn a_stall_holds_commands_for_its_time_and_then_fails_them() {
    for verb in ["port a1 offline", "link h1-a1 down"] {
        let array = Array::new("");
        let [a1, a2] = array.paths(["a1", "a2"]);
        let start = Instant::now();
        array.verb(&format!("{verb} --stall 200ms"));
        a1.expect(&write(0, &blocks(1, 1)), TRANSPORT_FAILURE);
        assert!(start.elapsed() >= Duration::from_millis(200));
        a2.attentions();
        assert_eq!(a2.good(&read(0, 1)), blocks(0, 1));
    }
}

#[test]
fn a_stalled_command_meets_the_nexus_loss_when_the_port_returns() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("port a1 offline --stall 1h");
    let stalled = array.park(&a1, &write(0, &blocks(1, 1)));
    a1.stop();
    a1.start();
    assert!(a1.is_open(&stalled));
    array.verb("port a1 online");
    assert_eq!(a1.verdict(&stalled), "06/29/07");
    a1.attentions();
    assert_eq!(a1.good(&read(0, 1)), blocks(0, 1));
}

#[test]
fn nothing_that_ends_a_stalled_command_is_heard_before_the_stall_ends() {
    type End<'a> = &'a dyn Fn(&Array, &Path);
    let verb = |verb| move |array: &Array, _: &Path| drop(array.verb(verb));
    let function = |function| {
        move |_: &Array, path: &Path| assert_eq!(path.manage(function, 0, 0), FUNCTION_COMPLETE)
    };
    let ends: [End; 8] = [
        &function(Function::LunReset),
        &function(Function::ClearTaskSet),
        &|_, b1| drop(b1.good(&reserve_out(Out::PreemptAndAbort, 1, 0xb, 0xa))),
        &verb("reset lun 0"),
        &verb("reset hard"),
        &verb("reset power"),
        &verb("reset nexus h1-a1"),
        &|array, _| {
            array.verb("lun remove 0");
            array.verb("lun add 0 --size 1M");
        },
    ];
    for (number, end) in ends.into_iter().enumerate() {
        for last in ["link h1-a1 up", "link h1-a1 down --stall 1ms"] {
            let array = Array::new("");
            let [a1, b1] = array.paths(["a1", "b1"]);
            a1.good(&register(0xa, 0));
            b1.good(&register(0xb, 0));
            array.verb("link h1-a1 down --stall 1h");
            let stalled = [(); 4].map(|()| array.park(&a1, &write(0, &blocks(1, 1))));
            end(&array, &b1);
            assert!(stalled.iter().all(|ticket| a1.is_open(ticket)), "case {number}");
            array.verb(last);
            assert_eq!(stalled.map(|it| a1.verdict(&it)), [TRANSPORT_FAILURE; 4], "case {number}");
            b1.attentions();
            assert_eq!(b1.good(&read(0, 1)), blocks(0, 1), "case {number}");
        }
    }
}

#[test]
fn a_command_that_was_in_the_array_when_its_path_stalled_waits_out_the_stall() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --op write hold");
    let held = array.park(&a1, &write(0, &blocks(1, 1)));
    array.verb("port a1 offline --stall 1h");
    array.verb("fault clear");
    assert!(a1.is_open(&held));
    array.verb("port a1 online");
    assert_eq!(a1.verdict(&held), TRANSPORT_FAILURE);
    a1.attentions();
    assert_eq!(a1.good(&read(0, 1)), blocks(0, 1));
}

#[test]
fn a_device_reset_does_not_wait_for_a_stall() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("port a1 offline --stall 1h");
    array.park(&a1, &write(0, &blocks(1, 1)));
    a1.reset_device();
    assert_eq!(array.nexus("a1")["held"], 0);
}

#[test]
fn remove_takes_each_disk_from_the_guest_and_online_brings_a_rescan() {
    let array = Array::new(TWO_LUNS);
    let [a1, a2] = array.paths(["a1", "a2"]);
    let (events, unrelated) = ([a1.listen(), a1.listen(), a1.listen()], a2.listen());
    array.verb("port a1 remove");
    assert_eq!([a1.collect(&events[0]).0, a1.collect(&events[1]).0], [removed(0), removed(1)]);
    a1.expect(&inquiry(), TRANSPORT_FAILURE);
    array.verb("port a1 online");
    assert_eq!(a1.collect(&events[2]).0, rescan(0));
    assert!(a2.is_open(&unrelated));
}

#[test]
fn remove_after_removes_the_disks_later() {
    for verb in ["port a1 offline", "link h1-a1 down"] {
        let array = Array::new("");
        let a1 = array.path("a1");
        let (event, start) = (a1.listen(), Instant::now());
        array.verb(&format!("{verb} --remove-after 150ms"));
        assert_eq!(a1.collect(&event).0, removed(0));
        assert!(start.elapsed() >= Duration::from_millis(150));
    }
}

#[test]
fn a_removal_after_no_time_is_done_when_its_verb_returns() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let event = a1.listen();
    let offline = json!({"verb": "port", "port": "a1", "action": "offline", "remove_after": "0s"});
    assert_eq!(array.call(offline)["ok"], true);
    assert!(!a1.is_open(&event));
    assert_eq!(a1.collect(&event).0, removed(0));
}

#[test]
fn a_port_that_returns_in_time_sends_no_event() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let event = a1.listen();
    array.verb("port a1 offline --remove-after 1h");
    array.verb("port a1 online");
    a1.attentions();
    assert!(a1.is_open(&event));
}

#[test]
fn a_port_that_was_offline_at_boot_brings_a_rescan_when_it_returns() {
    let array = Array::new("");
    array.verb("port a1 offline");
    let a1 = array.path("a1");
    let event = a1.listen();
    array.verb("port a1 online");
    assert_eq!(a1.collect(&event).0, rescan(0));
}

#[test]
fn a_lagging_port_reports_the_old_capacity_and_states() {
    let array = Array::new(MEMORY);
    let [a1, a2] = array.paths(["a1", "a2"]);
    array.verb("lag a1 --for 1h");
    array.verb("lun resize 0 128M");
    array.verb("failover");
    assert_eq!((a1.states(), a1.capacity()), ("01".into(), 0x2_0000));
    assert_eq!(a1.good(&capacity_10()), hex("0001ffff 00000200"));
    assert_eq!((a2.states(), a2.capacity()), ("10".into(), 0x4_0000));
}

#[test]
fn a_port_catches_up_when_its_lag_ends() {
    let array = Array::new(MEMORY);
    let a1 = array.path("a1");
    array.verb("lag a1 --for 1h");
    array.verb("lun resize 0 128M --silent");
    array.verb("failover --silent");
    assert_eq!([a1.attentions(), a1.states()], ["", "01"]);
    // A second `lag` keeps the old view, and sets a new end.
    array.verb("lag a1 --for 10ms");
    wait_until("the lag ends", || array.status()["ports"][0]["lagging"] == false);
    assert_eq!(a1.attentions(), "2A/09 2A/06");
    assert_eq!((a1.states(), a1.capacity()), ("10".into(), 0x4_0000));
}

#[test]
fn a_second_failure_of_a_stalled_path_does_not_end_the_stall() {
    type Failure<'a> = &'a dyn Fn(&Array, &Path);
    let verb = |verb| move |array: &Array, _: &Path| drop(array.verb(verb));
    let by_stpg = |_: &Array, b1: &Path| {
        b1.attentions();
        b1.good(&stpg(&[(0xe, 1)]));
    };
    let cases: [(&str, Failure); 6] = [
        ("port a1 offline", &verb("controller a down")),
        ("port a1 offline", &verb("link h1-a1 down")),
        ("port a1 offline", &by_stpg),
        ("link h1-a1 down", &verb("controller a down")),
        ("link h1-a1 down", &verb("port a1 offline --stall 1ms")),
        ("link h1-a1 down", &by_stpg),
    ];
    for (number, (first, second)) in cases.into_iter().enumerate() {
        let array = Array::new("alua = 'both'");
        let [a1, b1] = array.paths(["a1", "b1"]);
        array.verb(&format!("{first} --stall 1h"));
        let stalled = array.park(&a1, &read(0, 1));
        second(&array, &b1);
        array.park(&a1, &read(0, 1));
        array.verb("controller a up");
        if first.starts_with("link") {
            assert!(a1.is_open(&stalled), "case {number}");
        }
        array.verb("link h1-a1 up");
        assert_eq!(a1.verdict(&stalled), "06/29/07", "case {number}");
    }
}

#[test]
fn the_name_of_a_controller_or_a_host_covers_all_its_own() {
    let array = Array::new(TWO_HOSTS);
    let paths = array.paths(["h1-a1", "h1-a2", "h1-b1", "h2-b1"]);
    let are_cut = || paths.each_ref().map(|path| path.ask(&inquiry()) == TRANSPORT_FAILURE);
    array.verb("port a offline");
    assert_eq!(are_cut(), [true, true, false, false]);
    array.verb("port a online");
    array.verb("link h1 down");
    assert_eq!(are_cut(), [true, true, true, false]);
    array.verb("link b up");
    assert_eq!(are_cut(), [true, true, false, false]);
}

#[test]
fn a_controller_that_goes_down_with_a_stall_holds_its_commands_while_the_other_takes_over() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    array.verb("controller a down --stall 1h");
    let stalled = array.park(&a1, &write(0, &blocks(1, 1)));
    b1.attentions();
    assert_eq!(b1.states(), "30E");
    array.verb("controller a down --stall 0s");
    assert_eq!(a1.verdict(&stalled), TRANSPORT_FAILURE);
    assert_eq!(b1.good(&read(0, 1)), blocks(0, 1));
    assert_mentions(&array.fails("controller a up --stall 1s", 2), &["goes down"]);
}
