//! Chaos passes a healthy host, and finds and shrinks a wrong setting.

use crate::common::assert_mentions;
use crate::support::Scratch;

/// Runs chaos on a guest with a wrong multipath setting, and gives the scratch folder and the shrunk scenario's path.
pub fn find(setting: &str, options: &str) -> (Scratch, String) {
    let scratch = Scratch::new();
    let output = scratch.run(
        &format!("chaos --vm --fail-fast --report out --setup 'alua-conf {setting}' {options}"),
        1,
    );
    let summary = output.out.lines().find(|line| line.contains("minimal.scenario")).unwrap();
    let (path, rating) = summary.split_once(": ").unwrap();
    assert_mentions(rating, &[", shrunk to the end", "failed in"]);
    let steps = scratch.run(&format!("run --check {path}"), 0).out;
    let others = ["setup", "end", "guest", "load", "expect", "sleep", "mark"];
    let is_array_step = |line: &&str| !others.iter().any(|it| line.starts_with(it));
    assert!((1..=5).contains(&steps.lines().filter(is_array_step).count()), "{steps}");
    assert_mentions(
        &scratch.read(&path.replace("minimal.scenario", "report.html")),
        &["minimal.scenario:"],
    );
    assert_mentions(&scratch.read("out/junit.xml"), &["failures=\"1\""]);
    scratch.assert_clean();
    (scratch, path.to_owned())
}

#[test]
fn a_host_that_does_not_queue_is_found_and_its_failure_is_a_few_short_lines() {
    let (scratch, path) =
        find("no_path_retry fail", "--seeds 1..10 --steps 2 --kinds blackout,reset --replays 1");
    assert_mentions(
        &scratch.read(&path.replace("minimal.scenario", "junit.xml")),
        &["Input/output error"],
    );
    let steps = scratch.run(&format!("run --check {path}"), 0).out;
    assert!(steps.lines().count() <= 10 && steps.lines().all(|line| line.len() < 50), "{steps}");
}

#[test]
fn a_printed_scenario_is_an_ordinary_one_that_carries_its_array() {
    let scratch = Scratch::new();
    scratch.write("array.toml", "hosts = ['left', 'right']\n[[lun]]\nid = 300\nsize = '1G'");
    let print = || {
        scratch.run("chaos --seed 9 --steps 50 --print --preset standby --config array.toml", 0).out
    };
    assert_eq!(print(), print());
    assert_mentions(
        &scratch.write("s", &print()).run("run --check s", 0).out,
        &["--host right", "--lun 300"],
    );
}

#[test]
fn a_qemu_that_cannot_run_is_tried_once_and_not_blamed_on_the_host() {
    let output = Scratch::new().run("chaos --seed 1 --for 1h -- false", 3);
    assert_mentions(&output.out, &["0 of 1 seed passed"]);
}

mod full {
    use super::*;

    #[test]
    fn a_healthy_host_passes_several_seeds_at_once() {
        let scratch = Scratch::new();
        let output = scratch.run("chaos --vm --seeds 1..2 --jobs 2 --steps 4 --report out", 0);
        assert_mentions(&output.out, &["PASS seed-1", "PASS seed-2", "2 of 2 seeds passed"]);
        assert_mentions(&scratch.read("out/junit.xml"), &["tests=\"2\"", "failures=\"0\""]);
        scratch.assert_clean();
    }
}
