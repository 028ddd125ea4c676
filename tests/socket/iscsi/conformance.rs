//! libiscsi 1.20, straight against the portals.

use std::process::Command as Process;

use super::initiator::*;
use crate::harness::*;

fn libiscsi(program: &str, words: &[&str]) -> String {
    let tool = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/debian-tool");
    let words = [&["20m", tool, "trixie", "libiscsi-bin", program], words].concat();
    let output = Process::new("timeout").args(words).output().unwrap();
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned()
}

/// Each test of the `iSCSI` family has a process of its own, since some end the tool's session for the rest.
#[test]
fn libiscsi_passes_both_families_on_two_portals() {
    let array = serve(&format!("{TWO_HOSTS}[[lun]]\nsize = '1G'\nblock_size = 4096"));
    let [first, second] =
        ["a1", "a2"].map(|port| format!("iscsi://{}/{TARGET}/0", portal(&array, port)));
    let listed = libiscsi("usr/bin/iscsi-test-cu", &["--list"]);
    let of_iscsi =
        listed.lines().filter(|it| it.starts_with("iSCSI.") && it.matches('.').count() == 2);
    let (mut passed, mut skipped, mut failed) = (0, 0, Vec::new());
    for tests in ["SCSI"].into_iter().chain(of_iscsi) {
        let words = ["--dataloss", "-i", H1, "-I", H2, "--test", tests, &first, &second];
        let output = libiscsi("usr/bin/iscsi-test-cu", &words);
        assert_mentions(&output, &["Tests completed"]);
        for test in output.split("  Test: ").skip(1) {
            // What follows its verdict is the set-up of the next suite.
            match test.split_once("passed") {
                Some((said, _)) if said.contains("[SKIPPED]") => skipped += 1,
                Some(_) => passed += 1,
                None => failed.push(format!("{tests}: {test}")),
            }
        }
    }
    println!("{passed} passed, {skipped} skipped, {} failed", failed.len());
    assert!(failed.is_empty() && passed >= 185, "{passed} passed: {}", failed.concat());
}
