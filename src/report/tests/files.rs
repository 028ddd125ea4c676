//! The folder of a report.

use std::fs;
use std::path::Path;

use crate::control::Error;
use crate::record::HostRecord;
use crate::record::Run;
use crate::report::render::files::prepare;
use crate::report::render::folder::{write, write_not_started};

fn run(name: &str, state: Option<&str>) -> Run {
    let console = format!("\x1b[32m{name}\x1b[0m\r\n");
    let host = HostRecord {
        name: "h1".into(),
        console,
        state: state.map(Into::into),
        ..HostRecord::default()
    };
    Run { name: name.into(), hosts: vec![host], ..Run::default() }
}

/// Every file below `folder` but the hidden ones, and every empty folder.
fn list(folder: &Path) -> Vec<String> {
    let mut names = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        let inside = if entry.path().is_dir() { list(&entry.path()) } else { Vec::new() };
        names.extend(inside.iter().map(|file| format!("{name}/{file}")));
        names.extend((inside.is_empty() && !name.starts_with('.')).then_some(name));
    }
    names.sort();
    names
}

#[test]
fn one_scenario_has_its_hosts_files_beside_the_page() {
    let folder = tempfile::tempdir().unwrap();
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    write(folder.path(), &[run("one", Some("\x1b[1mmpatha\x1b[0m"))]).unwrap();
    assert_eq!([read("h1-console.log"), read("h1-state.txt")], ["one\n", "mpatha\n"]);

    write(folder.path(), &[run("one", None)]).unwrap();
    assert_eq!(list(folder.path()), ["events.jsonl", "h1-console.log", "junit.xml", "report.html"]);
}

#[test]
fn scenarios_of_one_name_get_a_test_case_and_a_folder_each() {
    let folder = tempfile::tempdir().unwrap();
    let runs = [
        run("x.scenario", None),
        run("x.scenario", Some("")),
        run("x.scenario (2)", None),
        run("..", None),
    ];
    write(folder.path(), &runs).unwrap();
    let junit = fs::read_to_string(folder.path().join("junit.xml")).unwrap();
    let cases = junit.split("classname=\"vhost-alua\" name=\"").skip(1);
    assert_eq!(
        Vec::from_iter(cases.map(|case| case.split('"').next().unwrap())),
        ["x.scenario", "x.scenario (3)", "x.scenario (2)", ".."]
    );
    assert_eq!(
        list(folder.path()),
        [
            "_/h1-console.log",
            "events.jsonl",
            "junit.xml",
            "report.html",
            "x-2/h1-console.log",
            "x-2/h1-state.txt",
            "x-3/h1-console.log",
            "x/h1-console.log"
        ]
    );
}

#[test]
fn an_earlier_report_is_removed_at_the_start_and_the_files_of_the_user_stay() {
    let folder = tempfile::tempdir().unwrap();
    write(folder.path(), &[run("a", Some("")), run("b", None)]).unwrap();
    for name in ["my-console.log", "b/notes.txt"] {
        fs::write(folder.path().join(name), "").unwrap();
    }
    prepare(folder.path()).unwrap();
    assert_eq!(list(folder.path()), ["b/notes.txt", "my-console.log"]);
}

#[test]
fn a_manifest_cannot_name_a_file_outside_the_folder() {
    let outer = tempfile::tempdir().unwrap();
    let (folder, outside) = (outer.path().join("out"), outer.path().join("h1-console.log"));
    fs::create_dir(&folder).unwrap();
    fs::write(&outside, "").unwrap();
    let manifest = format!("../h1-console.log\n{}\n", outside.display());
    fs::write(folder.join(".vhost-alua-files"), manifest).unwrap();
    prepare(&folder).unwrap();
    assert!(outside.exists());
}

#[test]
fn a_scenario_that_never_began_replaces_the_earlier_report_with_its_error() {
    let folder = tempfile::tempdir().unwrap();
    write(folder.path(), &[run("old", Some(""))]).unwrap();
    write_not_started(folder.path(), &["new".into()], &Error::usage("new:1: no such step"))
        .unwrap();
    assert_eq!(list(folder.path()), ["events.jsonl", "junit.xml", "report.html"]);
    let junit = fs::read_to_string(folder.path().join("junit.xml")).unwrap();
    assert!(junit.contains("<error message=\"new:1: no such step\">") && !junit.contains("old"));
}
