//! Where the target's streams come from: this machine's `sockets`, or a network of the `guests` alone,
//! whose `portal`s have a TCP of their own, and whose `card`s are QEMU's.

mod card;
mod guests;
mod portal;
mod sockets;
mod streams;

pub use self::guests::GuestNetwork;
pub use self::portal::{guest_address, guest_portal};
pub use self::sockets::{Listeners, Sockets};
pub use self::streams::{Event, Network};
