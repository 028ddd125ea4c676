//! What the target needs of a network. No call waits.

use std::io;
use std::net::{IpAddr, SocketAddr};

use crate::array::{Array, Time};
use crate::config::PortId;

#[derive(Debug)]
pub enum Event {
    Accepted {
        stream: usize,
        port: PortId,
        peer: SocketAddr,
        local: IpAddr,
    },
    /// The stream may have bytes to read, room to write, or an end.
    Ready(usize),
}

pub trait Network: Send + 'static {
    /// Says that the descriptor which it watches under this key has become ready.
    fn wake(&mut self, key: u32);

    /// Whether [`Self::poll`] has something to do now.
    fn is_polling(&self) -> bool;

    /// The array's time at which it will have.
    fn next_due(&self) -> Option<Time>;

    /// Opens and closes the portals as the array's ports and links are now.
    fn follow(&mut self, array: &mut Array);

    fn poll(&mut self, array: &mut Array, events: &mut Vec<Event>);

    fn read(&mut self, stream: usize, bytes: &mut [u8]) -> io::Result<usize>;

    fn write(&mut self, stream: usize, bytes: &[u8]) -> io::Result<usize>;

    /// Its number may then be given to another.
    fn close(&mut self, stream: usize);

    /// Sends what the calls since the last one have left.
    fn flush(&mut self, now: Time);
}
