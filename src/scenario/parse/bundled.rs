//! The scenarios that are built into the program, and finding a scenario by file or name.

use std::path::{Path, PathBuf};

use super::file::Scenario;
use crate::text::{FileError, keywords};

keywords! {
    /// What a bundled scenario is about.
    pub enum ScenarioKind {
        Basics = "basics",
        Transitions = "transitions",
        Paths = "paths",
        Timeouts = "timeouts",
        Outages = "outages",
        Luns = "luns",
        Reservations = "reservations",
        Data = "data",
        Systemd = "systemd",
        Boot = "boot",
        Clusters = "clusters",
        Sweeps = "sweeps",
        Iscsi = "iscsi",
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Bundled {
    pub name: &'static str,
    pub kind: ScenarioKind,
    pub text: &'static str,
}

macro_rules! bundled {
    ($($kind:ident: $($name:literal)+;)+) => {
        &[$($(Bundled {
            name: $name,
            kind: ScenarioKind::$kind,
            text: include_str!(concat!("../../../scenarios/", $name, ".scenario")),
        }),+),+]
    };
}

pub const BUNDLED: &[Bundled] = bundled! {
    Basics: "demo" "takeover" "giveback" "rolling-upgrade" "all-paths-down" "cable-pull"
        "hot-unplug";
    Transitions: "slow-takeover" "busy-takeover" "overdue-takeover" "transitioning-path"
        "missed-change" "split-view" "lost-priority" "rescanned-path";
    Paths: "lying-path" "shaky-link" "silent-then-dead" "hung-lun" "aborted-command"
        "found-unavailable" "failed-scan" "last-path-hang" "queueing-returns" "stopped-reconfigure"
        "lost-identity" "stranded-paths";
    Timeouts: "silent-path" "abort-recovery" "lun-reset-recovery" "device-offline" "late-completion"
        "silent-controller" "stays-offline";
    Outages: "queueing-lasts" "queueing-ends" "long-upgrade" "default-timeout" "marginal-path"
        "check-back-off" "rare-faults";
    Luns: "quiet-unmap" "live-resize" "uneven-resize";
    Reservations: "shared-key" "forgotten-host" "fencing" "foreign-release" "fenced-host-returns"
        "reserve-on-one-path" "reservation-left-behind" "unregistered-path" "key-returns"
        "fenced-last-path" "key-stays";
    Data: "power-cut" "sqlite-power-cut" "late-write-reset" "lost-registration" "changed-wwid"
        "power-cut-nobarrier" "sqlite-nobarrier" "unreported-cache" "late-write" "nameless-path"
        "twin-luns" "unchecked-wwid" "lost-flush";
    Systemd: "multipathd-restart" "lvm" "multipathd-reconfigure" "shutdown-queued" "lvm-bare-path";
    Boot: "root-takeover" "boot-controller-down" "boot-late-paths";
    Clusters: "fence-mpath" "pacemaker" "fence-scsi";
    Sweeps: "path-return" "rediscovery" "reconfigure" "daemon-restart" "resize" "lun-added"
        "lun-removed" "implicit-failover" "standby-failover" "explicit-failover" "controller-failover"
        "pr-register" "pr-reserve" "pr-release" "pr-unregister" "pr-clear" "pr-preempt"
        "pr-preempt-abort" "fence-agent" "array-boot";
    Iscsi: "offline-device" "dead-portal" "stuck-session" "flat-lun" "logout-request" "bad-digest"
        "target-reset" "os-brick";
};

impl Scenario {
    /// The scenarios that a command line names, with its `--overwrite`.
    pub fn find_all(paths: &[PathBuf], overwrite: bool) -> Result<Vec<Self>, FileError> {
        let mut all = paths.iter().map(|path| Self::find(path)).collect::<Result<Vec<_>, _>>()?;
        if overwrite {
            all.iter_mut().for_each(Self::allow_overwrite);
        }
        Ok(all)
    }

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
