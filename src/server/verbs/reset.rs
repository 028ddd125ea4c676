//! The effects of `reset`.

use crate::array::Admin;
use crate::control::{Error, Reset};

pub fn apply(array: &mut Admin<'_>, reset: Reset) -> Result<(), Error> {
    match reset {
        Reset::Nexus { nexus, new_identity } => {
            array.reset_nexus(array.topology().nexus(&nexus)?, new_identity)?
        }
        Reset::Lun { lun } => array.reset_lun(lun)?,
        Reset::Hard => array.reset_hard(),
        Reset::Power => array.reset_power(),
    }
    Ok(())
}
