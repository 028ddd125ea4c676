//! Whether a fault rule can have the hits that `expect hits` asks of it.
//!
//! A rule that has been cleared keeps its hits. One for blocks or a LUN that the host lacks can
//! still be hit, since rules are matched before a command is checked. Neither is refused.

use std::num::NonZeroU64;

use super::paths::Paths;
use crate::array::fault_spec::{FaultAction, OpFilter};
use crate::config::{Config, Topology};
use crate::control::{Expect, Fault, FaultRule, Verb};
use crate::scenario::parse::file::{Scenario, no_such_rule, unrolled};
use crate::scenario::parse::step::Step;
use crate::scsi::protection::Protection;
use crate::text::FileError;

/// A new rule is compared with this many older ones, which bounds the time that a long file takes.
const MAX_COMPARED: usize = 32;

/// The rules that a scenario has added so far.
pub struct Rules<'a> {
    topology: &'a Topology,
    /// A scenario that adds no rule may name those of a serving array.
    adds_any: bool,
    added: Vec<(&'a FaultRule, Option<Obstacle>)>,
    /// The ids of uncleared rules that take every command that they match, for ever.
    unlimited: Vec<u32>,
}

/// What kept all commands from a rule when it was added.
#[derive(Clone, Copy)]
enum Obstacle {
    /// Its paths were cut, when [`Paths::repairs`] had this value.
    Cut(u32),
    /// The older rule with this id.
    Behind(u32),
}

impl<'a> Rules<'a> {
    pub fn new(scenario: &Scenario, topology: &'a Topology) -> Self {
        let adds_any = scenario.all_lines().any(|line| line.step.added_rule().is_some());
        Self { topology, adds_any, added: Vec::new(), unlimited: Vec::new() }
    }

    pub fn follow(&mut self, verb: &'a Verb, paths: &Paths) -> Result<(), String> {
        match verb {
            Verb::Fault(Fault::Add(rule)) => self.add(rule, paths),
            Verb::Fault(Fault::Clear { id }) => {
                self.unlimited.retain(|own| id.is_some_and(|id| id != *own));
            }
            Verb::Expect(Expect::Hits { id, at_least, .. }) if self.adds_any => {
                return self.check_hits(*id, at_least.unwrap_or(NonZeroU64::MIN), paths);
            }
            _ => {}
        }
        Ok(())
    }

    fn get(&self, id: u32) -> Option<(&'a FaultRule, Option<Obstacle>)> {
        self.added.get((id as usize).checked_sub(1)?).copied()
    }

    fn add(&mut self, rule: &'a FaultRule, paths: &Paths) {
        let is_ahead = |id: &u32| self.get(*id).is_some_and(|(older, _)| self.covers(older, rule));
        let behind = self.unlimited.iter().copied().find(is_ahead).map(Obstacle::Behind);
        let cut = paths.are_cut(rule.at.on.as_deref()).then_some(Obstacle::Cut(paths.repairs));
        self.added.push((rule, behind.or(cut)));
        if is_unlimited(rule) && self.unlimited.len() < MAX_COMPARED {
            self.unlimited.push(self.added.len() as u32);
        }
    }

    /// Whether `older` matches all that `rule` does.
    fn covers(&self, older: &FaultRule, rule: &FaultRule) -> bool {
        let topology = self.topology;
        let [Ok(wide), Ok(narrow)] = [older, rule].map(|it| topology.place(it.at.on.as_deref()))
        else {
            return false;
        };
        let covers_op = match (older.op, rule.op) {
            (None, op) => !op.is_some_and(OpFilter::is_task_management),
            (Some(OpFilter::Io), Some(OpFilter::Read | OpFilter::Write)) => true,
            (wide, narrow) => wide == narrow,
        };
        covers_op
            && (older.at.lun.is_none() || older.at.lun == rule.at.lun)
            && (older.transfer_length.is_none() || older.transfer_length == rule.transfer_length)
            && (older.page.is_none() || older.page == rule.page)
            && (older.lba.is_none() || (older.lba, older.op) == (rule.lba, rule.op))
            && topology
                .nexuses()
                .all(|id| topology.covers(wide, id) || !topology.covers(narrow, id))
    }

    fn check_hits(&self, id: u32, wanted: NonZeroU64, paths: &Paths) -> Result<(), String> {
        let Some((rule, obstacle)) = self.get(id) else {
            return Err(no_such_rule(id, self.added.len()));
        };
        if let Some(count) = rule.count.filter(|count| *count < wanted) {
            return Err(format!(
                "rule {id} cannot have {wanted} hits, since it has --count {count}; raise that, or lower --at-least"
            ));
        }
        let reason = match (obstacle, rule.op) {
            _ if rule.chance.is_some_and(|chance| chance.0 == 0.0) => "its --chance is 0".into(),
            (_, Some(op)) if rule.lba.is_some() && !op.names_blocks() => {
                format!("it has --lba, and --op {op} names no blocks")
            }
            (Some(Obstacle::Cut(repairs)), _) if repairs == paths.repairs => {
                "earlier steps have cut every path that it is for".into()
            }
            (Some(Obstacle::Behind(older)), _) if self.unlimited.contains(&older) => {
                format!("the older rule {older} takes all of its commands; add the narrower first")
            }
            _ => return Ok(()),
        };
        Err(format!("rule {id} cannot hit, since {reason}"))
    }
}

impl Scenario {
    /// Refuses an `expect hits` that needs more than the file and `config` give: a rule from
    /// elsewhere, or protection information. It is for an array that is started for the run.
    pub fn check_own_rules(&self, config: &Config) -> Result<(), FileError> {
        let has_tags = self.adds_protection()
            || config.luns.iter().any(|lun| lun.protection != Protection::None);
        let mut added = Vec::new();
        for line in unrolled(&self.setup).chain(unrolled(&self.lines)) {
            added.extend(line.step.added_rule());
            let Step::Array(Verb::Expect(Expect::Hits { id, .. })) = line.step else { continue };
            let message = match added.get((id as usize).wrapping_sub(1)) {
                None => no_such_rule(id, added.len()),
                Some(FaultRule { effect: FaultAction::BadTag { .. }, .. }) if !has_tags => format!(
                    "rule {id} cannot hit, since no LUN has protection information; give one `protection` in the config"
                ),
                Some(_) => continue,
            };
            return Err(self.error(line.number, message));
        }
        Ok(())
    }
}

/// The other actions pass over some of the commands that their rule matches.
fn is_unlimited(rule: &FaultRule) -> bool {
    use FaultAction::{Delay, Hold, Reject, Sense, Status, Transport};
    matches!(rule.effect, Sense { .. } | Status { .. } | Transport | Delay { .. } | Hold | Reject)
        && (rule.after, rule.count, rule.duration, rule.chance) == (None, None, None, None)
}
