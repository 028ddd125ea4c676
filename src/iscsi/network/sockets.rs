//! Portals that are TCP sockets of this machine.

use std::io::{self, Read};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use rustix::net::{self, AddressFamily, SendFlags, Shutdown, SocketFlags, SocketType, sockopt};
use slab::Slab;

use super::streams::{Event, Network};
use crate::array::iscsi::Reach;
use crate::array::{Array, Time};
use crate::config::PortId;
use crate::event_loop::Poller;

const BACKLOG: i32 = 128;
/// So that a flood of connections takes turns with everything else.
const TURN_ACCEPTS: usize = 8;
/// How long after a portal could not listen or accept it is tried again.
const RETRY: Duration = Duration::from_millis(100);
const CAUSE: &str = "a connection";

/// A socket for each port, in their order.
#[derive(Debug)]
pub struct Listeners(Vec<(TcpListener, SocketAddr)>);

impl Listeners {
    /// Listens on `count` TCP ports from that of `first`, or with port 0 on any that are free.
    pub fn bind(first: SocketAddr, count: usize) -> Result<Self, String> {
        let listener = |index: usize| {
            let port = u16::try_from(index).ok().and_then(|index| match first.port() {
                0 => Some(0),
                port => port.checked_add(index),
            });
            let port = port.ok_or(format!("{first} leaves no room for {count} TCP ports"))?;
            let address = SocketAddr::new(first.ip(), port);
            listen(address).map_err(|error| format!("cannot listen on {address}: {error}"))
        };
        (0..count).map(listener).collect::<Result<_, _>>().map(Self)
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.0.iter().map(|(_, address)| *address).collect()
    }
}

fn listen(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let bound = |address: SocketAddr| {
        let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = net::socket_with(family, SocketType::STREAM, flags, None)?;
        sockopt::set_socket_reuseaddr(&socket, true)?;
        net::bind(&socket, &address).map(|()| TcpListener::from(socket))
    };
    // A socket keeps its port while it is not listening only if it has asked for it by number.
    let chooser = bound(address)?;
    let address = chooser.local_addr()?;
    let socket = bound(address)?;
    net::listen(&socket, BACKLOG)?;
    Ok((socket, address))
}

#[derive(Debug)]
struct Portal {
    socket: TcpListener,
    is_listening: bool,
    has_callers: bool,
}

#[derive(Debug)]
pub struct Sockets {
    /// A portal's key is its index. Those of the streams follow.
    portals: Vec<Portal>,
    streams: Slab<TcpStream>,
    woken: Vec<usize>,
    retry_at: Option<Time>,
    poller: Poller,
}

impl Sockets {
    pub fn new(listeners: Listeners, poller: Poller) -> io::Result<Self> {
        let portal = |(key, (socket, _))| {
            poller.watch(&socket, key)?;
            Ok(Portal { socket, is_listening: true, has_callers: false })
        };
        let portals = (0..).zip(listeners.0).map(portal).collect::<io::Result<_>>()?;
        Ok(Self { portals, streams: Slab::new(), woken: Vec::new(), retry_at: None, poller })
    }

    fn accept(&mut self, port: PortId) -> io::Result<Event> {
        let (socket, peer) = self.portals[port.0].socket.accept()?;
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        let local = socket.local_addr()?.ip();
        let key = self.portals.len() + self.streams.vacant_key();
        self.poller.watch_stream(&socket, key as u32)?;
        Ok(Event::Accepted { stream: self.streams.insert(socket), port, peer, local })
    }

    fn fail(&mut self, port: PortId, what: &str, error: io::Error, array: &mut Array) {
        let message = format!("port {} cannot {what}: {error}", array.topology().port_name(port));
        array.warn(None, message, CAUSE);
        self.retry_at = Some(array.now() + RETRY);
    }
}

impl Network for Sockets {
    fn wake(&mut self, key: u32) {
        match self.portals.get_mut(key as usize) {
            Some(portal) => portal.has_callers = portal.is_listening,
            None => self.woken.push(key as usize - self.portals.len()),
        }
    }

    fn is_polling(&self) -> bool {
        !self.woken.is_empty() || self.portals.iter().any(|portal| portal.has_callers)
    }

    fn next_due(&self) -> Option<Time> {
        self.retry_at
    }

    fn follow(&mut self, array: &mut Array) {
        for port in array.topology().ports() {
            let (portal, is_open) =
                (&mut self.portals[port.0], array.reach(None, port) != Reach::Closed);
            let changed = match (portal.is_listening, is_open) {
                (false, true) => net::listen(&portal.socket, BACKLOG),
                // Linux then refuses connections, and leaves the address with the socket.
                (true, false) => net::shutdown(&portal.socket, Shutdown::Read),
                _ => Ok(()),
            };
            match changed {
                Ok(()) => (portal.is_listening, portal.has_callers) = (is_open, is_open),
                Err(error) => self.fail(port, "open or close its portal", error.into(), array),
            }
        }
    }

    fn poll(&mut self, array: &mut Array, events: &mut Vec<Event>) {
        if self.retry_at.take_if(|at| *at <= array.now()).is_some() {
            self.follow(array);
        }
        events.extend(self.woken.drain(..).map(Event::Ready));
        for port in array.topology().ports() {
            for _ in 0..TURN_ACCEPTS {
                if !self.portals[port.0].has_callers {
                    break;
                }
                match self.accept(port) {
                    Ok(event) => events.push(event),
                    Err(error) => {
                        self.portals[port.0].has_callers = false;
                        if error.kind() != io::ErrorKind::WouldBlock {
                            self.fail(port, "accept a connection", error, array);
                        }
                    }
                }
            }
        }
    }

    fn read(&mut self, stream: usize, bytes: &mut [u8]) -> io::Result<usize> {
        self.streams[stream].read(bytes)
    }

    fn write(&mut self, stream: usize, bytes: &[u8]) -> io::Result<usize> {
        Ok(net::send(&self.streams[stream], bytes, SendFlags::NOSIGNAL)?)
    }

    fn close(&mut self, stream: usize) {
        self.streams.remove(stream);
    }

    fn flush(&mut self, _: Time) {}
}
