//! One port as one guest's network has it: an address, and a TCP that listens there.

use std::net::{Ipv4Addr, SocketAddr};

use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{self, DeviceCapabilities, Medium};
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};
use smoltcp::time::{Duration, Instant as Timestamp};
use smoltcp::wire::{EthernetAddress, EthernetFrame, EthernetProtocol, IpCidr};

use crate::array::Time;
use crate::array::iscsi::Reach;
use crate::config::{HostId, PortId};

const TCP_PORT: u16 = 3260;
/// An emulated CPU pays for each frame. The guest's own MTU decides how much of this is used.
const MAX_FRAME: usize = 9014;
const BUFFER: usize = 512 << 10;
/// Past this, a connection is refused.
const MAX_SOCKETS: usize = 32;
/// For a connection that is not yet the target's, or no longer.
const PATIENCE: Duration = Duration::from_secs(60);

/// The addresses are from TEST-NET-2 (RFC 5737), which no real network uses.
pub fn guest_address(host: HostId) -> Ipv4Addr {
    Ipv4Addr::new(198, 51, 100, 1 + host.0 as u8)
}

fn portal_address(port: PortId) -> Ipv4Addr {
    Ipv4Addr::new(198, 51, 100, 101 + port.0 as u8)
}

pub fn guest_portal(port: PortId) -> SocketAddr {
    (portal_address(port), TCP_PORT).into()
}

fn timestamp(time: Time) -> Timestamp {
    Timestamp::from_micros(i64::try_from(time.as_micros()).unwrap_or(i64::MAX))
}

pub struct Portal {
    interface: Interface,
    sockets: SocketSet<'static>,
    /// The sockets that listen, or whose handshake is under way.
    opening: Vec<SocketHandle>,
    closing: Vec<SocketHandle>,
    wire: Wire,
    pub reach: Reach,
}

impl Portal {
    pub fn new(port: PortId, reach: Reach, now: Time) -> Self {
        let address = EthernetAddress([0x02, 0x41, 0x4c, 0x55, 0x41, port.0 as u8]);
        let mut wire = Wire::default();
        let mut interface = Interface::new(Config::new(address.into()), &mut wire, timestamp(now));
        let own = IpCidr::new(portal_address(port).into(), 24);
        interface.update_ip_addrs(|addresses| addresses.extend([own]));
        let (sockets, opening, closing) = (SocketSet::new(Vec::new()), Vec::new(), Vec::new());
        Self { interface, sockets, opening, closing, wire, reach }
    }

    pub fn socket(&mut self, handle: SocketHandle) -> &mut Socket<'static> {
        self.sockets.get_mut(handle)
    }

    pub fn is_receiver_of(&self, frame: &[u8]) -> bool {
        EthernetFrame::new_checked(frame).is_ok_and(|frame| {
            frame.dst_addr().is_broadcast()
                || self.interface.hardware_addr() == frame.dst_addr().into()
        })
    }

    /// Gives the connection that the frame has opened, if any, with its peer.
    pub fn receive(&mut self, frame: &[u8], now: Time) -> Option<(SocketHandle, SocketAddr)> {
        self.listen();
        self.wire.received = Some(frame.to_vec());
        self.interface.poll_ingress_single(timestamp(now), &mut self.wire, &mut self.sockets);
        let is_open = |handle: &SocketHandle| self.sockets.get::<Socket>(*handle).may_send();
        let handle = self.opening.remove(self.opening.iter().position(is_open)?);
        let socket = self.socket(handle);
        socket.set_timeout(None);
        let peer = socket.remote_endpoint()?;
        Some((handle, SocketAddr::new(peer.addr.into(), peer.port)))
    }

    /// Has a socket listen if the portal is open, and none otherwise. Drops those that have ended.
    fn listen(&mut self) {
        let (sockets, is_open) = (&mut self.sockets, self.reach == Reach::Open);
        let mut keep = |handle: &SocketHandle| {
            let is_kept = match sockets.get::<Socket>(*handle).state() {
                State::Closed | State::TimeWait => false,
                State::Listen => is_open,
                _ => true,
            };
            if !is_kept {
                sockets.remove(*handle);
            }
            is_kept
        };
        self.opening.retain(&mut keep);
        self.closing.retain(&mut keep);
        let has_listener = self.opening.iter().any(|it| sockets.get::<Socket>(*it).is_listening());
        if is_open && !has_listener && sockets.iter().count() < MAX_SOCKETS {
            let buffer = || SocketBuffer::new(vec![0; BUFFER]);
            let mut socket = Socket::new(buffer(), buffer());
            socket.listen(TCP_PORT).expect("a new socket can listen");
            socket.set_nagle_enabled(false);
            socket.set_ack_delay(None);
            socket.set_timeout(Some(PATIENCE));
            self.opening.push(sockets.add(socket));
        }
    }

    pub fn close(&mut self, handle: SocketHandle) {
        let socket = self.socket(handle);
        socket.close();
        socket.set_timeout(Some(PATIENCE));
        self.closing.push(handle);
    }

    /// Passes on the frames that are due, and gives the time of the next.
    ///
    /// A silent portal still hears the guest, so that the array sees when it gives up on a connection.
    /// It also answers ARP, as a router on the way would.
    pub fn send(&mut self, now: Time, mut pass_on: impl FnMut(&[u8])) -> Option<Time> {
        self.interface.poll(timestamp(now), &mut self.wire, &mut self.sockets);
        for frame in self.wire.sent.drain(..) {
            let is_arp = EthernetFrame::new_unchecked(&frame).ethertype() == EthernetProtocol::Arp;
            if is_arp || !matches!(self.reach, Reach::Silent(_)) {
                pass_on(&frame);
            }
        }
        self.interface
            .poll_delay(timestamp(now), &self.sockets)
            .map(|delay| now + Time::from(delay))
    }
}

/// The frame that the interface is to take, and those that it has made.
#[derive(Default)]
struct Wire {
    received: Option<Vec<u8>>,
    sent: Vec<Vec<u8>>,
}

struct Received(Vec<u8>);

struct Sent<'a>(&'a mut Vec<Vec<u8>>);

impl phy::Device for Wire {
    type RxToken<'a> = Received;
    type TxToken<'a> = Sent<'a>;

    fn receive(&mut self, _: Timestamp) -> Option<(Received, Sent<'_>)> {
        Some((Received(self.received.take()?), Sent(&mut self.sent)))
    }

    fn transmit(&mut self, _: Timestamp) -> Option<Sent<'_>> {
        Some(Sent(&mut self.sent))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ethernet, MAX_FRAME);
        capabilities
    }
}

impl phy::RxToken for Received {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl phy::TxToken for Sent<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        write(self.0.push_mut(vec![0; len]))
    }
}
