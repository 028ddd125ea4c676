//! What a baseline takes for the same failure, and its file.

use super::host::with_host;
use super::support::{action, entry, fail, run, wait};
use crate::failure::{Cause, Disagreement, WorkloadError};
use crate::record::{LogLine, Run, Step};
use crate::report::Baseline;

/// After a failover at 1 s and a failback at 3 s, with a crash at each of `crashes`.
fn failed(cause: Cause, crashes: &[(f64, &str)]) -> Run {
    let line = |&(time, text): &(f64, &str)| LogLine {
        time,
        text: text.into(),
        crash: true,
        ..LogLine::default()
    };
    let mut run = with_host(run(9, |_| None), Vec::new(), crashes.iter().map(line).collect());
    run.steps = vec![action(1.0, "failover"), action(3.0, "failback")];
    fail(&mut run, 3.0, 8.0);
    Run { name: "x".into(), cause: Some(cause), ..run }
}

fn baseline_of(run: &Run) -> Baseline {
    let mut baseline = Baseline::default();
    baseline.update(&[entry(run)]);
    Baseline::parse("b", &baseline.text().unwrap()).unwrap()
}

fn is_known(baseline: &Baseline, run: &Run) -> bool {
    let mut entry = entry(run);
    baseline.judge(&mut entry);
    assert_eq!(entry.is_known, entry.news.is_none());
    entry.is_known
}

#[test]
fn another_cause_at_the_same_step_is_news() {
    let causes = [
        (Cause::Unmet, "unmet"),
        (Cause::DaemonHung, "daemon-hung"),
        (Cause::Maps(Disagreement::NoDisk), "no-disk"),
        (Cause::Maps(Disagreement::Priority), "wrong-priority"),
        (Cause::Workload(WorkloadError::Io), "io-error"),
        (Cause::Workload(WorkloadError::WrongData), "wrong-data"),
    ];
    for (known, word) in causes {
        let baseline = baseline_of(&failed(known, &[]));
        assert!(baseline.text().unwrap().contains(&format!("cause = \"{word}\"")), "{word}");
        for (cause, _) in causes {
            assert_eq!(is_known(&baseline, &failed(cause, &[])), cause == known);
        }
        assert!(!is_known(&baseline, &failed(Cause::Crash, &[(4.0, "BUG: x")])));
    }
}

#[test]
fn a_crash_is_the_same_but_for_its_numbers_and_a_further_one_is_news() {
    let warning = "WARNING: CPU: 0 PID: 17 at ffffffffc0a1 dm_ext4+0x12/0x80";
    let again = "WARNING: CPU: 1 PID: 2048 at ffffffffd2b7 dm_ext4+0x1f/0x90";
    let baseline = baseline_of(&failed(Cause::Crash, &[(2.0, warning)]));
    assert!(baseline.text().unwrap().contains("step = \"failover\""));
    for (crashes, is_same) in [
        (&[(2.5, again)][..], true),
        (&[(2.0, &again.replace("ext4", "ext2"))], false),
        (&[(3.5, warning)], false),
        (&[(2.0, warning), (7.0, "multipathd: segfault")], false),
    ] {
        assert_eq!(is_known(&baseline, &failed(Cause::Crash, crashes)), is_same, "{crashes:?}");
    }
}

#[test]
fn a_later_line_with_the_same_text_is_another_step() {
    let (first, mut second) = (failed(Cause::Unmet, &[]), failed(Cause::Unmet, &[]));
    second.steps[2].line = 4;
    second.steps.insert(2, Step { line: 3, ..wait(3.0, 3.0, "expect") });
    assert!(baseline_of(&second).text().unwrap().contains("occurrence = 2"));
    assert!(is_known(&baseline_of(&second), &second) && !is_known(&baseline_of(&first), &second));
}

#[test]
fn a_scenario_that_is_listed_in_two_ways_may_end_in_either_and_an_update_keeps_both() {
    let text = baseline_of(&failed(Cause::Unmet, &[])).text().unwrap().replace("[]", "[\"x\"]");
    let mut baseline = Baseline::parse("b", &text).unwrap();
    let mut entries =
        [entry(&Run { name: "x".into(), ..Run::default() }), entry(&failed(Cause::Unmet, &[]))];
    baseline.update(&entries);
    assert_eq!(baseline.text().unwrap(), text);
    entries.iter_mut().for_each(|it| baseline.judge(it));
    assert_eq!(entries.map(|it| (it.is_known, it.news)), [(false, None), (true, None)]);
}

#[test]
fn a_bad_baseline_is_refused_with_its_line() {
    for (text, said) in [
        ("", "b:1: missing field `version`"),
        ("version = 2\nlater = 1", "b: is a baseline of version 2"),
        ("version = 1\npas = []", "b:2: unknown field `pas`"),
        ("version = 1\n[[fail]]\nscenario = 'x'\nstep = ''\ncause = 'luck'", "b:5: "),
    ] {
        let error = Baseline::parse("b", text).unwrap_err().to_string();
        assert!(error.starts_with(said), "{error}");
    }
}
