//! The steps for the host, and the watch on its health: on the built-in guest, and under `full`
//! on a plain Debian image.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;

use crate::common::{LAUNCH, assert_mentions, wait_until};
use crate::support::{Attached, Scratch, plain_image};

const WARN: &str =
    "guest echo '<4>WARNING: CPU: 0 PID: 1 at planted.c:1 planted+0x0/0x1' >/dev/kmsg";
/// Zeroes multipathd's code, so that it takes a real fault.
const SEGFAULT: &str = r#"guest sh <<'END'
pid=$(cat /run/multipathd.pid)
range=$(grep -m1 'r-xp.*/multipathd' /proc/$pid/maps | cut -d' ' -f1)
start=$((0x${range%-*})) end=$((0x${range#*-}))
dd if=/dev/zero of=/proc/$pid/mem bs=4096 seek=$((start / 4096)) count=$(((end - start) / 4096)) conv=notrunc
while grep -qs . /proc/$pid/maps; do sleep 0.2; done
END"#;
const CHECKSUMS: &str = "guest find /etc /usr/local /run/udev/rules.d -type f 2>/dev/null | sort | xargs cksum | cksum | sed s/^/sum=/";

/// One checksum of all the files that the runner might have left changed.
fn checksum(guest: &Attached) -> u32 {
    let output = guest.run(CHECKSUMS, 0).out;
    output
        .split_whitespace()
        .find_map(|word| word.strip_prefix("sum=")?.parse().ok())
        .expect(&output)
}

fn kernel_warnings_fail_a_scenario_unless_they_are_allowed_or_came_before(
    guest: &Attached,
    scratch: &Scratch,
) {
    assert_mentions(&guest.run(WARN, 1).err, &["h1 is not well: WARNING", "planted.c"]);
    assert_mentions(
        &scratch.read("out/h1-state.txt"),
        &["== multipath -ll", "== dmsetup status", "state=running"],
    );
    assert_mentions(&guest.run(&format!("{WARN}\nsleep 10h"), 1).err, &["s:", "planted.c"]);
    let output = guest.run(&format!("allow log other\n{WARN}"), 1);
    assert_mentions(&output.err, &["h1 is not well: WARNING"]);
    guest.run(&format!("{WARN}\nexpect log planted\nallow log planted\\.c"), 0);
    assert_mentions(
        &guest.run(&format!("setup\n{WARN}\nend\nmark"), 0).out,
        &["planted.c", "before the first step"],
    );
    let output =
        guest.run(&format!("allow log planted\n{WARN}\nmark\nexpect log --within 1s planted"), 1);
    assert_mentions(&output.err, &["s:4", "no such line"]);
}

fn paths_and_settings_are_judged(guest: &Attached) {
    guest.run("expect paths 4 a=50 b=10\nguest alua-paths 4 && test -b /dev/alua/lun0 -a -b $(alua-dev --map)", 0);
    let output = guest.run("expect paths --within 1s 4 b=50 a1=gone", 1);
    assert_mentions(&output.err, &["not so: b=50 a1=gone", "priority=10", "failback=immediate"]);
    let failback = "guest multipathd show maps raw format %F | grep";
    guest.run(&format!("expect paths 4\nmultipath-conf failback manual\n{failback} manual"), 0);
    guest.run(&format!("expect paths 4\n{failback} immediate"), 0);
    assert_mentions(&guest.run("multipath-conf no_such_key 1", 2).err, &["s:1", "no_such_key"]);
    assert_mentions(
        &guest.run("setup\nguest false\nend\nmark", 3).err,
        &["s:2", "the setup failed"],
    );
    guest.run("expect paths 4\nmark\nport b1 offline\nexpect log mark as failed|checker failed\nport b1 online", 0);
}

fn a_hung_task_is_the_hosts_fault_only_if_the_array_holds_nothing(
    guest: &Attached,
    scratch: &Scratch,
) {
    let start = "guest echo 2 >/proc/sys/kernel/hung_task_timeout_secs; echo -1 >/proc/sys/kernel/hung_task_warnings\nexpect paths 4";
    // Linux exempts direct I/O and reads of the page cache from the check, but not writeback.
    let write = "dd if=/dev/zero of=/dev/alua/lun0 bs=4k count=1 conv=fsync";
    guest.run(
        &format!("{start}\nfault add --op write hold\nguest --background {write}\nexpect log --within 5m blocked for more\nfault clear"),
        0,
    );
    let output = guest.run(&format!("allow log blocked for\nexpect paths 4\nfault add --op write hold\nguest --timeout 9s {write}"), 1);
    assert_mentions(&output.out, &["still running after", "(dd) in state D"]);
    assert_mentions(&output.err, &["commands in flight", "blocked tasks"]);
    scratch.run("fault clear", 0);
    let suspend = "guest dmsetup suspend --nolockfs $(alua-dev --map)";
    let output = guest
        .run(&format!("expect paths 4\n{suspend}\nguest {write} >/dev/null 2>&1 &\nsleep 10h"), 1);
    assert_mentions(&output.err, &["h1 is not well: INFO: task", "blocked for more"]);
    guest.run("allow log blocked for\nguest echo 120 >/proc/sys/kernel/hung_task_timeout_secs; dmsetup ls --target multipath --exec 'dmsetup resume'", 0);
}

fn a_crash_of_multipathd_fails_a_scenario(guest: &Attached) {
    assert_mentions(
        &guest.run(SEGFAULT, 1).err,
        &["h1 is not well: ", "multipathd", "Comm: multipathd"],
    );
}

#[test]
fn a_pass_means_a_well_host() {
    let scratch = Scratch::new();
    let guest = scratch.attach("", &[LAUNCH], |arguments| arguments);
    let before = checksum(&guest);
    kernel_warnings_fail_a_scenario_unless_they_are_allowed_or_came_before(&guest, &scratch);
    paths_and_settings_are_judged(&guest);
    a_hung_task_is_the_hosts_fault_only_if_the_array_holds_nothing(&guest, &scratch);
    assert_eq!(checksum(&guest), before);

    let output = guest.run("guest kill -ABRT $(cat /run/multipathd.pid)", 1);
    assert_mentions(&output.err, &["multipathd was sent SIGABRT"]);
    a_crash_of_multipathd_fails_a_scenario(&guest);
    assert_mentions(
        &guest.run("expect paths --within 10h 4", 3).err,
        &["multipathd is not running"],
    );
    let restart = "guest multipathd -d >>/var/log/multipathd.log 2>&1 &\nexpect paths 4";
    guest.run(
        &format!("{restart}\nguest kill -KILL $(cat /run/multipathd.pid); rm /usr/sbin/multipathd"),
        0,
    );
    assert_mentions(
        &guest.run("expect paths --within 10h 4", 3).err,
        &["multipathd is not installed"],
    );

    // An agent that reads no files, as some distributions set it up.
    let block = "sed -i 's/qemu-ga /&--block-rpcs guest-file-open /' /usr/local/lib/alua/agent";
    guest.run(&format!("guest {block}; (sleep 1; killall qemu-ga) >/dev/null 2>&1 &\nguest --within 5m grep -qs block-rpc[s] /proc/$PPID/cmdline"), 0);
    assert_mentions(&guest.run(WARN, 1).err, &["planted.c"]);
    assert_mentions(
        &guest.run("guest kill -SEGV $(pidof systemd-udevd)\nsleep 10h", 1).err,
        &["systemd-udevd died of SIGSEGV"],
    );
}

/// The workload runs on an image, which the test changes behind the array's back.
fn the_workload_notices_damage(prepare: &str, wrong_block: &str, lost_write: &str) {
    let scratch = Scratch::new();
    let image = OpenOptions::new()
        .read(true)
        .write(true)
        .create_new(true)
        .open(scratch.path("lun"))
        .unwrap();
    image.set_len(256 << 10).unwrap();
    let guest = scratch.attach("lun", &[LAUNCH], |arguments| arguments);
    assert_mentions(&guest.run("load start", 2).err, &["s:1: LUN 0 is an image", "--overwrite"]);
    assert!(fs::read(scratch.path("lun")).unwrap().iter().all(|&byte| byte == 0));

    let output = guest
        .run(&format!("guest {prepare}\nload start --overwrite\nexpect io --on a\nload stop"), 0);
    assert_mentions(&output.out, &["error 0", "KiB verified"]);
    let until_failure =
        "load start --overwrite\nguest --within 10m ! alua-load check >/dev/null\nload stop";
    for (is_lost_write, wrong_data) in [(false, wrong_block), (true, lost_write)] {
        image.write_all_at(&[0; 4096], 0).unwrap();
        let mut run = guest.start(until_failure);
        let mut block = [0; 4096];
        wait_until("the block's first write", || {
            image.read_exact_at(&mut block, 0).is_ok() && block[4000..] != [0; 96]
        });
        // The old content of a block is intact in itself, so only its age gives it away.
        let damage = if is_lost_write { &block[..] } else { &[0x5a; 512] };
        wait_until("the workload to fail", || {
            image.write_all_at(damage, 0).is_ok() && run.child.has_ended()
        });
        assert_mentions(&run.finish().exited(1).err, &["s:3: load stop", wrong_data]);
    }
    // No step checks this workload, and its error must not go unseen.
    let medium_error = "load start --overwrite\nfault add --op read --count 99 sense 03/11/00\nexpect hits 1 --within 5m\n\
        guest --within 10m ! alua-load check >/dev/null\nfault clear";
    assert_mentions(&guest.run(medium_error, 1).err, &["the workload on /dev/alua/lun0 failed"]);
}

#[test]
fn fio_notices_a_wrong_block_a_lost_write_and_an_error() {
    the_workload_notices_damage("true", "verify: bad magic", "verify: bad header");
}

mod full {
    use super::*;

    #[test]
    fn a_plain_debian_is_watched_alike_and_left_as_it_was() {
        let plain = plain_image();
        let scratch = Scratch::new();
        let guest = scratch.attach("", &[plain], |arguments| arguments);
        guest.run("guest systemctl is-system-running --wait; ! command -v fio", 0);
        let before = checksum(&guest);
        kernel_warnings_fail_a_scenario_unless_they_are_allowed_or_came_before(&guest, &scratch);
        paths_and_settings_are_judged(&guest);
        let released = "guest --within 60s alua-paths 4 a=50 b=10\nguest alua-conf no_path_retry 9\n\
            guest alua-load start\nexpect io --on a\nguest sg_turs -l $(alua-dev --sg b1)\nguest alua-load stop";
        assert_mentions(&guest.run(released, 0).err, &["h1 has no multipath.conf"]);
        assert_eq!(checksum(&guest), before);

        guest.run("guest systemctl restart multipathd\nexpect paths 4", 0);
        a_crash_of_multipathd_fails_a_scenario(&guest);
    }

    #[test]
    fn a_plain_debian_reboots_and_its_panic_is_caught() {
        let plain = plain_image();
        let scratch = Scratch::new();
        scratch.write(
            "s",
            "expect paths 4\nreboot\nexpect paths 4\nguest echo c >/proc/sysrq-trigger",
        );
        let output = scratch.run(&format!("run s --boot-timeout 10m -- {plain}"), 1);
        assert_mentions(&output.err, &["s:4", "Kernel panic"]);
    }

    #[test]
    fn settings_and_timeouts_outlast_a_reboot_and_a_restart_that_no_step_asked_for_fails() {
        let scratch = Scratch::new();
        let check = "expect paths 4 a=50 b=10\nguest multipathd show config | grep -m1 failback | grep manual\n\
        guest grep -x 2 /sys/block/sda/device/timeout";
        let scenario = format!(
            "vm --release bookworm --qemu 7.2\nmultipath-conf failback manual\ntimeouts 2s\nload start\n\
         guest grep ^12 /etc/debian_version && echo kept >/file && touch /run/lost\n\
         reboot\nguest grep kept /file && test ! -e /run/lost\n{check}\n\
         load start\nfault add --op write --count 1 hold\nexpect log --within 2m 'tag#\\d+ abort'\nload stop\n\
         guest touch /run/lost\nreboot --hard\nguest test ! -e /run/lost\n{check}\n\
         guest (sleep 1; printf b >/proc/sysrq-trigger) >/dev/null 2>&1 &\nsleep 10h"
        );
        let output = scratch.write("s", &scenario).run("run s --report out", 1);
        assert_mentions(
            &output.err,
            &["sleep 10h", "h1 has restarted, and no step asked for that"],
        );
        assert_mentions(&scratch.read("out/h1-console.log"), &["guest: ready"]);
    }

    #[test]
    fn the_workload_of_a_guest_without_fio_notices_the_same() {
        let said = "not what was last written";
        the_workload_notices_damage("rm /usr/bin/fio", said, said);
    }
}
