//! The scenarios that are built into the program, and finding a scenario by file or name.

use std::path::Path;

use super::file::Scenario;
use crate::text::FileError;

#[derive(Debug, Clone, Copy)]
pub struct Bundled {
    pub name: &'static str,
    pub text: &'static str,
}

macro_rules! bundled {
    ($($name:literal,)+) => {
        &[$(Bundled { name: $name, text: include_str!(concat!("../../../scenarios/", $name, ".scenario")) }),+]
    };
}

pub const BUNDLED: &[Bundled] = bundled![
    "demo",
    "takeover",
    "giveback",
    "rolling-upgrade",
    "all-paths-down",
    "cable-pull",
    "hot-unplug",
    "slow-takeover",
    "busy-takeover",
    "overdue-takeover",
    "transitioning-path",
    "lying-path",
    "shaky-link",
    "hung-lun",
    "silent-then-dead",
    "quiet-unmap",
    "uneven-resize",
    "missed-change",
    "split-view",
    "aborted-command",
    "live-resize",
    "shared-key",
    "forgotten-host",
    "fencing",
    "silent-path",
    "abort-recovery",
    "lun-reset-recovery",
    "device-offline",
    "late-completion",
    "silent-controller",
    "stays-offline",
    "lvm",
    "lvm-bare-path",
    "multipathd-restart",
    "multipathd-reconfigure",
    "shutdown-queued",
    "root-takeover",
    "boot-controller-down",
    "boot-late-paths",
    "fence-scsi",
    "fence-mpath",
    "pacemaker",
    "power-cut",
    "sqlite-power-cut",
    "late-write-reset",
    "changed-wwid",
    "lost-registration",
    "power-cut-nobarrier",
    "sqlite-nobarrier",
    "unreported-cache",
    "late-write",
    "found-unavailable",
    "failed-scan",
];

impl Scenario {
    /// The scenario in the file at `path`, or else the bundled one of that name.
    pub fn find(path: &Path) -> Result<Self, FileError> {
        let name = path.to_string_lossy();
        let is_file = path.metadata().is_ok_and(|found| !found.is_dir());
        if is_file || name.contains('/') {
            return Self::read(path);
        }
        let stem = name.strip_suffix(".scenario").unwrap_or(&name);
        match BUNDLED.iter().find(|bundled| bundled.name.eq_ignore_ascii_case(stem)) {
            Some(bundled) => Self::parse(bundled.name, bundled.text, Path::new("")),
            None => {
                let names: Vec<_> = BUNDLED.iter().map(|bundled| bundled.name).collect();
                let names = names.join(", ");
                Err(FileError::new(
                    name,
                    format!("no such file; the bundled scenarios are: {names}"),
                ))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::config::ArrayChoice;

    #[test]
    fn every_scenario_in_the_tree_is_bundled_and_free_of_mistakes() {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios")).unwrap();
        let files: BTreeSet<_> =
            folder.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        assert_eq!(files, BUNDLED.iter().map(|it| format!("{}.scenario", it.name)).collect());
        for Bundled { name, .. } in BUNDLED {
            Scenario::find(Path::new(name)).unwrap().array(&ArrayChoice::default()).unwrap();
        }
    }
}
