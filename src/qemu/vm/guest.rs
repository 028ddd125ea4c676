//! Having the recipe build a guest.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::options::VmOptions;
use super::recipe;
use super::root_lun::RootImage;
use crate::control::Error;
use crate::units::Size;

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
    let folder = run_recipe("build", options)?;
    let memory = fs::read_to_string(folder.join("memory")).map_err(|error| error.to_string());
    let memory = memory.and_then(|text| text.trim().parse()).map_err(|it| damaged(&folder, it))?;
    let launcher =
        [recipe::folder()?.join("launch").into(), "--image".into(), folder.clone().into()];
    Ok(Guest {
        launcher: [launcher.to_vec(), options.only("qemu").words()].concat(),
        memory,
        root_image: options.boot_from_array.then(|| RootImage(folder.join("root.img"))),
        folder,
    })
}

/// Runs a script of the recipe, and gives the folder of the cache that it prints.
pub(super) fn run_recipe(script: &str, options: &VmOptions) -> Result<PathBuf, Error> {
    let script = recipe::folder()?.join(script);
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
    // Pruning spares a folder that is locked, and this process may boot from it until it ends.
    let lock = File::open(&folder).and_then(|file| file.lock_shared().map(|()| file));
    std::mem::forget(lock.map_err(|error| damaged(&folder, error))?);
    Ok(folder)
}

fn damaged(folder: &Path, error: impl std::fmt::Display) -> Error {
    Error::refused(format!("cannot use {} ({error}); remove it", folder.display()))
}
