//! The effects of `reset`.

use serde_json::Value;

use super::request::{Request, no_result};
use crate::array::Keep;
use crate::control::{self, Error, Reset};

pub fn perform(request: Request<'_>, reset: Reset) -> Result<Value, Error> {
    let Request { session, cause, .. } = request;
    session.call_until(move |engine| {
        let mut array = engine.array.admin(cause.as_str());
        match &reset {
            Reset::Nexus { nexus, new_identity } => {
                let is_done = array.reset_nexus(array.topology().nexus(nexus)?, *new_identity)?;
                return Ok(is_done.then(no_result));
            }
            Reset::Lun { lun } => array.reset_lun(*lun)?,
            Reset::Hard => array.reset_hard(),
            Reset::Power(options) => array.reset_power(keep(options)),
        }
        Ok(Some(no_result()))
    })
}

pub fn keep(options: &control::Keep) -> Keep {
    Keep { share: options.keep.map_or(0.0, |share| share.0), seed: options.seed }
}
