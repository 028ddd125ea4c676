//! The control socket against its page in the manual.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use crate::support::{Array, ROOT};

fn page() -> String {
    fs::read_to_string(format!("{ROOT}/docs/control-protocol.md")).unwrap()
}

fn call(array: &Array, request: &Value) -> Value {
    let mut socket = UnixStream::connect(array.dir.join("control.sock")).unwrap();
    writeln!(socket, "{request}").unwrap();
    serde_json::from_str(&BufReader::new(socket).lines().next().unwrap().unwrap()).unwrap()
}

fn keys(value: &Value) -> BTreeSet<&str> {
    match value {
        Value::Array(items) => items.iter().flat_map(keys).collect(),
        Value::Object(fields) => {
            fields.iter().flat_map(|(key, value)| keys(value).into_iter().chain([&**key])).collect()
        }
        _ => BTreeSet::new(),
    }
}

#[test]
fn the_requests_on_the_page_get_the_replies_on_the_page() {
    let array = Array::new("");
    let page = page();
    let lines = page.lines().filter(|line| line.starts_with('{'));
    let lines: Vec<Value> = lines.map(|line| serde_json::from_str(line).unwrap()).collect();
    let exchanges: Vec<_> = lines.windows(2).filter(|pair| pair[0]["verb"].is_string()).collect();
    assert!(exchanges.len() > 5);
    for pair in exchanges {
        let reply = call(&array, &pair[0]);
        match pair[1].get("ok") {
            Some(_) => assert_eq!(reply, pair[1]),
            None => assert_eq!(reply["ok"], true, "{} got {reply}", pair[0]),
        }
    }
}

#[test]
fn the_page_names_every_field_of_the_status_a_sample_and_the_events() {
    let array = Array::new("");
    let _load = array.load("h1-a1");
    for line in
        ["fault add --count 1 delay 100ms", "failover", "expect io --on a", "controller b down"]
    {
        array.ok(line);
    }
    let replies = ["status", "sample", "events"]
        .map(|verb| call(&array, &json!({"version": 1, "verb": verb})));
    let (page, replies) = (page(), json!(replies));
    let mut fields = keys(&replies);
    assert!(fields.is_superset(&["wwid", "last_io", "cause"].into()));
    fields.retain(|key| !["a", "b"].contains(key) && !key.starts_with("h1"));
    fields.retain(|key| {
        ![format!("`{key}`"), format!("`{key}[]`"), format!("\"{key}\"")]
            .iter()
            .any(|it| page.contains(it))
    });
    assert_eq!(fields, BTreeSet::new());
}
