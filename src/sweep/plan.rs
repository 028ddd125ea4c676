//! What the runs with no fault show: the commands to fail, and what a healthy host does.

use std::collections::BTreeSet;

use super::action::Action;
use super::commands::{self, Sent};
use super::script::{Attempt, Role, Row, Script, Trial};
use super::subject::Subject;
use crate::control::{Error, EventKind, Expect, Key, Verb};
use crate::failure::Cause;
use crate::record::Run;
use crate::record::sweep::{Case, Table};
use crate::report::{self, Symptom};
use crate::scenario::Step;
use crate::units::Span;

const MAX_CASES: usize = 200_000;
const UNTOUCHED: &str = "untouched.scenario";

pub struct Plan<'a> {
    pub subject: &'a Subject<'a>,
    pub(super) trial: Trial<'a>,
    /// The run that has listed the commands.
    pub untouched: Attempt,
    pub(super) commands: Vec<Sent>,
    /// For each action, the steps that a healthy host passes with it.
    pub(super) scripts: Vec<Script>,
    /// With no outcome yet.
    pub table: Table,
}

/// Why a scenario cannot be swept, and the run that shows it.
pub struct Unhealthy {
    pub error: Error,
    pub attempt: Option<Box<Attempt>>,
}

impl From<Error> for Unhealthy {
    fn from(error: Error) -> Self {
        Self { error, attempt: None }
    }
}

impl<'a> Plan<'a> {
    pub fn new(subject: &'a Subject<'a>, trial: Trial<'a>) -> Result<Self, Unhealthy> {
        let is_check = |row: &Row| matches!(row.role, Role::Check(_));
        let (untouched, eased) = ease(subject.script.clone(), is_check, "untouched", trial)?;
        if untouched.run.events.windows(2).any(|pair| pair[1].seq != pair[0].seq + 1) {
            let error = Error::refused("the host sends more commands than the trace can keep");
            return Err(Unhealthy { error, attempt: Some(untouched.into()) });
        }
        let settled = untouched.record_of(Role::Settle).map(|step| (step.start, step.end));
        let (last_step, end) = settled.unwrap_or_default();
        let mut commands = commands::list(&untouched.run.events);
        // Path checks go on for ever, so those after the last step are none of the scenario's.
        commands.retain(|it| it.time <= if it.op.is_path_check() { last_step } else { end });
        for sent in &mut commands {
            sent.is_absent = sent.lun.is_some_and(|lun| !subject.luns.contains(&lun));
        }
        let chosen = Vec::from_iter(commands.iter().filter(|sent| subject.chooses(sent)).cloned());
        let table = Table {
            scenario: subject.name.clone(),
            notices: Vec::from_iter(eased.iter().map(|row| {
                format!("`{}` fails with no fault, so no case is judged by it", row.step)
            })),
            commands: chosen.iter().map(Sent::to_string).collect(),
            actions: subject.actions.iter().map(Action::to_string).collect(),
            ..Table::default()
        };
        let scripts = vec![untouched.script.clone(); subject.actions.len()];
        let mut plan = Self { subject, trial, untouched, commands: chosen, scripts, table };
        plan.list_cases()?;
        Ok(plan)
    }

    /// Each action is tried on all commands before the next, so that a short sweep meets them all.
    fn list_cases(&mut self) -> Result<(), Error> {
        let (Subject { actions, options, .. }, table) = (self.subject, &mut self.table);
        if self.commands.len().saturating_mul(actions.len()) > MAX_CASES {
            return Err(Error::usage(format!(
                "it has more than the limit of {MAX_CASES} cases; choose some with --from, --on, --op or --first"
            )));
        }
        for (action, what) in actions.iter().enumerate() {
            let suited = self.commands.iter().enumerate();
            for (command, sent) in suited.filter(|(_, sent)| what.rule_for(sent, None).is_some()) {
                let name = format!("{sent}: {what}");
                table.cases.push(Case { command, action, name, ..Case::default() });
            }
        }
        if table.cases.is_empty() {
            return Err(Error::refused("the host sent no command that the options choose"));
        }
        table.cases.retain(|case| options.shard.is_none_or(|shard| shard.has(&case.name)));
        Ok(())
    }

    /// The role of the step that was under way when the untouched host sent a command.
    pub(super) fn step_at(&self, sent: &Sent) -> Role {
        let Attempt { script, run, .. } = &self.untouched;
        let begun = run.steps.iter().filter(|step| step.start <= sent.time);
        let at = begun.filter_map(|step| self.untouched.row_of(step)).max().unwrap_or_default();
        let is_step = |role: &Role| matches!(role, Role::Own(_) | Role::Settle);
        script.rows[at..].iter().map(|row| row.role).find(is_step).unwrap_or(Role::Settle)
    }

    /// A step of `--do` changes what is right. So it is first taken between the scenario's steps, with
    /// no command held, and a case is judged only by what holds in each of those orders.
    pub fn learn_steps(&mut self) -> Result<(), Unhealthy> {
        for (index, action) in self.subject.actions.iter().enumerate() {
            if let Some(step) = &action.step {
                self.scripts[index] = self.learn_step(step)?;
            }
        }
        self.table.notices.dedup();
        Ok(())
    }

    fn learn_step(&mut self, step: &Step) -> Result<Script, Unhealthy> {
        let mut script = self.untouched.script.clone();
        let places = self.commands.iter().map(|sent| self.step_at(sent)).chain([Role::Settle]);
        let places = BTreeSet::from_iter(places.filter_map(|role| script.position(role)));
        let mut ends = Vec::new();
        for place in places {
            let later = self.untouched.script.rows[place..].iter();
            let at = later.filter_map(|row| script.position(row.role)).next().unwrap_or_default();
            script.rows.insert(at, Row::new(Role::Do, step.clone()));
            let may_differ = |row: &Row| row.role != Role::Do;
            let (attempt, eased) = ease(script, may_differ, &format!("with `{step}`"), self.trial)?;
            self.table.notices.extend(eased.iter().map(|row| {
                format!(
                    "`{}` may fail after `{step}`, so those cases are not judged by it",
                    row.step
                )
            }));
            ends.push(reservation_checks(&attempt.run, self.subject.options.recovery));
            script = attempt.script.without(|row| row.role == Role::Do);
        }
        let agreed = ends[0].iter().filter(|check| ends.iter().all(|end| end.contains(check)));
        let numbers = self.subject.topology.hosts().len()..;
        let checks = numbers.zip(agreed).map(|(it, step)| Row::new(Role::Check(it), step.clone()));
        // These come first, as a wrong key says more than the wrong map that follows from it.
        let at = script.position(Role::Settle).map_or(script.rows.len(), |at| at + 1);
        script.rows.splice(at..at, checks);
        Ok(script)
    }
}

/// Runs `script` until it passes. Each row that fails and `may_differ` is dropped or allowed to fail,
/// and is among those returned.
fn ease(
    mut script: Script,
    may_differ: impl Fn(&Row) -> bool,
    how: &str,
    trial: Trial,
) -> Result<(Attempt, Vec<Row>), Unhealthy> {
    let mut eased = Vec::new();
    loop {
        let attempt = script.clone().run(UNTOUCHED, &format!("The scenario {how}."), trial)?;
        let Some(error) = &attempt.run.error else { return Ok((attempt, eased)) };
        let at = attempt.failed_row().map(|(at, _)| at);
        // A guest with no multipathd has no maps to check, but must be fit for the scenario's own steps.
        let is_check = at.is_some_and(|at| matches!(script.rows[at].role, Role::Check(_)));
        let is_of_step = (is_check && attempt.run.cause == Some(Cause::Unfit))
            || (attempt.has_host_failed() && matches!(Symptom::of(&attempt.run), Symptom::Step(_)));
        if let Some(at) = at.filter(|&at| is_of_step && may_differ(&script.rows[at])) {
            eased.push(script.rows[at].clone());
            if script.rows[at].step.only_observes() {
                script.rows.remove(at);
                continue;
            }
            if let Some(guest) = script.rows[at].step.guest_mut()
                && !guest.background
                && !std::mem::replace(&mut guest.may_fail, true)
            {
                continue;
            }
        }
        let why = report::headline(&attempt.run).unwrap_or_default();
        let message = format!("it does not pass {how}: {why}");
        let error = match attempt.has_host_failed() {
            true => Error::refused(message),
            false => Error { kind: error.kind, message },
        };
        return Err(Unhealthy { error, attempt: Some(attempt.into()) });
    }
}

/// Expects the keys and the holder with which a run has left each LUN whose reservations it changed.
fn reservation_checks(run: &Run, within: Span) -> Vec<Step> {
    let changes = run.events.iter().filter(|event| event.kind == EventKind::Reservation);
    let changed = BTreeSet::from_iter(changes.filter_map(|event| event.about.lun));
    let luns = run.last.iter().flat_map(|status| &status.luns);
    let mut checks = Vec::new();
    for status in luns.filter(|lun| changed.contains(&lun.id)) {
        let (lun, within) = (Some(status.id), Some(within));
        let keys = BTreeSet::from_iter(status.registrations.iter().flat_map(|it| it.key.parse()));
        let keys = if keys.is_empty() { vec![Key::NONE] } else { Vec::from_iter(keys) };
        checks.push(Expect::Keys { keys, lun, within });
        let holder = status.reservation.as_ref().map(|it| it.key.as_ref()?.parse().ok());
        let holder = holder.unwrap_or(Some(Key::NONE));
        checks.extend(holder.map(|key| Expect::Reservation { key, lun, within }));
    }
    checks.into_iter().map(|expect| Step::Array(Verb::Expect(expect))).collect()
}
