//! The effects of `trace`. The file of a capture is opened and finished on the client's thread, so
//! that it holds up no command.

use std::path::Path;

use serde_json::Value;

use super::request::{Request, no_result};
use crate::control::{Error, Switch};
use crate::engine::Engine;
use crate::server::pcap::PcapFile;
use crate::server::session::Session;

pub fn perform(request: Request<'_>, action: Switch, pcap: Option<&Path>) -> Result<Value, Error> {
    let Request { session, cause, .. } = request;
    let (is_on, history) = (action == Switch::On, session.context.history.clone());
    let file = pcap.map(|path| create(session, path)).transpose()?;
    let ended = session.call(move |engine| {
        if let Some(file) = file {
            check_idle(engine)?;
            engine.start_capture(Box::new(file));
        }
        history.lock().tracing = is_on;
        engine.array.admin(cause).set_tracing(is_on);
        Ok(if is_on { None } else { engine.take_capture() })
    })?;
    ended.map_or(Ok(()), |capture| capture.finish()).map_err(Error::refused)?;
    Ok(no_result())
}

fn check_idle(engine: &Engine) -> Result<(), Error> {
    match engine.is_capturing() {
        true => Err(Error::refused("a capture is running already; give `trace off` first")),
        false => Ok(()),
    }
}

fn create(session: &Session<'_>, path: &Path) -> Result<PcapFile, Error> {
    let name = path.display();
    if !path.is_absolute() {
        return Err(Error::usage(format!("the path of a capture must be absolute, not {name}")));
    }
    let topology =
        session.call(|engine| check_idle(engine).map(|()| engine.array.topology().clone()))?;
    PcapFile::create(path, topology)
        .map_err(|error| Error::usage(format!("cannot capture to {name}: {error}")))
}
