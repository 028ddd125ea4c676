//! The host's side: its beliefs, its log and its error handling.

use serde_json::json;

use super::support::{action, array, event, fail, page, port, run};
use crate::config::LunId;
use crate::control::NexusStatus;
use crate::record::Run;
use crate::record::{CommandTimeout, HostRecord, LogLine, LogSource, PathBelief, PathChange};
use crate::report::render::{junit, text};
use crate::report::wording::guest_text;

/// `words` are the device's state, its access state, the state in the map, the checker's verdict,
/// the priority, and `*` if the path is in use.
pub fn believes(time: f64, port: &str, words: &str) -> PathChange {
    let words: Vec<_> = words.split(' ').collect();
    let word = |at: usize| words.get(at).map(ToString::to_string);
    let belief = PathBelief {
        device_state: word(0),
        session_state: None,
        access_state: word(1),
        dm_state: word(2),
        checker_state: word(3),
        priority: word(4).map(|word| word.parse().unwrap()),
        in_use: Some(words.last() == Some(&"*")),
    };
    let (nexus, disk) = (format!("h1-{port}"), format!("sd{}", &port[..1]));
    PathChange { time, nexus, lun: LunId(0), disk, belief: (words != ["gone"]).then_some(belief) }
}

fn logged(time: f64, port: Option<&str>, text: &str) -> LogLine {
    let nexus = port.map(|port| format!("h1-{port}"));
    LogLine { time, nexus, text: text.into(), ..LogLine::default() }
}

fn crash(time: f64, text: &str) -> LogLine {
    LogLine { crash: true, ..logged(time, None, text) }
}

pub fn with_host(mut run: Run, paths: Vec<PathChange>, log: Vec<LogLine>) -> Run {
    run.hosts = vec![HostRecord { name: "h1".into(), paths, log, ..HostRecord::default() }];
    run
}

/// Port a1 is offline from 2 s to 6 s, and ownership moves to b at 8 s.
pub fn outage() -> Run {
    let mut run = run(12, |time| {
        (!(2.0..2.3).contains(&time)).then_some(usize::from((2.0..7.0).contains(&time)))
    });
    run.steps = vec![
        action(2.0, "port a1 offline"),
        action(6.0, "port a1 online"),
        action(8.0, "failover"),
    ];
    let moved = json!({"lun": 0, "states": {"a": "non-optimized", "b": "optimized"}});
    run.events = vec![port(2.0, "a1", false), port(6.0, "a1", true), event(8.0, "state", moved)];
    let paths = vec![
        believes(0.0, "a1", "running active/optimized active ready 50 *"),
        believes(0.0, "b1", "running active/non-optimized active ready 10"),
        believes(2.25, "a1", "running active/optimized failed ready 50"),
        believes(2.25, "b1", "running active/non-optimized active ready 10 *"),
        believes(3.5, "a1", "running active/optimized failed faulty 50"),
        believes(7.0, "a1", "running active/optimized active ready 50 *"),
        believes(7.0, "b1", "running active/non-optimized active ready 10"),
        believes(8.5, "a1", "running active/non-optimized active ready 50 *"),
        believes(8.5, "b1", "running active/optimized active ready 10"),
    ];
    let reinstated = logged(7.0, Some("a1"), "8:0: reinstated");
    let log = vec![
        logged(2.2, Some("a1"), "device-mapper: multipath: Failing path 8:0."),
        LogLine { source: LogSource::Multipathd, ..reinstated },
    ];
    with_host(run, paths, log)
}

#[test]
fn a_lun_that_is_yet_to_be_added_gives_the_host_nothing_to_notice() {
    let mut run = outage();
    let added = json!({"lun": 1, "states": {"a": "optimized", "b": "non-optimized"}});
    run.events.push(event(9.0, "state", added));
    let found = believes(9.5, "a1", "running active/optimized active ready 50");
    run.hosts[0].paths.push(PathChange { lun: LunId(1), ..found });
    let summary = text::host_summary(&run);
    let rows = Vec::from_iter(summary.lines().filter(|row| row.contains("1)")));
    assert!(rows.len() == 1 && rows[0].contains("9.000  h1-a1 (LUN 1)"), "{summary}");
}

#[test]
fn many_paths_that_are_alike_share_a_row_in_the_arrays_order() {
    let mut run = run(2, |_| None);
    let first = run.first.as_mut().unwrap();
    let (model, mut paths) = (first.nexuses.remove(0), Vec::new());
    for number in 1..=20 {
        first.nexuses.push(NexusStatus { name: format!("h1-a{number}"), ..model.clone() });
        let state = if number == 17 { "failed" } else { "active" };
        paths.push(believes(
            0.0,
            &format!("a{number}"),
            &format!("running active/optimized {state}"),
        ));
    }
    fail(&mut run, 1.0, 2.0);
    let text = text::failure(&with_host(run, paths, Vec::new()));
    let rows = text.lines().filter(|row| row.contains("optimized"));
    assert_eq!(
        Vec::from_iter(rows.map(|row| Vec::from_iter(row.split_whitespace()).join(" "))),
        [
            "h1-a1, h1-a2 and 17 more 0 - optimized active/optimized -",
            "h1-a17 0 sda optimized failed -"
        ]
    );
}

/// The SVG of one path.
fn lane<'a>(page: &'a str, nexus: &str) -> &'a str {
    let lanes = page.split("</svg>").next().unwrap().split("<g class=\"lane\" data-nexus=\"");
    lanes.into_iter().find(|lane| lane.starts_with(nexus)).unwrap()
}

#[track_caller]
fn assert_in_order(text: &str, parts: &[&str]) {
    parts.iter().fold(text, |rest, part| match rest.split_once(part) {
        Some((_, rest)) => rest,
        None => panic!("{part:?} is missing or out of order in:\n{text}"),
    });
}

#[test]
fn each_change_has_the_time_that_the_kernel_and_multipathd_took_to_notice_it() {
    let table = "time to notice:
    AT     PATHS  BECAME         KERNEL    MULTIPATHD
    2.000  h1-a1  offline        ≤ 250 ms  ≤ 1.5 s
    6.000  h1-a1  optimized      ≤ 1.0 s   ≤ 1.0 s
    8.000  h1-a1  non-optimized  ≤ 500 ms  not seen in 4.0 s
    8.000  h1-b1  optimized      ≤ 500 ms  not seen in 4.0 s";
    assert_eq!(text::host_summary(&outage()), table);
    assert_in_order(&page(&outage()), &["took to notice", "250 ms", "1.5 s", "not seen in 4.0 s"]);
}

#[test]
fn a_host_is_not_said_to_miss_what_it_has_no_way_to_show() {
    let mut run = outage();
    // With no device handler and a constant priority, nothing shows an access state.
    for belief in run.hosts[0].paths.iter_mut().filter_map(|change| change.belief.as_mut()) {
        (belief.access_state, belief.priority) = (None, Some(1));
    }
    let table = "time to notice:
    AT     PATHS  BECAME     KERNEL    MULTIPATHD
    2.000  h1-a1  offline    ≤ 250 ms  ≤ 1.5 s
    6.000  h1-a1  optimized  ≤ 1.0 s   ≤ 1.0 s";
    assert_eq!(text::host_summary(&run), table);
}

#[test]
fn paths_that_change_together_share_a_row_with_the_delay_of_the_slowest() {
    let mut run = run(10, |_| Some(0));
    run.first = Some(array(2));
    run.events = vec![port(2.0, "a1", false), port(2.001, "b1", false)];
    let mut paths = Vec::new();
    for (port, lun, time) in [("a1", 0, 2.5), ("a1", 1, 5.0), ("b1", 0, 3.0), ("b1", 1, 3.0)] {
        let changes = [believes(0.0, port, "running"), believes(time, port, "gone")];
        paths.extend(changes.map(|change| PathChange { lun: LunId(lun), ..change }));
    }
    let summary = text::host_summary(&with_host(run, paths, Vec::new()));
    assert!(
        summary.ends_with("\n    2.000  h1-a1, h1-b1 (LUN 0-1)  offline  ≤ 3.0 s  -"),
        "{summary}"
    );
}

#[test]
fn a_lane_shows_what_the_host_believed_and_logged_of_that_path() {
    let page = page(&outage());
    assert_in_order(
        lane(&page, "h1-a1"),
        &[
            "h1-a1, LUN 0: offline, 2.00 s to 6.00 s",
            "(sda), kernel: active/optimized, 0.00 s to 2.25 s",
            "(sda), kernel: failed, 2.25 s to 7.00 s",
            "(sda), multipathd: ready, prio 50, in use, 0.00 s to 2.25 s",
            "(sda), multipathd: faulty, prio 50, 3.50 s to 7.00 s",
            "2.20 s, kernel: device-mapper: multipath: Failing path 8:0.",
            "7.00 s, multipathd: 8:0: reinstated",
        ],
    );
    assert!(!lane(&page, "h1-b1").contains("8:0"));
}

#[test]
fn a_failure_sets_the_beliefs_of_the_host_beside_the_truth() {
    let mut run = outage();
    fail(&mut run, 8.0, 12.0);
    let table = "the host last showed:
    NEXUS  LUN  DISK  ARRAY          KERNEL                MULTIPATHD
    h1-a1  0    sda   non-optimized  active/non-optimized  ready, prio 50, in use
    h1-b1  0    sdb   optimized      active/optimized      ready, prio 10\n";
    assert_in_order(&text::failure(&run), &[table, "time to notice:", "8:0: reinstated"]);
}

/// Path a1 goes silent at 1 s, and the error handler gives up on it.
fn escalation() -> Run {
    let mut run = run(10, |time| (!(1.0..5.5).contains(&time)).then_some(usize::from(time > 5.0)));
    run.steps = vec![action(1.0, "fault add --on a1 --op io hold")];
    let function = |time, function, response, command: Option<&str>| {
        let about = json!({"nexus": "h1-a1", "lun": 0, "function": function, "response": response, "command": command});
        event(time, "task-management", about)
    };
    run.events = vec![
        function(3.02, "ABORT TASK", "FUNCTION REJECTED", Some("WRITE(10) lba 8 blocks 8")),
        function(3.04, "ABORT TASK", "FUNCTION REJECTED", Some("WRITE(10) lba 16 blocks 8")),
        function(5.0, "LOGICAL UNIT RESET", "TRANSPORT_FAILURE", None),
    ];
    let paths = vec![
        believes(0.0, "a1", "running active/optimized active ready 50 *"),
        believes(5.25, "a1", "offline active/optimized failed ready 50"),
        believes(6.0, "a1", "offline active/optimized failed faulty 50"),
    ];
    let mut run = with_host(run, paths, Vec::new());
    let timeout = |time| CommandTimeout { time, nexus: "h1-a1".into(), lun: LunId(0) };
    // These are from the guest's log, whose times err late.
    run.hosts[0].timeouts = vec![timeout(3.1), timeout(3.13)];
    run
}

#[test]
fn a_lane_shows_the_timeout_each_function_with_its_answer_and_the_device_going_offline() {
    let page = page(&escalation());
    let labels = [
        ">timeout ×2<",
        ">ABORT TASK: REJECTED ×2<",
        ">LU RESET: TRANSPORT_FAILURE<",
        ">device offline<",
    ];
    assert_in_order(lane(&page, "h1-a1"), &labels);
    assert!(!lane(&page, "h1-b1").contains("recovery"));
    let list = "timeouts and task management:
        3.020  h1-a1 LUN 0: timeout ×2
        3.020  h1-a1 LUN 0: ABORT TASK: FUNCTION REJECTED ×2 (WRITE(10) lba 8 blocks 8, …)
        5.000  h1-a1 LUN 0: LOGICAL UNIT RESET: TRANSPORT_FAILURE
        5.250  h1-a1 LUN 0: device offline (sda)";
    assert_eq!(text::host_summary(&escalation()), list);
}

fn crashed() -> Run {
    let log = vec![
        LogLine { before_first_step: true, ..crash(-1.0, "WARNING: at boot") },
        LogLine { allowed: true, ..crash(1.0, "WARNING: known") },
        LogLine { allowed: true, awaits_array: true, ..crash(1.5, "INFO: task dd:9 blocked") },
        crash(4.0, "------------[ cut here ]------------"),
        crash(4.0, "WARNING: CPU: 0 PID: 7 at alua_rtpg"),
        crash(4.1, " alua_rtpg_work+0x10/0x20"),
    ];
    let mut run = with_host(run(5, |_| Some(0)), Vec::new(), log);
    fail(&mut run, 1.0, 5.0);
    run
}

#[test]
fn a_crash_is_shown_with_its_trace_and_one_that_fails_nothing_says_why() {
    let trace = "WARNING: CPU: 0 PID: 7 at alua_rtpg";
    let parts = [
        trace,
        "alua_rtpg_work",
        "h1 logged this, before the first step: ",
        "WARNING: at boot",
        "h1 logged this, allowed by `allow log`: ",
        "WARNING: known",
        "h1 logged this, while the array withheld its I/O: ",
    ];
    assert_in_order(&text::failure(&crashed()), &parts);
    let page = page(&crashed());
    let (top, rest) = page.split_once("<svg").unwrap();
    assert_in_order(top, &parts);
    assert_in_order(
        rest,
        &["tag warning", "tag bad", trace, "</svg>", "before the first step (1 line)"],
    );
    assert!(!rest.split("</svg>").next().unwrap().contains("at boot"));
}

#[test]
fn escape_sequences_are_removed_and_hide_nothing() {
    assert_eq!(guest_text("\x1bc\x1b[?7l\x1b[2J\x1b[0mSeaBIOS\r\r\n\r\n"), "SeaBIOS");
    assert_eq!(guest_text("[\x1b[0;32m  OK  \x1b[0m] up\r\n\n\tnext"), "[  OK  ] up\n\n\tnext");
    assert_eq!(guest_text("\x1b]0;title\x0710%\r\x1b[K20%"), "10%\n20%");
    assert_eq!(guest_text("one\x1b]never closed\nKernel panic"), "one\nKernel panic");
}

#[test]
fn text_from_a_guest_stays_text_wherever_it_is_shown() {
    let hostile = "<i>\x1b[31mred\u{ffff}\u{202e}";
    let mut run = outage();
    fail(&mut run, 8.0, 12.0);
    let step = run.steps.last_mut().unwrap();
    (step.output, step.seen) = (hostile.into(), hostile.into());
    run.error.as_mut().unwrap().message = hostile.into();
    let host = &mut run.hosts[0];
    (host.kernel, host.multipathd) = (Some(hostile.into()), Some(hostile.into()));
    host.gist = hostile.into();
    (host.console, host.state) = (hostile.into(), Some(hostile.into()));
    host.log.extend([logged(9.0, Some("a1"), hostile), crash(9.0, &format!("BUG {hostile}"))]);
    for words in [format!("{hostile} {hostile} {hostile} {hostile}"), "offline".into()] {
        host.paths.push(PathChange { disk: hostile.into(), ..believes(9.0, "a1", &words) });
    }
    let (page, junit) = (page(&run), junit::render(&[super::support::entry(&run)]));
    for markup in [&page, &junit] {
        assert!(markup.contains("&lt;i&gt;red") && !markup.contains("<i>"));
    }
    for text in [page, junit, text::failure(&run)] {
        assert!(!text.contains(['\x1b', '\u{ffff}', '\u{202e}']) && !text.contains("[31m"));
    }
}

#[test]
fn a_host_that_logs_and_times_out_without_end_makes_a_small_page() {
    let mut run = outage();
    let times = (0..50_000).map(|n| f64::from(n) / 5000.0);
    let host = &mut run.hosts[0];
    host.log = times.clone().map(|time| logged(time, Some("a1"), "I/O error, dev sda")).collect();
    let timeout = |time| CommandTimeout { time, nexus: "h1-a1".into(), lun: LunId(0) };
    host.timeouts = times.clone().map(timeout).collect();
    host.console = "I/O error, dev sda\n".repeat(100_000);
    let words = ["running", "offline"].into_iter().cycle();
    host.paths = times.zip(words).map(|(time, words)| believes(time, "a1", words)).collect();
    let page = page(&run);
    assert!(page.len() < 1 << 20, "{} bytes", page.len());
}
