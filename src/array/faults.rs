//! Fault rules: which commands they hit, and what they do to them.

use std::time::Duration;

use super::command::{Command, DataOut, Effect, Ending, Reply, Stage, Step, Wait, WaitKey};
use super::events::{About, EventKind};
use super::fault_spec::{FaultAction, FaultStatus, LbaRange, OpFilter};
use super::status::RuleStatus;
use super::table::Class;
use super::{Array, Refusal, Time, block, journal};
use crate::config::{LunId, NexusId, Place, Topology};
use crate::scsi::block::{Extent, MAX_UNMAP_DESCRIPTORS, parse_unmap_list};
use crate::scsi::sense::{Sense, Status};

const MAX_RULES: usize = 1024;

#[derive(Debug, Clone)]
pub struct RuleSpec {
    /// The rule as it was written.
    pub words: String,
    pub place: Place,
    pub lun: Option<LunId>,
    pub op: Option<OpFilter>,
    pub lba: Option<LbaRange>,
    pub count: Option<u64>,
    pub duration: Option<Duration>,
    pub chance: Option<f64>,
    pub seed: Option<u64>,
    pub action: FaultAction,
}

#[derive(Debug)]
struct Rule {
    id: u32,
    spec: RuleSpec,
    hits: u64,
    /// Its `--count` and `--for` have not run out.
    active: bool,
    ends: Option<Time>,
    dice: oorandom::Rand64,
}

/// The blocks that a command touches, for `--lba`.
fn extents(command: &Command, data_out: DataOut<'_>, op_is_named: bool) -> Vec<Extent> {
    if command.cdb.opcode() == 0x42 {
        let len = command.cdb.length(7, 2).min(command.data_out);
        let mut list = vec![0; len.min(8 + 16 * MAX_UNMAP_DESCRIPTORS)];
        return if data_out(&mut list) {
            parse_unmap_list(&list).unwrap_or_default()
        } else {
            Vec::new()
        };
    }
    let to_end = match command.cdb.opcode() {
        0x34 | 0x90 => true,
        0x35 | 0x91 => op_is_named,
        _ => false,
    };
    let whole = |extent: Extent| Extent {
        blocks: if to_end && extent.blocks == 0 { u64::MAX } else { extent.blocks },
        ..extent
    };
    block::extent(command).map(whole).into_iter().collect()
}

fn matches_command(spec: &RuleSpec, command: &Command, data_out: DataOut<'_>) -> bool {
    let touches = |range: LbaRange| {
        extents(command, data_out, spec.op.is_some()).into_iter().any(|extent| {
            extent.blocks != 0
                && extent.lba <= range.last
                && extent.lba.saturating_add(extent.blocks - 1) >= range.first
        })
    };
    spec.op.is_none_or(|op| is_op(op, command)) && spec.lba.is_none_or(touches)
}

fn is_op(op: OpFilter, command: &Command) -> bool {
    let class = command.row.map(|row| row.class);
    // UNMAP is not counted as I/O, but a rule that stops writes must stop it too.
    let writes = class == Some(Class::Write) || command.cdb.opcode() == 0x42;
    match op {
        OpFilter::Read => class == Some(Class::Read),
        OpFilter::Write => writes,
        OpFilter::Io => writes || class == Some(Class::Read),
        OpFilter::Tur => command.cdb.opcode() == 0x00,
        OpFilter::Rtpg => (command.cdb.opcode(), command.cdb.service_action()) == (0xa3, 0x0a),
        OpFilter::Code(code) => command.cdb.opcode() == code,
        OpFilter::Abort | OpFilter::LunReset | OpFilter::Tmf => false,
    }
}

#[derive(Debug)]
pub struct Faults {
    /// Oldest first.
    rules: Vec<Rule>,
    /// For each nexus, the positions of its active rules. Rules elsewhere cost a command nothing.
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

    fn index(&mut self, topology: &Topology) {
        for (nexus, list) in topology.nexuses().zip(&mut self.by_nexus) {
            list.clear();
            list.extend((0..self.rules.len()).filter(|&at| {
                self.rules[at].active && topology.covers(self.rules[at].spec.place, nexus)
            }));
        }
    }
}

impl Array {
    pub fn add_rule(&mut self, spec: RuleSpec) -> Result<u32, Refusal> {
        spec.action.check(spec.op, spec.lba).map_err(Refusal::Mistake)?;
        spec.lun.map(|lun| self.check_lun(lun)).transpose()?;
        let rules = &mut self.faults.rules;
        if rules.len() >= MAX_RULES {
            // The oldest rule that is spent, and can hold nothing, makes room.
            let spent = rules.iter().position(|rule| {
                !rule.active
                    && rule.ends.is_none()
                    && (rule.spec.action != FaultAction::Hold || rule.spec.duration.is_some())
            });
            let full = || {
                Refusal::NotNow(format!(
                    "there are {MAX_RULES} rules, which is the limit; remove some with `fault clear`"
                ))
            };
            rules.remove(spent.ok_or_else(full)?);
        }
        self.faults.last_id = self.faults.last_id.wrapping_add(1);
        let id = self.faults.last_id;
        let seed =
            spec.seed.map_or(u128::from(id) << 64 | u128::from(self.faults.seed), u128::from);
        let ends = spec.duration.map(|duration| self.wake_at(self.now + duration));
        self.record_rule(id, &format!("is added: {}", spec.words));
        self.faults.rules.push(Rule {
            id,
            spec,
            hits: 0,
            active: true,
            ends,
            dice: oorandom::Rand64::new(seed),
        });
        self.faults.index(&self.config.topology);
        Ok(id)
    }

    pub fn clear_rules(&mut self, id: Option<u32>) -> Result<(), Refusal> {
        let ids: Vec<_> = self.faults.rules.iter().map(|rule| rule.id).collect();
        if let Some(id) = id.filter(|id| !ids.contains(id)) {
            let valid: Vec<_> = ids.iter().map(u32::to_string).collect();
            let choice = if ids.is_empty() {
                "there are none".into()
            } else {
                format!("choose from: {}", valid.join(", "))
            };
            return Err(Refusal::Mistake(format!("there is no rule {id}; {choice}")));
        }
        self.faults.rules.retain(|rule| id.is_some_and(|id| id != rule.id));
        self.faults.index(&self.config.topology);
        for id in id.map_or(ids, |id| vec![id]) {
            self.effects.push_back(Effect::Release(WaitKey::Rule(id)));
            self.record_rule(id, "is cleared");
        }
        Ok(())
    }

    pub fn rules(&self) -> Vec<RuleStatus> {
        let status = |rule: &Rule| RuleStatus {
            id: rule.id,
            rule: rule.spec.words.clone(),
            hits: rule.hits,
            active: rule.active,
        };
        self.faults.rules.iter().map(status).collect()
    }

    pub(super) fn end_due_rules(&mut self) {
        for at in 0..self.faults.rules.len() {
            if self.faults.rules[at].ends.is_some_and(|ends| self.is_due(ends)) {
                let rule = &mut self.faults.rules[at];
                (rule.active, rule.ends) = (false, None);
                let (id, cause) = (rule.id, format!("fault add {}", rule.spec.words));
                if rule.spec.action == FaultAction::Hold {
                    self.effects.push_back(Effect::Release(WaitKey::Rule(id)));
                }
                self.faults.index(&self.config.topology);
                self.because(cause);
                self.record_rule(id, "has run out of time");
            }
        }
    }

    fn record_rule(&mut self, id: u32, what: &str) {
        self.record(
            EventKind::Fault,
            format!("rule {id} {what}"),
            About { fault: Some(id), ..About::default() },
        );
    }

    /// Counts and logs a hit by the oldest rule that `matches`, and returns its position.
    pub(super) fn hit_rule(
        &mut self,
        nexus: NexusId,
        lun: LunId,
        matches: impl Fn(&RuleSpec) -> bool,
        describe: impl FnOnce() -> String,
    ) -> Option<(usize, u32, FaultAction)> {
        let Faults { rules, by_nexus, .. } = &mut self.faults;
        let at = *by_nexus[nexus.0].iter().find(|&&at| {
            let Rule { spec, dice, .. } = &mut rules[at];
            // The dice come last, so that a seed gives the same hits whatever else the host sends.
            spec.lun.is_none_or(|only| only == lun)
                && matches(spec)
                && spec.chance.is_none_or(|chance| dice.rand_float() < chance)
        })?;
        let rule = &mut rules[at];
        rule.hits += 1;
        let (id, action, cause) =
            (rule.id, rule.spec.action, format!("fault add {}", rule.spec.words));
        if rule.spec.count == Some(rule.hits) {
            rule.active = false;
            self.faults.index(&self.config.topology);
        }
        self.because(cause);
        let message =
            format!("{}: rule {id} hits {}: {action}", self.path_name(nexus, lun), describe());
        self.record(
            EventKind::Fault,
            message,
            About { fault: Some(id), ..self.about(Some(nexus), Some(lun)) },
        );
        Some((at, id, action))
    }

    /// Applies the oldest rule that hits the command. A command meets the rules once.
    pub(super) fn meet_rules(
        &mut self,
        command: &mut Command,
        data_out: DataOut<'_>,
    ) -> Option<Step> {
        command.stage = Stage::PastRules;
        let (at, id, action) = self.hit_rule(
            command.nexus,
            command.lun,
            |spec| matches_command(spec, command, data_out),
            || journal::describe(command),
        )?;
        let wait = |until| Some(Step::Wait(Wait { key: WaitKey::Rule(id), until }));
        let reply = match action {
            FaultAction::Hold => return wait(None),
            FaultAction::Delay { delay } => return wait(Some(self.now + delay.0)),
            FaultAction::Reject => unreachable!("such a rule matches no command"),
            FaultAction::Transport => Reply::Ended(Ending::Lost),
            FaultAction::Status { status: FaultStatus::Busy } => Reply::Status(Status::Busy),
            FaultAction::Status { status: FaultStatus::TaskSetFull } => {
                Reply::Status(Status::TaskSetFull)
            }
            FaultAction::Status { status: FaultStatus::ReservationConflict } => Reply::CONFLICT,
            FaultAction::Sense { code, deferred } => {
                let sense = Sense { deferred, ..Sense::new(code.key, code.asc) };
                if deferred
                    && block::is_immediate(&command.cdb)
                    && self.sees(command.nexus, command.lun)
                {
                    command.late_error = Some(sense);
                    return None;
                }
                // A host takes these keys as success, so the command must really run.
                if code.key.means_success() {
                    command.remark = Some(sense);
                    return None;
                }
                Reply::Check(Sense { information: self.first_bad_block(at, command), ..sense })
            }
        };
        Some(Step::Done(reply))
    }

    /// With `--lba`, the sense data names the command's first block in the range. Linux takes
    /// the blocks before it as transferred, so it is named only where there are none.
    fn first_bad_block(&self, rule: usize, command: &Command) -> Option<u64> {
        let range = self.faults.rules[rule].spec.lba?;
        block::extent(command).map(|extent| extent.lba).filter(|&lba| lba >= range.first)
    }
}
