//! A scenario as rows that can be added and dropped, and one run of it.

use std::path::Path;

use crate::control::{Error, ErrorKind, EventKind};
use crate::record::{self, Run};
use crate::scenario::{Line, Scenario, Step};

/// Stands for the sweep's rule until the rows are written out. The scenario's count from 1.
pub const OWN_RULE: u32 = 0;

/// Runs a scenario on a fresh array and fresh guests.
pub type Trial<'a> = &'a (dyn Fn(&Scenario) -> Run + Sync);

#[derive(Debug, Clone, Default)]
pub struct Script {
    /// The `vm` line and the array.
    pub header: String,
    pub setup: Vec<Line>,
    pub rows: Vec<Row>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Row {
    pub role: Role,
    pub on_hit: Option<u32>,
    pub step: Step,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The scenario's own step, by its place among those that run.
    Own(usize),
    /// What begins the sweep: the rule, or the trace that lists the commands.
    Start,
    /// The step of `--do`.
    Do,
    /// Lets the command of `--do` go.
    Release,
    /// Waits for the rule's hit.
    Hit,
    /// Gives the host time to show a fault.
    Settle,
    /// A check after the last step. It has the same number in every case.
    Check(usize),
}

/// A script that has been run.
#[derive(Debug, Clone)]
pub struct Attempt {
    pub(super) script: Script,
    pub scenario: Scenario,
    pub run: Run,
}

impl Row {
    pub fn new(role: Role, step: Step) -> Self {
        Self { role, on_hit: None, step }
    }
}

impl Script {
    pub fn position(&self, role: Role) -> Option<usize> {
        self.rows.iter().position(|row| row.role == role)
    }

    pub fn without(&self, is_dropped: impl Fn(&Row) -> bool) -> Self {
        let rows = self.rows.iter().filter(|row| !is_dropped(row)).cloned().collect();
        Self { rows, ..self.clone() }
    }

    /// What the host would be asked with no fault, and no step of `--do`.
    pub fn untouched(&self) -> Self {
        self.without(|row| matches!(row.role, Role::Start | Role::Do | Role::Release | Role::Hit))
    }

    /// The number of the sweep's rule, if there is one.
    fn rule(&self) -> Option<u32> {
        let at =
            self.position(Role::Start).filter(|&at| self.rows[at].step.added_rule().is_some())?;
        let setup = crate::scenario::unrolled(&self.setup).map(|line| &line.step);
        let steps = setup.chain(self.rows[..=at].iter().map(|row| &row.step));
        Some(steps.filter_map(Step::added_rule).count() as u32)
    }

    pub fn scenario(&self, name: &str, comment: &str) -> Result<Scenario, Error> {
        let own = self.rule().unwrap_or(u32::MAX);
        let renumber = |id: u32| if id == OWN_RULE { own } else { id + u32::from(id >= own) };
        let line = |Row { on_hit, step, .. }: &Row| {
            let mut step = step.clone();
            if let Step::Array(verb) = &mut step {
                verb.rule_id_mut().into_iter().for_each(|id| *id = renumber(*id));
            }
            Line { number: 0, text: String::new(), step, on_hit: on_hit.map(renumber) }
        };
        let mut text: String = comment.lines().map(|line| format!("# {line}\n")).collect();
        text += &self.header;
        if !self.setup.is_empty() {
            let lines = self.setup.iter().map(|line| format!("    {line}\n"));
            text += &format!("setup\n{}end\n", lines.collect::<String>());
        }
        text.extend(self.rows.iter().map(|row| format!("{}\n", line(row))));
        Ok(Scenario::parse(name, &text, Path::new(""))?)
    }

    pub fn run(self, name: &str, comment: &str, trial: Trial) -> Result<Attempt, Error> {
        let scenario = self.scenario(name, comment)?;
        Ok(Attempt { run: trial(&scenario), script: self, scenario })
    }
}

impl Attempt {
    pub fn has_host_failed(&self) -> bool {
        self.run.error.as_ref().is_some_and(|error| error.kind == ErrorKind::Failed)
    }

    /// The index of the row that a step of the record is of.
    pub(super) fn row_of(&self, step: &record::Step) -> Option<usize> {
        self.scenario.lines.binary_search_by_key(&step.line, |line| line.number).ok()
    }

    pub(super) fn failed_row(&self) -> Option<(usize, &record::Step)> {
        self.run.failed_step().and_then(|step| Some((self.row_of(step)?, step)))
    }

    pub(super) fn record_of(&self, role: Role) -> Option<&record::Step> {
        let at = self.script.position(role)?;
        self.run.judged_steps().find(|step| self.row_of(step) == Some(at))
    }

    /// When the sweep's rule hit, up to the verdict.
    pub(super) fn hits(&self) -> impl Iterator<Item = f64> {
        let (rule, end) = (self.script.rule(), self.run.verdict_time());
        let hits = self.run.events.iter().filter(move |event| {
            let about = &event.about;
            event.kind == EventKind::Fault && about.fault == rule && about.nexus.is_some()
        });
        hits.map(|event| event.time).filter(move |&time| time <= end)
    }
}
