//! Guests with open-iscsi, on the network that has only the portals.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::common::assert_mentions;
use crate::support::Scratch;

/// The kind `iscsi`, each with the step at which Debian 13 fails it, if it does.
pub const BUNDLED: [(&str, Option<&str>); 8] = [
    ("offline-device", None),
    ("dead-portal", None),
    ("stuck-session", Some("expect paths --within 3m 4")),
    ("flat-lun", None),
    ("logout-request", None),
    ("bad-digest", None),
    ("target-reset", None),
    ("os-brick", None),
];

#[test]
fn a_guest_logs_in_with_chap_both_ways_and_follows_a_takeover_and_no_report_has_a_secret() {
    let scenario = "vm --transport iscsi\n\
        config\n[iscsi]\nchap = { user = 'host', secret_file = 'one' }\n\
        target_chap = { user = 'array', secret_file = 'two' }\nend\n\
        guest ip route >/tmp/routes && ! grep -v ^198.51.100.0/24 /tmp/routes\n\
        guest ls /dev/disk/by-path/ip-198.51.100.104:3260-iscsi-$ALUA_TARGET-lun-0\n\
        guest iscsiadm -m session -r 1 | grep 'username_in = array'\n\
        guest iscsiadm -m discovery -t st -p 198.51.100.103 -o nonpersistent | grep -c :3260, | grep -x 4\n\
        load start\ncontroller a down\nexpect io --on b\nexpect paths a=failed\ncontroller a up\n\
        unplug h1-b2\nexpect paths 3 b2=gone\nplug h1-b2\nexpect maps\nload stop";
    let scratch = Scratch::new();
    scratch
        .write("s", scenario)
        .write("one", "hidden-by-the-host")
        .write("two", "hidden-by-the-array");
    let output =
        scratch.start_with(&[("RUST_LOG", "debug")], "run s --report out").finish().exited(0);
    assert_mentions(&scratch.read("out/report.html"), &["session FAILED", "a session logs in"]);
    let found = std::process::Command::new("grep")
        .args(["-r", "hidden-by"])
        .arg(scratch.path("out"))
        .output();
    assert_eq!(found.unwrap().status.code(), Some(1));
    assert!(!output.err.contains("hidden-by"));
    scratch.assert_clean();
}

#[test]
fn logins_that_fail_halfway_for_a_checkpoint_are_finished_before_the_steps() {
    // `bindings` runs while udev's queue is stopped, and this has it fail once.
    let boot = "#!/bin/sh\ncd /usr/local/lib/alua && mv bindings whole\n\
        printf '#!/bin/sh\\nmv %s/whole $0; : >/run/failed; exit 1' $PWD >bindings && chmod +x bindings\n";
    let scenario = "vm --transport iscsi --overlay root\n\
        guest test -e /run/failed\nexpect paths 4 a=optimized b=passive";
    let scratch = Scratch::new();
    scratch.write("s", scenario).write("root/etc/rc.local", boot);
    fs::set_permissions(scratch.path("root/etc/rc.local"), PermissionsExt::from_mode(0o755))
        .unwrap();
    scratch.run("run s", 0);
}

#[test]
fn a_step_with_no_meaning_on_its_transport_is_refused_before_any_boot() {
    let scratch = Scratch::new();
    for (step, transport, needed) in [
        ("port a1 remove", "iscsi", "virtio"),
        ("link h1-a1 down --remove-after 1s", "iscsi", "virtio"),
        ("migrate --to h2", "iscsi", "virtio"),
        ("portal a hang", "virtio", "iscsi"),
        ("iscsi-logout a", "virtio", "iscsi"),
    ] {
        scratch.write("s", &format!("preset cluster\n{step}"));
        let refusal = scratch.run(&format!("run --vm --transport {transport} s"), 2).err;
        assert_mentions(&refusal, &[&format!("s:2: this step needs --transport {needed}, as ")]);
    }
    let refusal =
        scratch.write("s", "vm --boot-from-array\nmark").run("run --transport iscsi s", 2).err;
    assert_mentions(&refusal, &["--boot-from-array needs --transport virtio"]);
    let refusal = scratch.run("chaos --vm --transport iscsi --with resize --print --seed 1", 2).err;
    assert_mentions(&refusal, &["resize need --transport virtio"]);
    for seed in 1..=20 {
        let text =
            scratch.run(&format!("chaos --vm --transport iscsi --print --seed {seed}"), 0).out;
        assert_mentions(&text, &["\nvm --transport iscsi\n"]);
        scratch.write("s", &text).run("run --check s", 0);
    }
}

mod full {
    use super::*;
    use crate::parts::{Part, in_parts};

    in_parts!(each_bundled_scenario_has_its_verdict: part_1 part_2 part_3);
    fn each_bundled_scenario_has_its_verdict(part: Part) {
        for (name, failing) in part.of(&BUNDLED) {
            let output = Scratch::new()
                .run(&format!("run {name} --boot-timeout 10m"), failing.is_some().into());
            assert_mentions(&output.err, failing.as_slice());
        }
    }

    #[test]
    fn sessions_outlast_a_checkpoint_a_migration_and_a_short_outage_and_return_after_a_crash() {
        let scenario = "load start\nmark\nmigrate\nlink h1-a1 h1-a2 down\nsleep 1s\nlink h1-a1 h1-a2 up\n\
                        expect io --on a\nload stop\nstatus --json\n\
                        iscsi-logout b2\nreboot --hard\nexpect paths 3 b2=gone\nexpect maps";
        let scratch = Scratch::new();
        scratch.write("first", "guest true").run("run --vm --transport iscsi first", 0);
        let run = scratch
            .write("s", scenario)
            .start_with(&[("RUST_LOG", "info")], "run --vm --transport iscsi s");
        let output = run.finish().exited(0);
        assert_mentions(&output.err, &["start from a checkpoint"]);
        assert_eq!(output.out.matches("\"losses\": 0").count(), 4, "{}", output.out);
    }

    #[test]
    fn a_host_that_does_not_log_in_again_fails_and_its_own_timers_run_on_the_simulated_clock() {
        let scenario = "vm --transport iscsi --clock simulated\nload start\n\
                        link h1-a1 down\nexpect log --within 12s ping timeout of 5 secs expired\nlink h1-a1 up\n\
                        expect maps\nguest killall -STOP iscsid\nreset nexus h1-b1\nexpect maps --within 1m";
        let output = Scratch::new().write("s", scenario).run("run s", 1);
        assert_mentions(&output.err, &["s:9", "on b1", "(session FREE)"]);
    }

    #[test]
    fn only_the_older_open_iscsi_scans_when_it_is_told_of_a_new_lun() {
        let scratch = Scratch::new();
        scratch.run("run lun-added --transport iscsi --release bookworm", 0);
        let output = scratch.run("run lun-added --transport iscsi", 1);
        assert_mentions(&output.err, &["a working path has no disk: LUN 1"]);
    }

    #[test]
    fn a_guest_of_the_users_needs_only_open_iscsi() {
        let scratch = Scratch::new();
        scratch.run("run takeover --transport iscsi -- LAUNCH --package open-iscsi", 0);
        let output = scratch.run("run takeover --transport iscsi -- LAUNCH", 3);
        assert_mentions(&output.err, &["it needs open-iscsi"]);
    }

    #[test]
    fn chaos_and_sweep_work_unchanged() {
        let scratch = Scratch::new();
        scratch.run("chaos --vm --transport iscsi --clock simulated --seeds 1..2", 0);
        let words = "sweep reconfigure --transport iscsi --on a1 --op tur --fault transport --json";
        let result: serde_json::Value = scratch.run(words, 0).out.parse().unwrap();
        assert!(result["cases"].as_u64().unwrap() > 0, "{result}");
    }
}
