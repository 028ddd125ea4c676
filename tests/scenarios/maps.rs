//! The steps by which chaos acts as an administrator and judges a host: each passes a well host, and
//! `expect maps` names each kind of disagreement that is planted.

use crate::common::{LAUNCH, assert_mentions};
use crate::support::{Attached, Scratch};

/// Runs `cause`, after which the maps must disagree in these words, and then `repair`.
#[track_caller]
fn disagrees(guest: &Attached, cause: &str, words: &str, repair: &str) {
    let output = guest.run(&format!("{cause}\nexpect maps --within 0s"), 1);
    assert_mentions(&output.err, &[words]);
    guest.run(&format!("{repair}\nexpect maps"), 0);
}

fn each_disagreement_is_named(guest: &Attached) {
    let on_b1 = |verb| format!("guest multipathd {verb} path $(basename $(alua-dev b1))");
    // Linux takes a new disk for optimized, so one of b's would come back with the wrong priority.
    let gone = "disks delete a2\nexpect paths a2=gone";
    disagrees(guest, gone, "a working path has no disk: LUN 0 on a2", "disks scan");
    disagrees(guest, &on_b1("del"), "a working path is in no map: LUN 0 on b1", &on_b1("add"));
    disagrees(guest, &on_b1("fail"), "a working path is not up: LUN 0 on b1", &on_b1("reinstate"));
    let lag =
        |time| ["a1", "a2", "b1", "b2"].map(|port| format!("lag {port} --for {time}\n")).concat();
    disagrees(
        guest,
        &format!("{}failover --silent", lag("1h")),
        "a path has the wrong priority: LUN 0 on a1 has 50, not 10",
        &format!("failback --silent\n{}", lag("1ms")),
    );
    let constant =
        "multipath-conf detect_prio no prio const\nexpect paths a=1\nexpect maps --within 0s";
    assert_mentions(&guest.run(constant, 0).out, &["h1 has the prioritizer const"]);
    disagrees(
        guest,
        "multipath-conf detect_checker no path_checker none\nexpect paths 4\nport b1 offline",
        "a dead path is taken to be up: LUN 0 on b1",
        // Undoing the setting while b1 was offline has left it with priority 1, as in `lost-priority`.
        "port b1 online\nexpect paths b1=up\nguest multipathd reconfigure",
    );
    disagrees(
        guest,
        "lun resize 0 128M --silent",
        "a map has the wrong size: LUN 0 on a1 is in a map of 64M, not 128M",
        "lun resize 0 64M --silent",
    );
    let register = |key| format!("guest --within 10s sg_persist -o -I -S {key} $(alua-dev a1)");
    disagrees(guest, &register(1), "lacks the key that others have: LUN 0 on a2", &register(0));
}

fn an_administrators_steps_take_effect(guest: &Attached) {
    for step in ["restart-multipathd", "restart-multipathd --kill"] {
        let pid = "$(cat /run/multipathd.pid)";
        let is_new = format!("guest test {pid} != $(cat /tmp/pid)");
        guest.run(&format!("guest echo {pid} >/tmp/pid\n{step}\n{is_new}\nexpect maps"), 0);
    }
    let offline = "guest echo offline >/sys/block/$(basename $(alua-dev b2))/device/state";
    guest.run(&format!("{offline}\nexpect paths b2=failed\ndisks online\nexpect maps"), 0);
}

fn a_fenced_workload_fails_once_a_write_succeeds(guest: &Attached) {
    let fenced = "fault add --op write status reservation-conflict\nload start --fenced\n\
        expect hits 1 --at-least 2";
    assert_mentions(&guest.run(&format!("{fenced}\nload stop\nfault clear"), 0).out, &["refused"]);
    // `expect io` would be met by udev's reads.
    let ended = "guest --within 2m ! alua-load check >/dev/null 2>&1";
    let output = guest.run(&format!("{fenced}\nfault clear\n{ended}\nload stop"), 1);
    assert_mentions(&output.err, &["a write succeeded while this host was fenced"]);
}

mod full {
    use super::*;

    #[test]
    fn maps_are_judged_against_the_array() {
        let scratch = Scratch::new();
        scratch.write("array.toml", "[[lun]]\nsize = '64M'");
        let guest = scratch.attach("--config array.toml", &[LAUNCH], |arguments| arguments);
        guest.run("expect maps", 0);
        each_disagreement_is_named(&guest);
        an_administrators_steps_take_effect(&guest);
        a_fenced_workload_fails_once_a_write_succeeds(&guest);

        let replaced = "lun remove 0 --silent\nlun add 0 --size 64M --silent\n\
        guest --within 30s alua-paths 4\nexpect maps --within 0s";
        assert_mentions(&guest.run(replaced, 1).err, &["a map mixes LUNs: LUN 0 on a1"]);

        let stopped = "guest kill -STOP $(cat /run/multipathd.pid)\nrestart-multipathd";
        assert_mentions(&guest.run(stopped, 1).err, &["has not ended 90 s after", "T (stopped)"]);
    }
}
