//! `run` with no QEMU command, on an array that is serving.

use std::io::Read;
use std::os::unix::net::{UnixListener, UnixStream};

use crate::common::assert_mentions;
use crate::support::Scratch;

#[test]
fn a_scenario_drives_the_serving_array_and_leaves_it_as_it_ends() {
    let scratch = Scratch::new();
    let _array = scratch.serve("");
    scratch.write("s", "\u{feff}repeat 3\r\n\tFAILOVER # to the other\r\nend\r\nevents\r\n");
    assert_eq!(scratch.run("run s --report out", 0).out.matches("FAILOVER").count(), 3);
    assert_mentions(&scratch.run("status --json", 0).out, &["\"owner\": \"b\""]);
    assert_mentions(&scratch.read("out/events.jsonl"), &["\"kind\":\"state\""]);
}

#[test]
fn nothing_is_done_to_the_array_unless_every_line_can_run() {
    let scratch = Scratch::new();
    let _array = scratch.serve("");
    for (text, options, code, expected) in [
        ("failover\nreset lun 4", "", 2, "s:2: there is no LUN 4"),
        ("failover\nguest true", "", 2, "s:2: this step needs a guest; give --agent h1=PATH"),
        ("failover\nunplug h1-a1", "", 2, "s:2: this step needs a guest; give --qmp h1=PATH"),
        ("preset cluster\nfailover", "", 2, "differs from the serving array"),
        ("failover", "--agent h9=x", 2, "no host is called \"h9\""),
        ("failover", "--release bookworm", 2, "--release needs --vm"),
        ("failover\nguest true", "--agent nowhere", 3, "cannot be reached at nowhere"),
    ] {
        scratch.write("s", text);
        assert_mentions(&scratch.run(&format!("run s {options}"), code).err, &[expected]);
    }
    assert_mentions(&scratch.run("status --json", 0).out, &["\"owner\": \"a\""]);
}

#[test]
fn only_a_failed_expectation_blames_the_host() {
    let scratch = Scratch::new();
    scratch
        .write("refused", "controller b down\nfailover --to b")
        .write("unmet", "expect nexus h1-a1 up --within 50ms");
    assert_mentions(&scratch.run("run unmet", 3).err, &["no array can be reached"]);
    let _array = scratch.serve("");
    assert_mentions(&scratch.run("run unmet", 1).err, &["unmet:1", "h1-a1 to be up within 50ms"]);
    assert_mentions(&scratch.run("run refused", 3).err, &["refused:2"]);
    scratch.run("run unmet refused", 3);
}

#[test]
fn a_failure_after_the_arrays_own_trouble_is_not_blamed_on_the_host() {
    let scratch = Scratch::new();
    let _array = scratch.serve("");
    scratch.write("s", "expect nexus h1-a1 up --within 1h\nexpect nexus h1-b1 up --within 10ms");
    let mut run = scratch.start("run s");
    run.await_output("expect nexus h1-a1");
    let connect = || UnixStream::connect(scratch.path("array/h1-b1.sock")).unwrap();
    let _source_and_destination = [connect(), connect()];
    assert_eq!(connect().read(&mut [0]).unwrap(), 0);
    let _front_end = scratch.start("bench --socket array/h1-a1.sock --depth 1 --for 10m");
    assert_mentions(
        &run.finish().exited(3).err,
        &["s:2", "may be blameless", "a second front end"],
    );
}

#[test]
fn an_array_that_stops_ends_the_run() {
    let scratch = Scratch::new();
    let array = scratch.serve("");
    scratch.write("s", "sleep 1h");
    let mut run = scratch.start("run s");
    run.await_output("sleep 1h");
    drop(array);
    assert_mentions(&run.finish().exited(3).err, &["s:1", "the array"]);
}

#[test]
fn an_agent_that_never_answers_is_not_the_hosts_fault() {
    let scratch = Scratch::new();
    let _array = scratch.serve("");
    let _silent = UnixListener::bind(scratch.path("agent")).unwrap();
    scratch.write("s", "guest true");
    let output = scratch.run("run s --agent agent --boot-timeout 300ms", 3);
    assert_mentions(&output.err, &["did not answer within 300ms", "qemu-guest-agent"]);
}
