//! The parts of a fault rule, as a script writes them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::scsi::sense::SenseCode;
use crate::text::{keywords, serde_as_text};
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

/// The commands or task management functions that a rule applies to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OpFilter {
    Read,
    Write,
    Io,
    Tur,
    Rtpg,
    Code(u8),
    /// ABORT TASK and ABORT TASK SET.
    Abort,
    LunReset,
    /// Every task management function.
    Tmf,
}

impl OpFilter {
    const NAMES: [(&str, Self); 8] = [
        ("read", Self::Read),
        ("write", Self::Write),
        ("io", Self::Io),
        ("tur", Self::Tur),
        ("rtpg", Self::Rtpg),
        ("abort", Self::Abort),
        ("lun-reset", Self::LunReset),
        ("tmf", Self::Tmf),
    ];

    fn is_task_management(self) -> bool {
        match self {
            Self::Read | Self::Write | Self::Io | Self::Tur | Self::Rtpg | Self::Code(_) => false,
            Self::Abort | Self::LunReset | Self::Tmf => true,
        }
    }
}

impl FromStr for OpFilter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let word = text.to_ascii_lowercase();
        let named = Self::NAMES.iter().find(|(name, _)| *name == word).map(|(_, op)| *op);
        named
            .or_else(|| u8::from_str_radix(word.strip_prefix("0x")?, 16).ok().map(Self::Code))
            .ok_or_else(|| {
                let names = Self::NAMES.map(|(name, _)| name).join(", ");
                format!("{text:?} is not one of: {names}, or a code from 0x00 to 0xff")
            })
    }
}

impl fmt::Display for OpFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Code(code) => write!(f, "0x{code:02x}"),
            _ => f.write_str(
                Self::NAMES.iter().find(|(_, op)| op == self).map_or("", |(name, _)| name),
            ),
        }
    }
}

serde_as_text!(OpFilter);

/// Logical blocks, with both ends included.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LbaRange {
    pub first: u64,
    pub last: u64,
}

impl FromStr for LbaRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |digits: &str| match digits.to_ascii_lowercase().strip_prefix("0x") {
            Some(hex) => u64::from_str_radix(hex, 16).ok(),
            None => digits.parse().ok(),
        };
        let (first, last) = text.split_once("..").unwrap_or((text, text));
        match (number(first), number(last)) {
            (Some(first), Some(last)) if first <= last => Ok(Self { first, last }),
            _ => Err(format!(
                "{text:?} is not a range of blocks; write it like 0..2047, lowest first"
            )),
        }
    }
}

impl fmt::Display for LbaRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}..{}", self.first, self.last)
    }
}

serde_as_text!(LbaRange);

/// A probability, from 0 to 1.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Chance(pub f64);

impl TryFrom<f64> for Chance {
    type Error = String;

    fn try_from(share: f64) -> Result<Self, String> {
        if (0.0..=1.0).contains(&share) {
            Ok(Self(share))
        } else {
            Err(format!("{share} is not a chance; write 0 to 1, or 0% to 100%"))
        }
    }
}

impl FromStr for Chance {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (digits, whole) = text.strip_suffix('%').map_or((text, 1.0), |digits| (digits, 100.0));
        let number: f64 = digits
            .parse()
            .map_err(|_| format!("{text:?} is not a chance; write it like 0.05 or 5%"))?;
        (number / whole).try_into()
    }
}

impl fmt::Display for Chance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
