use std::cell::Cell;

use clap::Parser;

use super::generator::Generated;
use super::shrink::{Trial, shrink};
use super::*;
use crate::clock::ClockKind;
use crate::config::{ArrayChoice, Source};
use crate::control::Error;
use crate::qemu::vm::VmOptions;
use crate::record::{self, HostRecord, LogLine, Outcome, Run};
use crate::report::Symptom;
use crate::scenario::Scenario;

#[derive(Parser)]
struct Options {
    #[command(flatten)]
    scenario: ScenarioOptions,
    #[command(flatten)]
    shrinking: ShrinkOptions,
    #[command(flatten)]
    vm: VmOptions,
}

fn options(words: &str) -> Options {
    Options::parse_from(shlex::split(&format!("chaos {words}")).unwrap())
}

fn generator(config: &str, words: &str) -> Result<Generator, Error> {
    let source = Source::new("c", config, "/base");
    let layout = Layout::configured(&ArrayChoice { preset: None, config: Some(source) })?;
    Generator::new(layout, options(words).scenario, Some(options(words).vm))
}

fn acts(scenario: &Scenario) -> Vec<&str> {
    scenario.lines.iter().filter(|line| line.step.acts()).map(|line| line.text.as_str()).collect()
}

#[test]
fn a_seed_always_gives_the_same_text_and_another_seed_another() {
    let text = |seed| generator("", "").unwrap().generate(seed).unwrap().scenario.text;
    assert_eq!(text(7), text(7));
    assert_ne!(text(7).replace("seed 7", ""), text(8).replace("seed 8", ""));
}

/// Bug reports name seeds. These are the steps that version 0.1.0 gives.
#[test]
fn a_released_seed_keeps_its_moves() {
    let scenario = generator("", "").unwrap().generate(13).unwrap().scenario;
    assert_eq!(
        acts(&scenario),
        [
            "unplug h1-a2",
            "fault add --on a --op io --for 1s --chance 0.5 status task-set-full",
            "failover --to b --over 1s --fail --wait",
            "port b1 remove",
            "state b non-optimized",
            "port b1 online",
            "fault add --on a --op io --for 5s transport",
            "fault add --on b --op io --for 3s --chance 0.3 transport",
            "fault add --for 500ms transport",
            "fault add --on a --op write --for 500ms hold",
            "failover --to b --over 3s --fail --wait",
            "state b non-optimized",
            "plug h1-a2",
        ]
    );
}

#[test]
fn all_kinds_stands_for_those_that_it_was_released_with() {
    let text = |words| generator("", words).unwrap().generate(5).unwrap().scenario.text;
    let released = "--with silent,lost-reply,lun,resize,renumber,migrate,restart,reconfigure,delete,flush,reboot,reservation";
    assert_eq!(text("--all-kinds"), text(released));
    assert_ne!(text("--all-kinds"), text("--all-kinds --with unmap"));
}

#[test]
fn outages_last_minutes_only_on_a_simulated_clock() {
    let text = |words, clock| {
        generator("", words).unwrap().on_clock(clock).generate(13).unwrap().scenario.text
    };
    let long = "--max-outage 5m --max-pause 6m --kinds blackout --steps 30";
    let [real, simulated] = [ClockKind::Real, ClockKind::Simulated].map(|clock| text(long, clock));
    assert!(real.contains("--for 5s transport") && !real.contains("0s transport"), "{real}");
    assert!(simulated.contains("--for 300s transport"), "{simulated}");
    let plain = text("", ClockKind::Simulated).replace("vm --clock simulated\n", "");
    assert_eq!(plain, text("", ClockKind::Real));
}

#[test]
fn a_scenario_names_its_built_in_guest_from_any_folder_but_never_a_program() {
    let vm_line = |words| {
        let text = generator("", words).unwrap().generate(1).unwrap().scenario.text;
        text.lines().find(|line| line.starts_with("vm")).map(str::to_owned)
    };
    let overlay = std::env::current_dir().unwrap().join("mine");
    assert_eq!(vm_line(""), None);
    assert_eq!(vm_line("--qemu ./qemu"), None);
    assert_eq!(
        vm_line("--release bookworm --qemu 7.2").unwrap(),
        "vm --release bookworm --qemu 7.2"
    );
    assert_eq!(
        shlex::split(&vm_line("--overlay mine").unwrap()).unwrap(),
        ["vm", "--overlay", overlay.to_str().unwrap()]
    );
}

#[test]
fn only_the_chosen_kinds_appear_and_as_many_as_were_asked_for() {
    for (words, verb) in [("--kinds port", "port "), ("--kinds Stall,blackout", "fault add ")] {
        let generated = generator("", &format!("--steps 30 {words}")).unwrap().generate(1).unwrap();
        assert!(generated.array_steps() >= 30);
        assert!(acts(&generated.scenario).iter().all(|line| line.starts_with(verb)), "{words}");
    }
}

#[test]
fn each_further_kind_brings_its_steps_its_setting_and_the_strict_check() {
    for (kind, words) in [
        ("silent", &["timeouts --host h1 2s", " hold", "disks online"][..]),
        ("lost-reply", &[" lost-reply"]),
        ("lun", &["lun add", "lun remove"]),
        ("resize", &["lun resize 0", "multipathd resize map"]),
        ("renumber", &["recheck_wwid yes", "lun add 2"]),
        ("migrate", &["migrate --host"]),
        ("restart", &["queue_without_daemon yes", "restart-multipathd"]),
        ("reconfigure", &["multipathd reconfigure"]),
        ("delete", &["disks delete", "disks scan"]),
        ("flush", &["multipath -f"]),
        ("reboot", &["reboot --host"]),
        ("reservation", &["reservation_key 0xa2", "--preempt", "--fenced", "expect keys"]),
        ("unmap", &["lun unmap 0 --host h1 --port", "=gone", "lun map 0"]),
        ("protect", &["lun protect 1 on", "lun protect 1 off"]),
        ("stalled-controller", &["down --stall"]),
        ("offline", &["disks offline", "disks online"]),
        ("rescan", &["disks rescan"]),
        ("offline,protect", &["--lun 1 --within 30s a1=up"]),
    ] {
        let text = |options: &str| {
            let generator = generator("hosts = ['h1', 'h2']", &format!("--steps 40 {options}"));
            generator.unwrap().generate(1).unwrap().scenario.text
        };
        let (with, without) = (text(&format!("--kinds {kind}")), text(""));
        assert!(words.iter().all(|word| with.contains(word)), "{kind}:\n{with}");
        assert!(with.contains("expect maps") && !without.contains("expect maps"), "{kind}");
    }
}

#[test]
fn every_mix_of_kinds_is_a_scenario_that_its_array_accepts() {
    for config in ["", "hosts = ['h1', 'h2']", "passive = 'standby'", "passive = 'unavailable'"] {
        let scans = if config.contains("unavailable") { "" } else { ",unmap,protect" };
        let words =
            format!("--all-kinds --with stalled-controller,offline,rescan{scans} --steps 30");
        let generator = generator(config, &words).unwrap();
        for seed in 1..=10 {
            let Generated { scenario, mut selection } = generator.generate(seed).unwrap();
            // Shrinking runs parts of it too.
            selection.moves = selection.moves.into_iter().step_by(2).collect();
            for scenario in [scenario, generator.write(seed, &selection, None).unwrap().scenario] {
                let config = scenario.array(&ArrayChoice::default()).unwrap();
                scenario.check_own_rules(&config).and(scenario.check_workload(&config)).unwrap();
            }
        }
    }
}

#[test]
fn options_that_no_host_could_pass_or_that_would_overwrite_an_image_are_refused() {
    for (config, words, expected) in [
        ("", "--max-outage 30s", "raise --max-pause"),
        ("", "--kinds port --without port", "no kind of move"),
        ("alua = 'explicit'", "--kinds failover", "none of the chosen kinds"),
        ("[[lun]]\nimage = 'disk.raw'", "", "give --workload"),
        ("", "--with reboot --workload true", "reboot need the default workload"),
        ("passive = 'unavailable'", "--with delete", "delete need a passive state"),
    ] {
        let error =
            generator(config, words).and_then(|generator| generator.generate(1)).unwrap_err();
        assert!(error.message.contains(expected), "{error}");
    }
}

#[test]
fn a_generated_scenario_finds_its_images_from_any_folder() {
    let generated =
        generator("[[lun]]\nimage = 'disk.raw'", "--workload true").unwrap().generate(1).unwrap();
    assert!(generated.scenario.text.contains("image = \"/base/disk.raw\""));
}

#[test]
fn shrinking_finds_the_items_that_fail_together() {
    for needed in [vec![], vec![0], vec![19], vec![3, 11], vec![2, 9, 10, 17]] {
        let trial = |items: &[u32]| match needed.iter().all(|item| items.contains(item)) {
            true => Trial::Fails(items.to_vec()),
            false => Trial::Passes,
        };
        assert_eq!(shrink((0..20).collect(), trial), (needed.clone(), true));
    }
    assert_eq!(shrink(vec![1, 2], |_| Trial::Stop), (vec![1, 2], false));
}

/// The run of a host that fails the check `symptom`, or none.
fn run(scenario: &Scenario, symptom: Option<&str>) -> Run {
    let step = |text: &str, acts, outcome| record::Step {
        text: text.into(),
        acts,
        outcome,
        ..Default::default()
    };
    let passed = acts(scenario).into_iter().map(|text| step(text, true, Outcome::Passed));
    let steps = passed.chain(symptom.map(|text| step(text, false, Outcome::Failed))).collect();
    Run { steps, error: symptom.map(Error::failed), ..Run::default() }
}

fn minimize_with(
    words: &str,
    seed: u64,
    host: &dyn Fn(&Scenario) -> Run,
    first: Option<Run>,
) -> Minimized {
    let generator = generator("", "--steps 40").unwrap();
    let original = generator.generate(seed).unwrap();
    let options = options(words).shrinking;
    let minimizer =
        Minimizer { generator: &generator, seed, options, run: host, progress: &|_| {} };
    minimizer.minimize(&original, &first.unwrap_or_else(|| host(&original.scenario))).unwrap()
}

/// Follows up a failure of the check `first`, on a host that judges by the array steps alone.
fn minimize(words: &str, host: &dyn Fn(&[&str]) -> Option<&'static str>) -> Minimized {
    let original = generator("", "--steps 40").unwrap().generate(3).unwrap().scenario;
    let first = run(&original, Some("first"));
    minimize_with(words, 3, &|scenario| run(scenario, host(&acts(scenario))), Some(first))
}

/// The run of a host that fails the first line that begins with `check` and follows one that
/// begins with `cause`.
fn run_until(scenario: &Scenario, cause: &str, check: &str) -> Run {
    let (mut run, mut is_caused) = (Run::default(), false);
    for line in &scenario.lines {
        let fails = is_caused && line.text.starts_with(check);
        is_caused |= line.text.starts_with(cause);
        run.steps.push(record::Step {
            place: format!("{}:{}", scenario.name, line.number),
            line: line.number,
            text: line.text.clone(),
            acts: line.step.acts(),
            outcome: if fails { Outcome::Failed } else { Outcome::Passed },
            ..Default::default()
        });
        if fails {
            run.error = Some(Error::failed("no"));
            break;
        }
    }
    run
}

#[test]
fn a_shrunk_scenario_is_short_and_ends_at_the_check_that_fails() {
    let host = |scenario: &Scenario| run_until(scenario, "reset", "expect paths");
    let Minimized { scenario, run, summary, .. } = minimize_with("", 3, &host, None);
    let lines: Vec<_> = scenario.text.lines().collect();
    let steps = scenario.as_read();
    let expected =
        "setup, load start, end, reset nexus h1-b1, expect paths --within 30s 4, load stop";
    assert_eq!(steps.join(", "), expected);
    assert_eq!(run.failed_step().unwrap().place, format!("minimal.scenario:{}", lines.len() - 1));
    assert!(summary.starts_with("1 of ") && summary.ends_with("in 3 of 3 replays."), "{summary}");
}

#[test]
fn a_wait_is_kept_if_the_failure_needs_it_or_the_check_would_be_unfair_without_it() {
    let shrunk = |cause, check| {
        let host = |scenario: &Scenario| run_until(scenario, cause, check);
        minimize_with("", 3, &host, None).scenario.as_read().join(", ")
    };
    let needed = "setup, load start, end, sleep 1s, load stop";
    assert_eq!(shrunk("sleep", "load stop"), needed);
    assert!(shrunk("mark", "expect quiet").contains("sleep 1s, expect quiet"));
}

#[test]
fn a_crash_or_a_workload_error_is_one_symptom_whichever_step_meets_it() {
    let scenario = generator("", "").unwrap().generate(1).unwrap().scenario;
    let symptom = |step, host: &HostRecord| {
        Symptom::of(&Run { hosts: vec![host.clone()], ..run(&scenario, Some(step)) })
    };
    let logging = |line| HostRecord { log: vec![line], ..HostRecord::default() };
    let crash = LogLine { crash: true, ..LogLine::default() };
    let workload_error = Some(crate::failure::WorkloadError::Io);
    let failed_load = HostRecord { workload_error, ..HostRecord::default() };
    let crash_at_boot = logging(LogLine { before_first_step: true, ..crash.clone() });
    for step in ["sleep 1s", "expect io --on h1"] {
        assert_eq!(symptom(step, &logging(crash.clone())), Symptom::Crash);
        assert_eq!(symptom(step, &failed_load), Symptom::WorkloadError);
        assert_eq!(symptom(step, &crash_at_boot), Symptom::Step(step.to_owned()));
    }
}

#[test]
fn failures_that_read_alike_and_have_the_same_cause_are_shrunk_once() {
    let (groups, resets) = (Groups::default(), generator("", "--kinds reset").unwrap());
    let ports = generator("", "--kinds port").unwrap();
    let shrunk_for = |generator: &Generator, seed, check| {
        let original = generator.generate(seed).unwrap();
        let host = |scenario: &Scenario| run(scenario, acts(scenario).first().map(|_| check));
        let (options, first) = (options("").shrinking, host(&original.scenario));
        let minimizer = Minimizer { generator, seed, options, run: &host, progress: &|_| {} };
        let minimize = || minimizer.minimize(&original, &first);
        groups.find_or_add((seed, &original, &first), generator.topology(), minimize).unwrap().seed
    };
    assert_eq!(shrunk_for(&resets, 1, "expect io --on a --lun 1"), 1);
    assert_eq!(shrunk_for(&resets, 2, "expect io --on h1-b2 --lun 7"), 1);
    assert_eq!(shrunk_for(&resets, 3, "expect quiet --on a --lun 1"), 3);
    assert_eq!(shrunk_for(&ports, 4, "expect io --on a --lun 1"), 4);
}

#[test]
fn shrinking_keeps_to_the_check_that_failed_first() {
    let unplugs = |acts: &[&str]| acts.iter().any(|line| line.starts_with("unplug"));
    let found = minimize("", &|acts| Some(if unplugs(acts) { "first" } else { "other" }));
    let verbs: Vec<_> =
        acts(&found.scenario).iter().map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(verbs, ["unplug", "plug"]);
    assert!(
        found.summary.ends_with(", shrunk to the end; failed in 3 of 3 replays."),
        "{}",
        found.summary
    );
}

#[test]
fn a_failure_that_does_not_come_again_is_kept_whole_and_says_so() {
    let runs = Cell::new(0);
    let found = minimize("--replays 2", &|_| {
        runs.set(runs.get() + 1);
        None
    });
    assert_eq!(runs.get(), 2);
    assert!(acts(&found.scenario).len() >= 40);
    assert!(
        found.summary.ends_with("not shrunk to the end; failed in 0 of 2 replays."),
        "{}",
        found.summary
    );
}

#[test]
fn no_shrinking_starts_once_its_time_is_over() {
    let found = minimize("--shrink-time 0s", &|_| Some("first"));
    assert!(
        found.summary.ends_with("not shrunk to the end; failed in 1 of 1 replay."),
        "{}",
        found.summary
    );
}
