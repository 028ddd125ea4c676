//! Everything about a fault action: its grammar, the rules that may have it, and its effect.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::matchers::{LbaRange, OpFilter, PageCode, number};
use crate::array::commands::table::ROWS;
use crate::array::commands::{Alteration, Change, Class, Command, OnSuccess, Returns, Row};
use crate::array::types::{AbortReason, FunctionResponse, Outcome, Step, Time, Wait, WaitKey};
use crate::scsi::protection::TagField;
use crate::scsi::sense::{Sense, SenseCode, Status};
use crate::store::Damage;
use crate::text::{hex, keywords, serde_as_text};
use crate::units::Span;

/// What a rule does to a command that it hits.
#[derive(Debug, Clone, PartialEq, Eq, clap::Subcommand, Serialize, Deserialize)]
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
    /// Run the command, and then answer TRANSPORT_FAILURE
    LostReply,
    /// Answer a write with TRANSPORT_FAILURE at once, and let its data land later
    LateWrite {
        /// Such as 5s
        #[arg(value_name = "D")]
        delay: Span,
    },
    /// Write only the first blocks, and then answer TRANSPORT_FAILURE
    TornWrite {
        /// How many blocks land
        #[arg(value_name = "N")]
        blocks: u64,
    },
    /// Run the command, and replace some bytes of the data that it returns
    Patch {
        /// From the start of that data, such as 8 or 0x1c
        #[arg(value_parser = parse_position)]
        offset: u32,
        /// The new bytes, such as 00ff
        #[arg(value_name = "HEX")]
        bytes: HexBytes,
    },
    /// Answer GOOD with these bytes, whether or not the array knows the command. It does not run
    Reply {
        /// Such as 00c00002abcd [default: no data]
        #[arg(value_name = "HEX")]
        bytes: Option<HexBytes>,
    },
    /// Run the command, and return only the start of its data
    Truncate {
        /// How many bytes
        #[arg(value_name = "N", value_parser = parse_position)]
        length: u32,
    },
    /// Damage a tag in the protection information of a read's or write's first block
    BadTag {
        #[arg(ignore_case = true)]
        tag: FaultTag,
        /// Let the write succeed and damage the tag on the medium, so that reads of the block fail
        #[arg(long)]
        #[serde(default)]
        stored: bool,
    },
}

fn parse_position(text: &str) -> Result<u32, String> {
    number(text).and_then(|number| number.try_into().ok()).ok_or_else(|| {
        format!("{text:?} is not a number of bytes below 4 GiB; write it like 28 or 0x1c")
    })
}

impl FaultAction {
    /// Whether what the action hits waits until the rule ends.
    pub(super) fn holds(&self) -> bool {
        *self == Self::Hold
    }

    /// Whether the host is told that the command has failed, and so may send it again.
    pub fn fails_command(&self) -> bool {
        match self {
            Self::Sense { code, .. } => !code.key.means_success(),
            Self::Delay { .. } | Self::Hold | Self::Patch { .. } | Self::Truncate { .. } => false,
            Self::Reject | Self::BadTag { .. } | Self::Reply { .. } => false,
            Self::Status { .. } | Self::Transport | Self::LostReply => true,
            Self::LateWrite { .. } | Self::TornWrite { .. } => true,
        }
    }

    /// Whether the action is wasted on a command that only meets a unit attention.
    pub fn needs_to_run(&self) -> bool {
        *self == Self::LostReply || self.need().is_some()
    }

    /// Whether the action works only on a LUN with protection information.
    pub(in crate::array) fn needs_tags(&self) -> bool {
        matches!(self, Self::BadTag { .. })
    }

    /// The commands that the action can work on, if not all: in words, and as a test.
    fn need(&self) -> Option<(&'static str, RowTest)> {
        match self {
            Self::Sense { .. }
            | Self::Status { .. }
            | Self::Transport
            | Self::Delay { .. }
            | Self::Hold
            | Self::Reject
            | Self::Reply { .. }
            | Self::LostReply => None,
            Self::LateWrite { .. } => Some(("writes", Row::writes)),
            Self::TornWrite { .. } => Some(("writes its blocks one after another", |row| {
                row.class == Class::Write && !row.is_atomic
            })),
            Self::BadTag { stored: true, .. } => {
                Some(("writes blocks", |row| row.class == Class::Write))
            }
            Self::BadTag { stored: false, .. } => Some(("reads or writes blocks", |row| {
                matches!(row.class, Class::Read | Class::Write)
            })),
            Self::Patch { .. } | Self::Truncate { .. } => {
                Some(("returns data", |row| row.returns != Returns::Nothing))
            }
        }
    }

    /// A rule passes over the commands that its action cannot work on.
    pub(super) fn suits(&self, command: &Command) -> bool {
        // The parts of a copy must get their data from a store.
        !(command.progress.is_part && matches!(self, Self::Reply { .. }))
            && self.need().is_none_or(|(_, test)| command.row.is_some_and(test))
    }

    /// Refuses a rule whose action, `--lba`, `--blocks` or `--page` means nothing for what its `--op` chooses.
    pub fn check(
        &self,
        op: Option<OpFilter>,
        (lba, blocks): (Option<LbaRange>, Option<LbaRange>),
        page: Option<PageCode>,
    ) -> Result<(), String> {
        let (names_blocks, option) =
            (lba.or(blocks).is_some(), lba.map_or("--blocks", |_| "--lba"));
        let (suits_commands, suits_functions) = match self {
            Self::Transport | Self::Delay { .. } | Self::Hold => (true, true),
            Self::Reject => (false, true),
            Self::Sense { .. }
            | Self::Status { .. }
            | Self::LostReply
            | Self::LateWrite { .. }
            | Self::TornWrite { .. }
            | Self::Patch { .. }
            | Self::BadTag { .. }
            | Self::Reply { .. }
            | Self::Truncate { .. } => (true, false),
        };
        let mut rows = ROWS.iter().filter(|row| op.is_none_or(|op| op.matches_row(row)));
        let chosen = op.map_or("--page".to_owned(), |op| format!("--op {op}"));
        match (op.filter(|op| op.is_task_management()), self.need()) {
            (None, _) if !suits_commands => Err(format!(
                "`{self}` is for task management, so it needs --op abort, lun-reset or tmf"
            )),
            (Some(op), _) if !suits_functions => Err(format!(
                "`{self}` cannot answer task management; with --op {op}, use reject, transport, delay or hold"
            )),
            (Some(op), _) if names_blocks => {
                Err(format!("task management names no blocks, so --op {op} takes no {option}"))
            }
            _ if page.is_some() && names_blocks => {
                Err(format!("no command names both a page and blocks; give --page or {option}"))
            }
            _ if blocks.is_some() && op.is_some_and(|op| !op.names_blocks()) => {
                Err(format!("{chosen} has no count of blocks, so it takes no --blocks"))
            }
            _ if page.is_some() && !rows.clone().any(Row::has_pages) => Err(format!(
                "{chosen} asks for no page; --page is for inquiry, mode-sense and log-sense"
            )),
            (_, Some((what, test)))
                if !rows.any(|row| test(row) && (page.is_none() || row.has_pages())) =>
            {
                Err(format!("`{self}` needs a command that {what}, and {chosen} chooses none"))
            }
            _ => Ok(()),
        }
    }
}

type RowTest = fn(&Row) -> bool;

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
            Self::LostReply => f.write_str("lost-reply"),
            Self::LateWrite { delay } => write!(f, "late-write {delay}"),
            Self::TornWrite { blocks } => write!(f, "torn-write {blocks}"),
            Self::Patch { offset, bytes } => write!(f, "patch {offset} {bytes}"),
            Self::Reply { bytes: Some(bytes) } => write!(f, "reply {bytes}"),
            Self::Reply { bytes: None } => f.write_str("reply"),
            Self::Truncate { length } => write!(f, "truncate {length}"),
            Self::BadTag { tag, stored: false } => write!(f, "bad-tag {tag}"),
            Self::BadTag { tag, stored: true } => write!(f, "bad-tag {tag} --stored"),
        }
    }
}

/// The bytes of a `patch` or a `reply`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HexBytes(Arc<[u8]>);

impl FromStr for HexBytes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        /// The largest block.
        const MAX_BYTES: usize = 4096;
        let lower = text.trim().to_ascii_lowercase();
        let digits = lower.strip_prefix("0x").unwrap_or(&lower).replace([' ', ':'], "");
        if digits.len() > 2 * MAX_BYTES {
            return Err(format!("a patch or a reply can have up to {MAX_BYTES} bytes"));
        }
        let digit = |digit: u8| char::from(digit).to_digit(16);
        let byte = |pair: &[u8]| Some((digit(pair[0])? << 4 | digit(*pair.get(1)?)?) as u8);
        let bytes: Option<Arc<[u8]>> = digits.as_bytes().chunks(2).map(byte).collect();
        bytes.filter(|bytes| !bytes.is_empty()).map(Self).ok_or_else(|| {
            format!("{text:?} is not bytes in hex; write two digits for each, like 00ff")
        })
    }
}

impl fmt::Display for HexBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex(&self.0))
    }
}

serde_as_text!(HexBytes);

keywords! {
    pub enum FaultStatus {
        Busy = "busy",
        TaskSetFull = "task-set-full",
        ReservationConflict = "reservation-conflict",
    }
}

keywords! {
    pub enum FaultTag {
        Guard = "guard",
        Reference = "reference",
    }
}

/// A rule that has matched a command or a function.
pub(in crate::array) struct Hit {
    pub rule: u32,
    pub(super) action: FaultAction,
    pub(super) lba: Option<LbaRange>,
    pub(super) time: Time,
    pub(super) cause: Arc<str>,
}

impl Hit {
    /// What becomes of the command, or `None` if it runs now. `lun_exists` says whether its nexus
    /// sees its LUN.
    pub fn apply_to_command(&self, command: &mut Command, lun_exists: bool) -> Option<Step> {
        let wait = |until| Some(Step::Wait(Wait { key: WaitKey::Rule(self.rule), until }));
        // The index of the command's first block that `--lba` includes.
        let first_hit =
            self.lba.zip(command.extent()).map_or(0, |(lba, it)| lba.first.saturating_sub(it.lba));
        let mut alter = |change| {
            let alteration = Alteration { rule: self.rule, cause: Arc::clone(&self.cause), change };
            command.progress.alteration = Some(alteration.into());
            None::<Step>
        };
        let outcome = match self.action {
            FaultAction::LostReply => return alter(Change::LoseReply),
            FaultAction::LateWrite { delay } => return alter(Change::Postpone(delay.0)),
            FaultAction::TornWrite { blocks } => return alter(Change::Tear(blocks)),
            FaultAction::Patch { offset, ref bytes } => {
                return alter(Change::Patch {
                    offset: offset as usize,
                    bytes: Arc::clone(&bytes.0),
                });
            }
            FaultAction::Truncate { length } => return alter(Change::Truncate(length as usize)),
            FaultAction::BadTag { tag, stored } => {
                let field = match tag {
                    FaultTag::Guard => TagField::Guard,
                    FaultTag::Reference => TagField::Reference,
                };
                return alter(Change::DamageTag(Damage { index: first_hit, field, stored }));
            }
            FaultAction::Reply { ref bytes } => {
                alter(Change::Reply);
                let bytes = bytes.as_ref().map_or(&[][..], |bytes| &bytes.0);
                let wanted = command.cdb.allocation_length().unwrap_or(usize::MAX);
                command.progress.transferred = command.data_out;
                Outcome::Good(bytes[..bytes.len().min(wanted).min(command.data_in)].to_vec())
            }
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
                    command.progress.on_success = Some(OnSuccess::Defer(sense).into());
                    return None;
                }
                // A host takes these sense keys as success, so the command has to run.
                if code.key.means_success() {
                    command.progress.on_success = Some(OnSuccess::Report(sense).into());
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
            FaultAction::Sense { .. }
            | FaultAction::Status { .. }
            | FaultAction::LostReply
            | FaultAction::LateWrite { .. }
            | FaultAction::TornWrite { .. }
            | FaultAction::Patch { .. }
            | FaultAction::BadTag { .. }
            | FaultAction::Reply { .. }
            | FaultAction::Truncate { .. } => {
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
