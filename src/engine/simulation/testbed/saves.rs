//! The simulation's non-volatile memory. A save is written, or fails, when it is chosen to.

use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};

use super::shared::Shared;
use crate::array::SaveJob;
use crate::array::saved::{Nvram, SavedLun};
use crate::engine::{EndedSave, Saver};

#[derive(Debug, Default)]
pub struct Saves {
    pub begun: Vec<SaveJob>,
    pub is_failing: bool,
    ended: VecDeque<EndedSave>,
    /// By image, as JSON.
    files: BTreeMap<PathBuf, String>,
}

impl Shared<Saves> {
    pub fn end(&self, index: usize) {
        let job = self.lock().begun.remove(index);
        let result = job.write(self);
        self.lock().ended.push_back((job, result));
    }

    pub fn load(&self, image: &Path) -> SavedLun {
        let saves = self.lock();
        saves.files.get(image).map(|json| serde_json::from_str(json).unwrap()).unwrap_or_default()
    }
}

impl Nvram for Shared<Saves> {
    fn save(&self, image: &Path, state: &SavedLun) -> Result<(), String> {
        let mut saves = self.lock();
        if saves.is_failing {
            return Err("the disk is full".into());
        }
        saves.files.insert(image.into(), serde_json::to_string(state).unwrap());
        Ok(())
    }
}

impl Saver for Shared<Saves> {
    fn submit(&mut self, job: SaveJob) {
        self.lock().begun.push(job);
    }

    fn finished(&mut self, _: bool) -> Option<EndedSave> {
        self.lock().ended.pop_front()
    }

    fn is_busy(&self) -> bool {
        let saves = self.lock();
        !saves.begun.is_empty() || !saves.ended.is_empty()
    }
}
