//! The steps for what must not happen, an administrator's steps, and a guest whose LUNs are mapped anew.
//! Each passes a well host, and fails when its fault is planted.

use crate::common::assert_mentions;
use crate::support::Scratch;

/// Runs the scenarios side by side. Each with words must fail with them, and the others pass.
fn end_as(options: &str, cases: &[(&str, &str)]) {
    let scratch = Scratch::new();
    let names = Vec::from_iter((0..cases.len()).map(|at| format!("s{at}")));
    names.iter().zip(cases).for_each(|(name, (text, _))| _ = scratch.write(name, text));
    let output = scratch.run(&format!("run --vm {options} --report out {}", names.join(" ")), 1);
    let results = scratch.read("out/junit.xml");
    for (name, (text, words)) in names.iter().zip(cases) {
        let verdict = if words.is_empty() { "PASS" } else { "FAIL" };
        assert!(output.out.contains(&format!("{verdict} {name} ")), "{text}\n{}", output.err);
        assert_mentions(&results, &[words]);
    }
}

#[test]
fn what_must_not_happen_fails_the_step_that_forbids_it() {
    // The kernel fails the path, and multipathd has it back within a second.
    let blip =
        "load start\nexpect paths 4\nfault add --on a1 --op write --after 40 --retries transport";
    end_as(
        "--clock simulated",
        &[
            (&format!("{blip}\nexpect paths --for 2m 4"), "not so: 4"),
            (&format!("{blip}\nexpect no log Failing path --for 2m"), "Failing path 8:"),
            (&format!("{blip}\nload expect-error --within 10s"), "the workload is still running"),
            ("load start\nfault add --op read patch 100 ff00\nload expect-error", "verify"),
            (
                "expect paths 4\nport a1 offline\nexpect log checker failed\nmark\n\
                 expect no log --for 5s checker failed\nexpect paths --for 5s 3 a1=failed\n\
                 load start\nfault add --op write sense 03/11/00\nload expect-error",
                "",
            ),
        ],
    );
}

mod full {
    use super::*;

    #[test]
    fn disks_and_maps_are_changed_as_the_steps_say() {
        let two = "config\n[[lun]]\n[[lun]]\nend\nexpect maps";
        end_as(
            "--clock simulated",
            &[
                (
                    &format!(
                        "{two}\ndisks offline --lun 1 a\nexpect paths --lun 1 a=failed\nexpect paths 4\n\
                         disks online\nexpect maps\nlun resize 1 2G --silent\ndisks rescan --lun 1\n\
                         maps resize --lun 1\nexpect maps\nmaps flush --lun 1\nexpect paths --lun 1 0\n\
                         expect paths 4\nmaps reconfigure --all\nexpect maps"
                    ),
                    "",
                ),
                (
                    &format!("{two}\nlun resize 1 2G --silent\nmaps resize --within 5s"),
                    "has 2097152 sectors, and its LUN 4194304",
                ),
                (&format!("{two}\nload start\nmaps flush --lun 0 --within 5s"), "in use"),
                (&format!("{two}\ndata write one\nexpect data one --lun 1"), "the block has:\n"),
                (&format!("{two}\ndata write one --refused"), "data write one --refused"),
                (&format!("{two}\nexpect root-on-map"), "expect root-on-map"),
            ],
        );
    }

    #[test]
    fn the_host_is_judged_by_the_luns_that_its_numbers_lead_to() {
        let two = "config\n[[lun]]\n[[lun]]\nend\nexpect maps\ndata write one --lun 1";
        end_as(
            "",
            &[
                (
                    &format!(
                        "{two}\nlun unmap 1 --port a\nexpect paths --lun 1 a=gone\nexpect maps\n\
                         lun map 1 --port a1 --as 7\nexpect paths --lun 1 3 a1=up\nexpect paths --lun 7 3\n\
                         expect data one --lun 7 --on a1\nexpect maps\ndisks delete --lun 1 a\n\
                         expect paths --lun 1 2 a=gone"
                    ),
                    "",
                ),
                (
                    &format!("{two}\nlun map 1 --port b1 --as 7 --silent\nexpect maps --within 5s"),
                    "a working path has no disk: LUN 1 on b1",
                ),
                (
                    &format!(
                        "{two}\nlun unmap 0 --port b1 --silent\nlun map 1 --port b1 --as 0 --silent\n\
                         expect maps --within 5s"
                    ),
                    "a map mixes LUNs",
                ),
            ],
        );
    }

    #[test]
    fn sg_referrals_decodes_the_segments() {
        let scenario = "config\n[[lun]]\nsegment_size = '1M'\nend\nexpect maps\n\
            guest sg_referrals $(alua-dev a1)\nguest sg_rtpg -d $(alua-dev a1)";
        let scratch = Scratch::new();
        scratch.write("s", scenario).run("run --vm s --report out", 0);
        let words = ["first lba 2048, last lba 2097151", "port group 2 state (active/optimized)"];
        assert_mentions(&scratch.read("out/report.html"), &words);
    }

    #[test]
    fn a_healthy_host_passes_the_kinds_of_chaos_that_administer() {
        let kinds = "unmap,protect,stalled-controller,offline,rescan,failover";
        Scratch::new()
            .run(&format!("chaos --vm --clock simulated --seeds 1..3 --kinds {kinds}"), 0);
    }
}
