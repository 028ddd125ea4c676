//! The effects of `port` and `link`.

use std::time::Duration;

use crate::array::{Admin, Outage};
use crate::control::{self, Error, LinkAction, PortAction};

pub fn port(array: &mut Admin<'_>, names: &[String], action: PortAction) -> Result<(), Error> {
    let outage = match action {
        PortAction::Offline(options) => Some(outage(options)),
        PortAction::Remove => {
            Some(Outage { remove_after: Some(Duration::ZERO), ..Outage::default() })
        }
        PortAction::Online => None,
    };
    let ports: Result<Vec<_>, _> = names.iter().map(|name| array.topology().port(name)).collect();
    Ok(array.ports(&ports?, outage)?)
}

pub fn link(array: &mut Admin<'_>, names: &[String], action: LinkAction) -> Result<(), Error> {
    let outage = match action {
        LinkAction::Down(options) => Some(outage(options)),
        LinkAction::Up => None,
    };
    let nexuses: Result<Vec<_>, _> =
        names.iter().map(|name| array.topology().nexus(name)).collect();
    nexuses?.into_iter().for_each(|nexus| array.link(nexus, outage));
    Ok(())
}

fn outage(options: control::Outage) -> Outage {
    let control::Outage { stall, remove_after } = options;
    Outage { stall: stall.unwrap_or_default().0, remove_after: remove_after.map(|span| span.0) }
}
