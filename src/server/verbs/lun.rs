//! The effects of `lun`, which change a LUN's store together with the array. Whatever may wait for
//! a file system is done on the client's thread, so that it holds up no command.

use std::path::Path;
use std::sync::Arc;

use serde_json::Value;

use super::request::{Request, no_result};
use crate::array::{Admin, Refusal};
use crate::config::{Backing, LunConfig, LunId, NexusId};
use crate::control::{Error, LunAction, LunPaths, Mapping, Switch};
use crate::engine::Engine;
use crate::server::session::Session;
use crate::server::stores;
use crate::store::Store;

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
            read_only,
            paths,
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
            let mut config =
                LunConfig { wwid, allow_duplicate, read_only, ..LunConfig::new(lun, backing) };
            config.write_cache = write_cache.unwrap_or(config.write_cache);
            config.protection = protection.unwrap_or(config.protection);
            let image = stores::real_path(&config);
            let config = session.call(move |engine| {
                let topology = engine.array.topology();
                let owner = owner.map(|name| topology.controller(&name)).transpose()?;
                config.owner = owner.unwrap_or(config.owner);
                let nexuses = paths.nexuses(topology)?.into_iter();
                let (hosts, ports) =
                    nexuses.map(|it| (topology.host_of(it), topology.port_of(it))).unzip();
                (config.hosts, config.ports) = (Some(hosts), Some(ports));
                check_new(engine, &config, image.as_deref())?;
                Ok(config)
            })?;
            add(session, cause, config, silent)?
        }
        LunAction::Map(Mapping { lun, paths, number, silent }) => {
            remap(session, cause, paths, move |array, nexuses| {
                array.map_lun(lun, nexuses, number.unwrap_or(lun), silent)
            })?
        }
        LunAction::Unmap(Mapping { lun, paths, number, silent }) => {
            remap(session, cause, paths, move |array, nexuses| {
                array.unmap_lun(lun, nexuses, number, silent)
            })?
        }
        LunAction::Protect { lun, state, silent } => session.call(move |engine| {
            Ok(engine.array.admin(cause).protect_lun(lun, state == Switch::On, silent)?)
        })?,
        LunAction::Remove { lun, silent } => remove(session, cause, lun, silent)?,
        LunAction::Resize { lun, size, silent } => resize(session, cause, lun, size.0, silent)?,
    }
    Ok(no_result())
}

/// Repeats `change` until it has been saved.
fn remap(
    session: &Session<'_>,
    cause: String,
    paths: LunPaths,
    change: impl Fn(&mut Admin<'_>, &[NexusId]) -> Result<bool, Refusal> + Send + Sync + 'static,
) -> Result<(), Error> {
    session.call_until(move |engine| {
        let nexuses = paths.nexuses(engine.array.topology())?;
        Ok(change(&mut engine.array.admin(cause.as_str()), &nexuses)?.then_some(()))
    })
}

fn check_new(engine: &mut Engine, config: &LunConfig, image: Option<&Path>) -> Result<(), Error> {
    engine.array.check_new_lun(config, image)?;
    let lun = config.id;
    match engine.disks.get(lun.0) {
        Some(_) => Err(Error::refused(format!("LUN {lun} is still being removed"))),
        None => Ok(()),
    }
}

fn add(session: &Session<'_>, cause: String, config: LunConfig, silent: bool) -> Result<(), Error> {
    let state = session.context.state.clone();
    let (store, medium) = stores::open(&config, &state)?;
    let (image, wanted) = (medium.image.clone(), (config.clone(), medium.clone()));
    let check = move |engine: &mut Engine| {
        let (config, medium) = &wanted;
        check_new(engine, config, medium.image.as_deref())?;
        Ok(engine.array.check_wwid(config, medium)?)
    };
    session.call(check.clone())?;
    state.forget_if_fresh(image.as_slice())?;
    session.call(move |engine| {
        check(engine)?;
        let added = engine.array.admin(cause).add_lun(&config, medium, silent);
        added.map_err(|why| state.mismatch(image.as_deref(), &why))?;
        engine.disks.insert(config.id.0, store);
        Ok(())
    })
}

fn remove(session: &Session<'_>, cause: String, lun: LunId, silent: bool) -> Result<(), Error> {
    let words = cause.clone();
    session.call_until(move |engine| {
        if engine.array.is_saving(lun) {
            return Ok(None);
        }
        engine.array.admin(words.as_str()).remove_lun(lun, silent)?;
        engine.forget_background(lun);
        Ok(Some(()))
    })?;
    // The store stays with the engine until it is flushed, so that the end of the server covers it.
    let image = session.call(move |engine| Ok(engine.disks.image(lun.0)))?;
    let flushed = image.map_or(Ok(()), |image| Store::Image(image).flush());
    let store = session.call(move |engine| {
        flushed.unwrap_or_else(|error| engine.array.warn(None, error, &cause));
        Ok(engine.disks.remove(lun.0))
    });
    store.map(drop)
}

fn resize(
    session: &Session<'_>,
    cause: String,
    lun: LunId,
    size: u64,
    silent: bool,
) -> Result<(), Error> {
    let image = session.call(move |engine| {
        engine.array.check_resize(lun, size)?;
        Ok(engine.disks.image(lun.0))
    })?;
    let reserved = image.clone();
    let announce = || {
        session.call(move |engine| {
            engine.array.check_resize(lun, size)?;
            match (engine.disks.get(lun.0), &reserved) {
                (Some(Store::Memory(memory)), None) => memory.resize(size),
                (Some(Store::Image(now)), Some(then)) if Arc::ptr_eq(now, then) => {}
                _ => return Err(Error::refused(format!("LUN {lun} was replaced meanwhile"))),
            }
            engine.array.admin(cause).resize_lun(lun, size, silent);
            Ok(())
        })
    };
    match image {
        None => announce(),
        Some(image) => image.reserve(size, announce).map_err(|error| {
            Error::refused(format!("the image of LUN {lun} cannot be resized: {error}"))
        })?,
    }
}
