//! The engine's thread, and all that it needs of the operating system: sleeping on descriptors and a
//! timer, calls from other threads, and the threads that save state.

mod handle;
mod poller;
mod save_threads;
mod turns;

pub use self::handle::{Handle, Settled, TransportHandle};
pub use self::poller::Poller;
pub use self::turns::EventLoop;
