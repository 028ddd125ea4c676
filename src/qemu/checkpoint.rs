//! Where checkpoints are kept. Each is one file, so that it appears whole or not at all, and stays
//! readable to a run that has it open. It holds named parts, then their index in JSON, then the
//! index's length in eight bytes.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use tempfile::{NamedTempFile, TempPath};

use crate::wait::locked;

/// The cache keeps the files that were used last, within both limits, which hold those of all bundled scenarios.
const MAX_FILES: usize = 32;
const MAX_BYTES: u64 = 8 << 30;
const MAX_INDEX: u64 = 1 << 20;
const CHUNK: usize = 256 << 10;

#[derive(Debug, Clone)]
pub enum Checkpoints {
    /// In this folder, for later runs too.
    Cached(PathBuf),
    /// In files that have no name, and so go with the process.
    OfThisRun(Arc<Mutex<HashMap<String, Arc<File>>>>),
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Part {
    offset: u64,
    len: u64,
    crc: u32,
}

type Index = BTreeMap<String, Part>;

#[derive(Debug)]
pub struct Checkpoint {
    file: Arc<File>,
    index: Index,
}

/// A checkpoint that is being written.
#[derive(Debug)]
pub struct Draft {
    file: File,
    path: Option<TempPath>,
    index: Index,
    len: u64,
}

impl Checkpoints {
    pub fn open(&self, key: &str) -> io::Result<Option<Checkpoint>> {
        let file = match self {
            Self::OfThisRun(files) => locked(files).get(key).cloned(),
            Self::Cached(folder) => File::open(folder.join(key)).ok().map(Arc::new),
        };
        let Some(file) = file else { return Ok(None) };
        // The time of last use decides what is pruned. Another user's cache may not allow this.
        file.set_modified(SystemTime::now()).ok();
        let (end, mut length) = (file.metadata()?.len().saturating_sub(8), [0; 8]);
        file.read_exact_at(&mut length, end)?;
        let length = u64::from_le_bytes(length).min(MAX_INDEX).min(end);
        let mut index = vec![0; length as usize];
        file.read_exact_at(&mut index, end - length)?;
        Ok(Some(Checkpoint { index: serde_json::from_slice(&index)?, file }))
    }

    pub fn remove(&self, key: &str) {
        match self {
            Self::OfThisRun(files) => drop(locked(files).remove(key)),
            // Another run may have removed it.
            Self::Cached(folder) => drop(fs::remove_file(folder.join(key))),
        }
    }

    pub fn draft(&self) -> io::Result<Draft> {
        let (file, path) = match self {
            // As for QEMU's own snapshots, since /tmp is often in memory.
            Self::OfThisRun(_) => {
                (tempfile::tempfile_in("/var/tmp").or_else(|_| tempfile::tempfile())?, None)
            }
            Self::Cached(folder) => {
                fs::create_dir_all(folder)?;
                let (file, path) = NamedTempFile::new_in(folder)?.into_parts();
                (file, Some(path))
            }
        };
        Ok(Draft { file, path, index: Index::new(), len: 0 })
    }

    pub fn keep(&self, key: &str, mut draft: Draft) -> io::Result<()> {
        let index = serde_json::to_vec(&draft.index)?;
        draft.file.write_all(&[&index[..], &(index.len() as u64).to_le_bytes()].concat())?;
        match self {
            Self::OfThisRun(files) => drop(locked(files).insert(key.to_owned(), draft.file.into())),
            Self::Cached(folder) => {
                draft.path.map(|path| path.persist(folder.join(key))).transpose()?;
                prune(fs::read_dir(folder)?);
            }
        }
        Ok(())
    }
}

/// What a killed run has left counts as a checkpoint that is never used. The newest is always kept.
fn prune(folder: fs::ReadDir) {
    let describe = |entry: fs::DirEntry| {
        let metadata = entry.metadata().ok()?;
        Some((metadata.modified().ok()?, metadata.len(), entry.path()))
    };
    let mut files: Vec<_> = folder.flatten().filter_map(describe).collect();
    files.sort_unstable();
    let mut bytes = 0;
    for (newer, (_, len, path)) in files.into_iter().rev().enumerate() {
        bytes += len;
        if newer >= MAX_FILES || (newer > 0 && bytes > MAX_BYTES) {
            fs::remove_file(path).ok();
        }
    }
}

impl Draft {
    pub fn add(&mut self, name: &str, mut from: impl Read) -> io::Result<()> {
        let (offset, mut crc, mut chunk) = (self.len, crc32fast::Hasher::new(), vec![0; CHUNK]);
        loop {
            let count = match from.read(&mut chunk) {
                Ok(0) => break,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                count => count?,
            };
            crc.update(&chunk[..count]);
            self.file.write_all(&chunk[..count])?;
            self.len += count as u64;
        }
        self.index
            .insert(name.to_owned(), Part { offset, len: self.len - offset, crc: crc.finalize() });
        Ok(())
    }
}

impl Checkpoint {
    pub fn has(&self, name: &str) -> bool {
        self.index.contains_key(name)
    }

    /// Damage shows only at the end, so nothing that `to` has been given may be used before then.
    pub fn copy(&self, name: &str, mut to: impl Write) -> io::Result<()> {
        let part = self
            .index
            .get(name)
            .ok_or_else(|| io::Error::other(format!("it has no part {name}")))?;
        let (mut crc, mut chunk) = (crc32fast::Hasher::new(), vec![0; CHUNK]);
        for done in (0..part.len).step_by(CHUNK) {
            let chunk = &mut chunk[..(part.len - done).min(CHUNK as u64) as usize];
            self.file.read_exact_at(chunk, part.offset.saturating_add(done))?;
            crc.update(chunk);
            to.write_all(chunk)?;
        }
        match crc.finalize() == part.crc {
            true => Ok(()),
            false => Err(io::Error::other(format!("its part {name} is damaged"))),
        }
    }

    /// Whether every part is as it was written.
    pub fn is_whole(&self) -> bool {
        self.index.keys().all(|name| self.copy(name, io::sink()).is_ok())
    }

    pub fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.copy(name, &mut bytes).map(|()| bytes)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn keep(cache: &Checkpoints, key: &str) {
        let mut draft = cache.draft().unwrap();
        draft.add("one", &b"first"[..]).and_then(|()| draft.add("two", &b"second"[..])).unwrap();
        cache.keep(key, draft).unwrap();
    }

    #[test]
    fn no_changed_byte_and_no_cut_goes_unnoticed() {
        let folder = tempfile::tempdir().unwrap();
        let (cache, path) = (Checkpoints::Cached(folder.path().into()), folder.path().join("key"));
        keep(&cache, "key");
        let read = || {
            let checkpoint = cache.open("key")?.unwrap();
            io::Result::Ok([checkpoint.read("one")?, checkpoint.read("two")?].concat())
        };
        assert_eq!(read().unwrap(), b"firstsecond");
        let whole = fs::read(&path).unwrap();
        for at in 0..whole.len() {
            let mut changed = whole.clone();
            changed[at] ^= 1;
            for bytes in [&changed[..], &whole[..at]] {
                fs::write(&path, bytes).unwrap();
                assert!(read().is_err(), "{}", String::from_utf8_lossy(bytes));
            }
        }
    }

    #[test]
    fn the_cache_keeps_what_was_used_last_within_its_limits() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Checkpoints::Cached(folder.path().into());
        let file = |key: &str| File::options().write(true).open(folder.path().join(key));
        for number in 0..32 {
            keep(&cache, &number.to_string());
            file(&number.to_string())
                .unwrap()
                .set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(number))
                .unwrap();
        }
        cache.open("0").unwrap();
        keep(&cache, "new");
        assert_eq!(["0", "1", "2", "new"].map(|key| file(key).is_ok()), [true, false, true, true]);

        let large = file("9").unwrap();
        large
            .set_len(8 << 30)
            .and_then(|()| large.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(9)))
            .unwrap();
        keep(&cache, "newer");
        assert_eq!(["8", "9", "10"].map(|key| file(key).is_ok()), [false, false, true]);
    }
}
