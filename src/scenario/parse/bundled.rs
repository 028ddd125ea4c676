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
    Basics: "demo" 15 "takeover" 8 "giveback" 11 "rolling-upgrade" 14 "all-paths-down" 10 "cable-pull" 9
        "hot-unplug" 9;
    Transitions: "slow-takeover" 7 "busy-takeover" 7 "overdue-takeover" 6 "transitioning-path" 5 "missed-change" 6
        "split-view" 6 "lost-priority" 4 "rescanned-path" 5 "lba-dependent" 7;
    Paths: "lying-path" 11 "shaky-link" 6 "silent-then-dead" 8 "hung-lun" 19 "aborted-command" 7 "found-unavailable" 6
        "failed-scan" 5 "last-path-hang" 8 "queueing-returns" 6 "stopped-reconfigure" 4 "lost-identity" 7
        "stranded-paths" 8 "vendor-checker" 12;
    Timeouts: "silent-path" 10 "abort-recovery" 7 "lun-reset-recovery" 8 "device-offline" 8 "late-completion" 7
        "silent-controller" 13 "stays-offline" 7;
    Outages: "queueing-lasts" 11 "queueing-ends" 9 "long-upgrade" 28 "default-timeout" 11 "marginal-path" 120
        "check-back-off" 8 "rare-faults" 368;
    Luns: "quiet-unmap" 12 "live-resize" 8 "uneven-resize" 9 "rescan-before-unmap" 8 "turns-read-only" 8
        "mapping-by-port" 8;
    Reservations: "shared-key" 10 "forgotten-host" 10 "fencing" 23 "foreign-release" 11 "fenced-host-returns" 13
        "reserve-on-one-path" 5 "reservation-left-behind" 12 "unregistered-path" 8 "key-returns" 6
        "fenced-last-path" 14 "key-stays" 6;
    Data: "power-cut" 24 "sqlite-power-cut" 22 "late-write-reset" 8 "lost-registration" 6 "changed-wwid" 10
        "power-cut-nobarrier" 23 "sqlite-nobarrier" 21 "unreported-cache" 18 "late-write" 5 "nameless-path" 5
        "twin-luns" 8 "unchecked-wwid" 11 "lost-flush" 8 "looks-blank" 6;
    Systemd: "multipathd-restart" 15 "lvm" 97 "multipathd-reconfigure" 18 "shutdown-queued" 11 "lvm-bare-path" 60;
    Boot: "root-takeover" 62 "boot-controller-down" 105 "boot-late-paths" 94;
    Clusters: "fence-mpath" 26 "pacemaker" 83 "fence-scsi" 32 "watchdog-check" 60;
    Sweeps: "path-return" 7 "rediscovery" 6 "reconfigure" 3 "daemon-restart" 8 "resize" 7 "lun-added" 8
        "lun-removed" 9 "implicit-failover" 6 "standby-failover" 7 "explicit-failover" 7 "controller-failover" 6
        "pr-register" 4 "pr-reserve" 4 "pr-release" 4 "pr-unregister" 4 "pr-clear" 4 "pr-preempt" 9
        "pr-preempt-abort" 12 "fence-agent" 19 "array-boot" 98;
    Iscsi: "offline-device" 8 "dead-portal" 13 "stuck-session" 30 "flat-lun" 8 "logout-request" 10 "bad-digest" 7
        "target-reset" 5 "os-brick" 41;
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
