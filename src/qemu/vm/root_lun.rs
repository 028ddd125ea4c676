//! `--boot-from-array`: making LUN 0 of an array hold the guest's root file system.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::config::{Backing, Config, LunId};
use crate::control::Error;

/// The cached image, which is never served itself.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RootImage(pub(super) PathBuf);

impl RootImage {
    /// Fails unless LUN 0 can hold a root. Gives its place in the config, and its size.
    pub fn check(config: &Config) -> Result<(usize, u64), Error> {
        let refuse = |why: &str| Err(Error::usage(format!("--boot-from-array {why}")));
        if config.topology.hosts().len() > 1 {
            return refuse("takes an array of one host, as hosts cannot share a root file system");
        }
        let Some(at) = config.luns.iter().position(|lun| lun.id == LunId(0)) else {
            return refuse("puts the root on LUN 0, and the config has no LUN 0");
        };
        let lun = &config.luns[at];
        match &lun.backing {
            Backing::Image(path) => {
                refuse(&format!("would overwrite LUN 0, which is the image {}", path.display()))
            }
            _ if lun.read_only
                || !config.topology.nexuses().any(|it| lun.is_mapped_on(it, &config.topology)) =>
            {
                refuse("needs a LUN 0 that the host can write")
            }
            Backing::Memory(size) => Ok((at, *size)),
        }
    }

    /// Backs LUN 0 with a copy of the image in `folder`. The LUN grows if the image needs that.
    pub fn put_on_lun_0(&self, config: &mut Config, folder: &Path) -> Result<(), Error> {
        let (at, size) = Self::check(config)?;
        let copy = folder.join("root.img");
        let make = || {
            // Unlike `fs::copy`, this keeps the image's holes.
            let mut cp = Command::new("cp");
            let output = cp.args(["--reflink=auto", "--"]).args([&self.0, &copy]).output()?;
            if !output.status.success() {
                return Err(std::io::Error::other(String::from_utf8_lossy(&output.stderr).trim()));
            }
            let file = File::options().write(true).open(&copy)?;
            file.set_len(size.max(file.metadata()?.len()))
        };
        make().map_err(|error| {
            Error::refused(format!("cannot copy the guest's root to {}: {error}", copy.display()))
        })?;
        config.luns[at].backing = Backing::Image(copy);
        Ok(())
    }
}
