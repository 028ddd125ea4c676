//! The effects of `reset`.

use crate::array::{Admin, Keep};
use crate::control::{self, Error, Reset};

pub fn apply(array: &mut Admin<'_>, reset: Reset) -> Result<(), Error> {
    match reset {
        Reset::Nexus { nexus, new_identity } => {
            array.reset_nexus(array.topology().nexus(&nexus)?, new_identity)?
        }
        Reset::Lun { lun } => array.reset_lun(lun)?,
        Reset::Hard => array.reset_hard(),
        Reset::Power(options) => array.reset_power(keep(&options)),
    }
    Ok(())
}

pub fn keep(options: &control::Keep) -> Keep {
    Keep { share: options.keep.map_or(0.0, |share| share.0), seed: options.seed }
}
