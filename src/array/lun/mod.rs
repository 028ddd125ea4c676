//! The logical units. [`Lun`] holds the state of one, in a type for each subject. [`Luns`] holds
//! them all, with what they share: groups, port-wide mode pages and non-volatile memory.

mod access;
mod attention;
mod checkpoint;
mod copy_manager;
mod mapping;
mod mode_changes;
mod mode_pages;
mod pathing;
mod persistence;
mod referrals;
mod reservations;
mod save_job;
pub mod saved;
mod saving;
mod set;
mod transitions;
mod unit;
mod write_cache;

pub use self::access::{Access, AccessStates, Plan};
pub use self::checkpoint::LunCheckpoint;
pub use self::copy_manager::RunningCopy;
pub use self::mapping::Mapping;
pub use self::mode_pages::sharers;
pub use self::pathing::Pathing;
pub use self::reservations::{Reservations, Sharing, SideEffects};
pub use self::save_job::SaveJob;
pub use self::saving::Unsaved;
pub use self::set::Luns;
pub use self::unit::{Lun, Medium, StaleView};
pub use self::write_cache::{Loss, PendingWrite};
