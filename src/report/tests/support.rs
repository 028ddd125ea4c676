//! Builds the records of made-up runs.

use serde_json::{Value, json};

use crate::control::{Error, Event};
use crate::record::{Outcome, Run, Step};
use crate::report::entry::Entry;
use crate::report::render::{folder, index};

const PORTS: [&str; 2] = ["a1", "b1"];

pub fn traffic(writes: u64) -> Value {
    json!({"reads": 0, "writes": writes, "read_bytes": 0, "written_bytes": 0, "errors": 0, "held": 0})
}

/// One host with a path to each of two controllers, of which `a` owns every LUN.
pub fn array(luns: u16) -> crate::control::Status {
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

pub fn event(time: f64, kind: &str, mut about: Value) -> Event {
    let mut fields =
        json!({"version": 1, "seq": 0, "time": time, "kind": kind, "message": "", "cause": ""});
    fields.as_object_mut().unwrap().append(about.as_object_mut().unwrap());
    serde_json::from_value(fields).unwrap()
}

pub fn port(time: f64, name: &str, up: bool) -> Event {
    let cause = format!("port {name} {}", if up { "online" } else { "offline" });
    event(time, "port", json!({"port": name, "up": up, "cause": cause}))
}

pub fn action(start: f64, text: &str) -> Step {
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
pub fn run(seconds: u32, route: impl Fn(f64) -> Option<usize>) -> Run {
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

pub fn fail(run: &mut Run, start: f64, end: f64) {
    run.steps.push(Step {
        text: "expect".into(),
        start,
        end,
        outcome: Outcome::Failed,
        ..Step::default()
    });
    run.error = Some(Error::failed("it did not"));
}

/// A step that only waits or runs a command, and passes.
pub fn wait(start: f64, end: f64, text: &str) -> Step {
    Step { acts: false, end, ..action(start, text) }
}

pub fn page(run: &Run) -> String {
    index::render(&[entry(run)])
}

pub fn entry(run: &Run) -> Entry {
    Entry { scenario: run.name.clone(), drawn: folder::draw(run), ..Entry::new(run) }
}
