//! The sentences with which the page of a failed run opens.

use serde_json::json;

use super::host::{believes, outage, with_host};
use super::support::{action, event, fail, page, port, run};
use crate::control::Error;
use crate::failure::{Cause, WorkloadError};
use crate::record::{LogLine, Run, Workload};
use crate::report::analysis::pauses::Pauses;
use crate::report::analysis::why::why;
use crate::report::wording::few;

const READY: &str = "running active/optimized active ready 50";

fn failed(mut run: Run, cause: Cause) -> Run {
    fail(&mut run, 9.0, 12.0);
    run.steps.last_mut().unwrap().expected = "b to be used".into();
    Run { cause: Some(cause), ..run }
}

fn said(run: &Run) -> String {
    why(run, &Pauses::new(run)).unwrap()
}

/// Port a1 is away from 2 s to 6 s, and the host has those beliefs of it from then on.
fn returned(beliefs: &str) -> Run {
    let mut run = run(12, |_| Some(0));
    run.steps = vec![
        action(2.0, "port a1 offline"),
        action(6.0, "port a1 online"),
        action(8.0, "prefer a"),
    ];
    run.events = vec![port(2.0, "a1", false), port(6.0, "a1", true)];
    let b1 = believes(0.0, "b1", "running active/non-optimized active ready 10");
    let paths = vec![believes(0.0, "a1", READY), b1, believes(3.0, "a1", beliefs)];
    failed(with_host(run, paths, Vec::new()), Cause::Unmet)
}

#[test]
fn a_belief_that_stayed_wrong_is_told_with_the_step_that_made_it_wrong() {
    for (beliefs, words) in [
        ("running active/optimized failed ready 50", "the kernel showed `failed`"),
        ("gone", "the kernel showed `no disk`"),
        ("running active/optimized active ready 10", "multipathd showed `ready, prio 10`"),
        ("running active/optimized", "multipathd showed no path"),
    ] {
        assert_eq!(
            said(&returned(beliefs)),
            format!(
                "At 6.0 s `port a1 online` left h1-a1 optimized. The scenario expected b to be used, but from \
                 6.0 s until the verdict, 6.0 s later, {words} for LUN 0 on h1-a1, which was optimized."
            )
        );
    }
}

#[test]
fn a_belief_is_not_blamed_if_it_is_right_or_new_or_a_rule_accounts_for_it() {
    let plain = "The scenario expected b to be used, but at 12.0 s the result was: it did not.";
    let mut run = returned(READY);
    assert_eq!(said(&run), format!("At 8.0 s came `prefer a`. {plain}"));
    run.hosts[0].paths.push(believes(11.5, "a1", "gone"));
    assert_eq!(said(&run), format!("At 8.0 s came `prefer a`. {plain}"));

    let mut run = returned("running active/optimized failed faulty 50");
    let hit = json!({"fault": 1, "nexus": "h1-a1", "command": "READ(10)", "cause": "fault add transport"});
    run.events.push(event(7.0, "fault", hit));
    let rule = json!([{"id": 1, "rule": "transport", "hits": 1, "active": true}]);
    run.last.as_mut().unwrap().faults = serde_json::from_value(rule).unwrap();
    assert_eq!(
        said(&run),
        format!(
            "At 7.0 s `fault add transport` hit READ(10) on h1-a1, and at 8.0 s came `prefer a`. {plain}"
        )
    );
    run.last.as_mut().unwrap().faults.clear();
    assert!(said(&run).contains("the kernel showed `failed`"));
}

#[test]
fn io_that_went_astray_or_stopped_is_told_where_no_belief_is_wrong() {
    let astray = said(&failed(Run { hosts: Vec::new(), ..outage() }, Cause::NoIo));
    assert_eq!(
        astray,
        "At 8.0 s `failover` left h1-a1 non-optimized, and h1-b1 optimized. The scenario expected b to be used, \
         but h1 was sending 100 reads and writes a second to non-optimized h1-a1, and none to optimized h1-b1."
    );
    let mut run = run(12, |time| (time <= 4.0).then_some(0));
    run.steps = vec![action(4.0, "fault add hold")];
    let stopped = said(&failed(run, Cause::NoIo));
    assert!(
        stopped.ends_with("but the I/O of h1 stopped at 4.0 s and never resumed."),
        "{stopped}"
    );
}

#[test]
fn a_crash_or_wrong_data_outranks_a_belief_and_the_arrays_own_damage_comes_first() {
    let mut run = Run { cause: Some(Cause::Crash), ..returned("gone") };
    run.error = Some(Error::failed("h1 crashed: BUG\nits trace"));
    assert_eq!(
        said(&run),
        "At 8.0 s came `prefer a`. The host should have stayed well, but at 12.0 s it reported a fault: h1 crashed: BUG."
    );
    run.cause = Some(Cause::Workload(WorkloadError::WrongData));
    run.events.push(event(7.0, "data", json!({"message": "a write has landed late"})));
    assert_eq!(
        said(&run),
        "At 7.0 s the array lost or changed data on purpose, which may be the cause: a write has landed late. \
         The host should have read back what it wrote, but by 12.0 s its workload read other data."
    );
}

#[test]
fn a_failure_that_is_found_late_is_told_with_the_step_before_it_happened() {
    let mut run = returned(READY);
    run.series = super::support::run(12, |time| (time < 2.0).then_some(0)).series;
    run.hosts[0].workloads = vec![Workload::new(0.0, None)];
    run.hosts[0].workload_error = Some(WorkloadError::Io);
    assert_eq!(
        said(&run),
        "At 2.0 s `port a1 offline` left h1-a1 offline. The host should have completed every read and write, \
         but the I/O of h1 stopped at 2.0 s, and its workload got an I/O error."
    );
    run.cause = Some(Cause::Crash);
    run.hosts[0].log = vec![LogLine { time: 6.5, crash: true, ..LogLine::default() }];
    assert_eq!(
        said(&run),
        "At 6.0 s `port a1 online` left h1-a1 optimized. The host should have stayed well, \
         but at 6.5 s it reported a fault: it did not."
    );
}

#[test]
fn only_a_failure_of_the_host_has_a_why_and_it_precedes_all_else() {
    let mut run = returned("gone");
    let opening = "</h1><p class=\"why\">At 6.0 s <code>port a1 online</code> left";
    assert!(page(&run).contains(opening));
    run.steps[1].text = "<b>`".into();
    assert!(page(&run).contains("<p class=\"why\">At 6.0 s `&lt;b&gt;`` left"));
    for error in [None, Some(Error::refused("QEMU has ended"))] {
        assert!(!page(&Run { error, ..run.clone() }).contains("class=\"why\""));
    }
}

#[test]
fn steps_in_one_instant_are_named_together() {
    let mut run = returned("gone");
    run.steps.insert(2, action(6.01, "prefer b"));
    assert!(
        said(&run).starts_with("At 6.0 s `port a1 online` and `prefer b` left h1-a1 optimized.")
    );
    run.steps.splice(2..2, [action(6.0, "lag a1"), action(6.0, "lag b1")]);
    assert!(said(&run).starts_with("At 6.0 s 4 steps from `port a1 online` to `prefer b` left"));
}

#[test]
fn many_paths_are_counted_and_not_listed() {
    assert_eq!(few(&["a", "b", "c", "d"]), "a, b, c, d");
    assert_eq!(few(&["a", "b", "c", "d", "e"]), "a, b and 3 more");
}
