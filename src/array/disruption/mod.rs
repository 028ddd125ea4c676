//! The events that change the fabric and the LUNs together. Commands, task management and verbs
//! can all cause them.

mod outages;
mod resets;

pub use self::outages::{fail_port, remove_due_disks, set_link, set_port};
pub use self::resets::{
    ClearingEvent, clear, fail_caches, forget_initiator, lose_nexus, power_on, reset_lun,
};
