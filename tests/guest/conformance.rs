//! libiscsi's SCSI test suite, over two paths to a LUN of each block size.

use crate::harness::{Array, Guest};

/// Every suite of the SCSI family but ReportLUNs. Over the sg driver its one test follows a null
/// iSCSI context before it sends anything, and the crash would end the run. The last in the list runs
/// first, and ReceiveCopyResults must, as it would take the results of ExtendedCopy for its own.
const SUITES: &str = r"{ iscsi-test-cu --list | grep -E '^SCSI\.[^.]+$|^SCSI\.ExtendedCopy\.' |
    grep -vxE 'SCSI.(ReportLUNs|ExtendedCopy|ReceiveCopyResults)' | tac; echo SCSI.ReceiveCopyResults; }";
/// These two read 2048 blocks at once, and a virtio-scsi HBA carries only 126 segments of 64 KiB.
const TOO_LARGE_WITH_4096: &str = "SCSI.ExtendedCopy.(Simple|Large)";

#[test]
fn libiscsi_passes_168_tests_with_512_byte_blocks_and_163_with_4096() {
    let array = Array::serve("[[lun]]\nblock_size = 512\n[[lun]]\nblock_size = 4096");
    let mut guest = Guest::boot(&array, &[]);
    guest.stop_multipathd();
    // Where a physical block holds several logical ones, UnmapSingle wants the first descriptor
    // to start past the block that it asked for. SBC-3 has it start at that block.
    // Four tests of WRITE SAME need such a physical block, and skip the LUN of 4096-byte blocks.
    let expected = [(168, vec!["GetLBAStatus.UnmapSingle"]), (163, vec![])];
    let runs = [(0, "none"), (1, TOO_LARGE_WITH_4096)].map(|(lun, left_out)| {
        let tests = format!("{SUITES} | grep -vxE '{left_out}' | paste -sd,");
        let paths = format!("$(alua-dev --sg a1 {lun}) $(alua-dev --sg a2 {lun})");
        let (_, output) = guest.run(&format!("iscsi-test-cu --dataloss --test=$({tests}) {paths}"));
        assert!(output.contains("Run Summary:"), "{output}");
        let Tally { passed, skipped, failed } = Tally::of(&output);
        println!("LUN {lun}: {} passed, failed {failed:?}", passed.len());
        println!("{} skipped: {}", skipped.len(), skipped.join(" "));
        (passed.len(), failed, output)
    });
    let claim = "163 tests pass without skipping, and none fails";
    assert!(include_str!("../../README.md").contains(claim));
    for ((passed, failed, output), (passes, failures)) in runs.into_iter().zip(expected) {
        assert_eq!(failed, failures, "{output}");
        assert_eq!(passed, passes, "{output}");
    }
}

#[test]
fn a_pass_with_a_skip_message_counts_as_skipped() {
    let tally = Tally::of(
        "Suite: One\n  Test: A ...passed\n  Test: B ...    [SKIPPED] Not iSCSI\npassed\n\
         Suite: Two\n  Test: C ...FAILED\n    1. test.c:1  - CU_ASSERT\n\nRun Summary: passed",
    );
    assert_eq!([tally.passed, tally.skipped, tally.failed], [["One.A"], ["One.B"], ["Two.C"]]);
}

/// The suite reports a skipped test as passed, so its own summary will not do.
#[derive(Default)]
struct Tally {
    passed: Vec<String>,
    skipped: Vec<String>,
    failed: Vec<String>,
}

impl Tally {
    fn of(output: &str) -> Self {
        let mut tally = Self::default();
        let tests = output.split("Run Summary:").next().unwrap();
        for suite in tests.split("Suite: ").skip(1) {
            let suite_name = suite.split_whitespace().next().unwrap();
            for test in suite.split("  Test: ").skip(1) {
                let (name, said) = test.split_once(" ...").unwrap();
                let list = if !said.lines().any(|line| line.starts_with("passed")) {
                    &mut tally.failed
                } else if said.to_lowercase().contains("skip") {
                    &mut tally.skipped
                } else {
                    &mut tally.passed
                };
                list.push(format!("{suite_name}.{name}"));
            }
        }
        tally
    }
}
