//! Opens the stores of LUNs, and maps the configured ones when the array starts.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::process::random;
use super::state::{self, StateDir};
use crate::array::saved::SavedLun;
use crate::array::{Medium, START_CAUSE};
use crate::config::{Backing, LunConfig, check_size};
use crate::control::Error;
use crate::engine::Engine;
use crate::scsi::inquiry::Wwid;
use crate::scsi::protection::Protection;
use crate::store::{Access, Image, Memory, OpenError, Store, TagFile, TagFormat};

pub fn open(config: &LunConfig, state: &StateDir) -> Result<(Store, Medium), Error> {
    match &config.backing {
        &Backing::Memory(size) => {
            let entropy = random()
                .map_err(|error| Error::refused(format!("no WWID can be made: {error}")))?;
            let medium = Medium {
                size,
                wwid: Wwid::from_entropy(entropy),
                image: None,
                saved: SavedLun::default(),
            };
            Ok((Store::Memory(Memory::new(size).with_tags(tag_format(config))), medium))
        }
        Backing::Image(path) => {
            let image = add_tags(open_image(path, config)?, config, state)?;
            let (size, path) = (image.size(), image.path().to_owned());
            let medium = Medium {
                size,
                wwid: Wwid::from_entropy(state::fingerprint(&path)),
                saved: state.load(&path)?,
                image: Some(path),
            };
            Ok((Store::Image(Arc::new(image)), medium))
        }
    }
}

fn open_image(path: &Path, config: &LunConfig) -> Result<Image, Error> {
    let about = format!("LUN {}: {}", config.id, path.display());
    let image = Image::open(path, Access { read_only: config.read_only, raw: config.raw })
        .map_err(|error| match error {
            OpenError::Busy => Error::refused(format!("{about}: {error}")),
            error => Error::usage(format!("{about}: {error}")),
        })?;
    check_size(image.size(), config.block_size).map_err(|why| {
        Error::usage(format!("{about}: {why}; `truncate --size` can change that"))
    })?;
    Ok(image)
}

fn tag_format(config: &LunConfig) -> Option<TagFormat> {
    let LunConfig { protection: kind, block_size, .. } = *config;
    (kind != Protection::None).then_some(TagFormat { kind, block_size })
}

/// The tags of a file are beside it. Those of a block device are with the saved state, since /dev
/// does not last.
fn add_tags(image: Image, config: &LunConfig, state: &StateDir) -> Result<Image, Error> {
    let Some(format) = tag_format(config) else { return Ok(image) };
    let path = match image.is_device() {
        true => state.tag_file(image.path())?,
        false => image.path().with_added_extension("pi"),
    };
    match TagFile::open(&path, format, config.read_only) {
        Ok(tags) => Ok(image.with_tags(tags)),
        Err(error) => Err(Error::usage(format!("LUN {}: {}: {error}", config.id, path.display()))),
    }
}

/// The canonical path of a LUN's image. Callers check for a duplicate before
/// they open it, since our own lock on it would be reported as another program's.
pub fn real_path(config: &LunConfig) -> Option<PathBuf> {
    match &config.backing {
        Backing::Image(path) => path.canonicalize().ok(),
        Backing::Memory(_) => None,
    }
}

/// Maps the configured LUNs. Returns their images.
pub fn map_all(
    engine: &mut Engine,
    configured: &[LunConfig],
    state: &StateDir,
) -> Result<Vec<PathBuf>, Error> {
    let mut images = Vec::new();
    for config in configured {
        let checked = engine.array.check_new_lun(config, real_path(config).as_deref());
        checked.map_err(|refusal| Error::usage(Error::from(refusal)))?;
        let (store, medium) = open(config, state)?;
        engine.array.check_wwid(config, &medium)?;
        let image = medium.image.clone();
        let mapped = engine.array.admin(START_CAUSE).map(config, medium);
        mapped.map_err(|why| state.mismatch(image.as_deref(), &why))?;
        engine.disks.insert(config.id.0, store);
        images.extend(image);
    }
    let restored = engine.array.admin(START_CAUSE).restore_mappings();
    restored.map_err(|(image, why)| state.mismatch(image.as_deref(), &why))?;
    Ok(images)
}
