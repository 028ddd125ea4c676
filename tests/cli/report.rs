//! The files of `run --report`, as Chromium and an XML parser see them. `bench` stands in for a
//! guest.

use std::collections::HashMap;
use std::fs::File;
use std::io::BufReader;

use serde_json::Value;

use crate::common::assert_mentions;
use crate::support::{Array, Exits, tool};

/// Opens the report in a browser. Gives the document that it built, and leaves `page.png`.
fn browse(array: &Array) -> String {
    browse_in(array, false)
}

fn browse_in(array: &Array, is_dark: bool) -> String {
    let names = ["chromium", "chromium-browser", "google-chrome"];
    let name = names.into_iter().find(|name| tool(name).arg("--version").output().is_ok());
    let home = array.home.path().display();
    let mut browser = array.tool("timeout");
    browser.args(["120", name.expect("Chromium is missing; run scripts/setup --tests")]);
    browser.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]);
    browser.args(["--disable-background-networking", "--disable-component-update"]);
    browser.arg("--host-resolver-rules=MAP * ~NOTFOUND");
    browser.arg(format!("--blink-settings=preferredColorScheme={}", u8::from(!is_dark)));
    browser.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    browser.args([
        "--window-size=1240,1400",
        "--dump-dom",
        &format!("--screenshot={home}/page.png"),
    ]);
    browser.args([
        format!("--user-data-dir={home}/browser"),
        format!("file://{home}/out/report.html"),
    ]);
    browser.exits(0).out
}

/// How many pixels of the screenshot have each colour.
fn colours(array: &Array) -> HashMap<[u8; 3], usize> {
    let file = BufReader::new(File::open(array.home.path().join("page.png")).unwrap());
    let mut reader = png::Decoder::new(file).read_info().unwrap();
    let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
    let frame = reader.next_frame(&mut pixels).unwrap();
    let mut colours = HashMap::new();
    for pixel in pixels.chunks(frame.color_type.samples()).step_by(7) {
        *colours.entry([pixel[0], pixel[1], pixel[2]]).or_default() += 7;
    }
    colours
}

fn junit(array: &Array, path: &str) -> String {
    let mut xmllint = array.tool("xmllint");
    xmllint
        .args(["--xpath", &format!("string({path})"), "out/junit.xml"])
        .exits(0)
        .out
        .trim_end()
        .into()
}

#[test]
fn a_browser_draws_each_path_in_its_states_with_the_pause_that_a_step_caused() {
    let array = Array::new("");
    let _load = array.load("h1-a1");
    array.write(
        "hang.scenario",
        "port b2 offline\nsleep 1s\nexpect io --on a1\nfault add hold\nsleep 1s\nfault clear\n\
         failover --over 500ms --during old --wait\nexpect io --on a1\nsleep 300ms\n",
    );
    array.ok("run hang.scenario --report out");

    let page = browse(&array);
    assert_mentions(&page, &["<title>hang.scenario: passed</title>"]);
    assert_eq!(page.matches("<g class=\"lane\"").count(), 4);
    for state in [
        "h1-a1, LUN 0: optimized",
        "h1-a1, LUN 0: transitioning",
        "h1-a1, LUN 0: non-optimized",
        "h1-b2, LUN 0: offline",
    ] {
        assert_mentions(&page, &[state]);
    }
    let row = page
        .split("<tr")
        .find(|row| row.contains(">fault add hold</code>") && row.contains("class=\"bar\""));
    let pause =
        row.and_then(|row| row.split_once("<b>")?.1.split_once(" s</b>")?.0.parse::<f64>().ok());
    assert!(pause.is_some_and(|seconds| seconds >= 1.0), "{row:?}");

    let colours = colours(&array);
    let [optimized, offline, io] = [[0x1f, 0x8a, 0x5b], [0x43, 0x4c, 0x59], [0x93, 0xa4, 0xb9]];
    for colour in [optimized, offline, io] {
        // The legend alone has 121 pixels of each.
        assert!(colours.get(&colour).is_some_and(|pixels| *pixels > 300), "{colour:x?}");
    }
    for outside in ["<script", "<link", "<img", "src=", "url(", "http:", "https:"] {
        assert!(!page.contains(outside), "{outside}");
    }
}

#[test]
fn a_failure_comes_first_with_its_cause_and_hostile_text_stays_text() {
    let markup = "<img src=x>]]></title></style>&amp;\"";
    let name = "<img src=y>\"&\x1b.scenario";
    let array = Array::new("");
    let _load = array.load("h1-b1");
    array.write("good.scenario", "mark fine\n");
    array.write(
        name,
        format!("# {markup}\u{ffff}\nmark '{markup}\x1b'\nexpect io --on a --within 1500ms\n"),
    );
    array.alua("run --report out good.scenario").arg(name).exits(1);

    let page = browse(&array);
    assert_mentions(&page, &["<title>1 of 2 scenarios passed</title>"]);
    let outside_attributes: String =
        page.split(" title=\"").map(|part| part.split_once('"').map_or("", |it| it.1)).collect();
    assert!(!outside_attributes.contains("<img") && !page.contains('\x1b'));
    assert_mentions(&page, &["&lt;img src=x&gt;]]&gt;&lt;/title&gt;&lt;/style&gt;&amp;amp;"]);
    let top = page.split("<svg").next().unwrap();
    assert_mentions(top, &["<code>expect io --on a --within 1500ms</code>"]);

    assert_eq!(
        ["tests", "failures", "errors"].map(|it| junit(&array, &format!("//testsuite/@{it}"))),
        ["2", "1", "0"]
    );
    assert_eq!(junit(&array, "//testcase[failure]/@name"), "<img src=y>\"&\\u{1b}.scenario");
    assert_mentions(
        &junit(&array, "//failure"),
        &[".scenario:3: expect io --on a --within 1500ms"],
    );
    assert_mentions(&junit(&array, "//testcase[failure]/system-out"), &[markup]);

    let lines = array.read("out/events.jsonl");
    let events = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let marks = events.filter(|event| event["cause"].as_str().unwrap().starts_with("mark "));
    let marks: Vec<_> =
        marks.map(|event| [event["scenario"].clone(), event["message"].clone()]).collect();
    assert_eq!(marks, [["good.scenario", "fine"], [name, &format!("{markup}\x1b")]]);
}

#[test]
fn a_failure_among_64_paths_opens_with_why_and_its_offline_ports_show_in_the_dark() {
    let ports = |name| Vec::from_iter((1..=32).map(|number| format!("{name}{number}")));
    let controller = |name| format!("[[controller]]\nname = '{name}'\nports = {:?}\n", ports(name));
    let array = Array::new(&["a", "b"].map(controller).concat());
    array.write("x.scenario", "controller a down\nexpect nexus h1-b1 up --within 1s\n");
    array.alua("run x.scenario --report out").exits(1);

    let page = browse_in(&array, true);
    let why = page.split_once("</h1><p class=\"why\">At ").unwrap().1.split("</p>").next().unwrap();
    assert_mentions(
        why,
        &[
            "<code>controller a down</code> left h1-a1, h1-a2 and 30 more offline.",
            "The scenario expected h1-b1 to be up within 1s, but at ",
        ],
    );
    assert_eq!(page.matches("<g class=\"lane\"").count(), 64);
    let (colours, card, offline) = (colours(&array), [0x19, 0x21, 0x2c], [0x73, 0x7b, 0x87]);
    assert!(
        [card, offline].iter().all(|it| colours.get(it).is_some_and(|pixels| *pixels > 50_000))
    );
}

#[test]
fn a_scenario_that_is_given_twice_gets_two_names() {
    let array = Array::new("");
    array.write("x.scenario", "mark\n");
    array.ok("run x.scenario x.scenario --report out");
    assert_eq!(
        [1, 2].map(|case| junit(&array, &format!("//testcase[{case}]/@name"))),
        ["x.scenario", "x.scenario (2)"]
    );
    assert_mentions(&array.read("out/events.jsonl"), &["\"scenario\":\"x.scenario (2)\""]);
}

#[test]
fn a_syntax_error_replaces_the_report_of_the_run_before() {
    let array = Array::new("");
    array.write("x.scenario", "mark earlier\n");
    array.ok("run x.scenario --report out");
    array.write("x.scenario", "mark\nfailovr\n");
    array.alua("run x.scenario --report out").exits(2);
    assert_eq!(junit(&array, "//testsuite/@errors"), "1");
    assert_mentions(&junit(&array, "//error/@message"), &["x.scenario:2"]);
    assert_eq!(array.read("out/events.jsonl"), "");
    assert!(!array.read("out/report.html").contains("earlier"));
}

#[test]
fn io_is_said_to_have_stopped_only_if_a_workload_was_running() {
    let array = Array::new("");
    array.write("x.scenario", "sleep 1s\nfault add hold\nexpect io --on a --within 1s\n");
    array.alua("bench --for 200ms --socket").arg(array.dir.join("h1-a1.sock")).exits(0);
    array.alua("run x.scenario --report out").exits(1);
    assert_mentions(&junit(&array, "//failure"), &["The scenario had no `load` running there."]);
    assert!(!array.read("out/report.html").contains("never resumed"));

    array.ok("fault clear");
    let _load = array.load("h1-a1");
    array.alua("run x.scenario --report out").exits(1);
    assert_mentions(&junit(&array, "//failure"), &["(after `fault add hold`) and never resumed"]);
}
