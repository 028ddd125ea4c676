//! The list of fault rules: adding and clearing them, their limits, and finding the one that hits.

use std::time::Duration;

use super::action::{FaultAction, Hit};
use super::matchers::{LbaRange, OpFilter, PageCode};
use crate::array::commands::{Command, DataOut};
use crate::array::context::Context;
use crate::array::types::events::{About, EventKind};
use crate::array::types::status::RuleStatus;
use crate::array::types::{Effect, Function, Refusal, Time, WaitKey};
use crate::config::{LunId, NexusId, Place, Topology};
use crate::scsi::cdb::Cdb;

const MAX_RULES: usize = 1024;
/// A retry comes within this time of the failure. Linux's come at once, and the checks of a path
/// are a second or more apart.
const RETRY_WINDOW: Duration = Duration::from_millis(500);

#[derive(Debug, Clone)]
pub struct RuleSpec {
    /// The rule as it was written.
    pub words: String,
    pub place: Place,
    pub lun: Option<LunId>,
    pub may_be_absent: bool,
    pub op: Option<OpFilter>,
    pub lba: Option<LbaRange>,
    pub blocks: Option<LbaRange>,
    pub page: Option<PageCode>,
    /// How many matching commands have yet to pass before the first hit.
    pub after: u64,
    pub count: Option<u64>,
    pub duration: Option<Duration>,
    /// After its first hit, it hits only the retries of that command.
    pub retries: bool,
    pub chance: Option<f64>,
    pub seed: Option<u64>,
    pub action: FaultAction,
}

#[derive(Debug, Clone)]
struct Rule {
    id: u32,
    spec: RuleSpec,
    hits: u64,
    /// Its `--count` and `--for` have not run out.
    active: bool,
    ends: Option<Time>,
    /// With `--retries`, the command of the first hit.
    retried: Option<(NexusId, LunId, Cdb)>,
    random: oorandom::Rand64,
}

#[derive(Debug, Clone)]
pub struct Faults {
    /// Oldest first.
    rules: Vec<Rule>,
    /// For each nexus, the positions of its active rules, so that a command is not compared with
    /// the rules of other nexuses.
    by_nexus: Vec<Vec<usize>>,
    last_id: u32,
    seed: u64,
}

impl Faults {
    pub fn new(topology: &Topology, seed: u64) -> Self {
        Self {
            rules: Vec::new(),
            by_nexus: vec![Vec::new(); topology.nexuses().len()],
            last_id: 0,
            seed,
        }
    }

    pub fn seed(&self) -> u64 {
        self.seed
    }

    fn index(&mut self, topology: &Topology) {
        for (nexus, list) in topology.nexuses().zip(&mut self.by_nexus) {
            list.clear();
            list.extend((0..self.rules.len()).filter(|&at| {
                self.rules[at].active && topology.covers(self.rules[at].spec.place, nexus)
            }));
        }
    }

    /// The caller has checked the rule's action and LUN.
    pub fn add(&mut self, spec: RuleSpec, cx: &mut Context<'_>) -> Result<u32, Refusal> {
        let rules = &mut self.rules;
        if rules.len() >= MAX_RULES {
            // To make room, drop the oldest rule that has ended and can be holding no command.
            let spent = rules.iter().position(|rule| {
                !rule.active
                    && rule.ends.is_none()
                    && (!rule.spec.action.holds() || rule.spec.duration.is_some())
            });
            let full = || {
                Refusal::NotNow(format!(
                    "there are {MAX_RULES} rules, which is the limit; remove some with `fault clear`"
                ))
            };
            rules.remove(spent.ok_or_else(full)?);
        }
        self.last_id = self.last_id.wrapping_add(1);
        let id = self.last_id;
        let seed = spec.seed.map_or(u128::from(id) << 64 | u128::from(self.seed), u128::from);
        let ends = spec.duration.map(|duration| cx.wake_at(cx.now + duration));
        record(id, &format!("is added: {}", spec.words), cx);
        self.rules.push(Rule {
            id,
            spec,
            hits: 0,
            active: true,
            ends,
            retried: None,
            random: oorandom::Rand64::new(seed),
        });
        self.index(cx.topology());
        Ok(id)
    }

    pub fn clear(&mut self, id: Option<u32>, cx: &mut Context<'_>) -> Result<(), Refusal> {
        let ids: Vec<_> = self.rules.iter().map(|rule| rule.id).collect();
        if let Some(id) = id.filter(|id| !ids.contains(id)) {
            let valid: Vec<_> = ids.iter().map(u32::to_string).collect();
            let choice = if ids.is_empty() {
                "there are none".into()
            } else {
                format!("choose from: {}", valid.join(", "))
            };
            return Err(Refusal::Mistake(format!("there is no rule {id}; {choice}")));
        }
        self.rules.retain(|rule| id.is_some_and(|id| id != rule.id));
        self.index(cx.topology());
        for id in id.map_or(ids, |id| vec![id]) {
            cx.emit(Effect::Release(WaitKey::Rule(id)));
            record(id, "is cleared", cx);
        }
        Ok(())
    }

    pub fn status(&self) -> Vec<RuleStatus> {
        let status = |rule: &Rule| RuleStatus {
            id: rule.id,
            rule: rule.spec.words.clone(),
            hits: rule.hits,
            active: rule.active,
        };
        self.rules.iter().map(status).collect()
    }

    pub fn end_due(&mut self, cx: &mut Context<'_>) {
        for at in 0..self.rules.len() {
            if self.rules[at].ends.is_some_and(|ends| cx.is_due(ends)) {
                let rule = &mut self.rules[at];
                (rule.active, rule.ends) = (false, None);
                let (id, cause) = (rule.id, format!("fault add {}", rule.spec.words));
                let what = match rule.spec.retries {
                    true => "has ended, as no retry came",
                    false => "has run out of time",
                };
                if rule.spec.action.holds() {
                    cx.emit(Effect::Release(WaitKey::Rule(id)));
                }
                self.index(cx.topology());
                record(id, what, &mut cx.with_cause(cause));
            }
        }
    }

    #[inline]
    pub fn has_rules_for(&self, nexus: NexusId) -> bool {
        !self.by_nexus[nexus.0].is_empty()
    }

    /// The hit of the oldest rule that matches a command. `meets_attention` tells whether the command
    /// would not run for a unit attention, and `has_tags` whether its LUN has protection information.
    #[inline]
    pub fn match_command(
        &mut self,
        command: &Command,
        data_out: DataOut<'_>,
        meets_attention: impl Fn() -> bool,
        has_tags: impl Fn() -> bool,
        cx: &mut Context<'_>,
    ) -> Option<Hit> {
        if !self.has_rules_for(command.nexus) {
            return None;
        }
        let sent = (command.nexus, command.lun, command.cdb);
        let matches = |Rule { spec, retried, .. }: &Rule| {
            spec.op.is_none_or(|op| op.matches_command(command))
                && retried.is_none_or(|first| first == sent)
                && spec.lba.is_none_or(|lba| lba.matches(command, data_out, spec.op.is_some()))
                && spec.blocks.is_none_or(|blocks| blocks.has_length_of(command, data_out))
                && spec.page.is_none_or(|page| command.page() == page.0)
                && spec.action.suits(command)
                && (!spec.action.needs_tags() || has_tags())
                && !(spec.action.needs_to_run() && meets_attention())
        };
        let hit = self.hit(command.nexus, command.lun, matches, || command.describe(), cx)?;
        let rule = self.rules.iter_mut().find(|rule| rule.id == hit.rule);
        if let Some(rule) = rule.filter(|rule| rule.spec.retries) {
            rule.retried = Some(sent);
            rule.ends = rule.active.then(|| cx.wake_at(cx.now + RETRY_WINDOW));
        }
        Some(hit)
    }

    /// The hit of the oldest rule whose `--op` names a function. `describe` is for the event.
    pub fn match_function(
        &mut self,
        nexus: NexusId,
        lun: LunId,
        function: Function,
        describe: impl FnOnce() -> String,
        cx: &mut Context<'_>,
    ) -> Option<Hit> {
        let matches = |rule: &Rule| rule.spec.op.is_some_and(|op| op.matches_function(function));
        self.hit(nexus, lun, matches, describe, cx)
    }

    /// Counts and logs a hit by the oldest rule that `matches`.
    fn hit(
        &mut self,
        nexus: NexusId,
        lun: LunId,
        matches: impl Fn(&Rule) -> bool,
        describe: impl FnOnce() -> String,
        cx: &mut Context<'_>,
    ) -> Option<Hit> {
        let Faults { rules, by_nexus, .. } = self;
        let at = *by_nexus[nexus.0].iter().find(|&&at| {
            // A number is drawn only for a command that matches, so that a seed gives the same
            // hits whatever else the host sends.
            if rules[at].spec.lun.is_some_and(|only| only != lun) || !matches(&rules[at]) {
                return false;
            }
            let Rule { spec, random, .. } = &mut rules[at];
            let passes = spec.after != 0;
            spec.after -= u64::from(passes);
            !passes && spec.chance.is_none_or(|chance| random.rand_float() < chance)
        })?;
        let rule = &mut rules[at];
        rule.hits += 1;
        let (id, action, lba) = (rule.id, rule.spec.action.clone(), rule.spec.lba);
        let cx = &mut cx.with_cause(format!("fault add {}", rule.spec.words));
        if rule.spec.count == Some(rule.hits) {
            rule.active = false;
            self.index(cx.topology());
        }

        let command = describe();
        let message = format!("{}: rule {id} hits {command}: {action}", cx.path_name(nexus, lun));
        cx.record(
            EventKind::Fault,
            message,
            About { fault: Some(id), command: Some(command), ..cx.about(Some(nexus), Some(lun)) },
        );
        Some(Hit { rule: id, action, lba, time: cx.now, cause: cx.cause() })
    }
}

fn record(id: u32, what: &str, cx: &mut Context<'_>) {
    let about = About { fault: Some(id), ..About::default() };
    cx.record(EventKind::Fault, format!("rule {id} {what}"), about);
}
