//! The TOML file as it is written, with the position of each value for messages.

use std::ops::Range;
use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::{CacheMode, InitiatorPorts, LunId, Source};
use crate::scsi::alua::{AccessState, AluaMode};
use crate::scsi::inquiry::Wwid;
use crate::scsi::mode::{Page, Policy};
use crate::scsi::protection::Protection;
use crate::scsi::vendor::VendorPages;
use crate::text::{FileError, line_at, lookalike_hint};
use crate::units::{Size, Span};

pub type Result<T, E = FileError> = std::result::Result<T, E>;

pub type Name = Spanned<String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub alua: Option<AluaMode>,
    pub passive: Option<Spanned<AccessState>>,
    pub transition_time: Option<Spanned<Span>>,
    pub prefer_owner: Option<bool>,
    pub follow_io: Option<Spanned<Span>>,
    pub non_optimized_latency: Option<Span>,
    pub hosts: Option<Spanned<Vec<Name>>>,
    pub initiator_ports: Option<InitiatorPorts>,
    pub state_dir: Option<PathBuf>,
    pub vendor: Option<Spanned<String>>,
    pub product: Option<Spanned<String>>,
    pub revision: Option<Spanned<String>>,
    pub vendor_pages: Option<VendorPages>,
    pub pathing_commands: Option<bool>,
    pub controller: Option<Spanned<Vec<Controller>>>,
    pub lun: Option<Vec<Spanned<Lun>>>,
    pub mode_pages: Option<indexmap::IndexMap<Page, Spanned<Policy>>>,
    pub iscsi: Option<Iscsi>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Iscsi {
    pub target: Option<Name>,
    pub initiators: Option<indexmap::IndexMap<String, Name>>,
    pub chap: Option<Chap>,
    pub target_chap: Option<Chap>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Chap {
    pub user: Name,
    pub secret_file: Spanned<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Controller {
    pub name: Option<Name>,
    pub ports: Option<Spanned<Vec<Name>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Lun {
    pub id: Option<Spanned<LunId>>,
    pub size: Option<Spanned<Size>>,
    pub image: Option<Spanned<PathBuf>>,
    pub owner: Option<Name>,
    pub group: Option<Spanned<u16>>,
    pub block_size: Option<Spanned<Size>>,
    pub read_only: Option<bool>,
    pub raw: Option<bool>,
    pub wwid: Option<Spanned<Wwid>>,
    pub allow_duplicate: Option<bool>,
    pub write_cache: Option<CacheMode>,
    pub protection: Option<Protection>,
    pub hosts: Option<Vec<Name>>,
    pub ports: Option<Vec<Name>>,
    pub segment_size: Option<Spanned<Size>>,
}

impl Source {
    /// A message about the text at `span`.
    pub(super) fn error(&self, span: Range<usize>, message: impl ToString) -> FileError {
        let line = self.first_line - 1 + line_at(&self.text, span.start);
        FileError::new(format!("{}:{line}", self.name), message)
    }
}

/// Config files in order, of which a later one overrides an earlier one.
pub struct Layers<'a>(Vec<(File, &'a Source)>);

impl<'a> Layers<'a> {
    pub fn parse(sources: &'a [Source]) -> Result<Self, FileError> {
        let parse = |source: &'a Source| match toml::from_str(&source.text) {
            Ok(file) => Ok((file, source)),
            Err(error) => Err(syntax_error(source, &error)),
        };
        sources.iter().map(parse).collect::<Result<_, _>>().map(Self)
    }

    /// The value of a key in the last file that has it, and that file.
    pub fn find<T>(&self, key: impl Fn(&File) -> &Option<T>) -> Option<(&T, &Source)> {
        self.0.iter().rev().find_map(|(file, source)| Some((key(file).as_ref()?, *source)))
    }

    pub fn get<T: Copy>(&self, key: impl Fn(&File) -> &Option<T>) -> Option<T> {
        self.find(key).map(|(value, _)| *value)
    }
}

fn syntax_error(source: &Source, error: &toml::de::Error) -> FileError {
    let span = error.span().unwrap_or_default();
    let line = source.text.lines().nth(line_at(&source.text, span.start) - 1).unwrap_or_default();
    if line.contains("secret") || line.contains("password") {
        // The line may have a secret where the name of its file belongs.
        return source.error(span, error.message().trim_end());
    }
    let shown: String = line.trim_matches([' ', '\t']).chars().take(80).collect();
    let hint = lookalike_hint(line.split('#').next().unwrap_or_default());
    source.error(span, format!("{}, in `{shown}`{hint}", error.message().trim_end()))
}
