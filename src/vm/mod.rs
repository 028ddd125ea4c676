//! The built-in guest: its options, and the QEMU command that boots it.
//! The work is done by the scripts of `qemu/`, which the program carries with it.

mod recipe;

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::control::Error;
use crate::units::Size;

/// Enough for udev and multipathd with a few hundred paths.
pub const MEMORY: Size = Size(512 << 20);

#[derive(Debug, Clone, Default, PartialEq, Eq, clap::Args)]
#[command(next_help_heading = "Built-in guest")]
pub struct VmOptions {
    /// The guest's Debian release: trixie (default) or bookworm
    #[arg(long, value_name = "NAME")]
    release: Option<String>,
    /// The QEMU to run it on: 10 (default), 7.2, or a program of your own
    #[arg(long, value_name = "WHICH")]
    qemu: Option<PathBuf>,
    /// Boot this bzImage or vmlinux
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,
    /// That kernel's modules: lib/modules/VERSION, or an INSTALL_MOD_PATH
    #[arg(long, value_name = "DIR", requires = "kernel")]
    modules: Option<PathBuf>,
    /// Lay these files over the guest's root file system; may be repeated
    #[arg(long, value_name = "DIR")]
    overlay: Vec<PathBuf>,
}

impl VmOptions {
    /// These options as a scenario's `vm` line gives them, in a file in the folder `base`.
    pub fn of_scenario(mut self, base: &Path) -> Result<Self, String> {
        // A scenario may come from a stranger's bug report, so it must not run programs here.
        if self.qemu.as_ref().is_some_and(|qemu| !is_version(qemu)) {
            return Err("in a scenario, --qemu takes a version such as 7.2; name a program on the command line".to_owned());
        }
        for path in self.kernel.iter_mut().chain(&mut self.modules).chain(&mut self.overlay) {
            *path = base.join(&path);
        }
        Ok(self)
    }

    /// These options as a `vm` line can carry them, in a file in any folder.
    pub fn for_scenario(mut self) -> Self {
        self.qemu.take_if(|qemu| !is_version(qemu));
        for path in self.kernel.iter_mut().chain(&mut self.modules).chain(&mut self.overlay) {
            *path = std::path::absolute(&path).unwrap_or_else(|_| path.clone());
        }
        self
    }

    /// These options, and those of `weaker` that they leave out. Overlays add up.
    pub fn or(&self, weaker: &Self) -> Self {
        // Modules belong to their kernel.
        let Self { kernel, modules, .. } = if self.kernel.is_some() { self } else { weaker };
        Self {
            release: self.release.clone().or_else(|| weaker.release.clone()),
            qemu: self.qemu.clone().or_else(|| weaker.qemu.clone()),
            kernel: kernel.clone(),
            modules: modules.clone(),
            overlay: [&weaker.overlay[..], &self.overlay].concat(),
        }
    }

    /// The options as both scripts take them.
    pub fn words(&self) -> Vec<OsString> {
        let single = [
            ("--release", self.release.as_deref().map(Path::new)),
            ("--qemu", self.qemu.as_deref()),
            ("--kernel", self.kernel.as_deref()),
            ("--modules", self.modules.as_deref()),
        ];
        single
            .into_iter()
            .filter_map(|(flag, value)| Some((flag, value?)))
            .chain(self.overlay.iter().map(|folder| ("--overlay", folder.as_path())))
            .flat_map(|(flag, value)| [flag.into(), value.into()])
            .collect()
    }
}

fn is_version(qemu: &Path) -> bool {
    qemu.to_str().is_some_and(|text| text.chars().all(|c| c.is_ascii_digit() || c == '.'))
}

/// Builds whatever is not cached, with progress on standard error. Returns the folder that
/// holds the guest's `kernel`, `initrd` and `root.img`.
pub fn build(options: &VmOptions) -> Result<PathBuf, Error> {
    let script = recipe::folder()?.join("build");
    let mut output = Command::new(&script)
        .args(options.words())
        .stderr(Stdio::inherit())
        .output()
        .map_err(|error| Error::refused(format!("cannot run {}: {error}", script.display())))?;
    match output.status.code() {
        Some(0) => {
            output.stdout.pop_if(|last| *last == b'\n');
            Ok(OsString::from_vec(output.stdout).into())
        }
        Some(2) => Err(Error::usage("the guest was not built, as one of its options is wrong")),
        _ => Err(Error::refused(format!("the guest's build failed ({})", output.status))),
    }
}

/// Builds the guest, and returns the launcher with its options. More of the launcher's options
/// may follow, and then arguments for QEMU.
pub fn launcher(options: &VmOptions) -> Result<Vec<OsString>, Error> {
    build(options)?;
    Ok([vec![recipe::folder()?.join("launch").into()], options.words()].concat())
}

/// Builds the guest, and returns a QEMU command that boots it, `-m` included.
pub fn command(options: &VmOptions) -> Result<Vec<OsString>, Error> {
    Ok([launcher(options)?, vec!["-m".into(), MEMORY.to_string().into()]].concat())
}
