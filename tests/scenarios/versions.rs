//! `compare`, `--known-failure` and `--bisect`.

use serde_json::{Value, json};

use crate::common::assert_mentions;
use crate::support::Scratch;

#[test]
fn compare_tells_two_releases_apart_and_its_page_leads_to_each_report() {
    let scratch = Scratch::new();
    scratch
        .write("both", "guest true")
        .write("newer.scenario", "guest grep ^13 /etc/debian_version");
    let guests = "--guest '<old>=--release bookworm --qemu 7.2' --guest new=";
    let output =
        scratch.run(&format!("compare newer.scenario {guests} --repeat 2 --json --report out"), 1);
    assert_mentions(&output.err, &["the guests differ in: newer.scenario"]);
    let printed: Value = output.out.parse().unwrap();
    let fields = ["guest", "passed", "failed", "broken", "multipath_tools"];
    let results = [0, 1].map(|at| fields.map(|field| &printed["results"][at][field]));
    assert_eq!(json!(results), json!([["<old>", 0, 2, 0, "0.9.4"], ["new", 2, 0, 0, "0.11.1"]]));

    let page = scratch.read("out/report.html");
    assert_mentions(&page, &["&lt;old&gt;", "Linux 6.1.", "fail 2/2"]);
    let links = page.split("href=\"").skip(1).map(|rest| rest.split('"').next().unwrap());
    let reports: Vec<_> = links.map(|link| scratch.read(&format!("out/{link}"))).collect();
    assert_mentions(&reports[0], &["0 of 2 scenarios passed"]);
    assert_mentions(&reports[1], &["2 of 2 scenarios passed"]);

    let table = scratch.run(&format!("compare both {guests}"), 0).out;
    assert_mentions(&table, &["both      pass   pass", "new: Linux 6.12."]);
    scratch.assert_clean();
}

#[test]
fn compare_names_a_mistake_before_it_runs_anything_and_blames_no_guest_that_cannot_start() {
    let scratch = Scratch::new();
    for (guests, code, said) in [
        ("--guest old", 2, "write it like"),
        ("--guest 'a=--relese x'", 2, "--relese"),
        ("--guest a= --guest a=", 2, "the guest a is given twice"),
        ("--guest 'a=-- false' --guest 'b=-- false'", 3, "a run broke down in: demo"),
    ] {
        assert_mentions(&scratch.run(&format!("compare demo {guests}"), code).err, &[said]);
    }
}

#[test]
fn a_known_failure_sets_no_exit_status_and_bisect_skips_only_what_broke_down() {
    let scratch = Scratch::new();
    scratch.write("good", "mark").write("refused", "next-stpg").write("mistake", "marc");
    scratch.write("cases/unmet.scenario", "expect nexus h1-a1 up --within 0s");
    let _array = scratch.serve("");

    let known = "--known-failure unmet --known-failure good";
    let output = scratch.run(&format!("run good cases/unmet.scenario {known} --report out"), 0);
    assert_mentions(&output.out, &["FAIL cases/unmet", ", a known failure", "though it is named"]);
    assert_mentions(
        &scratch.read("out/junit.xml"),
        &["failures=\"0\"", "skipped=\"1\"", "<skipped "],
    );
    for (words, code) in [
        ("good cases/unmet.scenario --known-failure good", 1),
        ("good --known-failure unmet", 2),
        ("refused --known-failure refused", 3),
        ("--bisect good", 0),
        ("--bisect cases/unmet.scenario", 1),
        ("--bisect mistake", 2),
        ("--bisect refused", 125),
    ] {
        scratch.run(&format!("run {words}"), code);
    }
}

#[test]
fn the_list_selects_by_kind() {
    let listing = Scratch::new().run("run --list LUNs", 0).out;
    let names: Vec<_> = listing.lines().map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(
        names.join(" "),
        "quiet-unmap live-resize uneven-resize rescan-before-unmap turns-read-only mapping-by-port"
    );
}
