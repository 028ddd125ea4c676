//! What follows a failure: replaying it, shrinking it, and counting how often the result fails.

use std::collections::{HashMap, HashSet};

use super::generator::{Generated, Generator, Selection};
use super::kind::Kind;
use super::moves::Move;
use super::options::ShrinkOptions;
use super::shrink::{Trial, shrink};
use crate::clock::{Clock, Deadline};
use crate::control::{Error, ErrorKind, Expect, Verb};
use crate::record::{Outcome, Run};
use crate::report::Symptom;
use crate::scenario::{Scenario, Step};
use crate::text::count;

pub struct Minimizer<'a> {
    pub generator: &'a Generator,
    pub seed: u64,
    pub options: ShrinkOptions,
    /// Runs a scenario on a fresh array and fresh guests.
    pub run: &'a dyn Fn(&Scenario) -> Run,
    pub progress: &'a dyn Fn(&str),
}

#[derive(Debug)]
pub struct Minimized {
    /// The smallest scenario that failed as the original did, and a failing run of it.
    pub scenario: Scenario,
    pub run: Run,
    /// Its size and how often it fails, in a sentence.
    pub summary: String,
    /// Of its moves.
    pub(super) kinds: Vec<Kind>,
}

/// The smallest scenario so far that has failed with the original's symptom.
#[derive(Clone)]
struct Smallest {
    symptom: Symptom,
    generated: Generated,
    run: Run,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Replay {
    SameFailure,
    /// It passed, or failed with another symptom.
    OtherVerdict,
    NoVerdict,
}

impl Minimizer<'_> {
    /// `run` is the one in which the host failed `original`.
    pub fn minimize(&self, original: &Generated, run: &Run) -> Result<Minimized, Error> {
        let limit = usize::from(self.options.replays);
        let mut smallest =
            Smallest { symptom: Symptom::of(run), generated: original.clone(), run: run.clone() };
        let mut replays = Vec::new();
        while replays.len() < limit && replays.iter().all(|it| *it == Replay::OtherVerdict) {
            replays.push(self.replay(original, &mut smallest, "confirming"));
        }
        let mut is_minimal = false;
        if limit == 0 || replays.contains(&Replay::SameFailure) {
            let deadline = &Clock::WALL.after(self.options.shrink_time.0);
            is_minimal = self.drop_moves(original, run, &mut smallest, deadline);
            if !self.options.shrink_time.0.is_zero() {
                self.drop_unreached_checks(&mut smallest)?;
            }
            let with_waits = smallest.clone();
            is_minimal &= self.drop_waits(&mut smallest, deadline);
            if smallest.generated.scenario.text != original.scenario.text {
                replays = self.rate(&mut smallest);
            }
            // A wait that one run could do without may be what makes the failure certain.
            let is_certain = replays.iter().all(|it| *it != Replay::OtherVerdict);
            if !is_certain && !smallest.generated.selection.dropped.is_empty() {
                smallest = with_waits;
                replays = self.rate(&mut smallest);
            }
        }

        let Smallest { generated, mut run, .. } = smallest;
        let summary = format!(
            "{} of {}, {}; failed in {} of {}.",
            generated.array_steps(),
            count(original.array_steps(), "array step"),
            if is_minimal { "shrunk to the end" } else { "not shrunk to the end" },
            replays.iter().filter(|it| **it == Replay::SameFailure).count(),
            count(replays.iter().filter(|it| **it != Replay::NoVerdict).count(), "replay"),
        );
        let written = self.generator.write(self.seed, &generated.selection, Some(&summary))?;
        // The run may be of a scenario that had further checks, at its end.
        let numbers = |it: &Generated| Vec::from_iter(it.scenario.all_lines().map(|it| it.number));
        let renumbered: HashMap<_, _> =
            numbers(&generated).into_iter().zip(numbers(&written)).collect();
        for step in &mut run.steps {
            step.line = renumbered.get(&step.line).copied().unwrap_or(step.line);
            step.place = format!("minimal.scenario:{}", step.line);
        }
        Ok(Minimized { kinds: written.selection.kinds(), scenario: written.scenario, run, summary })
    }

    fn rate(&self, smallest: &mut Smallest) -> Vec<Replay> {
        let (result, mut replays) = (smallest.generated.clone(), Vec::new());
        while replays.len() < self.options.replays.into() && !replays.contains(&Replay::NoVerdict) {
            replays.push(self.replay(&result, smallest, "rating"));
        }
        replays
    }

    /// Runs the scenario of `selection`, unless it is among those `tried`. `kept` gives what it used.
    fn trial<T>(
        &self,
        selection: &Selection,
        (smallest, tried): (&mut Smallest, &mut HashSet<String>),
        deadline: &Deadline,
        kept: impl FnOnce(Selection) -> Vec<T>,
    ) -> Trial<T> {
        match self.generator.write(self.seed, selection, None) {
            Ok(candidate) if !tried.insert(candidate.scenario.text.clone()) => Trial::Passes,
            Ok(candidate) if !deadline.has_passed() => {
                match self.replay(&candidate, smallest, "shrinking") {
                    Replay::SameFailure => Trial::Fails(kept(candidate.selection)),
                    Replay::OtherVerdict => Trial::Passes,
                    Replay::NoVerdict => Trial::Stop,
                }
            }
            _ => Trial::Stop,
        }
    }

    /// Returns whether it went on until no single move could be dropped.
    fn drop_moves(
        &self,
        original: &Generated,
        run: &Run,
        smallest: &mut Smallest,
        deadline: &Deadline,
    ) -> bool {
        // A workload that has failed before the last repair needs none of the checks after it.
        let last_move = original.scenario.lines.iter().rfind(|line| line.step.acts());
        let is_early =
            run.failed_step().zip(last_move).is_some_and(|(it, last)| it.line < last.number);
        let checks_end = (is_early && smallest.symptom == Symptom::WorkloadError).then_some(0);
        let mut tried = HashSet::new();
        let mut trial = |moves: &[Move]| {
            let selection = Selection { moves: moves.to_vec(), checks_end, dropped: Vec::new() };
            self.trial(&selection, (smallest, &mut tried), deadline, |used| used.moves)
        };
        let mut moves = original.selection.moves.clone();
        // Each move is at least one array step, so at most this many moves had begun.
        let reached =
            run.steps.iter().filter(|it| it.acts && it.outcome != Outcome::Skipped).count();
        if reached < moves.len()
            && let Trial::Fails(fewer) = trial(&moves[..reached])
        {
            moves = fewer;
        }
        shrink(moves, trial).1
    }

    /// Drops the final checks that come after the step that failed, since they never ran. A crash,
    /// or the failure of a `--workload`, has no such step: it can come at any time.
    fn drop_unreached_checks(&self, smallest: &mut Smallest) -> Result<(), Error> {
        let Smallest { symptom, generated, run } = smallest;
        let failed = run.failed_step().map(|step| step.line).filter(|_| *symptom != Symptom::Crash);
        if let Some(at) = generated.scenario.lines.iter().position(|it| Some(it.number) == failed) {
            let checks_end = generated.selection.checks_end.or(Some(at + 1));
            let selection = Selection { checks_end, ..generated.selection.clone() };
            *generated = self.generator.write(self.seed, &selection, None)?;
            run.steps.retain(|step| step.outcome != Outcome::Skipped);
        }
        Ok(())
    }

    /// Drops the waits and checks that the failure does not need. Returns whether it tried them all.
    fn drop_waits(&self, smallest: &mut Smallest, deadline: &Deadline) -> bool {
        let whole = smallest.generated.clone();
        let mut waits = whole.waits();
        if let Symptom::Step(_) = smallest.symptom {
            let failed = smallest.run.failed_step().map(|step| step.line);
            let failed =
                whole.scenario.all_lines().enumerate().find(|(_, it)| Some(it.number) == failed);
            // A check that gives the host no time of its own is fair only after the waits before it.
            let Some((at, _)) = failed.filter(|(_, line)| !is_immediate(&line.step)) else {
                return true;
            };
            waits.retain(|&index| index != at);
        }
        let mut tried = HashSet::from([whole.scenario.text.clone()]);
        let mut trial = |kept: &[usize]| {
            let dropped = waits.iter().copied().filter(|it| !kept.contains(it)).collect();
            let selection = Selection { dropped, ..whole.selection.clone() };
            self.trial(&selection, (smallest, &mut tried), deadline, |_| kept.to_vec())
        };
        match trial(&[]) {
            Trial::Fails(_) => true,
            Trial::Passes => shrink(waits.clone(), trial).1,
            Trial::Stop => false,
        }
    }

    /// Runs `candidate` once, and keeps it in `smallest` if it fails alike and is no larger.
    fn replay(&self, candidate: &Generated, smallest: &mut Smallest, purpose: &str) -> Replay {
        let start = Clock::WALL.now();
        let run = (self.run)(&candidate.scenario);
        let (replay, words) = match &run.error {
            None => (Replay::OtherVerdict, "passes".to_owned()),
            Some(error) if error.kind != ErrorKind::Failed => {
                (Replay::NoVerdict, format!("no verdict: {error}"))
            }
            Some(_) if Symptom::of(&run) != smallest.symptom => {
                (Replay::OtherVerdict, "fails in another way".to_owned())
            }
            Some(_) => (Replay::SameFailure, "fails".to_owned()),
        };
        let steps = count(candidate.array_steps(), "array step");
        (self.progress)(&format!(
            "{purpose}, {steps}: {words} ({}s)",
            Clock::WALL.since(start).as_secs()
        ));
        // Fewer moves can need more repairs.
        if replay == Replay::SameFailure
            && candidate.array_steps() <= smallest.generated.array_steps()
        {
            (smallest.generated, smallest.run) = (candidate.clone(), run);
        }
        replay
    }
}

fn is_immediate(step: &Step) -> bool {
    matches!(step, Step::Array(Verb::Expect(Expect::Quiet { .. } | Expect::Gap { .. })))
}
