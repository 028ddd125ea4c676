//! The array's side: which step a pause followed, and what a reader is told of a failure.

use serde_json::json;

use super::support::{action, array, event, fail, page, port, run, wait};
use crate::config::LunId;
use crate::control::Error;
use crate::record::Run;
use crate::record::{HostRecord, Workload};
use crate::report::analysis::findings;
use crate::report::analysis::history::History;
use crate::report::analysis::pauses::{Effect, Pauses};
use crate::report::render::grid::Look;
use crate::report::render::junit;
use crate::report::render::status::status_tables;
use crate::report::wording;

#[test]
fn a_pause_is_blamed_on_the_step_that_began_it_and_not_on_the_one_that_ended_it() {
    let mut run = run(10, |time| (time > 1.0 && !(4.0..6.5).contains(&time)).then_some(1));
    let steps = [
        (0.5, "prefer b"),
        (2.0, "port a1 offline"),
        (4.0, "port b1 offline"),
        (6.0, "port b1 online"),
    ];
    run.steps = steps.map(|(start, text)| action(start, text)).into();
    let pauses = Pauses::new(&run);
    assert_eq!(
        [0, 1, 3].map(|step| pauses.effect(step)),
        [Effect::Idle, Effect::NoPause, Effect::Idle]
    );
    assert_eq!(pauses.caused_by(2).map(|pause| (pause.start, pause.end)), Some((3.99, 6.5)));
}

#[test]
fn a_short_gap_just_before_a_step_does_not_shift_the_blame_to_an_earlier_one() {
    let mut run = run(10, |time| (!(3.7..8.0).contains(&time)).then_some(0));
    run.steps = vec![action(1.0, "prefer b"), action(4.0, "failover"), action(7.0, "failback")];
    assert_eq!(Pauses::new(&run).longest().unwrap().step, Some(1));
}

#[test]
fn a_workload_that_ends_is_no_pause_in_a_run_that_passes() {
    let mut run = run(10, |time| (time < 5.0).then_some(0));
    run.steps = vec![action(2.0, "failover")];
    assert_eq!(Pauses::new(&run).longest(), None);
}

#[test]
fn a_host_that_gives_up_while_all_paths_are_down_is_told_so() {
    let mut run = run(20, |time| (time < 4.0).then_some(0));
    run.steps = vec![
        action(2.0, "port b1 offline"),
        action(4.0, "port a1 offline"),
        action(7.0, "port a1 online"),
    ];
    run.events = vec![port(2.0, "b1", false), port(4.0, "a1", false), port(7.0, "a1", true)];
    fail(&mut run, 7.0, 20.0);
    assert_eq!(
        findings::findings(&run),
        [
            "h1 had no active path to LUN 0 for 3.0 s from 4.0 s (after `port a1 offline`).",
            "The I/O of h1 stopped at 4.0 s (after `port a1 offline`) and never resumed, though it had an active path at the end: h1-a1.",
        ]
    );
}

#[test]
fn a_lun_that_was_removed_is_no_outage() {
    let mut run = run(10, |_| Some(0));
    run.events = vec![event(2.0, "lun", json!({"lun": 0, "up": false}))];
    fail(&mut run, 3.0, 10.0);
    assert_eq!(findings::findings(&run), [""; 0]);
}

#[test]
fn a_host_that_stays_on_the_wrong_controller_is_told_so() {
    let mut run = run(10, |_| Some(1));
    fail(&mut run, 1.0, 10.0);
    assert_eq!(
        findings::findings(&run),
        [
            "h1 was sending 100 reads and writes a second to non-optimized h1-b1, and none to optimized h1-a1."
        ]
    );
    run.error = Some(Error::refused("QEMU has exited"));
    assert_eq!(findings::findings(&run), [""; 0]);
}

#[test]
fn luns_that_change_together_share_a_band() {
    let mut run = Run { first: Some(array(256)), ..Run::default() };
    let moved = |lun: u16| {
        let about = json!({"lun": lun, "states": {"a": "standby", "b": "optimized"}});
        event(if lun < 250 { 2.0 + f64::from(lun) / 1e5 } else { 3.0 }, "state", about)
    };
    run.events = (1..256).map(moved).chain([port(4.0, "a1", false)]).collect();
    let history = History::new(&run).unwrap();
    let bands = history.sets("h1").map(|set| {
        let intervals = history.path(&history.first.nexuses[0], set).intervals(0.0, 5.0);
        let parts =
            intervals.iter().map(|it| format!(" {} until {:.0}", it.condition.name(), it.end));
        wording::lun_list(&set.ids) + &parts.collect::<String>()
    });
    assert_eq!(
        Vec::from_iter(bands),
        [
            "0 optimized until 4 offline until 5",
            "1-249 optimized until 2 standby until 4 offline until 5",
            "250-255 optimized until 3 standby until 4 offline until 5",
        ]
    );
}

#[test]
fn an_hour_of_twenty_thousand_steps_makes_a_small_page_that_keeps_the_longest_pause() {
    let mut run = run(3600, |time| (!(1800.0..1809.0).contains(&time)).then_some(0));
    let times = (0..20_000).map(|step| (step, f64::from(step) * 0.18));
    run.steps = times.clone().map(|(step, time)| action(time, &format!("step{step};"))).collect();
    run.events = times.map(|(step, time)| port(time, "b1", step % 2 == 1)).collect();
    fail(&mut run, 3599.9, 3600.0);
    assert_eq!(run.series.between("h1-a1", 0.0, 3600.0).io, 359_100.0);
    let page = page(&run);
    assert!(page.len() < 1 << 20, "{} bytes", page.len());
    assert!(page.contains("step10000;") && page.contains("<b>9.0 s</b>"));
    assert!(page.contains("Around the failure"));
}

#[test]
fn a_run_that_broke_down_before_it_began_still_has_a_report() {
    let run = Run { error: Some(Error::refused("QEMU has exited")), ..Run::default() };
    assert!(
        junit::render(&[super::support::entry(&run)])
            .contains("<error message=\"QEMU has exited\">")
    );
    assert!(page(&run).contains("This is no verdict on the host."));
}

#[test]
fn the_table_shows_who_holds_a_lun_once_for_all_that_are_held_alike() {
    let mut status = array(3);
    for lun in &mut status.luns[1..] {
        let registration =
            |nexus, former| json!({"nexus": nexus, "key": "0xa1", "former_identity": former});
        lun.registrations = serde_json::from_value(json!([
            registration("h1-a1", false),
            registration("h1-b1", true)
        ]))
        .unwrap();
        lun.reservation = serde_json::from_value(
            json!({"type": "write-exclusive", "holder": "h1-a1", "key": "0xa1"}),
        )
        .unwrap();
        lun.path_groups = serde_json::from_value(
            json!([{"name": "one", "nexuses": ["h1-a1"], "assigned": true}]),
        )
        .unwrap();
    }
    let table = status_tables(&status, None, Look::PLAIN);
    let reservations = "\nLUN 1-2
  reservation write-exclusive, held by h1-a1 with key 0xa1
  key 0xa1: h1-a1, h1-b1 (former identity)
  path group \"one\" (assigned): h1-a1\n\n";
    assert!(table.contains(reservations), "{table}");
}

#[test]
fn a_live_table_shows_rates() {
    let (earlier, mut status) = (array(1), array(1));
    status.time = 2.0;
    status.nexuses[1].traffic.writes = 1024;
    status.nexuses[1].traffic.written_bytes = 4 << 20;
    let table = status_tables(&status, Some(&earlier), Look::PLAIN);
    let rates = "NEXUS  STATE  READS/s  WRITES/s  MiB/s  ERRORS/s  HELD  LOSSES
h1-a1  up           0         0    0.0         0     0       0
h1-b1  up           0       512    2.0         0     0       0\n";
    assert!(table.ends_with(rates), "{table}");
}

/// The findings when I/O runs from 1 s to 4 s, and `expect io` fails after a failover at 4 s.
fn findings_after(steps: &[(f64, f64, &str)], workloads: &[(f64, Option<f64>)]) -> Vec<String> {
    let mut run = run(20, |time| (1.0..4.0).contains(&time).then_some(0));
    run.steps = steps.iter().map(|&(start, end, text)| wait(start, end, text)).collect();
    run.steps.push(action(4.05, "failover"));
    let workloads = workloads.iter().map(|&(start, end)| Workload::new(start, end)).collect();
    run.hosts = vec![HostRecord { name: "h1".into(), workloads, ..HostRecord::default() }];
    fail(&mut run, 4.1, 20.0);
    run.steps.last_mut().unwrap().text = "expect io --on b".into();
    let findings = findings::findings(&run);
    assert_eq!(page(&run).contains("16.0 s+"), findings[0].contains("never resumed"));
    findings
}

#[test]
fn io_that_ends_with_its_command_or_workload_is_not_said_to_have_stopped() {
    let idle =
        ["The last read or write of h1 was at 4.0 s. The scenario had no `load` running there."];
    assert_eq!(findings_after(&[(0.9, 4.0, "guest dd if=/dev/sda of=/dev/null")], &[]), idle);
    assert_eq!(findings_after(&[(0.9, 4.0, "GUEST --host=h1 fio job")], &[]), idle);
    assert_eq!(findings_after(&[(3.9, 4.0, "load stop")], &[(0.9, Some(3.9))]), idle);
}

#[test]
fn io_of_a_running_workload_is_said_to_have_stopped_however_it_was_started() {
    let stopped = [
        "The I/O of h1 stopped at 4.0 s (after `failover`) and never resumed, though it had an active path at the end: h1-a1, h1-b1.",
    ];
    let waiting = (1.2, 4.0, "guest sleep 3");
    assert_eq!(findings_after(&[waiting], &[(0.9, None)]), stopped);
    assert_eq!(findings_after(&[(0.9, 1.1, "guest fio job >/dev/null &")], &[]), stopped);
}

#[test]
fn stray_reads_of_an_idle_host_make_no_pause() {
    let mut run = run(20, |time| [2.1, 6.0].contains(&time).then_some(0));
    run.steps = vec![action(2.0, "failover"), action(5.9, "failback")];
    run.hosts = vec![HostRecord { name: "h1".into(), ..HostRecord::default() }];
    fail(&mut run, 6.0, 20.0);
    assert_eq!(Pauses::new(&run).all, []);
    assert_eq!(findings::findings(&run), [""; 0]);
}

#[test]
fn the_time_between_two_workloads_is_no_pause() {
    let mut run = run(10, |time| (!(3.0..7.0).contains(&time)).then_some(0));
    run.steps = vec![wait(2.995, 3.1, "load stop"), action(3.1, "failover")];
    let workloads = vec![Workload::new(0.0, Some(2.995)), Workload::new(6.9, None)];
    run.hosts = vec![HostRecord { name: "h1".into(), workloads, ..HostRecord::default() }];
    assert_eq!(Pauses::new(&run).all, []);
}

#[test]
fn a_path_is_unmapped_for_as_long_as_its_own_mapping_is_gone() {
    let mut run = run(10, |_| Some(0));
    let mapping =
        |time, lun, up| event(time, "lun", json!({"lun": lun, "nexus": "h1-b1", "up": up}));
    let states = json!({"lun": 1, "states": {"a": "optimized", "b": "standby"}});
    run.events = vec![
        mapping(2.0, 0, false),
        event(3.0, "lun", json!({"lun": 1, "up": true})),
        mapping(3.0, 1, false),
        event(3.0, "state", states),
        mapping(4.0, 0, true),
    ];
    let history = History::new(&run).unwrap();
    let conditions = |nexus, lun| {
        let intervals = history.find("h1", nexus, LunId(lun)).unwrap().intervals(0.0, 10.0);
        Vec::from_iter(intervals.iter().map(|it| format!("{} {}", it.start, it.condition.name())))
    };
    assert_eq!(conditions("h1-a1", 0), ["0 optimized"]);
    assert_eq!(conditions("h1-b1", 0), ["0 non-optimized", "2 unmapped", "4 non-optimized"]);
    assert_eq!(conditions("h1-a1", 1), ["0 unmapped", "3 optimized"]);
    assert_eq!(conditions("h1-b1", 1), ["0 unmapped"]);
}
