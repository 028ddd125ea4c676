//! The effects of `port` and `link`.

use std::time::Duration;

use crate::array::{Admin, Outage};
use crate::control::{self, Error, LinkAction, PortAction};

pub fn port(array: &mut Admin<'_>, name: &str, action: PortAction) -> Result<(), Error> {
    let outage = match action {
        PortAction::Offline(options) => Some(outage(options)),
        PortAction::Remove => {
            Some(Outage { remove_after: Some(Duration::ZERO), ..Outage::default() })
        }
        PortAction::Online => None,
    };
    Ok(array.port(array.topology().port(name)?, outage)?)
}

pub fn link(array: &mut Admin<'_>, name: &str, action: LinkAction) -> Result<(), Error> {
    let outage = match action {
        LinkAction::Down(options) => Some(outage(options)),
        LinkAction::Up => None,
    };
    array.link(array.topology().nexus(name)?, outage);
    Ok(())
}

fn outage(options: control::Outage) -> Outage {
    let control::Outage { stall, remove_after } = options;
    Outage { stall: stall.unwrap_or_default().0, remove_after: remove_after.map(|span| span.0) }
}
