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
    /// About how long it takes under `run --all` without KVM, for sharing out the work.
    pub seconds: u32,
    pub text: &'static str,
}

impl Bundled {
    /// The one that a word of the command line stands for. A file of that name outranks it.
    pub fn named(path: &Path) -> Option<&'static Self> {
        let name = path.to_string_lossy();
        let stem = name.strip_suffix(".scenario").unwrap_or(&name);
        let is_file = path.metadata().is_ok_and(|found| !found.is_dir());
        BUNDLED.iter().find(|it| !is_file && it.name.eq_ignore_ascii_case(stem))
    }

    pub fn parse(&self) -> Result<Scenario, FileError> {
        Scenario::parse(self.name, self.text, Path::new(""))
    }
}

macro_rules! bundled {
    ($($kind:ident: $($name:literal $seconds:literal)+;)+) => {
        &[$($(Bundled {
            name: $name,
            kind: ScenarioKind::$kind,
            seconds: $seconds,
            text: include_str!(concat!("../../../scenarios/", $name, ".scenario")),
        }),+),+]
    };
}

pub const BUNDLED: &[Bundled] = bundled! {
    Basics: "demo" 10 "takeover" 10 "giveback" 10 "rolling-upgrade" 10 "all-paths-down" 10 "cable-pull" 10
        "hot-unplug" 10;
    Transitions: "slow-takeover" 10 "busy-takeover" 10 "overdue-takeover" 10 "transitioning-path" 10
        "missed-change" 10 "split-view" 10 "lost-priority" 10 "rescanned-path" 10;
    Paths: "lying-path" 10 "shaky-link" 10 "silent-then-dead" 10 "hung-lun" 10 "aborted-command" 10
        "found-unavailable" 10 "failed-scan" 10 "last-path-hang" 10 "queueing-returns" 10 "stopped-reconfigure" 10
        "lost-identity" 10 "stranded-paths" 10;
    Timeouts: "silent-path" 10 "abort-recovery" 10 "lun-reset-recovery" 10 "device-offline" 10 "late-completion" 10
        "silent-controller" 10 "stays-offline" 10;
    Outages: "queueing-lasts" 10 "queueing-ends" 10 "long-upgrade" 10 "default-timeout" 10 "marginal-path" 10
        "check-back-off" 10 "rare-faults" 10;
    Luns: "quiet-unmap" 10 "live-resize" 10 "uneven-resize" 10;
    Reservations: "shared-key" 10 "forgotten-host" 10 "fencing" 10 "foreign-release" 10 "fenced-host-returns" 10
        "reserve-on-one-path" 10 "reservation-left-behind" 10 "unregistered-path" 10 "key-returns" 10
        "fenced-last-path" 10 "key-stays" 10;
    Data: "power-cut" 10 "sqlite-power-cut" 10 "late-write-reset" 10 "lost-registration" 10 "changed-wwid" 10
        "power-cut-nobarrier" 10 "sqlite-nobarrier" 10 "unreported-cache" 10 "late-write" 10 "nameless-path" 10
        "twin-luns" 10 "unchecked-wwid" 10 "lost-flush" 10;
    Systemd: "multipathd-restart" 10 "lvm" 10 "multipathd-reconfigure" 10 "shutdown-queued" 10 "lvm-bare-path" 10;
    Boot: "root-takeover" 10 "boot-controller-down" 10 "boot-late-paths" 10;
    Clusters: "fence-mpath" 10 "pacemaker" 10 "fence-scsi" 10;
    Sweeps: "path-return" 10 "rediscovery" 10 "reconfigure" 10 "daemon-restart" 10 "resize" 10 "lun-added" 10
        "lun-removed" 10 "implicit-failover" 10 "standby-failover" 10 "explicit-failover" 10 "controller-failover" 10
        "pr-register" 10 "pr-reserve" 10 "pr-release" 10 "pr-unregister" 10 "pr-clear" 10 "pr-preempt" 10
        "pr-preempt-abort" 10 "fence-agent" 10 "array-boot" 10;
    Iscsi: "offline-device" 10 "dead-portal" 10 "stuck-session" 10 "flat-lun" 10 "logout-request" 10 "bad-digest" 10
        "target-reset" 10 "os-brick" 10;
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
        match Bundled::named(path) {
            Some(bundled) => bundled.parse(),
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
    use crate::config::{ArrayChoice, TransportKind};

    #[test]
    fn every_scenario_in_the_tree_is_bundled_and_free_of_mistakes() {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios")).unwrap();
        let files: BTreeSet<_> =
            folder.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        assert_eq!(files, BUNDLED.iter().map(|it| format!("{}.scenario", it.name)).collect());
        for Bundled { name, .. } in BUNDLED {
            let scenario = Scenario::find(Path::new(name)).unwrap();
            scenario.array(&ArrayChoice::default()).unwrap();
            let needs = |word: &str| scenario.requirements.contains(&word.parse().unwrap());
            let vm = scenario.vm.clone().unwrap_or_default();
            let is_only_on = |it| {
                scenario.check_transport(it).is_err()
                    || scenario.transport == Some(TransportKind::Iscsi)
                        && it == TransportKind::Virtio
            };
            assert!(needs("multipathd"), "{name}");
            assert_eq!(needs("systemd"), vm.needs_systemd(), "{name}");
            assert_eq!(needs("root-on-array"), vm.boot_from_array, "{name}");
            assert_eq!(needs("iscsi"), is_only_on(TransportKind::Virtio), "{name}");
            assert!(needs("virtio") || !is_only_on(TransportKind::Iscsi), "{name}");
        }
    }
}
