//! The full feature phase of a connection. Imports run down this list:
//!
//! - `requests`: the order of requests, and those that need no task
//! - `management`: task management functions
//! - `tasks`: commands, and the data that they write
//! - `completion`, `discovery`, `early`, `buffers`: responses and the data that is read; text requests;
//!   requests that came before their turn; a session's memory
//! - `context`: what all of them are lent

mod buffers;
mod completion;
mod context;
mod discovery;
mod early;
mod management;
mod requests;
mod tasks;

pub use self::context::{Context, End, split_token};
pub use self::discovery::target_address;
pub use self::requests::{LOGOUT_TIME, Session};
pub use self::tasks::Tasks;
