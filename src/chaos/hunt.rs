//! What follows a failure: replaying it, shrinking it, and measuring how often the result fails.

use std::collections::HashSet;
use std::time::Instant;

use super::Plan;
use super::plan::Draft;
use super::shrink::{Trial, shrink};
use crate::control::{Error, ErrorKind};
use crate::report::{Outcome, Run};
use crate::scenario::Scenario;
use crate::text::count;
use crate::units::Span;

#[derive(Debug, Clone, Copy, clap::Args)]
#[command(next_help_heading = "After a failure")]
pub struct Effort {
    /// Start no further attempt to shrink after this long; 0s shrinks nothing
    #[arg(long, value_name = "D", default_value = "10m")]
    pub shrink_time: Span,
    /// Replay this often at most to confirm a failure, and this often to rate the result
    #[arg(long, value_name = "N", default_value_t = 3)]
    pub replays: u8,
}

pub struct Hunt<'a> {
    pub plan: &'a Plan,
    pub seed: u64,
    pub effort: Effort,
    /// Plays a scenario on a fresh array and guests.
    pub play: &'a dyn Fn(&Scenario) -> Run,
    pub tell: &'a dyn Fn(&str),
}

#[derive(Debug)]
pub struct Finding {
    /// The smallest scenario that failed as the first did, and a failing run of it.
    pub scenario: Scenario,
    pub run: Run,
    /// Its size and how often it fails, in a sentence.
    pub summary: String,
}

impl Hunt<'_> {
    /// Follows up `run`, in which the host failed `draft`.
    pub fn follow(&self, draft: &Draft, run: &Run) -> Result<Finding, Error> {
        let symptom = symptom(run).unwrap_or_default();
        let mut best = (draft.clone(), run.clone());
        // One replay: whether it failed as before, or `None` if it came to no verdict.
        let replay = |draft: &Draft, best: &mut (Draft, Run), purpose: &str| {
            let start = Instant::now();
            let run = (self.play)(&draft.scenario);
            let (verdict, words) = match &run.error {
                None => (Some(false), "passes".to_owned()),
                Some(error) if error.kind != ErrorKind::Failed => {
                    (None, format!("no verdict: {error}"))
                }
                Some(_) if self::symptom(&run) != Some(symptom) => {
                    (Some(false), "fails in another way".to_owned())
                }
                Some(_) => (Some(true), "fails".to_owned()),
            };
            let steps = count(draft.array_steps(), "array step");
            (self.tell)(&format!("{purpose}, {steps}: {words} ({}s)", start.elapsed().as_secs()));
            // Fewer moves can need more repairs.
            if verdict == Some(true) && draft.array_steps() <= best.0.array_steps() {
                *best = (draft.clone(), run);
            }
            verdict
        };

        let mut verdicts = Vec::new();
        while verdicts.len() < self.effort.replays.into()
            && verdicts.iter().all(|it| *it == Some(false))
        {
            verdicts.push(replay(draft, &mut best, "confirming"));
        }
        let mut is_minimal = false;
        if self.effort.replays == 0 || verdicts.contains(&Some(true)) {
            let deadline = Instant::now() + self.effort.shrink_time.0;
            let mut tried = HashSet::new();
            let mut trial = |moves: &[_]| match self.plan.write(self.seed, moves, &[]) {
                Ok(draft) if !tried.insert(draft.scenario.text.clone()) => Trial::Passes,
                Ok(draft) if Instant::now() < deadline => {
                    match replay(&draft, &mut best, "shrinking") {
                        Some(true) => Trial::Fails(draft.moves),
                        Some(false) => Trial::Passes,
                        None => Trial::Stop,
                    }
                }
                _ => Trial::Stop,
            };
            let mut moves = draft.moves.clone();
            // Each move is one array step or more, so no move after this many had begun.
            let reached =
                run.steps.iter().filter(|it| it.acts && it.outcome != Outcome::Skipped).count();
            if reached < moves.len()
                && let Trial::Fails(fewer) = trial(&moves[..reached])
            {
                moves = fewer;
            }
            (_, is_minimal) = shrink(moves, trial);
            if best.0.moves != draft.moves {
                let result = best.0.clone();
                verdicts.clear();
                while verdicts.len() < self.effort.replays.into() && !verdicts.contains(&None) {
                    verdicts.push(replay(&result, &mut best, "rating"));
                }
            }
        }

        let (result, run) = best;
        let failures = verdicts.iter().filter(|it| **it == Some(true)).count();
        let summary = format!(
            "{} of {}, {}; failed in {failures} of {}.",
            result.array_steps(),
            count(draft.array_steps(), "array step"),
            if is_minimal { "shrunk to the end" } else { "not shrunk to the end" },
            count(verdicts.iter().flatten().count(), "replay"),
        );
        let about = [format!("Chaos seed {}: {summary}", self.seed)];
        let scenario = self.plan.write(self.seed, &result.moves, &about)?.scenario;
        Ok(Finding { run: renumber(run, &result.scenario, &scenario), scenario, summary })
    }
}

/// The check that failed. A smaller scenario counts only if it fails the same one.
fn symptom(run: &Run) -> Option<&str> {
    run.failed_step().map(|step| step.text.as_str())
}

/// Makes the places in a run of `played` those of `written`, which differs only in its comment.
fn renumber(mut run: Run, played: &Scenario, written: &Scenario) -> Run {
    let shift = written.lines[0].number - played.lines[0].number;
    for step in &mut run.steps {
        if let Some(number) = step.place.rsplit(':').next().and_then(|n| n.parse::<usize>().ok()) {
            step.place = format!("minimal.scenario:{}", number + shift);
        }
    }
    run
}
