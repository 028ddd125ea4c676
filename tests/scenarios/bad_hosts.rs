//! The runner catches a host that is configured wrongly, or has a known fault, and says why.

use crate::common::assert_mentions;
use crate::support::Scratch;

/// Each with the words of its failure.
pub const FAILS_ON_LINUX: [(&str, &str); 2] =
    [("found-unavailable", "not so: b1=non-optimized"), ("failed-scan", "not so: b1=passive")];

/// Runs a bundled scenario on a guest with one wrong setting, and gives what it says of the failure.
fn fails_with(setting: &str, scenario: &str) -> String {
    let scratch = Scratch::new();
    scratch.write("plant", &format!("guest alua-conf {setting}"));
    let output = scratch.run(&format!("run --vm --share-boot --report out plant {scenario}"), 1);
    assert_mentions(&output.out, &["PASS plant", &format!("FAIL {scenario}")]);
    scratch.assert_clean();
    let step = output.err.lines().find_map(|line| line.strip_prefix("step:")).unwrap();
    let place = step.trim().split(": ").next().unwrap();
    assert_mentions(&scratch.read("out/junit.xml"), &["failures=\"1\"", place]);
    assert_mentions(&scratch.read("out/report.html"), &[place]);
    output.err
}

#[test]
fn a_host_that_does_not_queue_fails_all_paths_down() {
    let said = fails_with("no_path_retry fail", "all-paths-down");
    assert_mentions(&said, &[": load check", "Input/output error", "queueing=off", "offline"]);
}

mod full {
    use super::*;

    #[test]
    fn linux_never_takes_up_a_path_whose_scan_has_failed() {
        for release in ["trixie", "bookworm"] {
            for (scenario, failure) in FAILS_ON_LINUX {
                let words = format!("run --vm --clock simulated --release {release} {scenario}");
                let output = Scratch::new().run(&words, 1);
                assert_mentions(&output.err, &[failure]);
            }
        }
    }

    #[test]
    fn a_host_that_does_not_fail_back_fails_giveback() {
        let said = fails_with("failback manual", "giveback");
        assert_mentions(&said, &["not so: using=a", "priority=10 in use", "failback=manual"]);
    }

    /// The same scenario passes on multipath-tools 0.11, among the bundled ones.
    #[test]
    fn multipath_tools_0_9_4_marks_a_transitioning_path_down() {
        let output =
            Scratch::new().run("run --vm --release bookworm --qemu 7.2 transitioning-path", 1);
        assert_mentions(&output.err, &["path_faults=4"]);
    }
}
