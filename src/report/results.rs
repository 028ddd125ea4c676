//! `results.jsonl`: a line that says what a run is to do, and then an [`Entry`] as each scenario ends.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::entry::Entry;
use crate::control::Error;
use crate::text::FileError;
use crate::units::Shard;

pub const FILE: &str = "results.jsonl";
const VERSION: u32 = 1;
/// Of this file and of the events. A line holds a scenario's part of the page.
const MAX_LINE: u64 = 256 << 20;
const MAX_FILE: u64 = 4 << 30;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Plan {
    version: u32,
    /// The `name` of each entry that is to come.
    pub names: Vec<String>,
    pub shard: Option<Shard>,
}

impl Plan {
    pub fn new(names: Vec<String>, shard: Option<Shard>) -> Self {
        Self { version: VERSION, names, shard }
    }
}

pub fn line(value: &impl Serialize) -> Result<String, Error> {
    Ok(serde_json::to_string(value).map_err(Error::refused)? + "\n")
}

pub fn read(folder: &Path) -> Result<(Plan, Vec<Entry>), Error> {
    let path = folder.join(FILE);
    let (mut plan, mut entries) = (None, Vec::new());
    for_each_line(&path, |line, mistake| {
        let not_ours = |error| mistake(&format!("is not a line of `run --report`: {error}"));
        if plan.is_some() {
            entries.push(serde_json::from_slice(line).map_err(not_ours)?);
            return Ok(());
        }
        let first: serde_json::Value = serde_json::from_slice(line).map_err(not_ours)?;
        if let Some(version) = first.get("version").filter(|it| **it != VERSION) {
            return Err(mistake(&format!(
                "is of version {version}, and this program reads {VERSION}"
            )));
        }
        plan = Some(Plan::deserialize(first).map_err(not_ours)?);
        Ok(())
    })?;
    Ok((plan.ok_or(FileError::new(path.display(), "is empty"))?, entries))
}

/// `take` gets each line, and what makes an error at it. A last line with no end is of a run that was
/// killed as it wrote, and is left out.
pub fn for_each_line(
    path: &Path,
    mut take: impl FnMut(&[u8], &dyn Fn(&str) -> Error) -> Result<(), Error>,
) -> Result<(), Error> {
    let unreadable = |error| FileError::new(path.display(), error);
    let size = path.metadata().map_err(unreadable)?;
    if !size.is_file() || size.len() > MAX_FILE {
        let message = format!("is not a file of at most {} GiB", MAX_FILE >> 30);
        return Err(FileError::new(path.display(), message).into());
    }
    let (mut file, mut line) = (BufReader::new(File::open(path).map_err(unreadable)?), Vec::new());
    for number in 1u64.. {
        let mistake =
            |text: &str| FileError::new(format!("{}:{number}", path.display()), text).into();
        line.clear();
        let size = (&mut file).take(MAX_LINE).read_until(b'\n', &mut line).map_err(unreadable)?;
        match line.last() {
            Some(b'\n') => take(&line, &mistake)?,
            _ if size as u64 == MAX_LINE => {
                return Err(mistake(&format!("is over the limit of {} MiB", MAX_LINE >> 20)));
            }
            _ => break,
        }
    }
    Ok(())
}
