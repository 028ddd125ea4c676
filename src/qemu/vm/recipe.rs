//! The files of `qemu/`, built into the program and written to the cache when they are needed.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::{env, path};

use sha2::{Digest, Sha256};

use crate::control::Error;
use crate::text::hex;

macro_rules! files {
    ($($name:literal,)*) => {
        &[$(($name, include_str!(concat!("../../../qemu/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = files![
    "apt.sh",
    "build",
    "cache.sh",
    "cloud-seed",
    "cloud-setup",
    "common.sh",
    "copy-libraries",
    "debian.sh",
    "emulator.sh",
    "image.sh",
    "install-packages",
    "installed.sh",
    "kernel.sh",
    "launch",
    "minimal-init",
    "minimal.sh",
    "options.sh",
    "options.txt",
    "own-build.sh",
    "root-minimal/etc/group",
    "root-minimal/etc/inittab",
    "root-minimal/etc/multipath.conf",
    "root-minimal/etc/passwd",
    "root-minimal/usr/local/lib/alua/agent",
    "root-minimal/usr/local/lib/alua/bindings",
    "root-minimal/usr/local/lib/alua/boot",
    "root-systemd/etc/initramfs-tools/hooks/own-multipath",
    "root-systemd/etc/multipath.conf",
    "root-systemd/etc/systemd/system/alua-network.service",
    "root-systemd/etc/systemd/system/alua-shell.service",
    "root/etc/ld.so.conf.d/00-own-builds.conf",
    "root/etc/udev/rules.d/61-alua.rules",
    "root/usr/local/bin/alua-conf",
    "root/usr/local/bin/alua-dev",
    "root/usr/local/bin/alua-load",
    "root/usr/local/bin/alua-paths",
    "root/usr/local/lib/alua/common",
    "root/usr/local/lib/alua/dd-workload",
    "root/usr/local/lib/alua/fenced-workload",
    "root/usr/local/lib/alua/disks",
    "root/usr/local/lib/alua/lun-of-map",
    "root/usr/local/lib/alua/network",
    "root/usr/local/lib/alua/shell",
    "systemd.sh",
];

/// The folder that holds this program's recipe. It is named after its content, so that several
/// versions can share a cache.
pub fn folder() -> Result<PathBuf, Error> {
    let cache = cache()?;
    let mut hash = Sha256::new();
    for (name, text) in FILES {
        hash.update(format!("{name}\0{text}\0"));
    }
    let folder = cache.join(format!("recipe-{}", hex(&hash.finalize()[..8])));
    if !folder.exists() {
        write(&cache, &folder).map_err(|error| {
            Error::refused(format!(
                "cannot write to {} ({error}); set XDG_CACHE_HOME to a folder you can write",
                cache.display()
            ))
        })?;
    }
    Ok(folder)
}

pub fn cache() -> Result<PathBuf, Error> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    variable("XDG_CACHE_HOME")
        .or_else(|| Some(variable("HOME")?.join(".cache")))
        .and_then(|base| path::absolute(base.join("vhost-alua")).ok())
        .ok_or_else(|| Error::refused("the guest needs a cache; set HOME or XDG_CACHE_HOME"))
}

fn write(cache: &Path, folder: &Path) -> io::Result<()> {
    fs::create_dir_all(cache)?;
    let scratch = tempfile::tempdir_in(cache)?;
    for (name, text) in FILES {
        let path = scratch.path().join(name);
        fs::create_dir_all(path.parent().unwrap_or(scratch.path()))?;
        let mode = if text.starts_with("#!") { 0o755 } else { 0o644 };
        let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path)?;
        file.write_all(text.as_bytes())?;
    }
    // Another process may have got there first.
    fs::rename(scratch.path(), folder).or_else(|error| folder.exists().then_some(()).ok_or(error))
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn the_program_carries_every_file_of_the_recipe() {
        let cache = tempfile::tempdir().unwrap();
        let folder = cache.path().join("recipe");
        write(cache.path(), &folder).unwrap();
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/qemu");
        let diff = Command::new("diff").args(["-rq", source]).arg(folder).output().unwrap();
        assert!(diff.status.success(), "{}", String::from_utf8_lossy(&diff.stdout));
    }
}
