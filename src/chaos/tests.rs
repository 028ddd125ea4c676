use std::cell::Cell;

use clap::Parser;

use super::shrink::{Trial, shrink};
use super::*;
use crate::config::{ArrayChoice, Source};
use crate::control::Error;
use crate::report::{self, Outcome, Run};
use crate::scenario::Scenario;

#[derive(Parser)]
struct Options {
    #[command(flatten)]
    recipe: Recipe,
    #[command(flatten)]
    effort: Effort,
}

fn options(words: &str) -> Options {
    Options::parse_from(shlex::split(&format!("chaos {words}")).unwrap())
}

fn plan(config: &str, words: &str) -> Result<Plan, Error> {
    let source = Source::new("c", config, "/base");
    let shape = Shape::configured(&ArrayChoice { preset: None, config: Some(source) })?;
    Plan::new(shape, options(words).recipe)
}

fn acts(scenario: &Scenario) -> Vec<&str> {
    scenario.lines.iter().filter(|line| line.step.acts()).map(|line| line.text.as_str()).collect()
}

#[test]
fn a_seed_always_gives_the_same_text_and_another_seed_another() {
    let text = |seed| plan("", "").unwrap().generate(seed).unwrap().scenario.text;
    assert_eq!(text(7), text(7));
    assert_ne!(text(7).replace("seed 7", ""), text(8).replace("seed 8", ""));
}

#[test]
fn only_the_chosen_kinds_appear_and_as_many_as_were_asked_for() {
    for (words, verb) in [("--kinds port", "port "), ("--kinds Stall,blackout", "fault add ")] {
        let draft = plan("", &format!("--steps 30 {words}")).unwrap().generate(1).unwrap();
        assert!(draft.array_steps() >= 30);
        assert!(acts(&draft.scenario).iter().all(|line| line.starts_with(verb)), "{words}");
    }
}

#[test]
fn a_plan_that_cannot_be_fair_or_would_overwrite_an_image_is_refused() {
    for (config, words, expected) in [
        ("", "--max-outage 30s", "raise --max-pause"),
        ("", "--kinds port --without port", "no kind of move"),
        ("alua = 'explicit'", "--kinds failover", "none of the chosen kinds"),
        ("[[lun]]\nimage = 'disk.raw'", "", "give --workload"),
    ] {
        let error = plan(config, words).and_then(|plan| plan.generate(1)).unwrap_err();
        assert!(error.message.contains(expected), "{error}");
    }
}

#[test]
fn a_generated_scenario_finds_its_images_from_any_folder() {
    let draft =
        plan("[[lun]]\nimage = 'disk.raw'", "--workload true").unwrap().generate(1).unwrap();
    assert!(draft.scenario.text.contains("image = \"/base/disk.raw\""));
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
    let step = |text: &str, acts, outcome| report::Step {
        text: text.into(),
        acts,
        outcome,
        ..Default::default()
    };
    let passed = acts(scenario).into_iter().map(|text| step(text, true, Outcome::Passed));
    let steps = passed.chain(symptom.map(|text| step(text, false, Outcome::Failed))).collect();
    Run { steps, error: symptom.map(Error::failed), ..Run::default() }
}

fn hunt(words: &str, host: &dyn Fn(&[&str]) -> Option<&'static str>) -> Finding {
    let plan = plan("", "--steps 40").unwrap();
    let draft = plan.generate(3).unwrap();
    let play = |scenario: &Scenario| run(scenario, host(&acts(scenario)));
    let hunt =
        Hunt { plan: &plan, seed: 3, effort: options(words).effort, play: &play, tell: &|_| {} };
    hunt.follow(&draft, &run(&draft.scenario, Some("first"))).unwrap()
}

#[test]
fn shrinking_keeps_to_the_check_that_failed_first() {
    let unplugs = |acts: &[&str]| acts.iter().any(|line| line.starts_with("unplug"));
    let found = hunt("", &|acts| Some(if unplugs(acts) { "first" } else { "other" }));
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
    let plays = Cell::new(0);
    let found = hunt("--replays 2", &|_| {
        plays.set(plays.get() + 1);
        None
    });
    assert_eq!(plays.get(), 2);
    assert!(acts(&found.scenario).len() >= 40);
    assert!(
        found.summary.ends_with("not shrunk to the end; failed in 0 of 2 replays."),
        "{}",
        found.summary
    );
}

#[test]
fn no_shrinking_starts_once_its_time_is_over() {
    let found = hunt("--shrink-time 0s", &|_| Some("first"));
    assert!(
        found.summary.ends_with("not shrunk to the end; failed in 1 of 1 replay."),
        "{}",
        found.summary
    );
}
