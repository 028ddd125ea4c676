//! Every bundled scenario passes on the built-in guest.

use crate::bad_hosts::FAILS_ON_LINUX;
use crate::common::assert_mentions;
use crate::findings::FINDINGS;
use crate::support::Scratch;
use crate::{data_faults, field_cases, real_hosts};

/// Each group is one run. A scenario that needs a new array comes first in its group, and one
/// that changes its LUNs for good comes last, to save boots.
const GROUPS: [&str; 6] = [
    "demo takeover all-paths-down hot-unplug uneven-resize",
    "slow-takeover busy-takeover transitioning-path lying-path shaky-link silent-then-dead \
     missed-change split-view aborted-command hung-lun quiet-unmap shared-key forgotten-host live-resize",
    "overdue-takeover",
    "fencing",
    "stopped-reconfigure",
    "giveback rolling-upgrade cable-pull",
];

fn passes(group: &str) -> String {
    let scratch = Scratch::new();
    let output = scratch.run(&format!("run --vm --share-boot --report out {group}"), 0);
    for name in group.split_whitespace() {
        assert_mentions(&output.out, &[&format!("PASS {name} ")]);
        assert_mentions(&scratch.read("out/junit.xml"), &[&format!("name=\"{name}\"")]);
    }
    assert_eq!(output.err.matches("Starting an array").count(), 1, "{}", output.err);
    scratch.assert_clean();
    scratch.read("out/events.jsonl")
}

#[test]
fn the_basics_pass() {
    passes(GROUPS[0]);
}

#[test]
fn one_guest_fences_another_during_a_failover() {
    passes(GROUPS[3]);
}

#[test]
fn no_bundled_scenario_goes_untested() {
    let listing = Scratch::new().run("run --list", 0).out;
    let mut listed: Vec<_> = listing.lines().map(|line| line.split(' ').next().unwrap()).collect();
    let mut tested: Vec<_> = GROUPS.iter().flat_map(|group| group.split_whitespace()).collect();
    tested.extend(FAILS_ON_LINUX.map(|it| it.0));
    tested.extend(crate::timeouts::BUNDLED.split_whitespace());
    tested.extend(real_hosts::PASS.into_iter().chain(real_hosts::FAIL.map(|it| it.0)));
    tested.extend(data_faults::PASS.into_iter().chain(data_faults::FAIL.map(|it| it.0)));
    tested.extend(field_cases::CASES.map(|it| it.0));
    tested.push("watchdog-check");
    tested.extend(FINDINGS.map(|it| it.0));
    tested.extend(crate::iscsi::BUNDLED.map(|it| it.0));
    tested.extend(crate::simulated::OUTAGES);
    tested.extend(crate::sweep::HEALTHY.iter().flat_map(|group| group.split_whitespace()));
    listed.sort_unstable();
    tested.sort_unstable();
    assert_eq!(listed, tested);
}

#[test]
fn a_bundled_scenario_prints_as_its_file_and_a_wrong_name_gets_the_list() {
    let scratch = Scratch::new();
    assert_eq!(
        scratch.run("run --print Demo", 0).out,
        include_str!("../../scenarios/demo.scenario")
    );
    assert_mentions(
        &scratch.run("run takover", 2).err,
        &["takover: no such file", "takeover, giveback"],
    );
}

#[test]
fn every_bundled_scenario_that_writes_is_refused_on_an_image() {
    let scratch = Scratch::new();
    scratch.write("array.toml", "[[lun]]\nimage = 'disk.raw'");
    let mut refused = Vec::new();
    for name in bundled_names() {
        let text = scratch.run(&format!("run --print {name}"), 0).out;
        let writes = ["load start", " of=", "fs create", "data write"]
            .map(|it| text.replace("of=/dev/null", "").contains(it));
        let check = format!("run --check --config array.toml {name}");
        if name == "mapping-by-port" {
            // Its workload is on a LUN that it adds, so the image is safe.
            scratch.run(&check, 0);
        } else if writes.contains(&true) {
            let refusal = scratch.run(&check, 2).err;
            // No option lets a guest's root take the place of an image.
            let said = match text.contains("\nvm --boot-from-array") {
                true => "--boot-from-array would overwrite LUN 0",
                false => "--overwrite",
            };
            assert_mentions(&refusal, &[said]);
            refused.push(name);
        }
    }
    assert_mentions(&refused.join(" "), &["demo", "late-write", "power-cut", "root-takeover"]);
}

pub fn bundled_names() -> Vec<String> {
    let listing = Scratch::new().run("run --list", 0).out;
    listing.lines().map(|line| line.split(' ').next().unwrap().to_owned()).collect()
}

mod full {
    use super::*;

    #[test]
    fn ownership_comes_back_and_a_cable_is_pulled() {
        passes(GROUPS[5]);
    }

    #[test]
    fn the_field_cases_pass_and_their_faults_really_hit() {
        let events = passes(GROUPS[1]);
        let events: Vec<serde_json::Value> =
            events.lines().map(|line| line.parse().unwrap()).collect();
        for name in ["lying-path", "shaky-link", "aborted-command", "hung-lun"] {
            let is_hit = |it: &serde_json::Value| it["kind"] == "fault" && it["nexus"].is_string();
            assert!(
                events.iter().any(|event| event["scenario"] == name && is_hit(event)),
                "{name}"
            );
        }
    }

    #[test]
    fn a_takeover_that_overruns_its_advertised_time_passes() {
        passes(GROUPS[2]);
    }

    #[test]
    fn debian_13s_multipathd_ends_during_a_reconfigure() {
        passes(GROUPS[4]);
    }

    #[test]
    fn guests_reach_each_other_by_name_and_have_no_other_route() {
        let scenario = "preset cluster\nguest --host h2 test $(hostname) = h2\nguest --host h1 --within 60s ping -c 1 h2\n\
                    guest --host h1 ip route >/tmp/routes && ! grep -v ^192.0.2.0/24 /tmp/routes";
        Scratch::new().write("s", scenario).run("run --vm s", 0);
    }
}
