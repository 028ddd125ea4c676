//! Reports of runs whose every number is known: what is blamed on which step, and what a reader
//! is told of a failure.

use serde_json::{Value, json};

use super::history::History;
use super::pauses::{Effect, Pauses};
use super::*;

const PORTS: [&str; 2] = ["a1", "b1"];

fn traffic(writes: u64) -> Value {
    json!({"reads": 0, "writes": writes, "read_bytes": 0, "written_bytes": 0, "errors": 0, "held": 0})
}

/// One host with a path to each of two controllers, of which `a` owns every LUN.
fn array(luns: u16) -> crate::control::Status {
    let lun = |id| {
        json!({"id": id, "size": 512, "block_size": 512, "read_only": false, "wwid": "3", "hosts": ["h1"],
            "owner": "a", "home": "a", "states": {"a": "optimized", "b": "non-optimized"},
            "preferred": [], "registrations": [], "path_groups": [], "assigned": []})
    };
    let port = |name: &str| json!({"name": name, "id": 1, "controller": name[..1], "online": true, "lagging": false});
    let nexus = |port| {
        let mut nexus = json!({"name": format!("h1-{port}"), "host": "h1", "port": port, "socket": "", "up": true, "link": true, "losses": 0});
        nexus.as_object_mut().unwrap().append(traffic(0).as_object_mut().unwrap());
        nexus
    };
    serde_json::from_value(json!({
        "time": 0.0, "next_event": 0, "alua": "implicit", "passive": "non-optimized", "hosts": ["h1"],
        "controllers": [{"name": "a", "id": 1, "up": true}, {"name": "b", "id": 2, "up": true}],
        "ports": PORTS.map(port), "luns": Vec::from_iter((0..luns).map(lun)), "nexuses": PORTS.map(nexus), "faults": [],
    }))
    .unwrap()
}

fn event(time: f64, kind: &str, mut about: Value) -> Event {
    let mut fields =
        json!({"version": 1, "seq": 0, "time": time, "kind": kind, "message": "", "cause": ""});
    fields.as_object_mut().unwrap().append(about.as_object_mut().unwrap());
    serde_json::from_value(fields).unwrap()
}

fn port(time: f64, name: &str, up: bool) -> Event {
    let cause = format!("port {name} {}", if up { "online" } else { "offline" });
    event(time, "port", json!({"port": name, "up": up, "cause": cause}))
}

fn action(start: f64, text: &str) -> Step {
    Step {
        text: text.into(),
        acts: true,
        start,
        end: start,
        outcome: Outcome::Passed,
        ..Step::default()
    }
}

/// A run in which, every 10 ms, one write succeeds on the port whose index `route` gives.
fn run(seconds: u32, route: impl Fn(f64) -> Option<usize>) -> Run {
    let mut run = Run { first: Some(array(1)), last: Some(array(1)), ..Run::default() };
    run.last.as_mut().unwrap().time = seconds.into();
    let (mut writes, mut last_io, mut pauses) = ([0; 2], None, Vec::new());
    for tick in 0..=seconds * 100 {
        let time = f64::from(tick) / 100.0;
        if let Some(port) = route(time) {
            writes[port] += 1;
            let start = last_io.replace(time).filter(|start| time - start >= 0.05);
            pauses.extend(start.map(|start| json!({"start": start, "end": time})));
        }
        if tick % 10 == 0 {
            let sample = json!({"time": time, "nexuses": {"h1-a1": traffic(writes[0]), "h1-b1": traffic(writes[1])},
                "hosts": {"h1": {"last_io": last_io, "pauses": pauses[pauses.len().saturating_sub(2)..]}}});
            run.series.push(serde_json::from_value(sample).unwrap());
        }
    }
    run
}

fn fail(run: &mut Run, start: f64, end: f64) {
    run.steps.push(Step {
        text: "expect".into(),
        start,
        end,
        outcome: Outcome::Failed,
        ..Step::default()
    });
    run.error = Some(Error::failed("it did not"));
}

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
        [Effect::Idle, Effect::Unnoticed, Effect::Idle]
    );
    assert_eq!(pauses.caused_by(2).map(|pause| (pause.start, pause.end)), Some((3.99, 6.5)));
}

#[test]
fn a_hiccup_just_before_a_step_does_not_shift_the_blame_to_an_earlier_one() {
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
        let stretches = history.path(&history.first.nexuses[0], set).stretches(0.0, 5.0);
        let parts =
            stretches.iter().map(|it| format!(" {} until {:.0}", it.condition.name(), it.end));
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
    let page = page::render(&[run]);
    assert!(page.len() < 1 << 20, "{} bytes", page.len());
    assert!(page.contains("step10000;") && page.contains("<b>9.0 s</b>"));
    assert!(page.contains("Around the failure"));
}

#[test]
fn a_run_that_broke_down_before_it_began_still_has_a_report() {
    let run = Run { error: Some(Error::refused("QEMU has exited")), ..Run::default() };
    assert!(
        junit::render(std::slice::from_ref(&run)).contains("<error message=\"QEMU has exited\">")
    );
    assert!(page::render(&[run]).contains("This is no verdict on the host."));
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
    let claims = "\nLUN 1-2
  reservation write-exclusive, held by h1-a1 with key 0xa1
  key 0xa1: h1-a1, h1-b1 (former identity)
  path group \"one\" (assigned): h1-a1\n\n";
    assert!(table.contains(claims), "{table}");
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
