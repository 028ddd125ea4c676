//! Telling which failures look alike, and the shortest scenario that replays one.

use super::commands;
use super::plan::Plan;
use super::script::{Attempt, Role, Row, Script};
use crate::control::{Error, Fault, Verb};
use crate::record::sweep::Case;
use crate::report::{self, Symptom};
use crate::scenario::{Scenario, Step};

const MINIMAL: &str = "minimal.scenario";

/// Equal for failures that differ only in their path and their fault, and in which one of its kind
/// the command was.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Likeness {
    scenario: String,
    command: String,
    step: Option<String>,
    symptom: String,
}

impl Plan<'_> {
    pub fn likeness(&self, case: &Case, failed: &Attempt) -> Likeness {
        let (sent, action) = self.parts(case);
        Likeness {
            scenario: self.subject.name.clone(),
            command: sent.kind(),
            step: action.step.as_ref().map(Step::to_string),
            symptom: report::likeness(&failed.run, &self.subject.topology),
        }
    }

    /// The case without the steps that never ran. It stands until [`Self::minimize`] has ended.
    pub fn cut_short(&self, case: &Case, failed: &Attempt) -> Result<Scenario, Error> {
        cut(failed).scenario(MINIMAL, &self.comment(case))
    }

    fn comment(&self, case: &Case) -> String {
        format!("From a sweep of {}, at {}.", self.subject.name, case.name)
    }

    /// Gives a run of the shortest scenario that fails as `failed` did, and whether any did.
    pub fn minimize(&self, case: &Case, failed: &Attempt) -> Result<(Attempt, bool), Error> {
        let (whole, symptom) = (cut(failed), Symptom::of(&failed.run));
        let run = |script: Script| script.run(MINIMAL, &self.comment(case), self.trial);
        let is_alike = |it: &Attempt| it.has_host_failed() && Symptom::of(&it.run) == symptom;
        // A race needs its waits, and its scenario has no twin without the fault to check a cut by.
        if matches!(symptom, Symptom::Step(_)) && whole.position(Role::Do).is_none() {
            let mut shorter = Vec::from_iter(self.at_cause(case, &whole).map(without_waits));
            shorter.push(without_waits(whole.clone()));
            shorter.dedup_by(|a, b| a.rows == b.rows);
            for script in shorter.into_iter().filter(|it| it.rows.len() < whole.rows.len()) {
                let Ok(attempt) = run(script) else { continue };
                // Without a step, even a healthy host may fail those that follow.
                if is_alike(&attempt) && run(attempt.script.untouched())?.run.error.is_none() {
                    return Ok((attempt, true));
                }
            }
        }
        let attempt = run(whole)?;
        let replays = is_alike(&attempt);
        Ok((attempt, replays))
    }

    /// Drops the steps before the one that made the host send the command.
    fn at_cause(&self, case: &Case, whole: &Script) -> Option<Script> {
        let (sent, action) = self.parts(case);
        let (start, during) = (whole.position(Role::Start)?, whole.position(self.step_at(sent))?);
        let is_cause = |row: &Row| matches!(row.role, Role::Own(_)) && !is_wait(row);
        let cause = start + whole.rows[start..=during].iter().rposition(is_cause)?;
        let began = self.untouched.record_of(whole.rows[cause].role)?.start;
        let commands = commands::list(&self.untouched.run.events);
        let first = commands.iter().find(|it| it.time >= began && sent.covers(it))?;
        let rule = Verb::Fault(Fault::Add(action.rule_for(sent, Some(first))?));
        let start = Row::new(Role::Start, Step::Array(rule));
        Some(Script { rows: [&[start], &whole.rows[cause..]].concat(), ..whole.clone() })
    }
}

/// A crash or a failed workload can come at any time, so those keep every step.
fn cut(failed: &Attempt) -> Script {
    let mut script = failed.script.clone();
    if let (Symptom::Step(_), Some((at, _))) = (Symptom::of(&failed.run), failed.failed_row())
        && script.rows[at].on_hit.is_none()
    {
        script.rows.truncate(at + 1);
    }
    script
}

fn is_wait(row: &Row) -> bool {
    row.step.only_observes() || matches!(row.step, Step::Array(Verb::Mark { .. }))
}

/// Keeps the last row, which is the one that fails, and the wait for the fault.
fn without_waits(script: Script) -> Script {
    let last = script.rows.last().map(|row| row.role);
    let is_checked = |role| matches!(role, Role::Own(_) | Role::Check(_)) && Some(role) != last;
    script.without(|row| is_checked(row.role) && is_wait(row))
}
