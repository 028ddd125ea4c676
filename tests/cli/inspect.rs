//! `status` and `events`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::Value;

use crate::common::{Running, assert_mentions};
use crate::support::Array;

#[test]
fn the_table_shows_each_lun_on_each_port_and_whatever_is_amiss() {
    let array = Array::new("");
    for line in [
        "lun add 3 --size 64M",
        "failover --lun 3",
        "prefer a --lun 0",
        "port a2 offline",
        "link h1-b1 down",
        "fault add hold",
    ] {
        array.ok(line);
    }
    let table = array.ok("status");
    assert_mentions(&table, &["ALUA implicit, 2 LUNs, 4 ports, 1 host, up "]);
    assert_mentions(
        &table,
        &["
                 CTRL  a              a         b              b
LUN  SIZE  OWNER       a1             a2        b1             b2
0    1G    a           optimized*     offline*  non-optimized  non-optimized
3    64M   b (home a)  non-optimized  offline   optimized      optimized
* preferred (PREF)

NEXUS  STATE      READS  WRITES  MiB  ERRORS  HELD  LOSSES
h1-a1  no guest       0       0  0.0       0     0       0
h1-a2  no guest       0       0  0.0       0     0       0
h1-b1  link down      0       0  0.0       0     0       0
h1-b2  no guest       0       0  0.0       0     0       0

FAULT      HITS  STATE   RULE
1             0  active  hold
"],
    );
    assert_mentions(&table, &[array.json("status --json")["luns"][1]["wwid"].as_str().unwrap()]);
    array.ok("controller b down");
    assert_mentions(&array.ok("status"), &["b (down)"]);
}

#[test]
fn an_array_of_256_luns_and_128_nexuses_fits_one_screen_and_the_odd_lun_stands_out() {
    let hosts: Vec<_> = (1..=16).map(|host| format!("h{host}")).collect();
    let mut config = format!("hosts = {hosts:?}\n");
    for name in ["a", "b"] {
        config += &format!(
            "[[controller]]\nname = {name:?}\nports = {:?}\n",
            [1, 2, 3, 4].map(|n| format!("{name}{n}"))
        );
    }
    for id in 0..256 {
        config += &format!("[[lun]]\nid = {id}\nsize = \"1M\"\nowner = {:?}\n", ["a", "b"][id % 2]);
    }
    let array = Array::new(&config);
    array.ok("state a standby --lun 77");
    array.ok("link h9-b3 down");
    let table = array.ok("status");
    assert!(table.lines().count() <= 30 && table.lines().all(|line| line.len() <= 160), "{table}");
    let row = |start| {
        table.lines().find(|line| line.starts_with(start)).unwrap_or_else(|| panic!("{table}"))
    };
    assert_mentions(row("0,2,4,...,254 (128) "), &["optimized"]);
    assert_mentions(row("77 "), &["standby"]);
    assert_mentions(row("h9 "), &["link down"]);
}

#[test]
fn watch_shows_the_rate_of_each_path_and_a_lost_nexus() {
    let array = Array::new("");
    let load = array.load("h1-b1");
    let mut watch =
        Running::start(array.alua("status --watch --interval 100ms").stdout(Stdio::piped()));
    let lines = BufReader::new(watch.0.stdout.take().unwrap()).lines().take(10_000);
    let mut rows =
        lines.map(|line| Vec::from_iter(line.unwrap().split_whitespace().map(String::from)));
    assert!(rows.any(|row| row.starts_with(&["NEXUS", "STATE", "READS/s"].map(String::from))));
    assert!(
        rows.any(|row| row.len() > 3
            && row[..2] == ["h1-b1", "up"]
            && row[2] != "0"
            && row[3] == "0")
    );
    drop(load);
    assert!(rows.any(|row| row.len() > 3 && row[..3] == ["h1-b1", "lost", "0"]));
}

#[test]
fn events_give_each_change_with_its_cause() {
    let array = Array::new("");
    array.ok("port b2 offline");
    let events: Vec<Value> =
        array.ok("events --json").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        events.iter().enumerate().all(|(seq, event)| event["seq"] == seq && event["version"] == 1)
    );
    let port = events.iter().find(|event| event["kind"] == "port").unwrap();
    assert_eq!([&port["port"], &port["cause"]], ["b2", "port b2 offline"]);
    let text = array.ok(&format!("events --since {}", port["seq"]));
    let line = text.lines().next().unwrap();
    assert!(line.contains("  port  ") && line.ends_with("  [port b2 offline]"), "{line}");
    assert_eq!(array.ok("events --since 9999"), "");
}

#[test]
fn follow_prints_events_as_they_happen_until_the_array_stops() {
    let array = Array::new("");
    let mut follow =
        Running::start(array.alua("events --follow").stdout(Stdio::piped()).stderr(Stdio::null()));
    let mut lines = BufReader::new(follow.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_mentions(&lines.next().unwrap(), &["  start  "]);
    array.ok("mark 'the next thing'");
    assert!(lines.any(|line| line.contains("the next thing")));
    array.server.signal(Signal::TERM);
    assert_eq!(follow.end().code(), Some(3));
}
