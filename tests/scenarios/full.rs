//! Tests of chaos and the demo that are too slow for every run.

use crate::chaos::find;
use crate::common::assert_mentions;
use crate::support::Scratch;

fn is_found_and_replays(setting: &str) {
    let (scratch, path) = find(setting, "--recovery 15s --shrink-time 30m");
    scratch.run(&format!("run --vm {path}"), 1);
}

#[test]
fn chaos_finds_and_shrinks_no_path_retry_fail() {
    is_found_and_replays("no_path_retry fail");
}

#[test]
fn chaos_finds_and_shrinks_failback_manual() {
    is_found_and_replays("failback manual");
}

#[test]
fn the_default_workload_notices_data_that_changes_under_it() {
    let scratch = Scratch::new();
    let scenario = scratch.run("chaos --seed 1 --print", 0).out;
    let setup = scenario.split("mark chaos").next().unwrap();
    let zeroing = "repeat 100\nguest dd if=/dev/zero of=/dev/alua/lun0 bs=1M count=8 oflag=direct\nload check\nend";
    let output = scratch.write("s", &format!("{setup}{zeroing}")).run("run --vm s", 1);
    assert_mentions(&output.err, &[": load check", "verify: bad magic"]);
}

#[test]
fn a_healthy_host_passes_thirty_seeds() {
    Scratch::new().run("chaos --vm --seeds 1..30 --jobs 2 --shrink-time 0s", 0);
}

#[test]
fn the_demo_passes_five_times_running_on_each_qemu() {
    for qemu in ["7.2", "10"] {
        Scratch::new().run(&format!("run --vm --qemu {qemu} demo demo demo demo demo"), 0);
    }
}
