//! Changes of saved state on their way to non-volatile memory, which the array does not wait for.
//!
//! A command or verb asks for a change, and is told to wait. When the files have been written it
//! runs again, asks for the same change, and only then has it adopted. If it does not, because it was
//! aborted or something else has happened meanwhile, the files are put back.

use super::save_job::{FileChange, SaveJob, Staged};
use super::saved::SavedLun;
use super::set::Luns;
use crate::array::context::Context;
use crate::array::types::{Effect, WaitKey};
use crate::config::LunId;

/// Why a change does not hold.
#[derive(Debug)]
pub enum Unsaved {
    /// Ask again when [`WaitKey::Save`] is released.
    Pending,
    Failed(String),
}

impl Luns {
    /// Adopts these states, if their files have them. A memory LUN has no file.
    pub(super) fn save(
        &mut self,
        wanted: Vec<(LunId, SavedLun)>,
        cx: &mut Context<'_>,
    ) -> Result<(), Unsaved> {
        let change = |(lun, after): &(LunId, SavedLun)| {
            let (image, before) = (self[*lun].image.as_ref()?, &self[*lun].saved);
            (before != after).then(|| FileChange {
                lun: *lun,
                image: image.clone(),
                before: before.clone(),
                after: after.clone(),
            })
        };
        if !wanted.iter().any(|&(lun, _)| self.is_saving(lun)) {
            let changes: Vec<_> = wanted.iter().filter_map(change).collect();
            if !changes.is_empty() {
                self.begin_save(SaveJob { changes, is_undo: false }, cx);
                return Err(Unsaved::Pending);
            }
        } else {
            let has_ended = |entry: &(LunId, SavedLun)| match self.saves.staged.get(&entry.0) {
                None => change(entry).is_none(),
                Some(Staged::Writing) => false,
                Some(Staged::Ended(state, _)) => **state == entry.1,
            };
            if !wanted.iter().all(has_ended) {
                return Err(Unsaved::Pending);
            }
            cx.emit(Effect::Release(WaitKey::Save));
            let mut result = Ok(());
            for (lun, _) in &wanted {
                if let Some(Staged::Ended(_, ended)) = self.saves.staged.remove(lun) {
                    result = result.and(ended);
                }
            }
            result.map_err(Unsaved::Failed)?;
        }
        wanted.into_iter().for_each(|(lun, state)| self[lun].saved = state);
        Ok(())
    }

    fn begin_save(&mut self, job: SaveJob, cx: &mut Context<'_>) {
        self.saves.staged.extend(job.changes.iter().map(|it| (it.lun, Staged::Writing)));
        self.saves.jobs.push_back(job);
        cx.emit(Effect::Save);
    }

    pub fn is_saving(&self, lun: LunId) -> bool {
        self.saves.staged.contains_key(&lun)
    }

    pub fn next_save(&mut self) -> Option<SaveJob> {
        self.saves.jobs.pop_front()
    }

    pub fn save_done(&mut self, job: SaveJob, result: Result<(), String>, cx: &mut Context<'_>) {
        for FileChange { lun, after, .. } in job.changes {
            match job.is_undo {
                true => self.saves.staged.remove(&lun),
                false => self.saves.staged.insert(lun, Staged::Ended(after.into(), result.clone())),
            };
        }
        if let (true, Err(error)) = (job.is_undo, result) {
            cx.warn(None, format!("{error}; a restart would load a change that never held"));
        }
        cx.emit(Effect::Release(WaitKey::Save));
    }

    /// Puts back the files whose changes nobody has asked for again.
    pub fn undo_unadopted(&mut self, cx: &mut Context<'_>) {
        let has_ended = |_: &LunId, staged: &mut Staged| matches!(staged, Staged::Ended(..));
        for (lun, staged) in Vec::from_iter(self.saves.staged.extract_if(.., has_ended)) {
            match (staged, self[lun].image.clone()) {
                (Staged::Ended(before, Ok(())), Some(image)) => {
                    let change =
                        FileChange { lun, image, before: *before, after: self[lun].saved.clone() };
                    self.begin_save(SaveJob { changes: vec![change], is_undo: true }, cx);
                }
                _ => cx.emit(Effect::Release(WaitKey::Save)),
            }
        }
    }
}
