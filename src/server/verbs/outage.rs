//! The effects of `port`, `link` and `portal`.

use std::time::Duration;

use crate::array::iscsi::LoginPolicy;
use crate::array::{Admin, Outage};
use crate::control::{self, Error, LinkAction, PortAction, PortalAction};

pub fn port(array: &mut Admin<'_>, names: &[String], action: PortAction) -> Result<(), Error> {
    let outage = match action {
        PortAction::Offline(options) => Some(outage(options)),
        PortAction::Remove => {
            Some(Outage { remove_after: Some(Duration::ZERO), ..Outage::default() })
        }
        PortAction::Online => None,
    };
    Ok(array.ports(&array.topology().all_ports_named(names)?, outage)?)
}

pub fn link(array: &mut Admin<'_>, names: &[String], action: LinkAction) -> Result<(), Error> {
    let outage = match action {
        LinkAction::Down(options) => Some(outage(options)),
        LinkAction::Up => None,
    };
    let nexuses: Result<Vec<_>, _> =
        names.iter().map(|name| array.topology().nexuses_named(name)).collect();
    nexuses?.concat().into_iter().for_each(|nexus| array.link(nexus, outage));
    Ok(())
}

pub fn portal(array: &mut Admin<'_>, name: &str, action: PortalAction) -> Result<(), Error> {
    let place = array.topology().place(Some(name))?;
    Ok(match action {
        PortalAction::Accept => array.set_logins(place, LoginPolicy::Accept),
        PortalAction::Hang => array.set_logins(place, LoginPolicy::Hang),
        PortalAction::Refuse => array.set_logins(place, LoginPolicy::Refuse),
        PortalAction::Redirect { to } => {
            array.set_logins(place, LoginPolicy::Redirect(array.topology().port(&to)?))
        }
        PortalAction::RequestLogout => array.request_logout(place),
        PortalAction::BadDigest { digest } => array.send_bad_digest(place, digest),
    }?)
}

fn outage(options: control::Outage) -> Outage {
    let control::Outage { stall, remove_after } = options;
    Outage { stall: stall.unwrap_or_default().0, remove_after: remove_after.map(|span| span.0) }
}
