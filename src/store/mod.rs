//! Bytes in memory, files and block devices, and the scheduling of work on them.

mod batch;
mod buffer;
mod disks;
mod execute;
mod image;
mod lock;
mod memory;
mod op;
mod pool;

pub use batch::MAX_BATCH;
pub use buffer::{Buffer, GuestRam, contiguous};
pub use disks::{Disks, Store};
pub use image::{Access, Image, OpenError};
pub use memory::Memory;
pub use op::{Compare, Op, OpError, OpResult, Output, Range, Run};
pub use pool::{Job, Ticket};
