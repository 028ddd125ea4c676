//! What the verbs do to the array, with a file for each family. A verb checks its arguments, and
//! then calls the parts.

mod inventory;
mod mapping;
mod ownership;
mod portals;
mod ports;
mod resets;

use super::activity::Activity;
use super::context::Context;
use super::fabric::Fabric;
use super::faults::{Faults, RuleSpec};
use super::lun::Luns;
use super::types::Refusal;
use super::types::events::{About, EventKind};
use super::types::status::RuleStatus;
use crate::config::Topology;
use crate::scsi::protection::Protection;

/// The array as one verb sees it. All that it does has that verb as its cause.
pub struct Admin<'a> {
    pub(super) luns: &'a mut Luns,
    pub(super) fabric: &'a mut Fabric,
    pub(super) faults: &'a mut Faults,
    pub(super) activity: &'a mut Activity,
    pub(super) cx: Context<'a>,
}

impl<'a> Admin<'a> {
    pub fn topology(&self) -> &'a Topology {
        self.cx.topology()
    }

    pub fn rules(&self) -> Vec<RuleStatus> {
        self.faults.status()
    }

    pub fn add_rule(&mut self, spec: RuleSpec) -> Result<u32, Refusal> {
        spec.action.check(spec.op, (spec.lba, spec.blocks), spec.page).map_err(Refusal::Mistake)?;
        let present = spec.lun.filter(|_| !spec.may_be_absent);
        present.map(|lun| self.luns.check(lun)).transpose()?;
        let lacks_tags = |&lun: &_| self.luns.protection(lun) == Protection::None;
        if let Some(lun) = present.filter(|lun| spec.action.needs_tags() && lacks_tags(lun)) {
            return Err(Refusal::Mistake(format!(
                "`{}` needs protection information, and LUN {lun} has none; give it `protection` in the config",
                spec.action
            )));
        }
        self.faults.add(spec, &mut self.cx)
    }

    pub fn clear_rules(&mut self, id: Option<u32>) -> Result<(), Refusal> {
        self.faults.clear(id, &mut self.cx)
    }

    /// The number that the next event will have.
    pub fn next_event(&self) -> u64 {
        self.cx.next_event()
    }

    pub fn mark(&mut self, label: String) {
        self.activity.set_mark(self.cx.now);
        self.cx.record(EventKind::Mark, label, About::default());
    }

    pub fn set_tracing(&mut self, on: bool) {
        self.cx.set_tracing(on);
    }
}
