//! The iSCSI target: `turns` is the transport, `admission` decides on logins, and `connections` has
//! what they share.

mod admission;
mod connections;
mod turns;

pub use self::connections::Target;
