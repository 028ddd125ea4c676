//! `--clock simulated`: all is on the guest's clock, and no slowness of this machine shows there.

use std::thread;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::common::assert_mentions;
use crate::support::Scratch;

pub const OUTAGES: [&str; 7] = [
    "queueing-ends",
    "default-timeout",
    "queueing-lasts",
    "check-back-off",
    "long-upgrade",
    "marginal-path",
    "rare-faults",
];

const RUN: &str = "run --vm --clock simulated";
const UPTIME: &str = "echo uptime $(cut -d ' ' -f 1 /proc/uptime)";
const READ: &str = "dd if=/dev/alua/lun0 of=/dev/null count=1 iflag=direct status=none";

/// What each [`UPTIME`] has printed.
fn uptimes(out: &str) -> Vec<f64> {
    out.lines().filter_map(|line| line.trim().strip_prefix("uptime ")?.parse().ok()).collect()
}

#[track_caller]
fn assert_near(seconds: f64, wanted: f64, margin: f64) {
    assert!((seconds - wanted).abs() <= margin, "{seconds} s, not {wanted} s");
}

#[test]
fn delays_sleeps_and_events_are_on_the_guests_clock() {
    let scratch = Scratch::new();
    scratch.write(
        "s",
        &format!(
            "expect paths 4\nfault add --op read --count 1 delay 60s\n\
             guest {UPTIME}; {READ}; {UPTIME}\nmark before\nsleep 5m\nmark after\nguest {UPTIME}"
        ),
    );
    let output = scratch.run(&format!("{RUN} --report out s"), 0);
    let [start, read, slept] = uptimes(&output.out)[..] else { panic!("{}", output.out) };
    assert_near(read - start, 60.0, 2.0);
    assert_near(slept - read, 300.0, 2.0);

    let events = scratch.read("out/events.jsonl");
    let time = |label: &str| {
        let mut events = events.lines().map(|line| line.parse::<Value>().unwrap());
        events.find(|it| it["message"] == label).unwrap()["time"].as_f64().unwrap()
    };
    assert_near(time("after") - time("before"), 300.0, 0.5);
    for said in [output.out, scratch.read("out/junit.xml"), scratch.read("out/report.html")] {
        assert_mentions(&said, &["simulated", "ahead"]);
    }
    scratch.assert_clean();
}

#[test]
fn a_stop_of_qemu_or_of_the_runner_changes_nothing() {
    let scratch = Scratch::new();
    scratch.write(
        "s",
        &format!(
            "load start\nguest {UPTIME}\nmark\nsleep 1m\nexpect gap --under 2s\nguest {UPTIME}"
        ),
    );
    let mut run = scratch.start(&format!("{RUN} s"));
    run.await_output("sleep 1m");
    // These times are the faults that the test injects.
    for (process, seconds) in [(scratch.qemu(), 30), (Pid::from_child(&run.child.0), 12)] {
        kill_process(process, Signal::STOP).unwrap();
        thread::sleep(Duration::from_secs(seconds));
        let out = run.output();
        kill_process(process, Signal::CONT).unwrap();
        assert!(!out.contains("expect gap"), "the stop came too late:\n{out}");
    }
    let out = run.finish().exited(0).out;
    assert!(!out.contains("notice:"), "{out}");
    let [before, after] = uptimes(&out)[..] else { panic!("{out}") };
    assert_near(after - before, 60.0, 2.0);
}

#[test]
fn queueing_ends_after_five_minutes() {
    Scratch::new().run(&format!("run {}", OUTAGES[0]), 0);
}

#[test]
fn what_cannot_be_simulated_is_refused_before_anything_starts() {
    let scratch = Scratch::new();
    scratch.write("s", "guest true").write("own", "vm --clock Simulated\nguest true");
    for (words, advice) in [
        ("run s --clock simulated -- qemu-system-x86_64 -enable-kvm", "-accel tcg"),
        ("run s --clock simulated --agent agent", "--vm or a QEMU command"),
        ("run own --agent agent", "--clock real"),
        ("chaos --seed 1 --clock simulated -- qemu -accel tcg,thread=multi", "thread=multi"),
        ("compare s --guest 'a=--clock simulated -- qemu -accel kvm'", "-accel tcg"),
        ("run s --vm --clock fast", "real, simulated"),
    ] {
        assert_mentions(&scratch.run(words, 2).err, &[advice]);
    }
    let forced = scratch.start_with(&[("VHOST_ALUA_ACCEL", "kvm")], "run own");
    assert_mentions(&forced.finish().exited(2).err, &["unset VHOST_ALUA_ACCEL"]);
    assert_mentions(&scratch.run("run --check own", 0).out, &["vm --clock simulated\n"]);
}

mod full {
    use super::*;
    use crate::common::LAUNCH;
    use crate::parts::{Part, in_parts};

    in_parts!(outages_of_real_lengths_pass: minutes an_hour a_day);
    fn outages_of_real_lengths_pass(part: Part) {
        let groups = [&OUTAGES[1..5], &OUTAGES[5..6], &OUTAGES[6..]];
        Scratch::new().run(&format!("run {}", part.of(&groups)[0].join(" ")), 0);
    }

    #[test]
    fn an_outage_passes_on_the_real_clock_too() {
        let output = Scratch::new().run(&format!("run --clock real {}", OUTAGES[1]), 0);
        assert!(!output.out.contains("simulated"), "{}", output.out);
    }

    #[test]
    fn a_host_fails_an_outage_that_is_a_little_longer_than_it_queues() {
        let scratch = Scratch::new();
        let scenario = scratch.run("run --print queueing-lasts", 0).out.replace("275s", "310s");
        assert_mentions(
            &scratch.write("s", &scenario).run("run s", 1).err,
            &["Input/output error"],
        );
    }

    #[test]
    fn chaos_finds_a_host_that_does_not_outlast_minutes() {
        let chaos = "chaos --vm --clock simulated --seed 2 --kinds blackout --steps 1 --shrink-time 0s \
                     --replays 0 --max-outage 3m --max-pause 4m";
        Scratch::new().run(chaos, 0);
        let output =
            Scratch::new().run(&format!("{chaos} --setup 'alua-conf no_path_retry 12'"), 1);
        assert_mentions(&output.err, &["Input/output error"]);
    }

    #[test]
    fn a_hung_qemu_ends_the_run() {
        let scratch = Scratch::new();
        let mut run = scratch.write("s", "guest true\nsleep 1d").start(&format!("{RUN} s"));
        run.await_output("sleep 1d");
        kill_process(scratch.qemu(), Signal::STOP).unwrap();
        assert_mentions(&run.finish().exited(3).err, &["the QEMU of h1"]);
        scratch.assert_clean();
    }

    /// The runner cannot let time pass while it waits for the new QEMU, and so is given ticks by force.
    #[test]
    fn a_guest_that_has_run_far_ahead_gets_no_verdict() {
        let scratch = Scratch::new();
        let slow_start =
            format!("case $* in *-incoming*) sleep 40 ;; esac\nexec '{LAUNCH}' \"$@\"");
        scratch.write("launch", &slow_start).write("s", "migrate");
        let output = scratch.run("run s --clock simulated -- sh launch -m 512 -accel tcg", 3);
        assert_mentions(&output.err, &["ahead of the runner"]);
    }

    #[test]
    fn time_goes_on_for_a_guest_that_has_powered_off() {
        let scenario = "guest (sleep 1; poweroff -f) >/dev/null 2>&1 &\nsleep 10s";
        let output =
            Scratch::new().write("s", scenario).run(&format!("{RUN} s -- -no-shutdown"), 0);
        assert_mentions(&output.out, &["has powered off"]);
    }

    #[test]
    fn a_guest_does_not_see_how_long_the_array_waits_for_its_disk() {
        let scratch = Scratch::new();
        std::fs::File::create(scratch.path("disk.raw")).unwrap().set_len(1 << 20).unwrap();
        let write = "dd if=/dev/zero of=/dev/alua/lun0 count=1 oflag=direct status=none";
        let array = "config\n[[lun]]\nimage = 'disk.raw'\nend";
        scratch.write("s", &format!("{array}\nexpect paths 4\nguest {UPTIME}; {write}; {UPTIME}"));
        let only = format!("--trace-path={}", scratch.path("disk.raw").display());
        let delay = ["--trace=pwritev2", "--inject=pwritev2:delay_enter=10s"];
        let strace = ["strace", "-f", "--seccomp-bpf", "-qq", "-o", "calls", &only];
        let run = scratch.start_under(&[&strace[..], &delay].concat(), &[], &format!("{RUN} s"));
        let out = run.finish().exited(0).out;
        assert_mentions(&scratch.read("calls"), &["DELAYED"]);
        let [before, after] = uptimes(&out)[..] else { panic!("{out}") };
        assert_near(after - before, 0.0, 1.0);
    }

    /// On a clock of its own, the idle guest would be minutes ahead of the busy one.
    #[test]
    fn two_guests_share_one_clock_and_reach_each_other_in_time() {
        let both = format!("guest --host h1 {UPTIME}\nguest --host h2 {UPTIME}");
        let scenario = format!(
            "preset cluster\n{both}\nguest --host h1 timeout 10 sh -c 'while :; do :; done' || true\n\
             guest --host h1 ping -c 5 -w 6 h2\nsleep 1m\n{both}"
        );
        let out = Scratch::new().write("s", &scenario).run(&format!("{RUN} s"), 0).out;
        let [first, second, first_later, second_later] = uptimes(&out)[..] else { panic!("{out}") };
        assert_near(second_later - second, first_later - first, 1.0);
    }

    #[test]
    fn a_users_own_guest_keeps_its_time_through_a_migration_and_a_reboot() {
        let scenario = format!(
            "load start\nguest {UPTIME}\nmigrate\nsleep 1m\nguest {UPTIME}\nunplug h1-a1\nload stop\n\
             reboot --hard\nexpect paths 3"
        );
        let scratch = Scratch::new();
        let words = "run s --clock simulated -- LAUNCH -m 512 -smp 2 -M q35 -accel tcg";
        let out = scratch.write("s", &scenario).run(words, 0).out;
        let [before, after] = uptimes(&out)[..] else { panic!("{out}") };
        let step_times = out.lines().filter(|line| line.ends_with(UPTIME));
        let step_times = step_times.map(|line| line.trim().split('s').next().unwrap().parse());
        let [asked, asked_again]: [f64; 2] =
            step_times.collect::<Result<Vec<_>, _>>().unwrap().try_into().unwrap();
        assert_near(after - before, asked_again - asked, 2.0);
        scratch.assert_clean();
    }
}
