//! The files in which image LUNs keep what the standard says persists: one for each image.

use std::collections::HashSet;
use std::env;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::durable;
use crate::array::saved::{Nvram, SavedLun};
use crate::control::Error;
use crate::text::hex;

const VERSION: u64 = 1;
/// The most bytes read of a state file: several times what the largest array can write.
const MAX_FILE: u64 = 16 << 20;

/// What becomes of the state that image LUNs save.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Saved {
    Keep,
    /// Forget what was saved, and save anew.
    Fresh,
    /// Neither read nor write it: for the private array of a scenario.
    Ignore,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Contents {
    version: u64,
    /// The image's path, for people. The program finds the file by its name.
    image: String,
    state: SavedLun,
    /// The checksum of `state` in compact JSON. A damaged digit would otherwise pass as another
    /// reservation key.
    sha256: String,
}

/// A hash of an image's canonical path, from which its WWID and its state file's name are made.
pub fn fingerprint(path: &Path) -> [u8; 16] {
    let digest = Sha256::digest(path.as_os_str().as_bytes());
    std::array::from_fn(|at| digest[at])
}

fn checksum(state: &serde_json::Value) -> String {
    hex(&Sha256::digest(state.to_string()))
}

#[derive(Debug, Clone)]
pub struct StateDir {
    /// `None` where neither the config nor the environment names a place.
    dir: Option<PathBuf>,
    saved: Saved,
    /// The images for which `--fresh` has been carried out. If one is mapped again, it loads
    /// what it has saved since.
    forgotten: Arc<Mutex<HashSet<PathBuf>>>,
}

impl StateDir {
    pub fn new(configured: Option<PathBuf>, saved: Saved) -> Self {
        let variable =
            |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let default = || {
            Some(
                variable("XDG_STATE_HOME")
                    .or_else(|| Some(env::home_dir()?.join(".local/state")))?
                    .join("vhost-alua"),
            )
        };
        Self { dir: configured.or_else(default), saved, forgotten: Arc::default() }
    }

    fn file(&self, image: &Path) -> Option<PathBuf> {
        Some(self.dir.as_ref()?.join(format!("{}.json", hex(&fingerprint(image)))))
    }

    /// Where a block device's protection information is kept. The folder is made if need be.
    pub fn tag_file(&self, device: &Path) -> Result<PathBuf, Error> {
        let (Some(dir), Some(file)) = (&self.dir, self.file(device)) else {
            return Err(Error::usage(format!(
                "there is no place for the tags of {}; set state_dir in the config, or XDG_STATE_HOME",
                device.display()
            )));
        };
        durable::make_folder(dir)
            .map_err(|error| Error::usage(format!("{}: cannot be made: {error}", dir.display())))?;
        Ok(file.with_extension("pi"))
    }

    fn is_to_be_forgotten(&self, image: &Path) -> bool {
        self.saved == Saved::Fresh
            && self.forgotten.lock().is_ok_and(|forgotten| !forgotten.contains(image))
    }

    pub fn load(&self, image: &Path) -> Result<SavedLun, Error> {
        let Some(file) = self
            .file(image)
            .filter(|_| self.saved != Saved::Ignore && !self.is_to_be_forgotten(image))
        else {
            return Ok(SavedLun::default());
        };
        let mut bytes = Vec::new();
        let read = fs::metadata(&file).and_then(|found| match found.is_file() {
            true => File::open(&file)?.take(MAX_FILE).read_to_end(&mut bytes),
            false => Err(io::Error::other("it is not a regular file")),
        });
        match read {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
                ) =>
            {
                Ok(SavedLun::default())
            }
            Err(error) => Err(self.refusal(image, &format!("cannot be read: {error}"))),
            Ok(_) => decode(&bytes).map_err(|why| self.refusal(image, &why)),
        }
    }

    /// The error for a valid state file that names a host or controller which this array lacks.
    pub fn mismatch(&self, image: Option<&Path>, why: &str) -> Error {
        self.refusal(image.unwrap_or(Path::new("")), &format!("does not fit this array: {why}"))
    }

    fn refusal(&self, image: &Path, what: &str) -> Error {
        let file = self.file(image).unwrap_or_default();
        Error::usage(format!(
            "{}: the saved state of {} {what}; it is left as it is, and `serve --fresh` forgets it",
            file.display(),
            image.display()
        ))
    }

    pub fn forget_if_fresh(&self, images: &[PathBuf]) -> Result<(), Error> {
        for image in images.iter().filter(|image| self.is_to_be_forgotten(image)) {
            if let Some(file) = self.file(image).filter(|file| file.symlink_metadata().is_ok()) {
                durable::remove(&file).map_err(|error| {
                    Error::refused(format!("{}: cannot be forgotten: {error}", file.display()))
                })?;
            }
            if let Ok(mut forgotten) = self.forgotten.lock() {
                forgotten.insert(image.clone());
            }
        }
        Ok(())
    }
}

fn decode(bytes: &[u8]) -> Result<SavedLun, String> {
    let damaged = |error: serde_json::Error| format!("is damaged: {error}");
    let json: serde_json::Value = serde_json::from_slice(bytes).map_err(damaged)?;
    match json["version"].as_u64() {
        Some(VERSION) => {}
        Some(newer) if newer > VERSION => {
            return Err(format!(
                "has format version {newer}, which is newer than this program's {VERSION}"
            ));
        }
        _ => return Err("is damaged: it has no valid version".into()),
    }
    let contents = Contents::deserialize(&json).map_err(damaged)?;
    if contents.sha256 == checksum(&json["state"]) {
        Ok(contents.state)
    } else {
        Err("is damaged: its checksum does not match".into())
    }
}

fn encode(image: &Path, state: &SavedLun) -> serde_json::Result<Vec<u8>> {
    let sha256 = checksum(&serde_json::to_value(state)?);
    serde_json::to_vec_pretty(&Contents {
        version: VERSION,
        image: image.to_string_lossy().into(),
        state: state.clone(),
        sha256,
    })
}

impl Nvram for StateDir {
    fn save(&self, image: &Path, state: &SavedLun) -> Result<(), String> {
        if self.saved == Saved::Ignore {
            return Ok(());
        }
        let file = self.file(image).ok_or(
            "there is no place to save state; set state_dir in the config, or XDG_STATE_HOME",
        )?;
        let saved = encode(image, state)
            .map_err(io::Error::from)
            .and_then(|bytes| durable::replace(&file, &bytes));
        saved.map_err(|error| format!("{}: cannot be saved: {error}", file.display()))
    }
}
