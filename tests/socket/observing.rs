//! What the array says happened: counters, `expect`, `mark`, events and the trace.

use serde_json::json;

use crate::harness::*;

/// Runs a verb while `work` is done over and over, and returns its exit status.
fn status_during(array: &Array, verb: &str, work: impl Fn()) -> Option<i32> {
    let mut child = array.spawn(verb);
    wait_until("the verb ends", || {
        work();
        child.has_ended()
    });
    child.end().code()
}

#[test]
fn the_debug_log_shows_requests_and_what_front_ends_do() {
    let array = Array::prepare("");
    array.start_with(&["env", "RUST_LOG=debug"], "");
    array.fails("port c1 offline", 2);
    array.verb("mark a\u{202e}b");
    drop(array.path("a1"));
    array.verb("expect nexus h1-a1 lost");
    // JSON lets this character through, and it would reverse the rest of the line on a terminal.
    assert_mentions(&array.log(), &["a\\u{202e}b"]);
    assert_mentions(
        &array.log(),
        &[
            "\"port\":\"c1\"",
            "no controller or port is called",
            "h1-a1: queue 2 starts",
            "h1-a1: the front end",
        ],
    );
}

#[test]
fn status_counts_the_reads_and_writes_that_succeeded_on_each_nexus() {
    let array = Array::new("");
    let [a1, _b1] = array.paths(["a1", "b1"]);
    for command in [read(0, 8), read(0, 1), write(0, &blocks(1, 2)), tur(), inquiry()] {
        a1.good(&command);
    }
    a1.expect(&read(u64::MAX, 1), "05/21/00");
    let counts = |name| {
        ["reads", "writes", "read_bytes", "written_bytes", "errors"]
            .map(|key| array.nexus(name)[key].as_u64().unwrap())
    };
    assert_eq!([counts("a1"), counts("b1")], [[2, 1, 4608, 1024, 1], [0; 5]]);
}

#[test]
fn expect_io_needs_a_read_or_write_to_succeed_there_from_now_on() {
    let array = Array::new(&format!("passive = 'standby'\n{TWO_LUNS}"));
    let [a1, b1] = array.paths(["a1", "b1"]);
    a1.good(&read(0, 1));
    array.fails("expect io --on a --within 50ms", 1);

    let work = || {
        a1.good(&read(0, 1));
        a1.good(&tur().lun(1));
        b1.expect(&read(0, 1), "02/04/0B");
    };
    for place in ["a", "a1", "h1", "h1-a1 --lun 0"] {
        assert_eq!(
            status_during(&array, &format!("expect io --on {place}"), work),
            Some(0),
            "{place}"
        );
    }
    for place in ["b", "a2", "a --lun 1"] {
        let verb = format!("expect io --on {place} --within 50ms");
        assert_eq!(status_during(&array, &verb, work), Some(1), "{place}");
    }
}

#[test]
fn expect_quiet_fails_at_the_first_success_there() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let work = || drop(a1.good(&write(0, &blocks(1, 1))));
    assert_eq!(status_during(&array, "expect quiet --on b --for 100ms", work), Some(0));
    assert_eq!(status_during(&array, "expect quiet --on a --for 1h", work), Some(1));
}

#[test]
fn expect_nexus_holds_at_once_or_waits() {
    let array = Array::new("");
    array.fails("expect nexus h1-a1 up --within 50ms", 1);
    let a1 = array.path("a1");
    array.verb("expect nexus h1-a1 up");
    array.fails("expect nexus h1-a1 lost --within 50ms", 1);
    let mut waiting = array.spawn("expect nexus h1-a1 lost");
    a1.reset_device();
    assert!(waiting.end().success());
}

#[test]
fn expect_gap_measures_the_longest_pause_since_the_last_mark() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let holds = |under: &str| {
        array.call(json!({"verb": "expect", "action": "gap", "under": under}))["ok"] == true
    };
    array.verb("mark");
    a1.good(&read(0, 1));
    array.verb("expect quiet --on a --for 400ms");
    // First while the pause is still open, then when it is over.
    array.fails("expect gap --under 400ms", 1);
    a1.good(&read(0, 1));
    array.fails("expect gap --under 400ms", 1);
    array.verb("expect gap --under 1h");

    // A busy machine can make a real pause, so this may take more than one try.
    wait_until("a mark has made it forget", || {
        array.call(json!({"verb": "mark"}));
        a1.good(&read(0, 1));
        holds("400ms")
    });
}

#[test]
fn expect_gap_counts_only_the_paths_that_it_names() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    array.verb("mark");
    b1.good(&read(0, 1));
    status_during(&array, "expect quiet --on b --for 200ms", || drop(a1.good(&read(0, 1))));
    b1.good(&read(0, 1));
    array.fails("expect gap --under 200ms --on b", 1);
}

#[test]
fn expect_hits_counts_a_rule_that_is_active_spent_or_cleared() {
    let array = Array::new("");
    let a1 = array.path("a1");
    assert_mentions(&array.fails("expect hits 1", 2), &["no rule 1"]);
    array.verb("fault add --op read --count 3 status busy");
    assert_mentions(&array.fails("expect hits 1 --within 50ms", 1), &["rule 1", "saw 0 hits"]);
    a1.ask(&read(0, 1));
    assert_eq!(array.verb("expect hits 1 --within 0s"), "1 hit\n");
    let work = || drop(a1.ask(&read(0, 1)));
    assert_eq!(status_during(&array, "expect hits 1 --at-least 3", work), Some(0));

    // Neither of these waits for its hour.
    let four = "expect hits 1 --at-least 4 --within 1h";
    assert_mentions(&array.fails(four, 1), &["saw 3 hits", "run out"]);
    array.verb("fault clear");
    assert_mentions(&array.fails(four, 1), &["saw 3 hits", "removed"]);
    array.verb("expect hits 1 --at-least 3");
    array.fails("expect hits 2", 2);
}

#[test]
fn expect_hits_counts_a_spent_rule_that_made_room_for_another() {
    let array = Array::new("");
    array.verb("fault add --op read --count 1 status busy");
    array.path("a1").ask(&read(0, 1));
    for _ in 0..1024 {
        array.call(json!({"verb": "fault", "action": "add", "effect": "transport"}));
    }
    assert_eq!(array.status()["faults"][0]["id"], 2);
    array.verb("expect hits 1");
}

#[test]
fn expect_event_finds_its_kind_in_its_place_since_the_last_mark() {
    let array = Array::new(TWO_HOSTS);
    let a1 = array.path("a1");
    a1.manage(Function::LunReset, 0, 0);
    array.verb("port b2 offline");
    array.verb("failover");
    array.verb("fault add --on b hold");
    for (words, status) in [
        ("task-management", 0),
        ("Task-Management --on a", 0),
        ("task-management --on a1", 0),
        ("task-management --on h1", 0),
        ("task-management --on h1-a1", 0),
        ("task-management --on a2", 1),
        ("task-management --on h2", 1),
        ("port --on b", 0),
        ("port --on h2-b2", 0),
        ("port --on b1", 1),
        ("state --on b", 0),
        ("fault", 0),
        ("fault --on b", 1),
        ("link", 1),
        ("command", 2),
        ("port --on c", 2),
    ] {
        array.fails(&format!("expect event {words} --within 0s"), status);
    }
    let elsewhere = array.fails("expect event task-management --on b --within 0s", 1);
    assert_mentions(&elsewhere, &["task-management on b", "none there", "h1-a1"]);

    array.verb("mark");
    assert_mentions(&array.fails("expect event task-management --within 50ms", 1), &["saw none"]);
    let work = || _ = a1.manage(Function::LunReset, 0, 0);
    assert_eq!(status_during(&array, "expect event task-management", work), Some(0));
}

#[test]
fn expect_event_does_not_blame_the_host_for_an_event_that_has_left_the_log() {
    let array = Array::new("");
    array.verb("mark");
    array.verb("port b2 offline");
    array.path("a2").manage(Function::QueryTask, 0, 0);
    array.verb("trace on");
    wait_until("the trace has filled the log", || {
        array.verb("bench --socket run/h1-a1.sock --for 200ms");
        array.nexus("a1")["reads"].as_u64() > Some(20_000)
    });
    assert_mentions(&array.fails("expect event task-management --within 0s", 3), &["left the log"]);
    // A trace pushes out no event of these kinds.
    array.verb("expect event port --within 0s");
    array.fails("expect event link --within 0s", 1);
    array.verb("mark");
    array.fails("expect event task-management --within 0s", 1);
}

#[test]
fn expect_keys_needs_exactly_those_keys_on_each_lun() {
    let array = Array::new(&format!("{TWO_HOSTS}{TWO_LUNS}"));
    let [a1, b1, other] = array.paths(["a1", "b1", "h2-a1"]);
    array.verb("expect keys none");
    a1.good(&register(0xa1, 0));
    b1.good(&register(0xa1, 0));
    let mut waiting = array.spawn("expect keys --lun 0 0xa1 0x10 --within 1h");
    other.good(&register(0x10, 0));
    assert!(waiting.end().success());

    assert_eq!(array.verb("expect keys --lun 0 10 0X00A1"), "0x10 0xa1 on LUN 0\n");
    for wrong in ["0xa1", "none", "0xa1 0x10 0x11"] {
        let message = array.fails(&format!("expect keys --lun 0 {wrong}"), 1);
        assert_mentions(&message, &["saw 0x10 0xa1 on LUN 0"]);
    }
    assert_mentions(&array.fails("expect keys 0xa1 0x10", 1), &["saw no keys on LUN 1"]);
    let call =
        |keys| array.call(json!({"verb": "expect", "action": "keys", "lun": 1, "keys": keys}));
    assert_eq!(call(json!([]))["ok"], true);
    assert_eq!(call(json!(["0xa1"]))["error"]["kind"], "failed");
    assert_eq!(call(json!([161]))["error"]["kind"], "usage");
}

#[test]
fn expect_reservation_names_the_holder() {
    let array = Array::new(TWO_HOSTS);
    let [a1, other] = array.paths(["a1", "h2-a1"]);
    a1.good(&reserve_6());
    assert_mentions(&array.fails("expect reservation none", 1), &["RESERVE held by h1-a1"]);
    a1.good(&release_6());
    a1.good(&register(0xa1, 0));
    other.good(&register(0xb2, 0));
    array.verb("expect reservation none");
    assert_mentions(&array.fails("expect reservation 0xa1", 1), &["saw no reservation"]);

    // Type 1 is write exclusive, and type 7 is that for all registrants.
    a1.good(&reserve_out(Out::Reserve, 1, 0xa1, 0));
    array.verb("expect reservation 0xa1");
    for wrong in ["0xb2", "none"] {
        let message = array.fails(&format!("expect reservation {wrong}"), 1);
        assert_mentions(&message, &["held by 0xa1 through h1-a1"]);
    }
    a1.good(&reserve_out(Out::Release, 1, 0xa1, 0));
    a1.good(&reserve_out(Out::Reserve, 7, 0xa1, 0));
    for (key, status) in [("0xa1", 0), ("0xb2", 0), ("0xc3", 1), ("none", 1)] {
        array.fails(&format!("expect reservation --lun 0 {key}"), status);
    }
}

#[test]
fn events_record_what_happened_with_its_time_and_cause() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("mark before");
    array.verb("failover --to b");
    a1.attentions();
    array.verb("fault add --op read status busy");
    a1.ask(&read(0, 1));
    a1.manage(Function::LunReset, 0, 0);
    a1.reset_device();

    let last = |kind| array.events(kind).pop().unwrap_or_else(|| panic!("no {kind} event"));
    let events = ["mark", "state", "attention", "fault", "task-management", "nexus"].map(last);
    let [mark, state, attention, fault, function, nexus] = &events;
    assert_eq!(mark["message"], "before");
    assert_eq!(
        (&state["cause"], &state["states"]),
        (&json!("failover --to b"), &json!({"a": "non-optimized", "b": "optimized"}))
    );
    assert_eq!((&attention["code"], &attention["nexus"]), (&json!("2A/06"), &json!("h1-a1")));
    assert_eq!((&fault["fault"], &fault["nexus"]), (&json!(1), &json!("h1-a1")));
    assert_eq!((&function["nexus"], &function["lun"]), (&json!("h1-a1"), &json!(0)));
    assert_eq!(nexus["up"], false);
    assert!(events.is_sorted_by_key(|event| event["time"].as_f64()));
    assert!(events.iter().all(|event| event["version"] == 1 && event["cause"] != ""));
}

#[test]
fn the_trace_decodes_every_command_while_it_is_on() {
    let array = Array::new("");
    let a1 = array.path("a1");
    a1.good(&read(1, 1));
    array.verb("trace on");
    a1.good(&write(4242, &blocks(1, 8)));
    a1.ask(&read(0x20_0000, 1));
    array.verb("trace off");
    a1.good(&read(2, 1));
    let traced = array.events("command");
    assert_eq!(traced.len(), 2, "{traced:?}");
    assert_mentions(&traced[0].to_string(), &["WRITE", "4242", "GOOD", "h1-a1"]);
    assert_mentions(&traced[1].to_string(), &["READ", "05/21/00"]);
    assert_eq!([&traced[1]["response"], &traced[1]["sense"]], ["CHECK CONDITION", "05/21/00"]);
}

#[test]
fn a_storm_of_fault_hits_leaves_the_state_changes_in_the_log() {
    let array = Array::new("");
    array.verb("failover");
    array.verb("fault add --op read status busy");
    let bench = "bench --socket run/h1-a1.sock --for 200ms";
    wait_until("there are more hits than the log has room for", || {
        array.fails(bench, 3);
        array.status()["faults"][0]["hits"].as_u64() > Some(20_000)
    });
    assert!(array.events("state").iter().any(|event| event["cause"] == "failover"));
}

#[test]
fn a_storm_of_task_management_leaves_the_state_changes_in_the_log() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("failover");
    let query = Function::QueryTask.request(crate::frontend::request::address(0, 0), 0);
    for _ in 0..20_000 / 50 {
        let tickets: Vec<_> = (0..50).map(|_| a1.offer(CONTROL_QUEUE, &query, 1, &whole)).collect();
        tickets.iter().for_each(|ticket| drop(a1.collect(ticket)));
    }
    let oldest = array.call(json!({"verb": "events"}))["result"]["events"].take();
    assert!(oldest.as_array().unwrap().iter().any(|event| event["cause"] == "failover"));
}
