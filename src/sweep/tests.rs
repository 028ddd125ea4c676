//! The sweep's decisions, on a model of a host. Each line takes a second, and `guest send` sends an RTPG.

use std::path::Path;

use clap::Parser;

use super::{Plan, Subject, SweepOptions, Tried, commands};
use crate::array::events::About;
use crate::clock::ClockKind;
use crate::config::TransportKind;
use crate::config::{ArrayChoice, LunId};
use crate::control::{Error, Event, EventKind};
use crate::failure::{Cause, Disagreement};
use crate::record::sweep::CaseOutcome::{self, *};
use crate::record::{self, Outcome, Run};
use crate::scenario::Scenario;

const WRONG_MAP: Option<Cause> = Some(Cause::Maps(Disagreement::Priority));

#[derive(Parser)]
struct Options {
    #[command(flatten)]
    sweep: SweepOptions,
}

/// How a line fails, by its text and by whether a rule has hit.
type Host = fn(&str, bool) -> Option<Cause>;

fn event(kind: EventKind, about: About) -> Event {
    let about = About { nexus: Some("h1-a1".into()), lun: Some(LunId(0)), ..about };
    Event {
        version: 1,
        seq: 0,
        time: 0.0,
        kind,
        message: String::new(),
        cause: String::new(),
        about,
    }
}

fn command(op: &str, page: Option<&str>) -> Event {
    event(
        EventKind::Command,
        About { op: Some(op.into()), page: page.map(Into::into), ..About::default() },
    )
}

fn model(scenario: &Scenario, host: Host) -> Run {
    let (mut run, mut rules, mut to_pass, mut is_hit) = (Run::default(), 0, None, false);
    for (start, line) in (0..).map(f64::from).zip(scenario.all_lines()) {
        if let Some(rule) = line.step.added_rule() {
            rules += 1;
            to_pass = rule.op.map(|_| (rules, rule.after.unwrap_or(0))).or(to_pass);
        }
        if line.step.guest_command() == Some("send") {
            let mut events = vec![command("rtpg", None)];
            if let Some((id, left)) = to_pass.take() {
                is_hit = left == 0;
                to_pass = left.checked_sub(1).map(|left| (id, left));
                let hit = About { fault: Some(id), ..About::default() };
                events.extend(is_hit.then(|| event(EventKind::Fault, hit)));
            }
            for event in events {
                run.events.push(Event { seq: run.events.len() as u64, time: start + 0.5, ..event });
            }
        }
        let is_unmet = line.text.starts_with("expect hits") && !is_hit;
        let cause = host(&line.text, is_hit).or(is_unmet.then_some(Cause::Unmet));
        run.cause = cause.filter(|_| !line.text.contains("--may-fail"));
        let outcome = if run.cause.is_some() { Outcome::Failed } else { Outcome::Passed };
        let (text, line, end) = (line.text.clone(), line.number, start + 0.9);
        run.steps.push(record::Step { text, line, start, end, outcome, ..Default::default() });
        if run.cause.is_some() {
            let is_unfit = run.cause == Some(Cause::Unfit);
            run.error =
                Some(if is_unfit { Error::refused("unfit") } else { Error::failed("it failed") });
            break;
        }
    }
    run
}

fn with_plan<T>(
    text: &str,
    words: &str,
    host: Host,
    look: impl Fn(&Plan) -> T,
) -> Result<T, Error> {
    let options = Options::parse_from(shlex::split(&format!("sweep {words}")).unwrap()).sweep;
    let scenario = Scenario::parse("s", text, Path::new("")).unwrap();
    let subject = Subject::new(
        &scenario,
        &ArrayChoice::default(),
        (None, ClockKind::Real, TransportKind::Virtio),
        &options,
    )?;
    let trial = &|scenario: &Scenario| model(scenario, host);
    let mut plan = Plan::new(&subject, trial).map_err(|it| it.error)?;
    plan.learn_steps().map_err(|it| it.error)?;
    Ok(look(&plan))
}

fn last_case(text: &str, words: &str, host: Host) -> Tried {
    with_plan(text, words, host, |plan| plan.try_case(plan.table.cases.last().unwrap()).unwrap())
        .unwrap()
}

fn outcome(text: &str, fault: &str, host: Host) -> CaseOutcome {
    last_case(text, &format!("--fault {fault}"), host).outcome
}

fn names(text: &str, words: &str) -> Vec<String> {
    let names = |plan: &Plan| plan.table.cases.iter().map(|case| case.name.clone()).collect();
    with_plan(text, words, |_, _| None, names).unwrap()
}

fn steps(scenario: &Scenario) -> Vec<&str> {
    scenario.lines.iter().map(|line| line.text.as_str()).collect()
}

#[test]
fn a_scenario_that_captures_is_refused() {
    let error = with_plan("trace on --pcap x", "", |_, _| None, |_| ()).unwrap_err();
    assert_eq!(
        error,
        Error::usage("s: every case would write the same --pcap file; leave that out")
    );
}

#[test]
fn a_command_is_numbered_as_its_rule_will_count_it() {
    let with = |about: fn(&mut About), mut event: Event| {
        about(&mut event.about);
        event
    };
    let list = commands::list(&[
        with(|it| it.sense = Some("06/2A/06".into()), command("rtpg", None)),
        with(|it| it.up = Some(false), command("rtpg", None)),
        with(|it| it.lun = Some(LunId(1)), command("rtpg", None)),
        command("inquiry", Some("0x83")),
        command("inquiry", Some("none")),
        command("rtpg", None),
        command("0xa3", None),
    ]);
    assert_eq!(
        Vec::from_iter(list.iter().map(ToString::to_string)),
        [
            "h1-a1 lun 0 rtpg #1",
            "h1-a1 lun 1 rtpg #1",
            "h1-a1 lun 0 inquiry page 0x83 #1",
            "h1-a1 lun 0 inquiry #1",
            "h1-a1 lun 0 rtpg #2",
            "h1-a1 lun 0 0xa3 #3",
        ]
    );
    assert_eq!(list[4].before.ran, 0);
}

#[test]
fn each_default_fault_comes_once_and_with_its_retries_and_shards_share_the_cases_out() {
    let all = names("guest send", "");
    let faults = all.iter().map(|name| name.strip_prefix("h1-a1 lun 0 rtpg #1: ").unwrap());
    assert_eq!(
        Vec::from_iter(faults).join(", "),
        "transport, transport --retries, sense 06/29/07, sense 06/29/07 --retries, sense 02/04/0A, \
         sense 02/04/0A --retries, status busy, status busy --retries, delay 5s, lost-reply, lost-reply --retries"
    );
    let mut shared: Vec<_> =
        (1..=3).flat_map(|it| names("guest send", &format!("--shard {it}/3"))).collect();
    shared.sort_by_key(|name| all.iter().position(|it| it == name));
    assert_eq!(shared, all);
    let twice = "repeat 2\nguest send\nend";
    assert_eq!(
        names(twice, "--fault '--count 6 transport'")[1],
        "h1-a1 lun 0 rtpg #2: transport --count 6"
    );
    assert_eq!(names(twice, "--first 1 --fault 'delay 1s'").len(), 1);
}

#[test]
fn the_scenarios_own_rules_keep_their_meaning_beside_the_sweeps() {
    let text = "fault add --on b transport\nmark here\nfault add --on a2 transport\nguest send\nfault clear 2\nfault clear";
    let tried = last_case(text, "--from HERE --fault 'delay 1s'", |_, _| None);
    assert_eq!(
        steps(&tried.attempt.scenario),
        [
            "fault add --on b transport",
            "mark here",
            "fault add --on h1-a1 --lun 0 --op rtpg --count 1 delay 1s",
            "fault add --on a2 transport",
            "guest send",
            "fault clear 3",
            "fault clear 1",
            "expect hits 2 --within 10s",
            "sleep 3s",
            "expect maps --within 30s",
        ]
    );
    assert_eq!(tried.outcome, Passed);
}

#[test]
fn a_delay_lengthens_each_time_limit_of_the_scenario() {
    let text =
        "guest send\nexpect paths 4\nexpect keys none\nguest --within 1s x\nexpect gap --under 2s";
    let scenario = last_case(text, "--fault 'delay 100s'", |_, _| None).attempt.scenario;
    assert_eq!(
        steps(&scenario)[2..6],
        [
            "expect paths --within 160s 4",
            "expect keys none --within 100s",
            "guest --within 101s x",
            "expect gap --under 102s"
        ]
    );
}

#[test]
fn a_lun_that_the_scenario_adds_can_be_swept() {
    let text = "setup\nlun remove 0\nend\nlun add 0 --size 1M\nguest send";
    let scenario = last_case(text, "--fault 'delay 1s'", |_, _| None).attempt.scenario;
    assert_eq!(
        steps(&scenario)[0],
        "fault add --on h1-a1 --lun 0 --absent --op rtpg --count 1 delay 1s"
    );
    scenario.array(&ArrayChoice::default()).unwrap();
}

#[test]
fn a_command_that_rightly_fails_is_told_from_a_host_in_a_wrong_state() {
    let (plain, waiting) = ("guest send\nexpect keys none", "guest --within 5s send");
    let fails_once: Host = |line, hit| (hit && line == "guest send").then_some(Cause::Command);
    let fails_for_good: Host = |line, hit| match line {
        _ if hit && line.ends_with("send") => Some(Cause::Command),
        "expect keys none" if hit => Some(Cause::Unmet),
        _ => None,
    };
    let leaves_wrong_map: Host = |line, hit| match line {
        _ if hit && line.ends_with("send") => Some(Cause::Command),
        _ => WRONG_MAP.filter(|_| hit && line.starts_with("expect maps")),
    };
    let lies: Host = |line, hit| (hit && line == "expect keys none").then_some(Cause::Unmet);
    assert_eq!(outcome(plain, "transport", |_, _| None), Passed);
    assert_eq!(outcome(plain, "transport", fails_once), CommandFailed);
    assert_eq!(outcome(plain, "transport", fails_for_good), CommandFailed);
    assert_eq!(outcome(plain, "transport", leaves_wrong_map), Failed);
    assert_eq!(outcome(plain, "transport", lies), Failed);
    assert_eq!(outcome(waiting, "transport", fails_for_good), Failed);
    assert_eq!(outcome(waiting, "lost-reply", fails_for_good), CommandFailed);
    let check_fails: Host = |line, hit| (hit && line.ends_with("check")).then_some(Cause::Command);
    assert_eq!(outcome("guest send\nguest check", "transport", check_fails), Failed);
}

#[test]
fn a_case_is_no_pass_without_its_fault_and_no_failure_before_it() {
    let unhit: Host = |line, _| line.starts_with("expect hits").then_some(Cause::Unmet);
    assert_eq!(outcome("guest send", "transport", unhit), NotFired);
    let early: Host = |line, _| line.starts_with("fault add").then_some(Cause::Silent);
    assert_eq!(outcome("guest send", "transport", early), NoVerdict);
}

#[test]
fn a_scenario_must_pass_untouched_though_the_sweeps_own_check_need_not() {
    let no_maps: Host = |line, _| WRONG_MAP.filter(|_| line.starts_with("expect maps"));
    let notices = with_plan("guest send", "", no_maps, |plan| plan.table.notices.clone()).unwrap();
    assert_eq!(
        notices,
        ["`expect maps --within 30s` fails with no fault, so no case is judged by it"]
    );
    assert_eq!(outcome("guest send", "transport", no_maps), Passed);
    let error = with_plan("guest send\nexpect maps", "", no_maps, |_| ()).unwrap_err();
    assert_eq!(error.kind.exit_status(), 3);
}

#[test]
fn a_step_is_taken_while_the_command_is_held() {
    let tried = last_case("guest send", "--do 'port b1 offline'", |_, _| None);
    assert_eq!(
        steps(&tried.attempt.scenario)[..4],
        [
            "fault add --on h1-a1 --lun 0 --op rtpg --count 1 delay 20s",
            "on-hit 1 port b1 offline",
            "on-hit 1 fault clear 1",
            "guest send",
        ]
    );
}

#[test]
fn a_failure_comes_to_its_cause_its_fault_and_the_check_that_fails() {
    let text = "guest send\nexpect paths 4\nmark later\nguest send\nsleep 1s\nexpect paths a=50\nguest after";
    let host: Host = |line, hit| (hit && line == "expect paths a=50").then_some(Cause::Unmet);
    let minimal = |plan: &Plan| {
        let cases = &plan.table.cases;
        let [first, second] = [0, 1].map(|at| plan.try_case(&cases[at]).unwrap().attempt);
        assert_eq!(plan.likeness(&cases[0], &first), plan.likeness(&cases[1], &second));
        plan.minimize(&cases[1], &second).unwrap()
    };
    let (attempt, replays) = with_plan(text, "--fault transport", host, minimal).unwrap();
    let rule = "fault add --on h1-a1 --lun 0 --op rtpg --count 1 transport";
    assert_eq!(
        (steps(&attempt.scenario), replays),
        (vec![rule, "guest send", "expect paths a=50"], true)
    );
}

#[test]
fn a_wrong_option_is_named_before_anything_runs() {
    for (words, part) in [
        ("--from nowhere", "choose from: here"),
        ("--on c9", "--on: "),
        ("--op abort", "not task management"),
        ("--fault explode", "--fault explode: "),
        ("--fault hold", "use `delay D`, or --do"),
        ("--fault '--op read transport'", "the sweep chooses the command"),
        ("--fault '--retries delay 1s'", "an action that fails a command"),
        ("--do 'port c9 offline'", "--do port c9 offline: "),
        ("--do 'guest --background true'", "ends by itself"),
        ("--do 'sleep 1s\nsleep 2s'", "give one step"),
    ] {
        let error = with_plan("mark here", words, |_, _| panic!("it has run"), |_| ()).unwrap_err();
        assert!(error.kind.exit_status() == 2 && error.message.contains(part), "{words}: {error}");
    }
}

#[test]
fn a_guest_that_is_unfit_loses_only_the_sweeps_own_checks() {
    fn is_unfit_for(text: &str, expectation: &str) -> Option<Cause> {
        text.starts_with(expectation).then_some(Cause::Unfit)
    }
    let (text, words) = ("guest send\nexpect paths 4", "--do 'reset hard'");
    with_plan(text, words, |text, _| is_unfit_for(text, "expect maps"), |_| ()).unwrap();
    let after_the_step: Host = |text, _| {
        thread_local!(static HAS_RESET: std::cell::Cell<bool> = false.into());
        HAS_RESET.set(HAS_RESET.get() || text == "reset hard");
        is_unfit_for(text, "expect paths").filter(|_| HAS_RESET.get())
    };
    let error = with_plan(text, words, after_the_step, |_| ()).unwrap_err();
    assert!(error.message.contains("it does not pass with `reset hard`"), "{error}");
}
