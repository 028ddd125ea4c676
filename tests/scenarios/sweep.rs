//! A sweep finds Debian 13's known faults from healthy scenarios, and blames no host that is well.

use serde_json::Value;

use crate::common::assert_mentions;
use crate::support::Scratch;

/// The bundled scenarios of the kind `sweeps`, by their guests.
pub const HEALTHY: [&str; 4] = [
    "path-return rediscovery reconfigure daemon-restart resize lun-added lun-removed implicit-failover \
     controller-failover pr-register pr-reserve pr-release pr-unregister pr-clear",
    "standby-failover explicit-failover pr-preempt pr-preempt-abort",
    "fence-agent",
    "array-boot",
];

fn sweep(scratch: &Scratch, words: &str, code: i32) -> Value {
    let json = scratch.run(&format!("sweep --report out --json {words}"), code).out;
    assert_eq!(json, scratch.read("out/sweep.json"));
    scratch.assert_clean();
    json.parse().unwrap()
}

fn outcomes(json: &Value) -> Vec<&str> {
    json["results"].as_array().unwrap().iter().map(|it| it["outcome"].as_str().unwrap()).collect()
}

/// Replays the only distinct failure, and gives its steps.
fn replay(scratch: &Scratch, json: &Value, cause: &str) -> String {
    let [failure] = &json["failures"].as_array().unwrap()[..] else { panic!("{json:#}") };
    let file = failure["scenario"].as_str().unwrap();
    assert_mentions(&scratch.run(&format!("run {file}"), 1).err, &[cause]);
    scratch.run(&format!("run --check {file}"), 0).out
}

#[test]
fn a_reconfigure_leads_to_lost_priority() {
    let scratch = Scratch::new();
    let faults = "--fault transport --fault 'status busy --count 1'";
    let json = sweep(&scratch, &format!("reconfigure --on a1 --op rtpg {faults}"), 1);
    assert_eq!((&json["version"], &json["cases"]), (&1.into(), &3.into()));
    assert_eq!(outcomes(&json), ["failed", "failed", "passed"]);
    let steps = replay(&scratch, &json, "on a1 has 1, not 50");
    assert!(steps.lines().count() <= 8, "{steps}");

    assert_mentions(&scratch.read("out/junit.xml"), &["tests=\"3\" failures=\"2\""]);
    let page = scratch.read("out/report.html");
    let links: Vec<_> = page.split("href=\"").skip(1).flat_map(|it| it.split('"').next()).collect();
    assert_eq!(links.len(), 6, "{links:?}");
    links.iter().for_each(|link| drop(scratch.read(&format!("out/{link}"))));
}

#[test]
fn what_cannot_be_swept_is_not_blamed_on_the_host() {
    let scratch = Scratch::new();
    assert_mentions(&scratch.run("sweep reconfigure --agent a", 2).err, &["fresh guests"]);
    assert_mentions(&scratch.run("sweep reconfigure --shard 0/2", 2).err, &["like 2/6"]);
    let json = sweep(&scratch, "reconfigure --clock real -- false", 3);
    assert_mentions(json["unswept"][0]["cause"].as_str().unwrap(), &["has ended"]);
}

mod full {
    use rustix::process::Signal;

    use super::*;
    use crate::common::wait_until;
    use crate::parts::{Part, in_parts};

    in_parts!(the_healthy_scenarios_pass: part_1 part_2 part_3 part_4);
    fn the_healthy_scenarios_pass(part: Part) {
        for group in part.of(&HEALTHY) {
            Scratch::new().run(&format!("run {group}"), 0);
        }
    }

    #[test]
    fn a_paths_return_leads_to_unregistered_path() {
        let scratch = Scratch::new();
        let json = sweep(&scratch, "path-return --op prout --fault '--count 1 transport'", 1);
        replay(&scratch, &json, "lacks the key that others have");
    }

    #[test]
    fn a_rediscovery_leads_to_failed_scan_once_the_kernel_has_given_up() {
        let scratch = Scratch::new();
        let json =
            sweep(&scratch, "rediscovery --on a1 --op inquiry --first 1 --fault transport", 1);
        let results = json["results"].as_array().unwrap();
        let outcome = |name| &results.iter().find(|it| it["case"] == name).unwrap()["outcome"];
        assert_eq!(outcome("h1-a1 lun 0 inquiry #1: transport"), "passed");
        assert_eq!(outcome("h1-a1 lun 0 inquiry #1: transport --retries"), "failed");
        let file = json["failures"][0]["scenario"].as_str().unwrap();
        assert_mentions(
            &scratch.run(&format!("run {file}"), 1).err,
            &["has no disk: LUN 0 on a1\n"],
        );
    }

    #[test]
    fn a_healthy_stretch_passes_on_the_real_clock_though_its_own_command_fails() {
        let scratch = Scratch::new();
        let text = "guest sg_inq --page=0x80 $(alua-dev --sg a1)\nmark ask\nguest sg_luns $(alua-dev --sg a1)";
        let words = "s --vm --from ask --op inquiry --op report-luns --fault '--count 1 transport' --fault 'delay 1s'";
        let listed = scratch.write("s", text).run(&format!("sweep {words} --list"), 0).out;
        assert_eq!(
            listed,
            "h1-a1 lun 0 report-luns #1: transport\nh1-a1 lun 0 report-luns #1: delay 1s\n"
        );
        assert_eq!(
            outcomes(&sweep(&scratch, &format!("{words} --jobs 2"), 0)),
            ["command-failed", "passed"]
        );

        let json = sweep(scratch.write("s", "guest false"), "s --vm", 3);
        assert_eq!(json["cases"], 0);
        assert!(!scratch.path("out/cases/1-s/1-h1-a1-lun-0-report-luns-1").exists());
    }

    #[test]
    fn the_checkpoint_after_setup_has_the_data_the_keys_and_the_workload_and_loses_no_nexus() {
        let scratch = Scratch::new();
        let text = "vm --clock simulated\nsetup\nlun add 1 --size 64M\nexpect paths --lun 1 4\n\
            guest echo kept | dd of=/dev/alua/lun1 bs=512 conv=sync oflag=direct\n\
            guest sg_persist --out --register --param-sark=0xa1 --param-alltgpt $(alua-dev --sg a1 1)\n\
            link h1-b1 down\nexpect paths b1=failed\nload start\nexpect io --on a\nend\n\
            guest dd if=/dev/alua/lun1 count=1 iflag=direct | grep kept\nexpect keys --lun 1 0xa1\n\
            expect nexus h1-b1 lost --within 0s\nexpect io --on a\nload stop\nguest sg_luns $(alua-dev --sg a1)";
        let words = "sweep s --op report-luns --fault 'delay 1s' --report out";
        let variables = [("RUST_LOG", "vhost_alua::scenario=info")];
        let output = scratch.write("s", text).start_with(&variables, words).finish().exited(0);
        assert_eq!(
            output.err.matches("from the checkpoint after `setup`").count(),
            2,
            "{}",
            output.err
        );
        let events = scratch.read("out/cases/1-s/untouched/events.jsonl");
        assert!(events.contains("write-10") && !events.contains("29/07"), "{events}");
    }

    #[test]
    fn a_preempt_while_a_registration_is_held_leads_to_fenced_last_path() {
        let scratch = Scratch::new();
        let bundled = scratch.run("run --print fenced-last-path", 0).out;
        let (setup, _) = bundled.split_once("\nmark").unwrap();
        scratch.write("s", &format!("{setup}\nlink h2-a1 up\nexpect paths --host h2 a1=up"));
        let step = "pr preempt 0xa1 0xb2 --host h1";
        let json = sweep(
            &scratch,
            &format!("s --vm --clock simulated --op prout --first 1 --do '{step}'"),
            1,
        );
        assert_mentions(&replay(&scratch, &json, "0xb2"), &["on-hit 1 pr preempt"]);
    }

    #[test]
    fn an_interrupted_sweep_keeps_what_it_has() {
        let scratch = Scratch::new();
        let sweep = scratch.start("sweep reconfigure --op tur --report out");
        wait_until("a case has ended", || sweep.errors().contains(" left] PASS"));
        sweep.child.signal(Signal::INT);
        assert_eq!(sweep.finish().status.code(), None);
        let json: Value = scratch.read("out/sweep.json").parse().unwrap();
        let outcomes = outcomes(&json);
        assert_eq!((outcomes[0], outcomes[outcomes.len() - 1]), ("passed", "not-run"));
        scratch.assert_clean();
    }
}
