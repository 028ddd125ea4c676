//! `needs`, claims by state and the release gate, on the real guest.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::common::assert_mentions;
use crate::support::Scratch;

#[test]
fn a_guest_that_lacks_a_need_is_skipped_while_other_jobs_run() {
    let scratch = Scratch::new();
    let cases = [
        ("dmsetup linux>=6.1 multipath-tools>=0.9.4 virtio", "PASS s/0"),
        ("dmsetup no-such-program", "needs no-such-program, and h1 lacks that program"),
        ("multipath-tools>=0.12", "needs multipath-tools>=0.12, and h1 has 0.11.1"),
        ("systemd", "needs systemd, and h1 does not run it"),
    ];
    for (number, (needs, _)) in cases.iter().enumerate() {
        scratch.write(&format!("s/{number}.scenario"), &format!("needs {needs}\nmark"));
    }
    let out = scratch.run("run --vm s --jobs 2 --report out", 0).out;
    assert_mentions(&out, &cases.map(|it| it.1));
    assert_mentions(&out, &["[4/4, 0s left]", "1 passed, 3 skipped"]);
    scratch.run("merge out --report all", 0);
    assert_eq!(scratch.read("all/0/h1-console.log"), scratch.read("out/0/h1-console.log"));
    scratch.assert_clean();
}

mod full {
    use super::*;

    #[test]
    fn takeover_passes_whatever_the_passive_state_is() {
        for preset in ["symmetric", "standby"] {
            Scratch::new().run(&format!("run --vm takeover --preset {preset}"), 0);
        }
    }

    #[test]
    fn a_claim_by_state_suits_another_prioritizer_and_still_fails_a_wrong_belief() {
        let scratch = Scratch::new();
        let claims = "expect paths --within 10s 4 a=optimized b=passive\nexpect maps";
        scratch
            .write("const", &format!("multipath-conf prio const\nexpect paths a=1 b=1\n{claims}"));
        assert_mentions(&scratch.run("run --vm const", 0).out, &["h1 has the prioritizer const"]);
        scratch.write("moved", &format!("failover\nexpect paths a=10 b=50\n{claims}"));
        assert_mentions(&scratch.run("run --vm moved", 1).err, &["not so: a=optimized b=passive"]);
    }

    #[test]
    fn the_manuals_gate_passes_on_stock_debian_and_fails_for_a_planted_regression() {
        let scratch = Scratch::new();
        let page = include_str!("../../docs/gate.md");
        let example = page.split("```sh\n").nth(2).unwrap().split("```").next().unwrap();
        let commands =
            Vec::from_iter(example.lines().map(|it| it.strip_prefix("vhost-alua ").unwrap()));
        let [record, check] = commands[..] else { panic!("{example}") };
        scratch.run(record, 0);
        assert_mentions(&scratch.read("known.toml"), &["scenario = \"lost-priority\""]);
        fs::create_dir(scratch.path("new")).unwrap();
        assert!(!scratch.run(check, 0).out.contains("news"));

        scratch.write("new/etc/rc.local", "#!/bin/sh\nalua-conf no_path_retry fail\n");
        fs::set_permissions(scratch.path("new/etc/rc.local"), PermissionsExt::from_mode(0o755))
            .unwrap();
        assert_mentions(
            &scratch.run(check, 1).out,
            &["news: FAIL all-paths-down", "though the baseline has it pass"],
        );
    }
}
