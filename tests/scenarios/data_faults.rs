//! Lost caches, late writes, lost replies and changed identities, on real Linux.

use crate::common::assert_mentions;
use crate::support::Scratch;

pub const PASS: [&str; 5] =
    ["changed-wwid", "lost-registration", "late-write-reset", "power-cut", "sqlite-power-cut"];
/// Each with what the array has done, and what the guest then finds.
pub const FAIL: [(&str, &str, &str); 4] = [
    ("late-write", "lands late", "the block has: older"),
    ("power-cut-nobarrier", "the cache loses", "cat: 8: No such file"),
    ("unreported-cache", "the cache loses", "wrong fs type"),
    ("sqlite-nobarrier", "the cache loses", "no such table: t"),
];

const NOTE: &str = "the array lost or changed data on purpose";

fn fails((name, done, found): (&str, &str, &str)) {
    let scratch = Scratch::new();
    let said = scratch.run(&format!("run --vm --report out {name}"), 1).err;
    assert_mentions(&said, &[found]);
    for (report, step) in [(said, "step: "), (scratch.read("out/report.html"), "<dt>Step")] {
        assert_mentions(report.split_once(step).unwrap().0, &[NOTE, done]);
    }
    assert_mentions(&scratch.read("out/junit.xml"), &[&format!("message=\"after {NOTE}")]);
}

#[test]
fn a_late_write_corrupts_data_and_the_report_says_first_that_the_array_did_that() {
    fails(FAIL[0]);
}

mod full {
    use super::*;

    #[test]
    fn a_reset_stops_a_late_write_and_ext4_and_sqlite_outlast_a_power_cut() {
        Scratch::new().run(&format!("run --vm {}", PASS[2..].join(" ")), 0);
    }

    #[test]
    fn fsynced_data_is_lost_where_no_flush_is_sent() {
        FAIL[1..].iter().copied().for_each(fails);
    }

    #[test]
    fn a_host_that_does_not_ask_again_keeps_a_path_whose_wwid_has_changed() {
        let scratch = Scratch::new();
        let scenario = scratch.run("run --print changed-wwid", 0).out;
        let scenario = scenario.replace("recheck_wwid yes", "recheck_wwid no");
        assert_mentions(&scratch.write("s", &scenario).run("run --vm s", 1).err, &["dmsetup deps"]);
    }

    #[test]
    fn a_healthy_host_outlasts_a_changed_wwid_and_a_lost_reply() {
        Scratch::new().run(&format!("run --vm {}", PASS[..2].join(" ")), 0);
    }
}
