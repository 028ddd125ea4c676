//! Opens the stores of LUNs and joins them to the array, at the start and for the `lun` verbs.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::session::Session;
use super::state::{self, StateDir};
use crate::array::Medium;
use crate::array::saved::SavedLun;
use crate::config::{Backing, LunConfig, check_size};
use crate::control::{Error, LunAction};
use crate::scsi::inquiry::Wwid;
use crate::store::{Access, Image, Memory, OpenError, Store};
use crate::virtio::Engine;

fn open(config: &LunConfig, state: &StateDir) -> Result<(Store, Medium), Error> {
    match &config.backing {
        &Backing::Memory(size) => {
            let entropy = super::random()
                .map_err(|error| Error::refused(format!("no WWID can be made: {error}")))?;
            let medium = Medium {
                size,
                wwid: Wwid::from_entropy(entropy),
                image: None,
                saved: SavedLun::default(),
            };
            Ok((Store::Memory(Memory::new(size)), medium))
        }
        Backing::Image(path) => {
            let image = open_image(path, config)?;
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

/// An image is looked for among the LUNs before it is opened, or our own lock on it would be
/// reported as someone else's.
fn real_path(config: &LunConfig) -> Option<PathBuf> {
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
        let checked = engine.array.check_new_lun(config.id, real_path(config).as_deref());
        checked.map_err(|refusal| Error::usage(Error::from(refusal)))?;
        let (store, medium) = open(config, state)?;
        engine.array.check_wwid(config, &medium)?;
        let image = medium.image.clone();
        engine.array.map(config, medium).map_err(|why| state.misfit(image.as_deref(), &why))?;
        engine.disks.insert(config.id.0, store);
        images.extend(image);
    }
    Ok(images)
}

pub fn perform(session: &Session<'_>, action: LunAction, cause: String) -> Result<(), Error> {
    match action {
        LunAction::Add { lun, size, image, owner, silent } => {
            let backing = match (size, image) {
                (Some(size), None) => Backing::Memory(size.0),
                (None, Some(image)) if image.is_absolute() => Backing::Image(image),
                (None, Some(image)) => {
                    return Err(Error::usage(format!(
                        "the path of an image must be absolute, not {}",
                        image.display()
                    )));
                }
                _ => return Err(Error::usage("a new LUN needs a size or an image, and not both")),
            };
            let mut config = LunConfig::new(lun, backing);
            let image = real_path(&config);
            let owner = session.call(move |engine| {
                let owner =
                    owner.map(|name| engine.array.topology().controller(&name)).transpose()?;
                engine.array.check_new_lun(lun, image.as_deref())?;
                Ok(owner)
            })?;
            config.owner = owner.unwrap_or(config.owner);
            // Here, where a slow file system holds up no command.
            let state = session.context.state.clone();
            let (store, medium) = open(&config, &state)?;
            session.call(move |engine| {
                engine.array.check_new_lun(lun, medium.image.as_deref())?;
                engine.array.check_wwid(&config, &medium)?;
                let image = medium.image.clone();
                state.forget_if_fresh(image.as_slice())?;
                engine.array.because(cause);
                engine
                    .array
                    .add_lun(&config, medium, silent)
                    .map_err(|why| state.misfit(image.as_deref(), &why))?;
                engine.disks.insert(lun.0, store);
                Ok(())
            })
        }
        LunAction::Remove { lun, silent } => session.call(move |engine| {
            engine.array.because(cause);
            engine.array.remove_lun(lun, silent)?;
            engine.close_store(lun);
            Ok(())
        }),
        LunAction::Resize { lun, size, silent } => session.call(move |engine| {
            engine.array.check_resize(lun, size.0)?;
            engine.disks.resize(lun.0, size.0).map_err(|error| {
                Error::refused(format!("the image of LUN {lun} cannot be resized: {error}"))
            })?;
            engine.array.because(cause);
            engine.array.resize_lun(lun, size.0, silent);
            Ok(())
        }),
    }
}
