//! The options that choose what a rule hits: `--op`, `--lba`, `--blocks`, `--page` and `--chance`.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use indexmap::{IndexMap, IndexSet};
use serde::{Deserialize, Serialize};

use crate::array::commands::table::ROWS;
use crate::array::commands::{Blocks, Class, Command, DataOut, Row};
use crate::array::types::Function;
use crate::scsi::block::Extent;
use crate::text::serde_as_text;

/// The commands or task management functions that a rule applies to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OpFilter {
    Read,
    Write,
    Io,
    /// The commands that have this name in the command table, such as `tur`.
    Named(&'static str),
    Code(u8),
    /// ABORT TASK and ABORT TASK SET.
    Abort,
    LunReset,
    /// TARGET WARM RESET and TARGET COLD RESET.
    TargetReset,
    /// Every task management function.
    Tmf,
}

/// The rows that each command's name chooses.
static NAMES: LazyLock<IndexMap<String, Vec<&Row>>> = LazyLock::new(|| {
    let mut names: IndexMap<_, Vec<_>> = IndexMap::new();
    for row in ROWS {
        row.op_names().into_iter().for_each(|name| names.entry(name).or_default().push(row));
    }
    names
});

impl OpFilter {
    /// The filters that are words and not a command's name. `read` and `write` outrank the names.
    const KINDS: [Self; 7] = [
        Self::Read,
        Self::Write,
        Self::Io,
        Self::Abort,
        Self::LunReset,
        Self::TargetReset,
        Self::Tmf,
    ];

    /// The narrowest filter that chooses `command`.
    pub(in crate::array) fn of(command: &Command) -> Self {
        let name = command.row.and_then(|row| NAMES.get_key_value(&row.op_names().pop()?));
        name.map_or(Self::Code(command.cdb.opcode()), |(name, _)| Self::Named(name))
    }

    fn rows(self) -> impl Iterator<Item = &'static Row> {
        ROWS.iter().filter(move |row| self.matches_row(row))
    }

    /// Whether this chooses the commands that `narrow`, a command's own filter, stands for.
    pub fn covers(self, narrow: Self) -> bool {
        let is_named = matches!(narrow, Self::Named(_));
        self == narrow || (is_named && narrow.rows().any(|row| self.matches_row(row)))
    }

    /// Whether `--lba` can match any of these commands.
    pub fn names_blocks(self) -> bool {
        self.rows().any(|row| !matches!(row.blocks, Blocks::None))
    }

    pub fn is_plain_io(self) -> bool {
        self.rows().any(|row| row.is_plain_io)
    }

    /// Whether it is TEST UNIT READY.
    pub fn is_path_check(self) -> bool {
        self.rows().any(|row| row.opcode() == 0)
    }

    /// SAM-5 5.14 has INQUIRY, REPORT LUNS and REQUEST SENSE pass a unit attention by.
    pub fn reports_attentions(self) -> bool {
        self.rows().all(|row| row.class != Class::Discovery)
    }

    pub fn is_task_management(self) -> bool {
        match self {
            Self::Read | Self::Write | Self::Io | Self::Named(_) | Self::Code(_) => false,
            Self::Abort | Self::LunReset | Self::TargetReset | Self::Tmf => true,
        }
    }

    pub(super) fn matches_command(self, command: &Command) -> bool {
        self == Self::Code(command.cdb.opcode())
            || command.row.is_some_and(|row| self.matches_row(row))
    }

    pub(super) fn matches_row(self, row: &Row) -> bool {
        match self {
            Self::Read => row.class == Class::Read,
            Self::Write => row.writes(),
            Self::Io => row.class == Class::Read || row.writes(),
            Self::Named(name) => NAMES[name].iter().any(|&named| std::ptr::eq(named, row)),
            Self::Code(code) => row.opcode() == code,
            Self::Abort | Self::LunReset | Self::TargetReset | Self::Tmf => false,
        }
    }

    pub(super) fn matches_function(self, function: Function) -> bool {
        match self {
            Self::Abort => matches!(function, Function::AbortTask(_) | Function::AbortTaskSet),
            Self::LunReset => function == Function::LunReset,
            Self::TargetReset => function.is_target_reset(),
            Self::Tmf => true,
            Self::Read | Self::Write | Self::Io | Self::Named(_) | Self::Code(_) => false,
        }
    }
}

impl FromStr for OpFilter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let word = text.to_ascii_lowercase();
        let kind = Self::KINDS.into_iter().find(|op| op.to_string() == word);
        kind.or_else(|| NAMES.get_key_value(&word).map(|(name, _)| Self::Named(name)))
            .or_else(|| u8::from_str_radix(word.strip_prefix("0x")?, 16).ok().map(Self::Code))
            .ok_or_else(|| {
                let short: IndexSet<_> = ROWS.iter().filter_map(|row| row.op_name).collect();
                format!(
                    "{text:?} is not one of: read, write, io, {}, abort, lun-reset, target-reset, tmf, a command's name such as read-capacity, or a code from 0x00 to 0xff",
                    Vec::from_iter(short).join(", ")
                )
            })
    }
}

impl fmt::Display for OpFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Code(code) => write!(f, "0x{code:02x}"),
            Self::Read => f.write_str("read"),
            Self::Write => f.write_str("write"),
            Self::Io => f.write_str("io"),
            Self::Named(name) => f.write_str(name),
            Self::Abort => f.write_str("abort"),
            Self::LunReset => f.write_str("lun-reset"),
            Self::TargetReset => f.write_str("target-reset"),
            Self::Tmf => f.write_str("tmf"),
        }
    }
}

serde_as_text!(OpFilter);

/// Logical blocks or counts of them, with both ends included.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LbaRange {
    pub first: u64,
    pub last: u64,
}

impl LbaRange {
    /// Whether a command touches any of these blocks. `has_op` says whether the rule has `--op`.
    pub(super) fn matches(self, command: &Command, data_out: DataOut<'_>, has_op: bool) -> bool {
        let overlaps = |Extent { lba, blocks }| {
            blocks != 0 && lba <= self.last && lba.saturating_add(blocks - 1) >= self.first
        };
        let is_whole_flush = command.row.is_some_and(|row| row.blocks == Blocks::ToFlush)
            && command.extent().is_some_and(|extent| extent.blocks == 0);
        (has_op || !is_whole_flush) && command.extents(data_out).into_iter().any(overlaps)
    }

    /// Whether a command's count of blocks is in this range. That of an UNMAP is the sum of its list.
    pub(super) fn has_length_of(self, command: &Command, data_out: DataOut<'_>) -> bool {
        let listed = || command.extents(data_out).into_iter().map(|it| it.blocks);
        let length =
            command.extent().map(|it| it.blocks).or_else(|| listed().reduce(u64::saturating_add));
        length.is_some_and(|length| (self.first..=self.last).contains(&length))
    }
}

impl FromStr for LbaRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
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

/// A number in decimal, or in hex after `0x`.
pub(super) fn number(digits: &str) -> Option<u64> {
    match digits.to_ascii_lowercase().strip_prefix("0x") {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None => digits.parse().ok(),
    }
}

/// The code of a VPD, mode or log page. `None` is the lack of one, as in a standard INQUIRY.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PageCode(pub Option<u8>);

impl FromStr for PageCode {
    type Err = String;

    /// Without `0x`, the standard's 83 would be read as page 53h.
    fn from_str(text: &str) -> Result<Self, String> {
        let hex = text.to_ascii_lowercase();
        let code = hex.strip_prefix("0x").and_then(|digits| u8::from_str_radix(digits, 16).ok());
        match code.is_some() || hex == "none" {
            true => Ok(Self(code)),
            false => Err(format!("{text:?} is not a page; write it in hex, like 0x83, or `none`")),
        }
    }
}

impl fmt::Display for PageCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(code) => write!(f, "{code:#04x}"),
            None => f.write_str("none"),
        }
    }
}

serde_as_text!(PageCode);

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
