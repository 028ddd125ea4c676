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
        &["\"port\":\"c1\"", "no port is called", "h1-a1: queue 2 starts", "h1-a1: the front end"],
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
