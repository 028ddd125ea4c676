//! The built-in guest: its options, and the QEMU command that boots it.
//! The work is done by the scripts of `qemu/`, which the program carries with it.

mod options;
mod recipe;
mod root_lun;
mod table;

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

pub use options::VmOptions;
pub use recipe::cache;
pub use root_lun::RootImage;

use crate::control::Error;
use crate::units::Size;

/// QEMU's arguments for this guest on a simulated clock. Without an HPET, an idle guest costs less than half.
pub const FOR_SIMULATED_TIME: [&str; 4] = ["-accel", "tcg", "-machine", "hpet=off"];

/// Whether the user has told the launcher to use KVM.
pub fn is_kvm_forced() -> bool {
    std::env::var_os("VHOST_ALUA_ACCEL").is_some_and(|name| name == "kvm")
}

/// A guest that has been built.
#[derive(Debug)]
pub struct Guest {
    /// Holds its `kernel`, `initrd` and `root.img`.
    pub folder: PathBuf,
    /// The launcher with its options. More of those may follow, and then arguments for QEMU.
    pub launcher: Vec<OsString>,
    pub memory: Size,
    /// What LUN 0 must hold, if the root is on the array.
    pub root_image: Option<RootImage>,
}

/// Builds whatever is not cached, with progress on standard error.
pub fn build(options: &VmOptions) -> Result<Guest, Error> {
    let recipe = recipe::folder()?;
    let script = recipe.join("build");
    let mut output = Command::new(&script)
        .args(options.build_words())
        .stderr(Stdio::inherit())
        .output()
        .map_err(|error| Error::refused(format!("cannot run {}: {error}", script.display())))?;
    match output.status.code() {
        Some(0) => output.stdout.pop_if(|last| *last == b'\n'),
        Some(2) => {
            return Err(Error::usage("the guest was not built, as one of its options is wrong"));
        }
        _ => return Err(Error::refused(format!("the guest's build failed ({})", output.status))),
    };
    let folder = PathBuf::from(OsString::from_vec(output.stdout));
    let damaged = |error: String| {
        Error::refused(format!("cannot use {} ({error}); remove it", folder.display()))
    };
    // Pruning spares a folder that is locked, and this process may boot from it until it ends.
    let lock = File::open(&folder).and_then(|file| file.lock_shared().map(|()| file));
    std::mem::forget(lock.map_err(|error| damaged(error.to_string()))?);
    let memory = fs::read_to_string(folder.join("memory")).map_err(|error| error.to_string());
    let memory = memory.and_then(|text| text.trim().parse()).map_err(damaged)?;
    let launcher = [recipe.join("launch").into(), "--image".into(), folder.clone().into()];
    Ok(Guest {
        launcher: [launcher.to_vec(), options.qemu_words()].concat(),
        memory,
        root_image: options.boot_from_array.then(|| RootImage(folder.join("root.img"))),
        folder,
    })
}
