//! A network for each guest, on which there is nothing but the portals. It opens no socket of this
//! machine's, and its TCP keeps the array's time, simulated or not.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::unix::net::UnixStream;

use slab::Slab;
use smoltcp::iface::SocketHandle;
use smoltcp::socket::tcp::{RecvError, Socket};

use super::card::Card;
use super::portal::{Portal, guest_portal};
use super::streams::{Event, Network};
use crate::array::{Array, Time};
use crate::config::{HostId, PortId};
use crate::event_loop::Poller;

/// A portal on one host's network.
type Path = (HostId, PortId);

pub struct GuestNetwork {
    /// A host has two while its guest migrates.
    cards: Slab<(HostId, Card)>,
    /// The card of each host that has sent last, and so gets the answers.
    active: BTreeMap<HostId, usize>,
    portals: BTreeMap<Path, Portal>,
    streams: Slab<(Path, SocketHandle)>,
    /// The portals that may have frames to send now, and the times at which others will.
    changed: BTreeSet<Path>,
    timers: BTreeMap<Path, Time>,
    poller: Poller,
}

impl GuestNetwork {
    pub fn new(poller: Poller) -> Self {
        let (cards, active, portals, streams, changed, timers) = Default::default();
        Self { cards, active, portals, streams, changed, timers, poller }
    }

    /// Carries frames to and from `socket` until its QEMU closes it.
    pub fn join(&mut self, host: HostId, socket: UnixStream, array: &Array) -> io::Result<()> {
        socket.set_nonblocking(true)?;
        self.poller.watch_stream(&socket, self.cards.vacant_key() as u32)?;
        self.cards.insert((host, Card::new(socket)));
        for port in array.topology().ports() {
            let new = || Portal::new(port, array.reach(Some(host), port), array.now());
            self.portals.entry((host, port)).or_insert_with(new);
        }
        Ok(())
    }

    fn receive(&mut self, host: HostId, frame: &[u8], now: Time, events: &mut Vec<Event>) {
        let portals = self.portals.range_mut((host, PortId(0))..=(host, PortId(usize::MAX)));
        for (&path, portal) in portals.filter(|(_, portal)| portal.is_receiver_of(frame)) {
            self.changed.insert(path);
            if let Some((handle, peer)) = portal.receive(frame, now) {
                let (stream, local) =
                    (self.streams.insert((path, handle)), guest_portal(path.1).ip());
                events.push(Event::Accepted { stream, port: path.1, peer, local });
            }
        }
    }

    fn socket(&mut self, stream: usize) -> &mut Socket<'static> {
        let (path, handle) = self.streams[stream];
        self.portal(path).socket(handle)
    }

    fn portal(&mut self, path: Path) -> &mut Portal {
        self.changed.insert(path);
        self.portals.get_mut(&path).expect("a portal stays once its host has joined")
    }
}

impl Network for GuestNetwork {
    fn wake(&mut self, key: u32) {
        if let Some((_, card)) = self.cards.get_mut(key as usize) {
            card.is_readable = true;
        }
    }

    fn is_polling(&self) -> bool {
        self.cards.iter().any(|(_, (_, card))| card.is_readable)
    }

    fn next_due(&self) -> Option<Time> {
        self.timers.values().min().copied()
    }

    fn follow(&mut self, array: &mut Array) {
        for (&(host, port), portal) in &mut self.portals {
            portal.reach = array.reach(Some(host), port);
        }
    }

    fn poll(&mut self, array: &mut Array, events: &mut Vec<Event>) {
        let now = array.now();
        self.changed
            .extend(self.timers.iter().filter(|(_, at)| **at <= now).map(|(path, _)| *path));
        let readable = self.cards.iter().filter(|(_, (_, card))| card.is_readable);
        for (key, host) in Vec::from_iter(readable.map(|(key, (host, _))| (key, *host))) {
            let Ok(frames) = self.cards[key].1.receive() else {
                self.cards.remove(key);
                self.active.retain(|_, active| *active != key);
                continue;
            };
            for frame in frames {
                self.active.insert(host, key);
                self.receive(host, &frame, now, events);
            }
        }
        let ready = self.streams.iter().filter(|(_, (path, _))| self.changed.contains(path));
        events.extend(ready.map(|(stream, _)| Event::Ready(stream)));
    }

    fn read(&mut self, stream: usize, bytes: &mut [u8]) -> io::Result<usize> {
        let socket = self.socket(stream);
        match socket.recv_slice(bytes) {
            // What came before a reset is not to be acted on.
            _ if !socket.is_open() => Err(io::ErrorKind::ConnectionReset.into()),
            Ok(0) => Err(io::ErrorKind::WouldBlock.into()),
            Ok(len) => Ok(len),
            Err(RecvError::Finished | RecvError::InvalidState) => Ok(0),
        }
    }

    fn write(&mut self, stream: usize, bytes: &[u8]) -> io::Result<usize> {
        match self.socket(stream).send_slice(bytes) {
            Ok(0) => Err(io::ErrorKind::WouldBlock.into()),
            Ok(len) => Ok(len),
            Err(_) => Err(io::ErrorKind::ConnectionReset.into()),
        }
    }

    fn close(&mut self, stream: usize) {
        let (path, handle) = self.streams.remove(stream);
        self.portal(path).close(handle);
    }

    fn flush(&mut self, now: Time) {
        for path in std::mem::take(&mut self.changed) {
            let mut card = self.active.get(&path.0).map(|&key| &mut self.cards[key].1);
            let portal = self.portals.get_mut(&path);
            let pass_on = |frame: &[u8]| card.iter_mut().for_each(|card| card.queue(frame));
            match portal.and_then(|portal| portal.send(now, pass_on)) {
                Some(due) => self.timers.insert(path, due),
                None => self.timers.remove(&path),
            };
        }
        self.cards.iter_mut().for_each(|(_, (_, card))| card.flush());
    }
}
