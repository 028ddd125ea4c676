//! The long forms.

use crate::chaos::find;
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
fn a_healthy_host_passes_thirty_seeds() {
    Scratch::new().run("chaos --vm --seeds 1..30 --jobs 2 --shrink-time 0s", 0);
}

#[test]
fn the_demo_passes_five_times_running_on_each_qemu() {
    for qemu in ["7.2", "10"] {
        Scratch::new().run(&format!("run --vm --qemu {qemu} demo demo demo demo demo"), 0);
    }
}
