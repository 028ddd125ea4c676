//! A vhost-user SCSI front end: QEMU's part and the guest driver's part of one HBA.
//!
//! It imports nothing from the rest of the crate. The socket tests include it by path, and
//! would miss a mistake in a wire format if both ends shared the definition.

mod link;
mod memory;
pub mod request;
pub mod ring;

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use vhost::VhostBackend;
use vhost::vhost_user::VhostUserFrontend;
use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};

pub use link::Link;
pub use memory::Memory;
use ring::Ring;

/// Queues 0 and 1 are the control queue and the event queue.
pub const FIRST_REQUEST_QUEUE: usize = 2;

const HANG_UP: u64 = u64::MAX;

pub struct Hba {
    pub link: Link,
    pub memory: Memory,
    pub rings: Vec<Ring>,
    epoll: Epoll,
}

impl Hba {
    /// Lays the rings out in `memory`. The back end hears of them at [`Self::start`].
    pub fn new(
        link: Link,
        mut memory: Memory,
        request_queues: usize,
        ring_size: u16,
    ) -> io::Result<Self> {
        let event_idx = link.has(ring::F_EVENT_IDX);
        let rings = (0..FIRST_REQUEST_QUEUE + request_queues)
            .map(|_| Ring::new(&mut memory, ring_size, event_idx))
            .collect::<io::Result<_>>()?;
        Ok(Self { link, memory, rings, epoll: Epoll::new()? })
    }

    /// Starts every ring at its `base`, in QEMU's order: the call descriptors come last.
    pub fn start(&mut self) -> io::Result<()> {
        let (memory, rings, features) = (&self.memory, &self.rings, self.link.features);
        let needs_enabling = self.link.has(link::F_PROTOCOL_FEATURES);
        self.link
            .talk("starting the rings", |frontend| {
                frontend.set_features(features)?;
                frontend.set_mem_table(&[memory.region()])?;
                for (index, ring) in rings.iter().enumerate() {
                    frontend.set_vring_num(index, ring.size)?;
                    frontend.set_vring_base(index, ring.base)?;
                    frontend.set_vring_addr(index, &ring.addresses(memory))?;
                    frontend.set_vring_kick(index, &ring.kick)?;
                }
                for index in (0..rings.len()).filter(|_| needs_enabling) {
                    frontend.set_vring_enable(index, true)?;
                }
                for (index, ring) in rings.iter().enumerate() {
                    frontend.set_vring_call(index, &ring.call)?;
                }
                // None of those messages has a reply. This one's shows that they were handled.
                frontend.get_features().map(drop)
            })
            .map_err(link::with_hint)?;

        self.epoll = Epoll::new()?;
        let watch =
            |fd, set, token| self.epoll.ctl(ControlOperation::Add, fd, EpollEvent::new(set, token));
        watch(self.link.socket.as_raw_fd(), EventSet::READ_HANG_UP, HANG_UP)?;
        for ring in &self.rings {
            // Edge-triggered, so that a wake-up costs one system call and no read.
            watch(ring.call.as_raw_fd(), EventSet::IN | EventSet::EDGE_TRIGGERED, 0)?;
        }
        Ok(())
    }

    /// Sleeps until the back end signals a ring, unless one has a used buffer already.
    /// Returns false if `timeout` passed in silence.
    pub fn wait(&mut self, timeout: Duration) -> io::Result<bool> {
        if self.rings.iter_mut().any(|ring| ring.ask_for_interrupt(&self.memory)) {
            return Ok(true);
        }
        let mut events = [EpollEvent::default(); 8];
        match self.epoll.wait(timeout.as_millis().try_into().unwrap_or(i32::MAX), &mut events) {
            // What was signalled before a hang-up is delivered first.
            Ok(1) if events[0].data() == HANG_UP => Err(io::Error::other("the back end hung up")),
            Ok(count) => Ok(count > 0),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(true),
            Err(error) => Err(error),
        }
    }
}
