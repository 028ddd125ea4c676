//! libiscsi's SCSI test suite, over two paths to a LUN of each block size.

use crate::harness::{Array, Guest};

/// Every suite of the SCSI family but ReportLUNs. Over the sg driver its one test follows a null
/// iSCSI context before it sends anything, and the crash would end the run. The last in the list runs
/// first, and ReceiveCopyResults must, as it would take the results of ExtendedCopy for its own.
const SUITES: &str = r"{ iscsi-test-cu --list | grep -E '^SCSI\.[^.]+$|^SCSI\.ExtendedCopy\.' |
    grep -vxE 'SCSI.(ReportLUNs|ExtendedCopy|ReceiveCopyResults)' | tac; echo SCSI.ReceiveCopyResults; }";
/// It needs a LUN that is write-protected.
const READ_ONLY: &str = "SCSI.ReadOnly";
/// Each reads half of the LUN at once, up to 2048 blocks, and a virtio-scsi HBA carries only 126
/// segments. The first is content with a small LUN.
const SIMPLE_COPY: &str = "SCSI.ExtendedCopy.Simple";
const LARGE_COPY: &str = "SCSI.ExtendedCopy.Large";

/// The tool takes a unit attention that is pending as it starts for a failure.
fn run_tool(guest: &mut Guest, tests: &str) -> String {
    let paths = "$(alua-dev --sg a1) $(alua-dev --sg a2)";
    guest.until(&format!("for path in {paths}; do sg_turs -l $path || exit; done"));
    let (_, output) = guest.run(&format!("iscsi-test-cu --dataloss --test={tests} {paths}"));
    let Some((results, _)) = output.split_once("Run Summary:") else { panic!("{output}") };
    // The tool's opening lines speak of skipping designators, and would count against the last test.
    results[results.find("Suite: ").unwrap()..].to_owned()
}

#[track_caller]
fn passes(block_size: u32, left_out: &str, passes: usize, failures: &[&str]) {
    let array = Array::serve(&format!("[[lun]]\nblock_size = {block_size}"));
    let mut guest = Guest::boot(&array, &[]);
    guest.stop_multipathd();
    let left_out = [left_out, READ_ONLY, SIMPLE_COPY].join("|");
    let mut output =
        run_tool(&mut guest, &format!("$({SUITES} | grep -vxE '{left_out}' | paste -sd,)"));
    guest.sh("sdparm --set SWP $(alua-dev --sg a1)");
    output += &run_tool(&mut guest, READ_ONLY);
    guest.sh("sdparm --clear SWP $(alua-dev --sg a1)");
    array.verb("lun resize 0 2M");
    output += &run_tool(&mut guest, SIMPLE_COPY);

    let Tally { passed, skipped, failed } = Tally::of(&output);
    println!("{block_size}: {} passed, failed {failed:?}", passed.len());
    println!("{} skipped: {}", skipped.len(), skipped.join(" "));
    assert_eq!(failed, failures, "{output}");
    assert_eq!(passed.len(), passes, "{output}");
}

#[test]
fn libiscsi_passes_what_the_readme_claims() {
    let claim = " tests pass without skipping, and none fails";
    let (before, _) = include_str!("../../README.md").split_once(claim).unwrap();
    passes(4096, LARGE_COPY, before.rsplit(' ').next().unwrap().parse().unwrap(), &[]);
}

mod full {
    /// Where a physical block holds several logical ones, UnmapSingle wants the first descriptor to
    /// start past the block that it asked for. SBC-3 has it start at that block.
    #[test]
    fn libiscsi_passes_169_tests_with_512_byte_blocks() {
        super::passes(512, "none", 169, &["GetLBAStatus.UnmapSingle"]);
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
