//! libiscsi's SCSI test suite, over two paths of the default array.

use crate::harness::{Array, Guest};

/// Every suite of the SCSI family but ReportLUNs. Over the sg driver its one test follows a null
/// iSCSI context before it sends anything, and the crash would end the run.
const RUN: &str = r"
suites=$(iscsi-test-cu --list | grep -E '^SCSI\.[^.]+$' | grep -vx SCSI.ReportLUNs | tac | paste -sd,)
iscsi-test-cu --dataloss --test=$suites $(alua-dev --sg a1) $(alua-dev --sg a2)";

#[test]
fn libiscsi_passes_at_least_145_tests_without_skipping() {
    let array = Array::serve("");
    let mut guest = Guest::boot(&array, &[]);
    guest.stop_multipathd();
    let (_, output) = guest.run(RUN);
    assert!(output.contains("Run Summary:"), "{output}");

    let tally = Tally::of(&output);
    let Tally { passed, skipped, failed } = &tally;
    println!("{} passed, {} skipped, {} failed", passed.len(), skipped.len(), failed.len());
    println!("skipped: {}", skipped.join(" "));
    assert!(failed.is_empty(), "{failed:?} failed:\n{output}");
    assert!(passed.len() >= 145, "only {} passed:\n{output}", passed.len());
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
