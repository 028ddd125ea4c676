//! Everything about a fault action: its grammar, the rules that may have it, and its effect.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::matchers::{LbaRange, OpFilter};
use crate::array::commands::Command;
use crate::array::types::{AbortReason, FunctionResponse, Outcome, Step, Time, Wait, WaitKey};
use crate::scsi::sense::{Sense, SenseCode, Status};
use crate::text::keywords;
use crate::units::Span;

/// What a rule does to a command that it hits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::Subcommand, Serialize, Deserialize)]
#[serde(tag = "effect", rename_all = "kebab-case")]
pub enum FaultAction {
    /// Answer CHECK CONDITION with this sense code
    Sense {
        /// In hex, such as 03/11/00
        #[arg(value_name = "K/ASC/ASCQ")]
        code: SenseCode,
        /// Report a deferred error. A command with IMMED succeeds, and the next one reports it
        #[arg(long)]
        #[serde(default)]
        deferred: bool,
    },
    /// Answer with this status
    Status {
        #[arg(ignore_case = true)]
        status: FaultStatus,
    },
    /// Answer with the virtio response TRANSPORT_FAILURE
    Transport,
    /// Run the command this much later
    Delay {
        /// Such as 200ms
        #[arg(value_name = "D")]
        delay: Span,
    },
    /// Keep the command until the rule ends or the command is aborted
    Hold,
    /// Answer a task management function with FUNCTION_REJECTED
    Reject,
}

impl FaultAction {
    /// Whether what the action hits waits until the rule ends.
    pub(super) fn holds(self) -> bool {
        self == Self::Hold
    }

    /// Refuses a rule whose action or `--lba` means nothing for what its `--op` chooses.
    pub fn check(self, op: Option<OpFilter>, lba: Option<LbaRange>) -> Result<(), String> {
        let (suits_commands, suits_functions) = match self {
            Self::Sense { .. } | Self::Status { .. } => (true, false),
            Self::Transport | Self::Delay { .. } | Self::Hold => (true, true),
            Self::Reject => (false, true),
        };
        match op.filter(|op| op.is_task_management()) {
            None if !suits_commands => Err(format!(
                "`{self}` is for task management, so it needs --op abort, lun-reset or tmf"
            )),
            Some(op) if !suits_functions => Err(format!(
                "`{self}` cannot answer task management; with --op {op}, use reject, transport, delay or hold"
            )),
            Some(op) if lba.is_some() => {
                Err(format!("task management names no blocks, so --op {op} takes no --lba"))
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Display for FaultAction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sense { code, deferred: false } => write!(f, "sense {code}"),
            Self::Sense { code, deferred: true } => write!(f, "sense {code} --deferred"),
            Self::Status { status } => write!(f, "status {status}"),
            Self::Transport => f.write_str("transport"),
            Self::Delay { delay } => write!(f, "delay {delay}"),
            Self::Hold => f.write_str("hold"),
            Self::Reject => f.write_str("reject"),
        }
    }
}

keywords! {
    pub enum FaultStatus {
        Busy = "busy",
        TaskSetFull = "task-set-full",
        ReservationConflict = "reservation-conflict",
    }
}

/// A rule that has matched a command or a function.
pub(in crate::array) struct Hit {
    pub rule: u32,
    pub(super) action: FaultAction,
    pub(super) lba: Option<LbaRange>,
    pub(super) time: Time,
}

impl Hit {
    /// What becomes of the command, or `None` if it runs now. `lun_exists` says whether its nexus
    /// sees its LUN.
    pub fn apply_to_command(&self, command: &mut Command, lun_exists: bool) -> Option<Step> {
        let wait = |until| Some(Step::Wait(Wait { key: WaitKey::Rule(self.rule), until }));
        let outcome = match self.action {
            FaultAction::Hold => return wait(None),
            FaultAction::Delay { delay } => return wait(Some(self.time + delay.0)),
            FaultAction::Reject => {
                unreachable!("`check` allows this action only for task management")
            }
            FaultAction::Transport => Outcome::Aborted(AbortReason::NexusLoss),
            FaultAction::Status { status: FaultStatus::Busy } => Outcome::Status(Status::Busy),
            FaultAction::Status { status: FaultStatus::TaskSetFull } => {
                Outcome::Status(Status::TaskSetFull)
            }
            FaultAction::Status { status: FaultStatus::ReservationConflict } => Outcome::CONFLICT,
            FaultAction::Sense { code, deferred } => {
                let sense = Sense { deferred, ..Sense::new(code.key, code.asc) };
                if deferred && command.is_immediate() && lun_exists {
                    command.progress.deferred_error = Some(sense);
                    return None;
                }
                // A host takes these sense keys as success, so the command has to run.
                if code.key.means_success() {
                    command.progress.success_sense = Some(sense);
                    return None;
                }
                Outcome::Check(Sense { information: self.first_bad_block(command), ..sense })
            }
        };
        Some(Step::Done(outcome))
    }

    /// The function's response, or how long the function waits before it runs.
    pub fn apply_to_function(&self) -> Result<FunctionResponse, Wait> {
        let wait = |until| Err(Wait { key: WaitKey::Rule(self.rule), until });
        match self.action {
            FaultAction::Hold => wait(None),
            FaultAction::Delay { delay } => wait(Some(self.time + delay.0)),
            FaultAction::Transport => Ok(FunctionResponse::TransportFailure),
            FaultAction::Reject => Ok(FunctionResponse::Rejected),
            FaultAction::Sense { .. } | FaultAction::Status { .. } => {
                unreachable!("`check` allows these actions only for commands")
            }
        }
    }

    /// The block for the sense data's INFORMATION field: the command's first, if `--lba` includes
    /// it. A later block is not named, because Linux would take those before it as transferred.
    fn first_bad_block(&self, command: &Command) -> Option<u64> {
        let range = self.lba?;
        command.extent().map(|extent| extent.lba).filter(|&lba| lba >= range.first)
    }
}
