//! One serving array: its sockets, its threads, its saved state and the effects of verbs.

mod acceptor;
mod durable;
mod history;
mod origin;
mod pcap;
mod portals;
mod process;
mod requests;
mod session;
mod sockets;
mod state;
mod stores;
mod verbs;

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::JoinHandle;

use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use self::history::History;
pub use self::origin::{ArrayCopy, Origin};
pub use self::portals::Portals;
use self::process::{random, spawn};
use self::session::Context;
pub use self::sockets::{Claim, Sockets};
pub use self::state::Saved;
use self::state::StateDir;
use crate::array::{Array, LunCheckpoint, START_CAUSE};
use crate::clock::Clock;
use crate::config::{Config, HostId};
use crate::control::{Dir, Error};
use crate::engine::Engine;
use crate::event_loop::{EventLoop, Handle, TransportHandle};
use crate::iscsi::{GuestNetwork, Target};
use crate::virtio;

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
    pub portals: Portals,
    pub origin: Origin,
    /// The time of the array's timers and events, and of the waits of verbs.
    pub clock: Clock,
}

impl Options {
    pub fn new(dir: Dir, saved: Saved, seed: u64) -> Self {
        Self {
            dir,
            saved,
            seed,
            trace: false,
            group: None,
            portals: Portals::None,
            origin: Origin::Boot(Vec::new()),
            clock: Clock::WALL,
        }
    }
}

/// An array that is serving, on threads of this process. Dropping it stops it.
#[derive(Debug)]
pub struct Server {
    stopper: Stopper,
    context: Context,
    guest_target: Option<TransportHandle<Target<GuestNetwork>>>,
    thread: Option<JoinHandle<Result<(), Error>>>,
}

/// Asks a server to stop, from any thread.
#[derive(Debug, Clone)]
pub struct Stopper(Arc<EventFd>);

impl Stopper {
    pub fn stop(&self) {
        // This fails only if it has been asked so often that the counter is full.
        self.0.write(1).ok();
    }
}

/// Stops the server when the engine's thread ends, even by a panic: its sockets would otherwise
/// accept connections that nothing serves.
struct StopOnDrop(Stopper);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Server {
    /// Returns once every socket accepts connections.
    pub fn start(mut config: Config, options: Options) -> Result<Self, Error> {
        let cannot = |error: io::Error| Error::refused(format!("the array cannot start: {error}"));
        options.portals.check(&config)?;
        process::prepare().map_err(cannot)?;
        let claim = Claim::new(&options.dir, &config.topology, options.group.as_deref())?;

        let state = StateDir::new(config.state_dir.take(), options.saved);
        let mut configured = std::mem::take(&mut config.luns);
        let mut array = match &options.origin {
            Origin::Boot(_) => Array::new(config, options.seed),
            Origin::Copy(copy) => copy.array.clone(),
        };
        array.admin(START_CAUSE).set_tracing(options.trace);
        let id = u64::from_ne_bytes(random().map_err(cannot)?);
        let nexuses = array.topology().nexuses().len();
        let clock = options.clock;
        let mut event_loop =
            EventLoop::new(array, clock.clone(), Arc::new(state.clone())).map_err(cannot)?;
        let virtio = event_loop
            .add(|transport, poller| Ok(virtio::Backend::new(transport, poller, nexuses, id)))
            .map_err(cannot)?;
        let guest_target = options.portals.serve(&mut event_loop)?;
        let images = match options.origin {
            Origin::Boot(checkpoint) => {
                for lun in &mut configured {
                    let saved = checkpoint.iter().find(|it| it.id == lun.id);
                    lun.wwid = lun.wwid.or(saved.map(|it| it.wwid));
                }
                let images = stores::map_all(event_loop.engine(), &configured, &state)?;
                event_loop.engine().array.restore(checkpoint);
                images
            }
            Origin::Copy(copy) => {
                copy.fill(&mut event_loop.engine().disks).map_err(Error::refused)?;
                Vec::new()
            }
        };
        let sockets = claim.bind()?;
        // State is deleted after every step that bad input can fail, so that a failed
        // `serve --fresh` deletes nothing.
        state.forget_if_fresh(&images)?;

        let stopper = Stopper(Arc::new(EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC).map_err(cannot)?));
        let history = History::new(options.trace);
        let context = Context {
            engine: event_loop.handle(),
            virtio,
            clock,
            dir: options.dir,
            state,
            history,
        };
        let guard = StopOnDrop(stopper.clone());
        let engine = spawn("engine", move || {
            let _guard = guard;
            event_loop.run()
        })
        .map_err(cannot)?;
        let (stop, kept) = (stopper.clone(), context.clone());
        let thread = spawn("acceptor", move || {
            let mut peers = acceptor::Peers::new(&sockets);
            let accepted = peers.accept_until(&stop.0, &sockets, &context);
            // Stop the engine before the connections close, so that the guests' unfinished
            // commands stay in their inflight buffers for the next server.
            context.engine.stop();
            let served = engine.join().unwrap_or_else(|_| Err("the engine has crashed".into()));
            peers.close();
            drop(sockets);
            accepted
                .map_err(|error| format!("the sockets failed: {error}"))
                .and(served)
                .map_err(Error::refused)
        });
        let thread = Some(thread.inspect_err(|_| kept.engine.stop()).map_err(cannot)?);
        Ok(Self { stopper, context: kept, guest_target, thread })
    }

    /// Says that no guest will come from an earlier server, though it may arrive running.
    pub fn expect_running_guests(&self) {
        self.context.virtio.call(|backend, _| backend.expect_running_guests());
    }

    /// Connects a guest's network card to the portals, which must be [`Portals::OfGuests`].
    pub fn join_card(&self, host: HostId, card: UnixStream) -> io::Result<()> {
        let joined = self.guest_target.as_ref().and_then(|target| {
            target.call(move |target, engine| target.network.join(host, card, &engine.array))
        });
        joined.unwrap_or_else(|| Err(io::Error::other("the array has no portals for guests")))
    }

    /// The array's part of a checkpoint of its guests, which must be stopped.
    pub fn checkpoint(&self) -> Result<Vec<LunCheckpoint>, Error> {
        self.take(|engine| match engine.disks.are_blank() {
            true => engine.array.checkpoint(),
            false => Err("a host has written to a LUN".to_owned()),
        })
    }

    /// As [`Self::checkpoint`], but all of the array, and for this process alone.
    pub fn copy(&self) -> Result<ArrayCopy, Error> {
        self.take(ArrayCopy::of)
    }

    fn take<T: Send + 'static>(&self, part: fn(&Engine) -> Result<T, String>) -> Result<T, Error> {
        let taken = self.context.engine.call(move |engine| part(engine));
        taken.unwrap_or_else(|| Err("the array has stopped".to_owned())).map_err(Error::refused)
    }

    pub fn engine(&self) -> Handle {
        self.context.engine.clone()
    }

    pub fn stopper(&self) -> Stopper {
        self.stopper.clone()
    }

    /// Waits until the server has been asked to stop, has flushed its images and has removed its sockets.
    pub fn wait(mut self) -> Result<(), Error> {
        self.join()
    }

    fn join(&mut self) -> Result<(), Error> {
        self.thread.take().map_or(Ok(()), |thread| {
            thread.join().unwrap_or_else(|_| Err(Error::refused("the server has crashed")))
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stopper.stop();
        if let Err(error) = self.join() {
            log::error!("{}", error.message);
        }
    }
}
