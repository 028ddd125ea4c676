//! A baseline: how each scenario is known to end on one guest, and what is news beside that.

use std::collections::BTreeSet;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::analysis::signature::Signature;
use super::entry::{Entry, Verdict};
use crate::control::Error;
use crate::failure::Cause;
use crate::text::{self, FileError};

const VERSION: u32 = 1;
const HEADING: &str = "# How each scenario is known to end, for `vhost-alua run --baseline`.\n\
                       # --update-baseline writes this file anew: it keeps a failure's `note`, and no comment.\n";

/// A scenario that can end in several ways stands here once for each.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Baseline {
    version: u32,
    /// Of the guest that it was last updated on. They are for the reader.
    kernel: Option<String>,
    multipath_tools: Option<String>,
    #[serde(default)]
    pass: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    skip: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    fail: Vec<KnownFailure>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct KnownFailure {
    scenario: String,
    step: String,
    /// Left out for the first.
    occurrence: Option<usize>,
    cause: Cause,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    crashes: BTreeSet<String>,
    note: Option<String>,
}

impl KnownFailure {
    fn signature(&self) -> Signature {
        let (step, crashes) = (self.step.clone(), self.crashes.clone());
        Signature { step, occurrence: self.occurrence.unwrap_or(1), cause: self.cause, crashes }
    }
}

impl Baseline {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Self::parse(&path.display().to_string(), &text::read(path)?)
    }

    pub(super) fn parse(name: &str, text: &str) -> Result<Self, FileError> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let mistake = |error: toml::de::Error| {
            let line = text::line_at(text, error.span().map_or(0, |span| span.start));
            let hint = text::lookalike_hint(text.lines().nth(line - 1).unwrap_or_default());
            FileError::new(format!("{name}:{line}"), format!("{}{hint}", error.message()))
        };
        match toml::from_str(text).map_err(mistake)? {
            Versioned { version: VERSION } => toml::from_str(text).map_err(mistake),
            Versioned { version } => Err(FileError::new(
                name,
                format!("is a baseline of version {version}, and this program reads {VERSION}"),
            )),
        }
    }

    /// Says in `entry` whether its failure is known, and what is news.
    pub fn judge(&self, entry: &mut Entry) {
        entry.news = self.news(entry);
        entry.is_known = entry.verdict == Verdict::Failed && entry.news.is_none();
    }

    fn news(&self, entry: &Entry) -> Option<String> {
        let name = &entry.scenario;
        let failures = self.fail.iter().filter(|it| it.scenario.eq_ignore_ascii_case(name));
        let failures = Vec::from_iter(failures.map(KnownFailure::signature));
        let has = |list: &BTreeSet<String>| list.iter().any(|it| it.eq_ignore_ascii_case(name));
        let mut ways = Vec::from_iter(failures.iter().map(|it| format!("fail by {it}")));
        ways.extend(has(&self.pass).then(|| "pass".to_owned()));
        let is_expected = match (entry.verdict, &entry.failure) {
            (Verdict::Passed, _) => has(&self.pass) || failures.is_empty(),
            (Verdict::Skipped, _) => has(&self.skip) || ways.is_empty(),
            (Verdict::Failed, own) => {
                own.iter().any(|own| failures.iter().any(|it| it.covers(own)))
            }
            (Verdict::Mistake | Verdict::Error, _) => true,
        };
        ways.extend(has(&self.skip).then(|| "skipped".to_owned()));
        let own = entry.failure.as_ref().map(|it| format!("by {it}, ")).unwrap_or_default();
        (!is_expected).then(|| match ways.is_empty() {
            true => format!("{own}and the baseline lacks it"),
            false => format!("{own}though the baseline has it {}", ways.join(", or ")),
        })
    }

    /// Replaces what it has of each scenario that is news. What had no verdict stays as it was.
    pub fn update(&mut self, entries: &[Entry]) {
        for entry in entries {
            let name = &entry.scenario;
            if self.news(entry).is_some() {
                self.fail.retain(|it| !it.scenario.eq_ignore_ascii_case(name));
                self.pass.retain(|it| !it.eq_ignore_ascii_case(name));
            }
            match (entry.verdict, entry.failure.clone()) {
                (Verdict::Passed, _) => drop(self.pass.insert(name.clone())),
                (Verdict::Skipped, _) => drop(self.skip.insert(name.clone())),
                (_, Some(failure)) if self.news(entry).is_some() => self.fail.push(KnownFailure {
                    scenario: name.clone(),
                    step: failure.step,
                    occurrence: Some(failure.occurrence).filter(|it| *it != 1),
                    cause: failure.cause,
                    crashes: failure.crashes,
                    note: None,
                }),
                _ => {}
            }
            if entry.verdict.is_of_host() {
                self.skip.retain(|it| !it.eq_ignore_ascii_case(name));
            }
            if entry.multipath_tools.is_some() {
                self.kernel.clone_from(&entry.kernel);
                self.multipath_tools.clone_from(&entry.multipath_tools);
            }
        }
        self.fail.sort_by(|a, b| a.scenario.cmp(&b.scenario));
        self.version = VERSION;
    }

    pub(super) fn text(&self) -> Result<String, toml::ser::Error> {
        Ok(HEADING.to_owned() + &toml::to_string_pretty(self)?)
    }

    /// Checks that [`Self::write`] could, so that a run need not find out at its end.
    pub fn check_writable(path: &Path) -> Result<(), Error> {
        tempfile::tempfile_in(path.with_file_name("."))
            .map(drop)
            .map_err(|error| Error::usage(format!("cannot write {}: {error}", path.display())))
    }

    /// Replaces the file whole, or not at all.
    pub fn write(&self, path: &Path) -> Result<(), Error> {
        let text = self.text().map_err(Error::refused)?;
        let target = path.canonicalize().unwrap_or(path.to_owned());
        let mode =
            target.metadata().map_or(PermissionsExt::from_mode(0o644), |it| it.permissions());
        (tempfile::Builder::new().permissions(mode).tempfile_in(target.with_file_name(".")))
            .and_then(|mut file| {
                file.write_all(text.as_bytes())?;
                file.as_file().sync_all()?;
                Ok(file.persist(&target).map(drop)?)
            })
            .map_err(|error| Error::refused(format!("cannot write {}: {error}", path.display())))
    }
}
