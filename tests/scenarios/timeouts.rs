//! `timeouts`: Linux's error handler, a rung at a time.

use serde_json::{Value, json};

use crate::common::{LAUNCH, assert_mentions};
use crate::support::Scratch;

pub const BUNDLED: &str = "abort-recovery lun-reset-recovery late-completion device-offline \
    stays-offline silent-controller silent-path";

/// Runs the bundled scenarios, and checks from the array's side which rungs Linux took.
fn pass(guest: &str) {
    let scratch = Scratch::new();
    scratch.run(&format!("run --vm {guest} --share-boot --report out {BUNDLED}"), 0);
    let events: Vec<Value> =
        scratch.read("out/events.jsonl").lines().map(|it| it.parse().unwrap()).collect();
    let functions = |scenario: &str| {
        let own = events
            .iter()
            .filter(|it| it["scenario"] == scenario && it["kind"] == "task-management");
        let mut answers: Vec<_> = own
            .map(|it| format!("{} {}", it["function"], it["response"]).replace('"', ""))
            .collect();
        answers.dedup();
        answers
    };
    let [abort, reset] = ["ABORT TASK FUNCTION", "LOGICAL UNIT RESET FUNCTION"];
    assert_eq!(functions("abort-recovery"), [format!("{abort} COMPLETE")]);
    assert_eq!(functions("late-completion"), [format!("{abort} COMPLETE")]);
    assert_eq!(
        functions("lun-reset-recovery"),
        [format!("{abort} REJECTED"), format!("{reset} COMPLETE")]
    );
    assert_eq!(
        functions("device-offline"),
        [format!("{abort} REJECTED"), format!("{reset} REJECTED")]
    );
    assert_mentions(
        &scratch.read("out/report.html"),
        &["timed out", "FUNCTION REJECTED", "Device offlined"],
    );
    scratch.assert_clean();
}

#[test]
fn timeouts_reach_a_running_guest_and_its_later_disks_and_leave_nothing_behind() {
    let scratch = Scratch::new();
    let guest = scratch.attach("", &[LAUNCH], |arguments| arguments);
    let has_stub = || {
        guest
            .qmp("query-chardev", json!({}))
            .as_array()
            .unwrap()
            .iter()
            .any(|it| it["label"] == "gdb")
    };
    let timeout_of =
        |disk: &str| format!("grep -x $0 /sys/block/$(basename $(alua-dev {disk}))/device/timeout");
    let held_read = |disk: &str| {
        format!(
            "mark\nfault add --op read --lba 999..999 --count 1 hold\nguest --background dd if=$(alua-dev {disk}) of=/dev/null skip=999 count=1 iflag=direct"
        )
    };
    guest.run(
        &format!(
            "timeouts 9s\ntimeouts 1s\nlun add 1 --size 1M\nexpect paths --lun 1 4\nguest {}\n\
             guest multipathd show config | grep 'checker_timeout 1$'\n{}\n\
             expect event task-management --on b1 --within 2m\ntimeouts off\nguest {}",
            timeout_of("b1 1").replace("$0", "1"),
            held_read("b1 1"),
            timeout_of("b1 1").replace("$0", "30"),
        ),
        0,
    );
    assert!(!has_stub());

    // The scenario's end has put the handler back, so even a short timeout does nothing.
    guest.run("timeouts 1s", 0);
    let unanswered = format!(
        "guest echo 1 >/sys/block/$(basename $(alua-dev b2))/device/timeout\n{}\nexpect hits 1 --within 2m\n\
         expect event task-management --within 5s",
        held_read("b2")
    );
    assert_mentions(&guest.run(&unanswered, 1).err, &["s:6"]);
    scratch.run("fault clear", 0);

    let hidden = "guest echo 2 >/proc/sys/kernel/kptr_restrict\ntimeouts 1s";
    assert_mentions(&guest.run(hidden, 3).err, &["s:2", "kernel.kptr_restrict"]);
    let no_symbols = "guest echo 0 >/proc/sys/kernel/kptr_restrict; mount --bind /dev/null /proc/kallsyms\ntimeouts 1s";
    assert_mentions(&guest.run(no_symbols, 3).err, &["s:2", "CONFIG_KALLSYMS_ALL"]);
    let wrong_symbol = "guest umount /proc/kallsyms; sed -n 's/init_task$/virtscsi_host_template/p; /virtscsi_eh_timed_out/p' \
        /proc/kallsyms >/tmp/symbols; mount --bind /tmp/symbols /proc/kallsyms\ntimeouts 1s";
    assert_mentions(
        &guest.run(wrong_symbol, 3).err,
        &["s:2", "is not virtio_scsi's host template"],
    );
    assert!(!has_stub());

    guest.qmp(
        "human-monitor-command",
        json!({"command-line": "gdbserver unix:own-gdb,server=on,wait=off"}),
    );
    assert_mentions(
        &guest.run("guest umount /proc/kallsyms\ntimeouts 1s", 3).err,
        &["another debugger"],
    );
    assert!(has_stub());
}

mod full {
    use super::*;

    #[test]
    fn the_error_handler_takes_each_rung_on_linux_6_1_and_qemu_7_2() {
        pass("--release bookworm --qemu 7.2 --clock simulated");
    }

    /// The rungs are the kernel's, and QEMU only lends its debugger, so one scenario will do.
    #[test]
    fn commands_time_out_on_the_other_pairs_of_kernel_and_qemu() {
        for guest in ["--release bookworm", "--qemu 7.2"] {
            Scratch::new().run(&format!("run --vm {guest} lun-reset-recovery"), 0);
        }
    }

    #[test]
    fn the_error_handler_takes_each_rung_under_verified_io() {
        pass("");
    }

    #[test]
    fn a_device_that_was_left_offline_does_not_fail_the_next_scenario_of_a_shared_boot() {
        let scratch = Scratch::new();
        scratch
            .write("offline", "guest echo offline >/sys/block/sda/device/state")
            .write("next", "expect paths 4");
        let output = scratch.run("run --vm --share-boot offline next", 0);
        assert_eq!(output.err.matches("Starting an array").count(), 2);
    }
}
