//! What a case does to its command.

use std::fmt;
use std::num::NonZeroU64;
use std::path::Path;
use std::time::Duration;

use super::commands::Sent;
use super::options::SweepOptions;
use crate::array::fault_spec::FaultAction;
use crate::control::{Error, FaultRule, Where};
use crate::scenario::{Scenario, Step};
use crate::scsi::sense::Key;
use crate::units::Span;

/// Those likeliest to find a fault come first. Linux hides most unit attentions from programs, but
/// not I_T NEXUS LOSS OCCURRED. The delay outlasts the 4 s for which multipathd's clients wait.
const DEFAULT_FAULTS: [&str; 6] =
    ["transport", "sense 06/29/07", "sense 02/04/0A", "status busy", "delay 5s", "lost-reply"];
/// More than the 24 tries of Linux's most patient caller. It repeats BUSY for minutes, and no host
/// need outlast that.
const MAX_TRIES: u64 = 32;
/// The step of `--do` may itself wait for the command, which is let go after this long.
const LONGEST_HOLD: Span = Span(Duration::from_secs(20));

#[derive(Debug, Clone)]
pub struct Action {
    /// With no matcher.
    rule: FaultRule,
    /// Of `--do`.
    pub step: Option<Step>,
    is_default: bool,
}

impl Action {
    pub fn all(options: &SweepOptions) -> Result<Vec<Self>, Error> {
        let is_default = options.fault.is_empty() && options.steps.is_empty();
        let defaults = DEFAULT_FAULTS.into_iter().filter(|_| is_default);
        let mut actions = Vec::new();
        for words in options.fault.iter().map(String::as_str).chain(defaults) {
            actions.extend(rules(words)?.into_iter().map(|rule| Self {
                rule,
                step: None,
                is_default,
            }));
        }
        for words in &options.steps {
            let step =
                Some(step("--do", words, words)?).filter(Step::suits_on_hit).ok_or_else(|| {
                    Error::usage(format!(
                        "--do {words}: give a step that ends by itself, and adds no rule"
                    ))
                })?;
            let rule = rules(&format!("delay {LONGEST_HOLD}"))?.remove(0);
            actions.push(Self { rule, step: Some(step), is_default });
        }
        let mut names = std::collections::HashSet::new();
        actions.retain(|action| names.insert(action.to_string()));
        Ok(actions)
    }

    /// The rule that hits `sent`, if the action can work on it. A default one must also be
    /// something that the standard lets an array do.
    pub fn rule_for(&self, sent: &Sent, counted_from: Option<&Sent>) -> Option<FaultRule> {
        let effect = &self.rule.effect;
        let is_attention =
            matches!(effect, FaultAction::Sense { code, .. } if code.key == Key::UNIT_ATTENTION);
        let suits = effect.check(Some(sent.op), (None, None), sent.page).is_ok()
            && !(self.is_default && is_attention && !sent.op.reports_attentions())
            && !(effect.needs_to_run() && sent.met_attention);
        let before = |it: &Sent| if effect.needs_to_run() { it.before.ran } else { it.before.all };
        let after = before(sent) - counted_from.map_or(0, before);
        suits.then(|| FaultRule {
            at: Where { on: Some(sent.nexus.clone()), lun: sent.lun },
            absent: sent.is_absent,
            op: Some(sent.op),
            page: sent.page,
            after: Some(after).filter(|&after| after != 0),
            ..self.rule.clone()
        })
    }

    /// For how long commands may be kept in all.
    pub fn delay(&self) -> Duration {
        let count = self.rule.count.map_or(1, NonZeroU64::get).min(MAX_TRIES);
        match self.rule.effect {
            FaultAction::Delay { delay } => delay.0 * count as u32,
            _ => Duration::ZERO,
        }
    }

    /// Whether something has changed though the host was told of a failure, so that the same
    /// request may rightly fail from then on.
    pub fn has_side_effect(&self) -> bool {
        self.step.is_some() || self.rule.effect.needs_to_run()
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let FaultRule { effect, count, retries, .. } = &self.rule;
        let usual = if *retries { MAX_TRIES } else { 1 };
        match &self.step {
            Some(step) => write!(f, "do {step}")?,
            None => effect.fmt(f)?,
        }
        count
            .iter()
            .filter(|it| it.get() != usual)
            .try_for_each(|it| write!(f, " --count {it}"))?;
        f.write_str(if *retries { " --retries" } else { "" })
    }
}

/// A fault comes once and then with its retries, unless its words say how often.
fn rules(words: &str) -> Result<Vec<FaultRule>, Error> {
    let step = step("--fault", words, &format!("fault add {words}"))?;
    let is_bare = |rule: &&FaultRule| {
        let FaultRule { at, op, lba, page, after, duration, chance, seed, .. } = rule;
        (&at.on, at.lun, op, lba, page) == (&None, None, &None, &None, &None)
            && (after, duration, chance, seed) == (&None, &None, &None, &None)
    };
    let mistake = |why| Error::usage(format!("--fault {words}: {why}"));
    let rule = step.added_rule().filter(is_bare).ok_or_else(|| {
        mistake(
            "the sweep chooses the command, so give an action and at most --count and --retries",
        )
    })?;
    if rule.effect == FaultAction::Hold {
        return Err(mistake("the command would never end; use `delay D`, or --do"));
    }
    let once = FaultRule { count: NonZeroU64::new(1), ..rule.clone() };
    let retried = FaultRule { count: NonZeroU64::new(MAX_TRIES), retries: true, ..rule.clone() };
    Ok(match (rule.count, rule.retries) {
        (Some(_), _) => vec![rule.clone()],
        (None, true) => vec![retried],
        (None, false) if rule.effect.fails_command() => vec![once, retried],
        (None, false) => vec![once],
    })
}

fn step(option: &str, given: &str, line: &str) -> Result<Step, Error> {
    let mistake = |why: &str| Error::usage(format!("{option} {given}: {why}"));
    let parsed = Scenario::parse(option, line, Path::new("")).map_err(|it| mistake(&it.message))?;
    match &parsed.lines[..] {
        [line] if parsed.setup.is_empty() => Ok(line.step.clone()),
        _ => Err(mistake("give one step")),
    }
}
