//! A healthy host is not blamed: not for a runner or QEMU that stood still, for a guest that is
//! not the one that the file asks for, or for a restart that the file expects.

use std::thread;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::common::assert_mentions;
use crate::support::{Output, Scratch, Started};

/// The guest restarts itself when it loses a path, as a cluster node that fences itself does.
const FENCES_ITSELF: &str = "expect paths 4
guest touch /run/old-boot; (grep -q 'Failing path' /dev/kmsg; printf b >/proc/sysrq-trigger) >/dev/null 2>&1 &
link h1-a1 down";
const HAS_RESTARTED: &str = "guest --within 10m test ! -e /run/old-boot";

fn run(scenario: &str, code: i32) -> Output {
    Scratch::new().write("s", scenario).run("run --vm --boot-timeout 10m s", code)
}

/// Stops a process in the middle of a step that fails in any case, so only the stop can decide
/// between exit 1 and 3.
fn gives_no_verdict_after_a_stop_of(process: impl Fn(&Scratch, &Started) -> Pid) {
    let scratch = Scratch::new();
    scratch.write("s", "expect paths 4\nexpect event reset --within 16s");
    let mut run = scratch.start("run --vm s");
    run.await_output("expect event");
    let pid = process(&scratch, &run);
    kill_process(pid, Signal::STOP).unwrap();
    // This time is the fault that the test injects.
    thread::sleep(Duration::from_secs(13));
    kill_process(pid, Signal::CONT).unwrap();
    assert_mentions(&run.finish().exited(3).err, &["s:2", "stood still"]);
    scratch.assert_clean();
}

#[test]
fn a_step_that_fails_after_the_runner_stood_still_gives_no_verdict() {
    gives_no_verdict_after_a_stop_of(|_, run| Pid::from_child(&run.child.0));
}

#[test]
fn a_step_that_fails_after_qemu_stood_still_gives_no_verdict() {
    gives_no_verdict_after_a_stop_of(|scratch, _| scratch.qemu());
}

#[test]
fn a_hosts_logical_unit_reset_is_a_reset_event() {
    let scenario = "expect paths 4
        guest sg_reset --device --no-escalate $(alua-dev --sg a1)
        expect event reset --within 10s
        mark
        expect event reset --within 1s";
    assert_mentions(&run(scenario, 1).err, &["s:5"]);
}

#[test]
fn expect_reboot_passes_a_host_that_restarts_itself() {
    run(&format!("{FENCES_ITSELF}\nexpect reboot --within 10m\nguest test ! -e /run/old-boot"), 0);
}

#[test]
fn expect_reboot_fails_a_host_that_runs_on() {
    assert_mentions(&run("expect reboot --within 2s", 1).err, &["s:1: expect reboot"]);
}

mod full {
    use super::*;

    #[test]
    fn a_users_guest_without_the_systemd_that_the_file_asks_for_is_not_tested() {
        let scratch = Scratch::new();
        scratch.write("s", "vm --init systemd\nguest false");
        let output = scratch.run("run s --boot-timeout 10m -- LAUNCH -m 400", 3);
        assert_mentions(&output.err, &["systemd"]);
    }

    #[test]
    fn allow_reboot_permits_a_restart_and_asks_for_none() {
        run(&format!("allow reboot\n{FENCES_ITSELF}\n{HAS_RESTARTED}"), 0);
        run("allow reboot\nguest true", 0);
    }

    #[test]
    fn a_disk_that_one_scenario_has_lost_does_not_fail_the_next_of_a_shared_boot() {
        let scratch = Scratch::new();
        scratch.write("s", "disks delete a1").write("next", "expect paths --within 5s 4");
        scratch.run("run --vm --share-boot s next", 0);
    }

    #[test]
    fn a_setting_that_is_undone_in_an_outage_does_not_fail_the_next_of_a_shared_boot() {
        let scratch = Scratch::new();
        scratch.write("s", "expect paths 4\nmultipath-conf no_path_retry 2\nport a b offline");
        scratch.write("next", "expect paths --within 15s 4 a=optimized b=passive");
        scratch.run("run --vm --share-boot s next", 0);
    }

    #[test]
    fn a_restart_that_nothing_announces_fails() {
        assert_mentions(&run(&format!("{FENCES_ITSELF}\nsleep 10m"), 1).err, &["restarted"]);
    }

    #[test]
    fn a_guest_line_that_says_reboot_may_restart_its_guest() {
        let restart = "guest touch /run/old-boot; (sleep 1; reboot) >/dev/null 2>&1 &";
        run(&format!("{restart}\n{HAS_RESTARTED}\nexpect paths 4"), 0);
    }
}
