//! Adds the iSCSI transport to a server that is asked for it.

use std::io;
use std::net::SocketAddr;

use crate::config::Config;
use crate::control::Error;
use crate::event_loop::{EventLoop, TransportHandle};
use crate::iscsi::{GuestNetwork, Listeners, Sockets, Target, guest_portal};

/// Where an array's iSCSI portals are.
#[derive(Debug, Clone, Copy, Default)]
pub enum Portals {
    #[default]
    None,
    /// On TCP ports from this one. `is_open` lets other machines log in with no CHAP.
    Listening { first: SocketAddr, is_open: bool },
    /// On the networks of guests that join.
    OfGuests,
}

impl Portals {
    pub(super) fn check(self, config: &Config) -> Result<(), Error> {
        match self {
            Self::Listening { first, is_open: false }
                if config.iscsi.chap.is_none() && !first.ip().to_canonical().is_loopback() =>
            {
                Err(Error::usage(format!(
                    "other machines could reach {first}, and write to every LUN; set `chap` in the config's [iscsi], or give --iscsi-open"
                )))
            }
            _ => Ok(()),
        }
    }

    /// Gives the target that guests can join, if it is that one.
    pub(super) fn serve(
        self,
        event_loop: &mut EventLoop,
    ) -> Result<Option<TransportHandle<Target<GuestNetwork>>>, Error> {
        let cannot = |error: io::Error| Error::refused(format!("the portals cannot open: {error}"));
        let array = &mut event_loop.engine().array;
        let ports = array.topology().ports();
        match self {
            Self::None => Ok(None),
            Self::Listening { first, .. } => {
                let listeners = Listeners::bind(first, ports.len()).map_err(Error::refused)?;
                array.set_portals(listeners.addresses());
                let make = |id, poller| Ok(Target::new(id, Sockets::new(listeners, poller)?));
                event_loop.add(make).map(|_| None).map_err(cannot)
            }
            Self::OfGuests => {
                array.set_portals(ports.map(guest_portal).collect());
                let make = |id, poller| Ok(Target::new(id, GuestNetwork::new(poller)));
                event_loop.add(make).map(Some).map_err(cannot)
            }
        }
    }
}
