//! The socket to the back end: feature negotiation, and a time limit on every exchange.

use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use vhost::VhostBackend;
use vhost::vhost_user::message::VhostUserProtocolFeatures as Protocol;
use vhost::vhost_user::{Frontend, VhostUserFrontend};

pub const F_PROTOCOL_FEATURES: u64 = 1 << 30;
const F_VERSION_1: u64 = 1 << 32;

const REPLY_TIMEOUT: Duration = Duration::from_secs(20);

/// A back end turns a second front end away as it connects, or as it starts its rings.
pub fn with_hint(error: io::Error) -> io::Error {
    let hint = "check that it is a vhost-user socket which no other front end is using";
    io::Error::new(error.kind(), format!("{error}; {hint}"))
}

pub struct Link {
    frontend: Frontend,
    pub socket: UnixStream,
    /// The virtio features that both sides have.
    pub features: u64,
    /// How many rings the back end can serve, if it says.
    pub max_rings: Option<u64>,
}

impl Link {
    /// Connects and takes ownership. Of the `wanted` virtio features it keeps those on offer.
    pub fn connect(path: &Path, wanted: u64) -> io::Result<Self> {
        let socket = UnixStream::connect(path)?;
        let frontend = Frontend::from_stream(socket.try_clone()?, u16::MAX.into());
        let mut link = Self { frontend, socket, features: 0, max_rings: None };
        let negotiated = link.talk("negotiating features", |frontend| {
            let features = frontend.get_features()? & (wanted | F_VERSION_1 | F_PROTOCOL_FEATURES);
            let mut max_rings = None;
            if features & F_PROTOCOL_FEATURES != 0 {
                let known = Protocol::MQ
                    | Protocol::LOG_SHMFD
                    | Protocol::RESET_DEVICE
                    | Protocol::INFLIGHT_SHMFD
                    | Protocol::CONFIGURE_MEM_SLOTS;
                let protocol = frontend.get_protocol_features()? & known;
                frontend.set_protocol_features(protocol)?;
                if protocol.contains(Protocol::MQ) {
                    max_rings = Some(frontend.get_queue_num()?);
                }
            }
            frontend.set_owner()?;
            Ok((features, max_rings))
        });
        (link.features, link.max_rings) = negotiated.map_err(with_hint)?;
        Ok(link)
    }

    pub fn has(&self, feature: u64) -> bool {
        self.features & feature != 0
    }

    /// Runs an exchange of messages. The vhost crate retries a read that timed out for ever, so
    /// a second thread keeps the time, and shuts the socket when it is up.
    pub fn talk<T>(
        &mut self,
        what: &str,
        exchange: impl FnOnce(&mut Frontend) -> vhost::Result<T>,
    ) -> io::Result<T> {
        let (done, finished) = mpsc::channel::<()>();
        let socket = &self.socket;
        thread::scope(|scope| {
            let timer = scope.spawn(move || {
                finished.recv_timeout(REPLY_TIMEOUT) == Err(RecvTimeoutError::Timeout)
                    && socket.shutdown(Shutdown::Both).is_ok()
            });
            let result = exchange(&mut self.frontend);
            drop(done);
            let timed_out = timer.join().unwrap_or(false);
            result.map_err(|error| match timed_out {
                true => io::Error::new(
                    io::ErrorKind::TimedOut,
                    format!("no answer in {REPLY_TIMEOUT:?} while {what}"),
                ),
                false => io::Error::other(format!("the back end failed while {what} ({error})")),
            })
        })
    }
}

impl Drop for Link {
    /// Shuts the socket down. Closing alone would leave it connected while a forked child that has
    /// yet to `exec` holds a copy.
    fn drop(&mut self) {
        self.socket.shutdown(Shutdown::Both).ok();
    }
}
