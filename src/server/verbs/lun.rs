//! The effects of `lun`, which change a LUN's store together with the array.

use serde_json::Value;

use super::request::{Request, no_result};
use crate::config::{Backing, LunConfig};
use crate::control::{Error, LunAction};
use crate::server::stores;

pub fn perform(request: Request<'_>, action: LunAction) -> Result<Value, Error> {
    let Request { session, cause, .. } = request;
    match action {
        LunAction::Add {
            lun,
            size,
            image,
            owner,
            wwid,
            allow_duplicate,
            write_cache,
            protection,
            silent,
        } => {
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
            let mut config = LunConfig { wwid, allow_duplicate, ..LunConfig::new(lun, backing) };
            config.write_cache = write_cache.unwrap_or(config.write_cache);
            config.protection = protection.unwrap_or(config.protection);
            let image = stores::real_path(&config);
            let owner = session.call(move |engine| {
                let owner =
                    owner.map(|name| engine.array.topology().controller(&name)).transpose()?;
                engine.array.check_new_lun(lun, image.as_deref())?;
                Ok(owner)
            })?;
            config.owner = owner.unwrap_or(config.owner);
            // Opened on the client's thread, so that a slow file system holds up no command.
            let state = session.context.state.clone();
            let (store, medium) = stores::open(&config, &state)?;
            session.call(move |engine| {
                engine.array.check_new_lun(lun, medium.image.as_deref())?;
                engine.array.check_wwid(&config, &medium)?;
                let image = medium.image.clone();
                state.forget_if_fresh(image.as_slice())?;
                engine
                    .array
                    .admin(cause)
                    .add_lun(&config, medium, silent)
                    .map_err(|why| state.mismatch(image.as_deref(), &why))?;
                engine.disks.insert(lun.0, store);
                Ok(no_result())
            })
        }
        LunAction::Remove { lun, silent } => session.call(move |engine| {
            engine.array.admin(cause.as_str()).remove_lun(lun, silent)?;
            engine.close_store(lun, &cause);
            Ok(no_result())
        }),
        LunAction::Resize { lun, size, silent } => session.call(move |engine| {
            engine.array.check_resize(lun, size.0)?;
            engine.disks.resize(lun.0, size.0).map_err(|error| {
                Error::refused(format!("the image of LUN {lun} cannot be resized: {error}"))
            })?;
            engine.array.admin(cause).resize_lun(lun, size.0, silent);
            Ok(no_result())
        }),
    }
}
