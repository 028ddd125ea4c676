//! Choosing scenarios, baselines, `--resume` and `merge`, with scenarios that need no guest.

use std::collections::BTreeSet;
use std::fs;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::common::{PROGRAM, Running, assert_mentions, wait_until};
use crate::support::{Array, Exits, ROOT, alua, tool};

const UNMET: &str = "expect nexus h1-a1 up --within 0s";

fn listed(options: &str) -> Vec<Value> {
    serde_json::from_str(&alua(&format!("run --list --json {options}")).exits(0).out).unwrap()
}

fn names(list: &[Value]) -> Vec<&str> {
    list.iter().map(|it| it["name"].as_str().unwrap()).collect()
}

/// An array, and beside it a folder `s` of these scenarios.
fn with_folder(scenarios: &[(&str, &str)]) -> Array {
    let array = Array::new("");
    fs::create_dir_all(array.home.path().join("s/deep")).unwrap();
    scenarios.iter().for_each(|(name, text)| array.write(&format!("s/{name}.scenario"), text));
    array
}

/// Each test case's name, and the element that says how it ended.
fn cases(array: &Array, folder: &str) -> Vec<String> {
    let xml = array.read(&format!("{folder}/junit.xml"));
    let case = |rest: &str| {
        let (name, ending) = (rest.split('"').next().unwrap(), rest.split('<').nth(1).unwrap());
        format!("{name} {}", ending.split([' ', '>']).next().unwrap().replace("system-out", "pass"))
    };
    let mut cases = Vec::from_iter(xml.split("classname=\"vhost-alua\" name=\"").skip(1).map(case));
    cases.sort();
    cases
}

#[test]
fn the_list_obeys_the_options_and_shards_share_the_bundle_evenly() {
    let luns = listed("--kind LUNs --kind boot --skip live-resize --skip demo");
    assert_eq!(names(&luns)[..2], ["quiet-unmap", "uneven-resize"]);
    assert_eq!([&luns[5]["name"], &luns[5]["kind"]], ["root-takeover", "boot"]);
    assert_eq!(luns[5]["needs"], json!(["multipathd", "virtio", "systemd", "root-on-array"]));

    let shards = ["1/3", "2/3", "3/3"].map(|it| listed(&format!("--all --shard {it}")));
    let (all, together) = (listed(""), shards.concat());
    assert_eq!(together.len(), fs::read_dir(format!("{ROOT}/scenarios")).unwrap().count());
    assert_eq!(BTreeSet::from_iter(names(&together)), BTreeSet::from_iter(names(&all)));
    let seconds = shards.map(|it| it.iter().map(|it| it["seconds"].as_u64().unwrap()).sum::<u64>());
    assert!(seconds.iter().all(|it| it.abs_diff(seconds[0]) < seconds[0] / 20), "{seconds:?}");
}

#[test]
fn a_mistake_in_choosing_scenarios_is_named_and_nothing_runs() {
    let array = with_folder(&[("one", "mark"), ("deep/one", "mark")]);
    fs::create_dir(array.home.path().join("empty")).unwrap();
    std::os::unix::fs::symlink(".", array.home.path().join("empty/loop")).unwrap();
    array.write("image.toml", "[[lun]]\nimage = 'disk.raw'");
    array.write("disk.raw", [0; 4096]);
    array.write("bad.toml", "alua = 'sometimes'");
    for (words, said) in [
        ("s --skip two", "--skip two: no scenario"),
        ("s --shard 0/2", "write it like 2/6"),
        ("--kind lun", "luns"),
        ("sockets", "sockets: has no NAME.scenario file"),
        ("empty", "over the limit of 16 folders deep"),
        ("s --resume", "--report"),
        ("s --jobs 2", "--jobs needs --vm"),
        ("s --jobs 2 --vm --share-boot", "--share-boot runs one scenario at a time"),
        ("s --jobs 2 --vm --config image.toml", "several scenarios use the image"),
        ("--all --config bad.toml", "bad.toml:1"),
        ("s --update-baseline", "--baseline"),
        ("s --baseline none.toml", "none.toml: No such file"),
        ("s --baseline no/such.toml --update-baseline", "cannot write no/such.toml"),
        (
            "s --baseline b --update-baseline",
            "knows both s/deep/one.scenario and s/one.scenario as one",
        ),
    ] {
        let said_all = array.alua(&format!("run {words}")).exits(2);
        assert_mentions(&said_all.err, &[said]);
        assert_eq!(said_all.out, "");
    }
}

#[test]
fn a_skip_has_its_name_and_reason_everywhere_and_only_skips_are_no_verdict() {
    let array =
        with_folder(&[("good", "mark"), ("deep/<wire>", "needs iSCSI\nmark"), (".lock", "?")]);
    let reason = "needs iscsi, and the run is on virtio";
    let out = array.ok("run s --report out");
    assert_mentions(
        &out,
        &["SKIP s/deep/<wire>.scenario", reason, "[1/2, ", " left]", "1 passed, 1 skipped"],
    );
    assert_eq!(
        cases(&array, "out"),
        ["s/deep/&lt;wire&gt;.scenario skipped", "s/good.scenario pass"]
    );
    assert_mentions(&array.read("out/junit.xml"), &[reason]);
    assert_mentions(&array.read("out/report.html"), &["&lt;wire&gt;", reason]);
    assert_mentions(&array.alua("run s --skip good").exits(3).err, &["no scenario ran"]);
    array.write("late", "mark\nneeds systemd");
    assert_mentions(&array.alua("run late").exits(2).err, &["late:2: `needs` must come before"]);
}

#[test]
fn a_baseline_excuses_a_failure_only_while_it_is_the_same() {
    let array = with_folder(&[("good", "mark"), ("bad", UNMET)]);
    array.alua("run s").exits(1);
    array.ok("run s --baseline b.toml --update-baseline");
    let written = array.read("b.toml");
    let known = format!("[[fail]]\nscenario = \"bad\"\nstep = \"{UNMET}\"\ncause = \"unmet\"\n");
    assert!(written.ends_with(&format!("version = 1\npass = [\"good\"]\n\n{known}")), "{written}");
    let out = array.ok("run s --baseline b.toml --report out");
    assert_mentions(&out, &[", a known failure", "1 passed, 1 failed as known"]);
    assert!(!out.contains("news"), "{out}");
    assert_eq!(cases(&array, "out"), ["s/bad.scenario skipped", "s/good.scenario pass"]);

    for (name, text, status, news) in [
        ("bad", &*format!("# moved down\nmark\n{UNMET}"), 0, "a known failure"),
        (
            "bad",
            "expect nexus h1-b1 up --within 0s",
            1,
            "news: FAIL s/bad.scenario, by unmet at `expect nexus h1-b1",
        ),
        ("bad", "mark", 0, "news: PASS s/bad.scenario, though the baseline has it fail by unmet"),
        ("bad", "next-stpg", 3, "ERROR s/bad.scenario"),
        ("good", UNMET, 1, "though the baseline has it pass"),
        (
            "good",
            "needs iscsi\nmark",
            3,
            "news: SKIP s/good.scenario, though the baseline has it pass",
        ),
        ("new", UNMET, 1, "and the baseline lacks it"),
    ] {
        array.write("s/bad.scenario", UNMET);
        array.write("s/good.scenario", "mark");
        array.write(&format!("s/{name}.scenario"), text);
        assert_mentions(
            &array.alua("run s --baseline b.toml --report out").exits(status).out,
            &[news],
        );
        let is_news = !news.contains("known") && !news.contains("ERROR");
        assert_eq!(array.read("out/report.html").contains("news:"), is_news, "{text}");
        assert_eq!(array.read("b.toml"), written);
    }

    array.write("b.toml", format!("\u{feff}{written}note = 'why'\n").replace('\n', "\r\n"));
    array.ok("run s --skip good --baseline b.toml --update-baseline");
    let added = known.replace("bad", "new");
    assert_eq!(array.read("b.toml"), format!("{written}note = \"why\"\n\n{added}"));
}

#[test]
fn a_run_that_was_killed_resumes_with_what_is_left_and_merges_as_unfinished_until_then() {
    let waiting = "mark waiting\nexpect event reset --within 10m";
    let array =
        with_folder(&[("a", "mark first"), ("b", UNMET), ("c", waiting), ("d", "mark last")]);
    let run = Running::start(
        array.alua("run s --report out").stdout(Stdio::null()).stderr(Stdio::null()),
    );
    wait_until("the third scenario", || array.ok("events").contains("waiting"));
    drop(run);
    assert!(!array.home.path().join("out/junit.xml").exists());
    array.write("out/results.jsonl", array.read("out/results.jsonl") + "{\"name\":\"s/c.sc");
    assert_mentions(
        &array.alua("merge out --report all").exits(3).out,
        &["s/d.scenario: its run was cut short"],
    );

    array.alua("run s --report out --resume --skip e").exits(2);
    array.write("s/c.scenario", "mark");
    let said = array.alua("run s --report out --resume").exits(1);
    assert_mentions(&said.err, &["Resuming with 2 verdicts of 4"]);
    assert_eq!(array.ok("events --json").lines().filter(|it| it.contains("first")).count(), 1);
    assert_eq!(
        cases(&array, "out").join(", "),
        "s/a.scenario pass, s/b.scenario failure, s/c.scenario pass, s/d.scenario pass"
    );

    array.write("s/a.scenario", "mark edited");
    let said = array.alua("run s --report out --resume --known-failure b").exits(0);
    assert_mentions(&said.err, &["Resuming with 3 verdicts", "Dropping 1 verdict"]);
    let events = array.read("out/events.jsonl");
    assert_eq!(["first", "edited", "last"].map(|it| events.contains(it)), [false, true, true]);
    assert_mentions(
        &array.alua("run s --report out --resume --seed 1").exits(1).err,
        &["Dropping 4"],
    );
}

#[test]
fn shards_merge_into_one_report_and_a_missing_one_is_no_pass() {
    let array = with_folder(&[("a", "mark first"), ("b", UNMET), ("c", "mark last")]);
    array.ok("run s --shard 1/2 --report 1");
    array.alua("run s --shard 2/2 --report 2").exits(1);
    assert_mentions(&array.alua("merge 1 --report all").exits(3).out, &["ERROR shard 2/2"]);
    array.alua("merge 1 2 --report all").exits(1);
    assert_eq!(
        cases(&array, "all"),
        ["s/a.scenario pass", "s/b.scenario failure", "s/c.scenario pass"]
    );
    assert_mentions(
        &array.read("all/report.html"),
        &["2 of 3 scenarios passed", UNMET, "mark last"],
    );
    assert_mentions(&array.read("all/events.jsonl"), &["first", "last"]);
    array.ok("merge 1 2 --report all --baseline b.toml --update-baseline");
    array.ok("run s --baseline b.toml");
    array.ok("merge all --report again");

    let results = array.read("1/results.jsonl");
    for (words, text, said) in [
        ("1 2 --report 1", &*results, "1 is given twice"),
        ("1 all --report x --baseline b.toml", &results, "a baseline knows both"),
        ("1 3 --report x", &results, "3/results.jsonl: No such file"),
        ("1 --report x", "{\"version\":2}\n", "results.jsonl:1: is of version 2"),
        ("1 --report x", &format!("{results}[]\n"), "results.jsonl:4: is not a line of"),
        (
            "1 --report x",
            &results.replace("\"files\":[]", "\"files\":[\"../array.toml\"]"),
            "is no file of that report",
        ),
    ] {
        array.write("1/results.jsonl", text);
        assert_mentions(&array.alua(&format!("merge {words}")).exits(2).err, &[said]);
    }
}

#[test]
fn the_table_of_versions_is_that_of_the_baselines() {
    let copy = tempfile::NamedTempFile::new().unwrap();
    let page = fs::read_to_string(format!("{ROOT}/docs/versions.md")).unwrap();
    fs::write(&copy, page.replace("**fail**", "pass")).unwrap();
    tool(format!("{ROOT}/scripts/table")).arg(copy.path()).env("TABLE_PROGRAM", PROGRAM).exits(0);
    assert!(fs::read_to_string(&copy).unwrap() == page, "run scripts/table");
}
