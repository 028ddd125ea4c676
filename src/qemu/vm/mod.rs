//! The built-in guest: its options, and the QEMU command that boots it.
//! The work is done by the scripts of `qemu/`, which the program carries with it.

mod cloud;
mod guest;
mod options;
mod recipe;
mod root_lun;
mod table;

pub use cloud::cloud;
pub use guest::{Guest, build};
pub use options::VmOptions;
pub use recipe::cache;
pub use root_lun::RootImage;

/// QEMU's arguments for this guest on a simulated clock. Without an HPET, an idle guest costs less than half.
pub const FOR_SIMULATED_TIME: [&str; 4] = ["-accel", "tcg", "-machine", "hpet=off"];

/// Whether the user has told the launcher to use KVM.
pub fn is_kvm_forced() -> bool {
    std::env::var_os("VHOST_ALUA_ACCEL").is_some_and(|name| name == "kvm")
}
