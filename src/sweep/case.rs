//! Running one case, and telling a command that rightly failed from a host in a wrong state.

use std::time::Duration;

use super::action::Action;
use super::commands::Sent;
use super::plan::Plan;
use super::script::{Attempt, OWN_RULE, Role, Row, Script};
use super::subject::SETTLE;
use crate::control::{Error, Expect, Fault, FaultRule, Verb};
use crate::failure::Cause;
use crate::record::sweep::{Case, CaseOutcome};
use crate::report;
use crate::scenario::Step;
use crate::units::Span;

const CASE: &str = "case.scenario";
/// How long after the last step the command may yet come.
const HIT_WITHIN: Span = Span(Duration::from_secs(10));
/// For how long a `guest` step that has failed is tried again, beside the fault's own delay.
const TRY_AGAIN: Duration = Duration::from_secs(10);

pub struct Tried {
    pub outcome: CaseOutcome,
    pub reason: String,
    /// The run that the outcome rests on.
    pub attempt: Attempt,
}

impl Plan<'_> {
    pub(super) fn parts(&self, case: &Case) -> (&Sent, &Action) {
        (&self.commands[case.command], &self.subject.actions[case.action])
    }

    pub fn try_case(&self, case: &Case) -> Result<Tried, Error> {
        let (sent, action) = self.parts(case);
        let rule = action.rule_for(sent, None).expect("a case is listed only if it has a rule");
        let run = |script: Script| script.run(CASE, &case.name, self.trial);
        let mut attempt = run(with_fault(self.scripts[case.action].clone(), rule, action))?;
        // The `guest` steps that have failed and been given more tries, each with its first failure.
        let mut repeated: Vec<(Role, String)> = Vec::new();
        loop {
            let first_failure = repeated.first().map(|(_, reason)| reason.clone());
            let Some(at) = failed_command(&attempt) else {
                return Ok(judge(attempt, first_failure));
            };
            let (mut script, reason) = (attempt.script.clone(), reason(&attempt));
            let Row { role, step, .. } = &mut script.rows[at];
            let is_repeated = repeated.iter().any(|(it, _)| it == role);
            let guest = step.guest_mut().expect("the step that failed is a command");
            if guest.within.is_none() {
                guest.within = Some(Span(TRY_AGAIN + action.delay() + self.usual_time(*role)));
                repeated.push((*role, reason));
                attempt = run(script)?;
                continue;
            }
            // A step that the scenario itself repeats is an expectation, unless it cannot be repeated.
            if !(was_hit(&attempt, action) && (is_repeated || action.has_side_effect())) {
                return Ok(judge(attempt, None));
            }
            (guest.within, guest.may_fail) = (None, true);
            let attempt = run(self.ending_at(script, at))?;
            let reason = first_failure.unwrap_or(reason);
            // The host need not agree with the array in the middle of a scenario.
            let is_of_check = attempt.failed_row().is_some_and(|(at, _)| {
                matches!(attempt.script.rows[at].role, Role::Check(_))
                    && matches!(attempt.run.cause, Some(Cause::Maps(_)))
            });
            if is_of_check && run(attempt.script.untouched())?.run.error.is_some() {
                let reason = format!("{reason}; its maps cannot be judged at that step");
                return Ok(Tried { outcome: CaseOutcome::CommandFailed, reason, attempt });
            }
            return Ok(judge(attempt, Some(reason)));
        }
    }

    /// How long a step took with no fault, to the next second.
    fn usual_time(&self, role: Role) -> Duration {
        let seconds = self.untouched.record_of(role).map_or(0.0, |step| step.end - step.start);
        Duration::try_from_secs_f64(seconds.ceil()).unwrap_or_default()
    }

    /// Drops what may rest on the command at `at` having worked. The maps are still checked.
    fn ending_at(&self, mut script: Script, at: usize) -> Script {
        let hosts = self.subject.topology.hosts().len();
        let later = script.rows.split_off(at + 1).into_iter();
        let is_do = script.rows[at].role == Role::Do;
        script.rows.extend(later.filter(|row| match row.role {
            Role::Own(_) => is_do && !row.step.only_observes(),
            Role::Check(number) => number < hosts,
            _ => true,
        }));
        script
    }
}

/// Puts `rule` in the place of the trace.
fn with_fault(mut script: Script, rule: FaultRule, action: &Action) -> Script {
    let verb = |role, verb| Row::new(role, Step::Array(verb));
    let on_hit = |row| Row { on_hit: Some(OWN_RULE), ..row };
    let mut start = vec![verb(Role::Start, Verb::Fault(Fault::Add(rule)))];
    let mut settle = SETTLE + action.delay();
    if let Some(step) = &action.step {
        let release = verb(Role::Release, Verb::Fault(Fault::Clear { id: Some(OWN_RULE) }));
        start.extend([Row::new(Role::Do, step.clone()), release].map(on_hit));
        settle = SETTLE;
    }
    let hit = Expect::Hits { id: OWN_RULE, at_least: None, within: Some(HIT_WITHIN) };
    let end = [
        verb(Role::Hit, Verb::Expect(hit)),
        Row::new(Role::Settle, Step::Sleep { duration: Span(settle) }),
    ];
    // The host is not to fail for the time that we keep its command.
    let swept = script.rows.iter_mut().skip_while(|row| row.role != Role::Start);
    for row in swept.filter(|row| matches!(row.role, Role::Own(_)) && !action.delay().is_zero()) {
        row.step.allow_delay(action.delay());
    }
    let replace = |row: Row| match row.role {
        Role::Start => start.clone(),
        Role::Settle => end.to_vec(),
        _ => vec![row],
    };
    script.rows = script.rows.into_iter().flat_map(replace).collect();
    script
}

/// The row of a `guest` step that has ended with another status than 0, after the fault.
fn failed_command(attempt: &Attempt) -> Option<usize> {
    let (at, _) = attempt.failed_row()?;
    let is_command =
        attempt.script.rows[at].step.clone().guest_mut().is_some_and(|it| !it.background);
    let has_failed = attempt.has_host_failed() && attempt.run.cause == Some(Cause::Command);
    (is_command && has_failed && attempt.hits().next().is_some()).then_some(at)
}

/// Whether the fault was at work during the step that failed.
fn was_hit(attempt: &Attempt, action: &Action) -> bool {
    let start = attempt.run.failed_step().map_or(f64::MAX, |step| step.start);
    attempt.hits().any(|time| time + action.delay().as_secs_f64() >= start)
}

/// Without the step's place, which is in a file that the reader has not seen.
fn reason(Attempt { run, .. }: &Attempt) -> String {
    let headline = report::headline(run).unwrap_or_default();
    let place = run.failed_step().map(|step| format!("{}: ", step.place)).unwrap_or_default();
    headline.replacen(&place, "", 1)
}

/// `failed_command` tells of a `guest` step that an earlier run has seen fail.
fn judge(attempt: Attempt, failed_command: Option<String>) -> Tried {
    let is_unhit = attempt.run.cause == Some(Cause::Unmet)
        && attempt.failed_row().is_some_and(|(at, _)| attempt.script.rows[at].role == Role::Hit);
    let (outcome, reason) = match (&attempt.run.error, failed_command) {
        (None, None) => (CaseOutcome::Passed, String::new()),
        (None, Some(reason)) => (CaseOutcome::CommandFailed, reason),
        _ if is_unhit => (CaseOutcome::NotFired, "the host did not send it this time".to_owned()),
        _ if !attempt.has_host_failed() => (CaseOutcome::NoVerdict, reason(&attempt)),
        _ if attempt.hits().next().is_none() => {
            (CaseOutcome::NoVerdict, format!("it failed before the fault: {}", reason(&attempt)))
        }
        _ => (CaseOutcome::Failed, reason(&attempt)),
    };
    Tried { outcome, reason, attempt }
}
