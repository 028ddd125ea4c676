//! The figures by which settings are compared, and what is said of steps once a workload has died.

use serde_json::json;

use super::host::{believes, with_host};
use super::support::{action, fail, page, port, run};
use crate::record::{Death, Run, Workload};
use crate::report::analysis::figures::{Figure, Figures};
use crate::report::analysis::pauses::{Effect, Pauses};
use crate::report::{Column, Comparison, Look};

const UP: &str = "running active/optimized active ready 50";
const DOWN: &str = "running active/optimized failed faulty 50";

/// The pause, the first error and the return of the paths, in tenths of a second.
fn figures(run: &Run) -> [String; 3] {
    let Figures { longest_pause, first_error, paths_back, .. } =
        Figures::new(run, &Pauses::new(run));
    let text = |Figure { seconds, open }| format!("{seconds:.1}{}", if open { "+" } else { "" });
    [longest_pause, first_error, paths_back].map(|it| it.map_or("-".into(), text))
}

/// Both ports are offline from 2 s to 10 s. A step at 4 s changes nothing. I/O is back at `resumes`.
fn outage(resumes: f64, death: Option<Death>) -> Run {
    let mut run = run(20, |time| (!(2.0..resumes).contains(&time)).then_some(0));
    let steps = [(1.0, "lag"), (1.99, "a1 off"), (2.0, "b1 off"), (4.0, "lag"), (10.0, "on")];
    run.steps = steps.map(|(time, text)| action(time, text)).into();
    let events = [(2.0, false), (10.0, true)];
    run.events =
        events.iter().flat_map(|&(at, up)| ["a1", "b1"].map(|it| port(at, it, up))).collect();
    let paths = [(0.0, "a1", UP), (0.0, "b1", UP), (2.1, "a1", DOWN), (2.1, "b1", DOWN)];
    let paths = paths.into_iter().chain([(11.0, "a1", UP), (13.5, "b1", UP)]);
    let mut run = with_host(run, paths.map(|it| believes(it.0, it.1, it.2)).collect(), Vec::new());
    run.hosts[0].workloads = vec![Workload { death, ..Workload::new(0.0, None) }];
    run
}

fn io_error(time: f64) -> Option<Death> {
    Some(Death { time, is_io_error: true })
}

#[test]
fn a_pause_ends_with_the_next_io_or_with_the_death_of_the_workload() {
    assert_eq!(figures(&outage(11.0, None)), ["9.0", "-", "3.5"]);
    let mut died = outage(99.0, io_error(7.0));
    assert_eq!(figures(&died), ["5.0", "5.0", "3.5"]);
    fail(&mut died, 19.0, 20.0);
    assert_eq!(figures(&died), ["5.0", "5.0", "3.5"]);
    died.hosts[0].workloads[0].death = Some(Death { time: 7.0, is_io_error: false });
    assert_eq!(figures(&died), ["5.0", "-", "3.5"]);
    died.hosts[0].workloads[0].death = None;
    assert_eq!(figures(&died), ["18.0+", "-", "3.5"]);

    let mut restarted = outage(15.0, io_error(7.0));
    restarted.hosts[0].workloads[0].end = Some(14.0);
    restarted.hosts[0].workloads.push(Workload::new(15.1, None));
    assert_eq!(figures(&restarted), ["5.0", "5.0", "3.5"]);
}

#[test]
fn a_workload_that_outlives_another_has_waited_all_the_while() {
    let mut run = outage(11.0, io_error(7.0));
    run.hosts[0].workloads.push(Workload::new(0.0, None));
    assert_eq!(figures(&run), ["9.0", "5.0", "3.5"]);
}

#[test]
fn no_step_has_caused_no_pause_unless_io_went_on_after_it() {
    let effects = |run: &Run| {
        let pauses = Pauses::new(run);
        [0, 1, 2, 3].map(|step| match pauses.effect(step) {
            Effect::Paused(pause) if pause.is_fatal => "died",
            Effect::Paused(_) => "paused",
            Effect::NoPause => "no pause",
            Effect::Idle => "idle",
            Effect::Ended => "ended",
        })
    };
    let known = outage(99.0, io_error(2.02));
    assert_eq!(effects(&known), ["no pause", "ended", "died", "idle"]);
    assert!(page(&known).contains("and the workload died"));
    // The guest could not be asked.
    assert_eq!(effects(&outage(99.0, None)), ["no pause", "ended", "ended", "idle"]);
}

#[test]
fn paths_are_back_only_once_the_host_has_all_that_work() {
    let mut run = outage(11.0, None);
    run.hosts[0].paths.pop();
    assert_eq!(figures(&run)[2], "10.0+");
    // b1 stays offline.
    run.events.pop();
    assert_eq!(figures(&run)[2], "1.0");
    // A fault rule has taken a1 away, and the step at 10 s has cleared it.
    run.events = vec![port(2.0, "b1", false)];
    run.steps[4].start = 10.5;
    assert_eq!(figures(&run)[2], "0.5");
}

#[test]
fn a_cell_has_the_median_and_the_range_of_the_runs_that_have_a_figure() {
    let varied = vec![("failback".into(), "<b>".into())];
    let mut comparison =
        Comparison::new(vec![Column { guest: None, varied }], vec!["s".into()]).unwrap();
    let runs = [outage(11.0, None), outage(99.0, io_error(5.0)), outage(99.0, io_error(6.0))];
    comparison.add(0, 0, &runs, None).unwrap();
    let table = comparison.table_of_figures(Look::PLAIN);
    assert!(table.contains("longest pause       4.0 s (3.0 s to 9.0 s)\n"), "{table}");
    assert!(table.contains("first I/O error     3.5 s (3.0 s to 4.0 s) in 2/3\n"), "{table}");
    assert_eq!(
        comparison.json()["results"][0]["spread"]["first_error"],
        json!({"count": 2, "min": 3.0, "median": 3.5, "max": 4.0, "open": false})
    );
    let folder = tempfile::tempdir().unwrap();
    comparison.write_page(folder.path()).unwrap();
    let page = std::fs::read_to_string(folder.path().join("report.html")).unwrap();
    assert!(page.contains("failback=&lt;b&gt;"));
    assert!(page.contains(r#"<i class="first_error" style="width:38.8%">"#), "{page}");
}
