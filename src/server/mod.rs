//! Wiring: sockets, timers and saved state around one array.

use crate::config::Config;
use crate::control::{Dir, Error};

#[derive(Debug, Clone)]
pub struct Options {
    pub dir: Dir,
    pub saved: Saved,
    /// Seeds the `--chance` of fault rules.
    pub seed: u64,
    /// Start with `trace on`.
    pub trace: bool,
    /// A group, by name or number, that may use the nexus sockets too.
    pub group: Option<String>,
}

/// What becomes of the state that image LUNs save.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Saved {
    Keep,
    /// Forget what was saved, and save anew.
    Fresh,
    /// Neither read nor write it: for the private array of a scenario.
    Ignore,
}

/// An array that is serving, on threads of this process. Dropping it stops it.
#[derive(Debug)]
pub struct Server {}

/// Asks a server to stop, from any thread.
#[derive(Debug, Clone)]
pub struct Stopper {}

impl Stopper {
    pub fn stop(&self) {}
}

impl Server {
    /// Returns once every socket accepts connections.
    pub fn start(_config: Config, _options: Options) -> Result<Self, Error> {
        Err(Error::refused("the server is not built yet"))
    }

    pub fn stopper(&self) -> Stopper {
        Stopper {}
    }

    /// Waits until the server has been asked to stop, has flushed its images and has removed its sockets.
    pub fn wait(self) -> Result<(), Error> {
        Ok(())
    }
}
