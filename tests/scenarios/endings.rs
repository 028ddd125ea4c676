//! However a run ends, it says why with the right status, and leaves no process or socket.
//! These QEMUs boot no guest.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;

use rustix::process::{Pid, Signal, kill_process};

use crate::common::{LAUNCH, assert_mentions, wait_until};
use crate::support::{Scratch, Started};

const WAITS: [&str; 2] = ["sleep 1h", "expect io --on a --within 1h"];

fn waiting(scratch: &Scratch, wait: &str, qemu: &str) -> Started {
    scratch.write("s", &format!("failover\n{wait}\nfailback"));
    let mut run = scratch.start(&format!("run s --report out -- {qemu} -m 64"));
    run.await_output(wait);
    run
}

#[test]
fn a_mistake_in_any_file_is_reported_before_anything_starts() {
    let scratch = Scratch::new();
    scratch.write("good", "failover").write("bad", "# a comment\nfailover\nport c1 offline\n");
    let output = scratch.run("run good bad -- touch started", 2);
    assert_mentions(
        &output.err,
        &["bad:3: no controller or port is called \"c1\"", "a1, a2, b1, b2"],
    );
    assert!(output.out.is_empty() && !scratch.path("started").exists());
}

#[test]
fn a_mistake_replaces_the_report_of_the_run_before() {
    let scratch = Scratch::new();
    scratch.write("s", "failover").run("run s --report out -- LAUNCH --bare", 0);
    assert_mentions(&scratch.read("out/junit.xml"), &["errors=\"0\""]);
    scratch.write("s", "failovr").run("run s --report out -- LAUNCH --bare", 2);
    assert_mentions(&scratch.read("out/junit.xml"), &["errors=\"1\"", "failovr"]);
}

#[test]
fn a_qemu_that_cannot_start_is_not_the_hosts_fault() {
    let scratch = Scratch::new();
    scratch.write("s", "guest true");
    assert_mentions(&scratch.run("run s -- ./no-qemu", 3).err, &["cannot start ./no-qemu"]);
    let output = scratch.run("run s --report out -- LAUNCH --bare -no-such-option", 3);
    assert_mentions(&output.err, &["the QEMU of h1 has ended", "-no-such-option: invalid option"]);
    assert_mentions(&scratch.read("out/junit.xml"), &["errors=\"1\"", "failures=\"0\""]);
    let output = scratch.run("run s --boot-timeout 200ms -- sh -c 'sleep 1000; :'", 3);
    assert_mentions(&output.err, &["opened no QMP socket within 200ms"]);
    scratch.assert_clean();
}

#[test]
fn a_qemu_that_dies_ends_any_wait() {
    for wait in WAITS {
        let scratch = Scratch::new();
        let run = waiting(&scratch, wait, "LAUNCH --bare -pidfile {host}.pid");
        let qemu = Pid::from_raw(scratch.read("h1.pid").trim().parse().unwrap()).unwrap();
        kill_process(qemu, Signal::KILL).unwrap();
        assert_mentions(
            &run.finish().exited(3).err,
            &["s:2", "the QEMU of h1 has ended", "SIGKILL"],
        );
        scratch.assert_clean();
    }
}

#[test]
fn a_signal_ends_any_wait_and_the_report_is_still_written() {
    for (wait, signal) in WAITS.into_iter().zip([Signal::INT, Signal::TERM]) {
        let scratch = Scratch::new();
        let run = waiting(&scratch, wait, "LAUNCH --bare");
        run.child.signal(signal);
        assert_eq!(run.finish().status.signal(), Some(signal.as_raw()));
        scratch.assert_clean();
        assert_mentions(&scratch.read("out/junit.xml"), &["errors=\"1\"", "interrupted by SIG"]);
        assert_mentions(&scratch.read("out/events.jsonl"), &["failover"]);
    }
}

#[test]
fn a_killed_runner_takes_with_it_even_a_qemu_that_a_wrapper_forked() {
    let scratch = Scratch::new();
    scratch.write("wrapper", &format!("#!/bin/sh\n'{LAUNCH}' --bare \"$@\"\nexit\n"));
    std::fs::set_permissions(scratch.path("wrapper"), PermissionsExt::from_mode(0o755)).unwrap();
    let run = waiting(&scratch, WAITS[0], "./wrapper");
    assert!(scratch.leftovers().iter().any(|command| command.contains("qemu-system")));
    run.child.signal(Signal::KILL);
    wait_until("everything to go", || scratch.leftovers().is_empty());
}

#[test]
fn each_scenario_gets_an_array_of_its_own_and_runs_though_another_failed() {
    let scratch = Scratch::new();
    scratch
        .write("one", "lun add 1 --size 1M\nexpect io --on a --lun 1 --within 100ms\nmark never");
    scratch.write("two", "preset cluster\nlun add 1 --size 1M\nlink h2-a1 down");
    let output = scratch.run("run one two -- LAUNCH --bare -S -name {host}", 1);
    assert_mentions(&output.out, &["FAIL one", "PASS two"]);
    assert_mentions(&output.err, &["one:2", "expected:", "seen:", "lun add 1"]);
    assert!(!output.out.contains("never"));
    scratch.assert_clean();
}

#[test]
fn a_shared_boot_restores_the_array_or_else_starts_anew() {
    let scratch = Scratch::new();
    let damage = "fault add hold\nfailover\nprefer b\nprefer b --off\nport b1 offline\nlink h1-b2 down\n\
        controller a down\nlag b1 --for 1h";
    scratch.write("damage", damage).write("resize", "lun resize 0 2G");
    scratch.write("look", "fault add hold\nfault clear 1\nstatus --json");
    let output = scratch.run("run --share-boot damage look resize look -- LAUNCH --bare", 0);
    assert_eq!(output.err.matches("Starting an array").count(), 2);
    assert_eq!(output.out.matches("status --json").count(), 2);
    for look in output.out.split("status --json").skip(1) {
        let mut values = serde_json::Deserializer::from_str(look).into_iter::<serde_json::Value>();
        let status = values.next().unwrap().unwrap();
        let all = |list: &str, key: &str, value: bool| {
            status[list].as_array().unwrap().iter().all(|it| it[key] == value)
        };
        assert!(all("ports", "online", true) && all("ports", "lagging", false), "{status}");
        assert!(all("nexuses", "link", true) && all("faults", "active", false), "{status}");
        assert_eq!(
            (&status["luns"][0]["owner"], &status["luns"][0]["size"]),
            (&"a".into(), &(1 << 30).into())
        );
    }
}
