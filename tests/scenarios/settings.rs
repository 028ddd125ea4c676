//! `--multipath-conf`, `compare --vary`, and their figures against the guest's own.

use std::path::Path;
use std::process::Command;

use pulldown_cmark::{Event, Parser, Tag, TextMergeStream};
use serde_json::{Value, json};

use crate::common::{LAUNCH, PROGRAM, assert_mentions};
use crate::support::Scratch;

#[track_caller]
fn assert_near(ours: f64, guests: f64, tolerance: f64) {
    println!("{ours:.2} s against {guests:.2} s");
    assert!((ours - guests).abs() <= tolerance, "{ours} is not within {tolerance} of {guests}");
}

/// The one result of `compare --json`.
#[track_caller]
fn only_result(scratch: &Scratch, words: &str) -> Value {
    let printed: Value = scratch.run(&format!("compare {words} --json"), 0).out.parse().unwrap();
    assert_eq!(printed["results"].as_array().unwrap().len(), 1);
    printed["results"][0].clone()
}

#[track_caller]
fn figure(result: &Value, name: &str) -> f64 {
    result["runs"][0][name]["seconds"].as_f64().unwrap_or_else(|| panic!("{name}: {result:#}"))
}

#[test]
fn the_example_of_the_manual_prints_its_table() {
    let events: Vec<_> =
        TextMergeStream::new(Parser::new(include_str!("../../docs/settings.md"))).collect();
    let blocks = events.windows(2).filter_map(|pair| match pair {
        [Event::Start(Tag::CodeBlock(_)), Event::Text(text)] => Some(&**text),
        _ => None,
    });
    let [conf, scenario, command, table] = Vec::from_iter(blocks)[..] else { panic!("4 blocks") };
    let scratch = Scratch::new();
    scratch.write("site.conf", conf).write("outage.scenario", scenario);
    let folder = Path::new(PROGRAM).parent().unwrap().display();
    let output = Command::new("sh")
        .args(["-c", command])
        .env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()))
        .current_dir(scratch.path(""))
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert_mentions(&printed, &["exit status 1"]);
    // As the manual says, a time can differ by one polling_interval.
    let words = |text: &str| {
        let text = regex::Regex::new(r"\d+ ms").unwrap().replace_all(text, "0.5 s");
        Vec::from_iter(text.split_whitespace().map(str::to_owned))
    };
    for (said, seen) in words(table).iter().zip(words(&printed)) {
        match (said.parse(), seen.parse()) {
            (Ok(said), Ok(seen)) => assert_near(seen, said, 5.0),
            _ => assert_eq!(*said, seen, "{printed}"),
        }
    }
    let page = scratch.read("out/report.html");
    assert_mentions(&page, &["<i class=\"first_error\"", "no_path_retry_4/outage/report.html"]);
    let failed = scratch.read("out/no_path_retry_4/outage/report.html");
    assert_mentions(&failed, &["and the workload died", "12 from site.conf:3 (defaults)"]);
    assert!(!failed.contains("&lt; 500 ms"), "a step after the death has caused no pause");
}

#[test]
fn the_figures_agree_with_what_the_guest_times_itself() {
    let scratch = Scratch::new();
    // Were the checks to back off, the first outage could last past the queueing.
    let conf = "defaults {\n polling_interval 4\n max_polling_interval 4\n no_path_retry 3\n}\n";
    scratch.write("conf", conf);
    let now = "cut -d' ' -f1 /proc/uptime >>/run/times";
    let active = "dmsetup status | grep -o ':[0-9]* A ' | wc -l";
    // The first outage is short enough to queue through, and the second is not.
    let scenario = format!(
        "load start\nexpect io --on a\nport a1 a2 b1 b2 offline\nsleep 5s\nport a1 a2 b1 b2 online\n\
         expect paths 4\nload stop\nload start\nexpect io --on a\nport a1 a2 b1 b2 offline\n\
         guest {now}; ! dd if=/dev/alua/lun0 of=/dev/null bs=4k count=1 iflag=direct && {now}\n\
         sleep 6s\nport a1 a2 b1 b2 online\n\
         guest {now}; until [ $({active}) = 4 ]; do sleep 0.1; done; {now}\n\
         get /run/times times\nload stop"
    );
    scratch.write("s", &scenario);
    let result = only_result(&scratch, "s --multipath-conf conf --clock simulated");
    let times = Vec::from_iter(scratch.read("times").lines().map(|it| it.parse::<f64>().unwrap()));
    assert_eq!(result["failed"], 1);
    assert!(times[1] - times[0] > 10.0, "{times:?}");
    assert_near(figure(&result, "first_error"), times[1] - times[0], 0.6);
    assert_near(figure(&result, "longest_pause"), times[1] - times[0], 0.8);
    assert_near(figure(&result, "paths_back"), times[3] - times[2], 0.6);
    // It is of the first outage, as fio does not time an I/O that fails.
    assert!((5.0..12.0).contains(&figure(&result, "longest_latency")), "{result:#}");
}

#[test]
fn the_pause_of_a_takeover_is_fios_longest_latency_on_the_real_clock() {
    let result = only_result(&Scratch::new(), "takeover --vary failback=immediate");
    assert!(figure(&result, "longest_pause") > 1.5, "{result:#}");
    assert_near(figure(&result, "longest_pause"), figure(&result, "longest_latency"), 0.5);
    assert_eq!(result["varied"], json!({"failback": "immediate"}));
    // Controller a stays down, and no I/O fails.
    assert_eq!(
        [&result["spread"]["paths_back"], &result["spread"]["first_error"]],
        [&Value::Null; 2]
    );
}

#[test]
fn the_settings_in_force_are_those_that_multipath_chooses_and_outlast_a_reboot() {
    let scratch = Scratch::new();
    let conf = "\u{feff}defaults {\n\tno_path_retry 3\n\tprio const\n\tfailback 7\n\tmax_sectors_kb 256\n}\n\
        devices {\n\tdevice {\n\t\tvendor \"^VH\"\n\t\tproduct ALUA\n\t\tno_path_retry 9\n\t\tfailback manual\n\t}\n\
        \tdevice {\n\t\tvendor OTHER\n\t\tproduct .*\n\t\tno_path_retry 11\n\t}\n}\n\
        overrides {\n\tfailback followover # a comment\n}\n";
    scratch.write("<site>.conf", &conf.replace('\n', "\r\n")).write(
        "s",
        "guest mkdir -p /etc/multipath/conf.d\nreboot --hard\nmultipath-conf ghost_delay 2\n\
         guest multipath -d -r -v3 2>/run/chosen\nget /run/chosen chosen",
    );
    let vary = "--vary 'path_selector=round-robin 0'";
    let result =
        only_result(&scratch, &format!("s --multipath-conf <site>.conf {vary} --report out"));
    let (settings, chosen) =
        (&result["in_force"][0]["settings"], scratch.read("chosen").replace('"', ""));
    for (key, value, from, theirs) in [
        ("no_path_retry", "9", "<site>.conf:11 (devices)", "storage device configuration"),
        ("failback", "followover", "<site>.conf:21 (overrides)", "multipath.conf overrides"),
        ("max_sectors_kb", "256", "<site>.conf:5 (defaults)", "multipath.conf defaults"),
        ("path_selector", "round-robin 0", "--vary", "multipath.conf overrides"),
        ("ghost_delay", "2", "the scenario's `multipath-conf`", "multipath.conf overrides"),
        ("prio", "sysfs", "detection", "storage device autodetected"),
        ("path_checker", "tur", "detection", "storage device autodetected"),
        ("path_grouping_policy", "group_by_prio", "detection", "storage device autodetected"),
        ("hardware_handler", "1 alua", "the kernel", "retained by kernel"),
    ] {
        assert_eq!(settings[key], json!({"value": value, "from": from}), "{key}");
        assert_mentions(&chosen, &[&format!("{key} = {value} (setting: {theirs}")]);
    }
    // The guest's own file has 1.
    assert_eq!(settings["polling_interval"], json!({"value": "5", "from": "the built-in default"}));
    let page = scratch.read("out/path_selector_round-robin_0/s/report.html");
    assert_mentions(&page, &["const from &lt;site&gt;.conf:3 (defaults)"]);
}

#[test]
fn a_running_guest_names_each_bad_line_and_gets_its_own_configuration_back() {
    let scratch = Scratch::new();
    let guest = scratch.attach("", &[LAUNCH], |arguments| arguments);
    guest.run("guest mkdir /etc/multipath/conf.d; printf 'overrides {\\nfailback 9\\n}\\n' >/etc/multipath/conf.d/own.conf", 0);
    let run = |conf: &str, code| {
        scratch.write("c", conf).write("s", "guest true");
        let output = scratch.run("run s --agent agent --multipath-conf c", code);
        output.out + &output.err
    };
    assert_mentions(
        &run("defaults {\n no_path_rety 3\n failback soon\n prio “alua” x\n", 2),
        &[
            "c:2: invalid keyword",
            "c:3: invalid value",
            "c:4: ignoring",
            "U+201C",
            "c: missing '}'",
        ],
    );
    let deprecated = run("defaults {\n\n features \"1 queue_if_no_path\"\n}\n", 2);
    assert_mentions(&deprecated, &["c:3: ", "is deprecated"]);
    let foreign =
        run("devices {\n device {\n vendor NETAPP\n product LUN\n failback 5\n }\n}\n", 0);
    assert_mentions(&foreign, &["no device section of c is for the array, which is \"VHOST\""]);
    let taken = run("defaults {\n failback 5\n}\n", 0);
    assert_mentions(&taken, &["c:2 (defaults)"]);
    assert!(!taken.contains("own.conf"), "{taken}");
    let refused = run("defaults {\n user_friendly_names yes\n path_selector \"no-such 0\"\n}\n", 2);
    assert_mentions(&refused, &["c:3: path_selector \"no-such 0\"", "could not load a map"]);

    guest.run("expect paths 4\nguest ! grep multipath /proc/mounts", 0);
    let own =
        ["/etc/multipath/conf.d/own.conf:2 (overrides)", "immediate from /etc/multipath.conf:7"];
    assert_mentions(&scratch.read("out/report.html"), &own);
}

#[test]
fn a_value_that_the_guest_refuses_or_caps_is_a_mistake() {
    let scratch = Scratch::new();
    scratch.write("s", "guest true");
    for (vary, said) in [
        ("failback=soon,manual", "--vary: invalid value for failback"),
        ("polling_interval=5", "is 1 on h1 and not 5; that comes from max_polling_interval"),
    ] {
        assert_mentions(&scratch.run(&format!("compare s --vary {vary}"), 2).err, &[said]);
    }
    scratch.assert_clean();
}

#[test]
fn a_mistake_in_the_settings_that_needs_no_guest_starts_none() {
    let scratch = Scratch::new();
    scratch.write("sets", "mark\nmultipath-conf failback 5").write("plain", "mark");
    scratch.write("huge", &"#\n".repeat(200_000)).write("wide", &format!("\n#{:2000}", ""));
    let _array = scratch.serve("");
    let nine = "1,2,3,4,5,6,7,8,9";
    for (words, said) in [
        ("compare demo", "--guest"),
        ("compare demo --vary failback", "write it like"),
        ("compare demo --vary failback=1,,2", "is empty"),
        ("compare demo --vary failback=1,1", "the value 1 is given twice"),
        ("compare demo --vary 'a b=1'", "the key must be"),
        ("compare demo --vary failback=1 --vary failback=2", "--vary failback is given twice"),
        (&format!("compare demo --vary a={nine} --vary b={nine}"), "81 columns"),
        ("compare demo --vary failback=1 --agent x", "cannot be used with"),
        ("compare sets --vary failback=1", "sets:2: this sets failback"),
        ("compare demo --guest a= --guest 'b=--multipath-conf none'", "none: No such file"),
        ("run --vm demo --multipath-conf huge", "huge: is over the limit of 256 KiB"),
        ("run --vm demo --multipath-conf wide", "wide:2: is longer than"),
        ("run plain --multipath-conf plain", "--multipath-conf needs a guest"),
    ] {
        assert_mentions(&scratch.run(words, 2).err, &[said]);
    }
}
