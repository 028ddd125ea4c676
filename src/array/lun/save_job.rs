//! A change of saved state that has yet to be written or adopted.

use std::collections::{BTreeMap, VecDeque};
use std::path::PathBuf;

use super::saved::{Nvram, SavedLun};
use crate::config::LunId;

#[derive(Debug, Clone)]
pub(super) struct FileChange {
    pub lun: LunId,
    pub image: PathBuf,
    pub before: SavedLun,
    pub after: SavedLun,
}

/// Files that change together.
#[derive(Debug, Clone)]
pub struct SaveJob {
    pub(super) changes: Vec<FileChange>,
    /// It puts back what was never adopted.
    pub(super) is_undo: bool,
}

impl SaveJob {
    /// If one file fails, those before it are put back.
    pub fn write(&self, nvram: &dyn Nvram) -> Result<(), String> {
        self.changes.iter().enumerate().try_for_each(|(at, change)| {
            nvram.save(&change.image, &change.after).inspect_err(|_| {
                self.changes[..at].iter().for_each(|it| _ = nvram.save(&it.image, &it.before));
            })
        })
    }
}

#[derive(Debug, Clone)]
pub(super) enum Staged {
    Writing,
    Ended(Box<SavedLun>, Result<(), String>),
}

/// The LUNs whose files may differ from what holds, and the jobs that have yet to be taken.
#[derive(Debug, Clone, Default)]
pub(super) struct Saves {
    pub staged: BTreeMap<LunId, Staged>,
    pub jobs: VecDeque<SaveJob>,
}
