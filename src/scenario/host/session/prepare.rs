//! Making a guest ready: before the first step, and again after each restart.

use std::sync::atomic::Ordering;

use super::guest::{Changes, Readiness, Session, conf};
use crate::config::TransportKind;
use crate::failure::{Cause, Failure};
use crate::scenario::host::settings::files::{DEFAULTS_FILE, SETTINGS_FILE};
use crate::scenario::host::shell::installed;
use crate::scenario::host::steps::{needs, paths};
use crate::scenario::host::watch::seen::Facts;
use crate::scenario::verdict::CaveatKind;
use crate::wait::{Cancel, lock};

/// For a multipath-tools with no configuration at all, which would make no map of a new disk.
/// These are what an array's entry in its hardware table would set, and such an entry outranks them.
const ARRAY_DEFAULTS: [[&str; 2]; 5] = [
    ["find_multipaths", "yes"],
    ["user_friendly_names", "yes"],
    ["path_grouping_policy", "group_by_prio"],
    ["failback", "immediate"],
    ["no_path_retry", "queue"],
];
const CONFINED: &str = "Where SELinux confines the agent, as on Fedora and RHEL, run \
                        `semanage permissive -a virt_qemu_ga_t` in the guest, or boot it with enforcing=0";

impl Session<'_> {
    /// Makes a guest whose agent answers ready, unless it is so already.
    pub fn prepare(&self, cancel: Cancel) -> Result<(), Failure> {
        self.prepare_locked(&mut *lock(&self.readiness, self.monitor.clock(), cancel)?, cancel)
    }

    pub(super) fn prepare_locked(
        &self,
        readiness: &mut Readiness,
        cancel: Cancel,
    ) -> Result<(), Failure> {
        let is_attached = self.monitor.seen().is_attached;
        match (*readiness, is_attached) {
            (Readiness::Unwatched, _) | (Readiness::Ready, true) => return Ok(()),
            (_, true) => {}
            (_, false) => self.attach(readiness, cancel)?,
        }
        if *readiness == Readiness::Unwatched {
            return Ok(());
        }
        self.monitor.catch_up(cancel)?;
        if matches!(readiness, Readiness::NotYet | Readiness::Restarted) {
            self.configure(*readiness == Readiness::NotYet, cancel)?;
        }
        *readiness = Readiness::Ready;
        self.monitor.snapshot(cancel).map(drop)
    }

    fn attach(&self, readiness: &mut Readiness, cancel: Cancel) -> Result<(), Failure> {
        // This takes in QEMU's events up to now, which are of the boot.
        self.machine.is_stopped(cancel);
        let events = self.machine.events();
        // A checkpoint has the runner's scripts.
        let installed = match self.machine.is_restored.swap(false, Ordering::Relaxed) {
            true => Ok(()),
            false => self.monitor.shell.install(cancel),
        };
        match installed.and_then(|()| self.monitor.attach(cancel)) {
            Ok(has_restarted) => {
                if has_restarted {
                    self.note_restart(*readiness == Readiness::Rebooting);
                    *readiness = Readiness::Restarted;
                }
                // After the count, or a waiting step would take the guest never to have gone down.
                self.restarts().events = events;
            }
            Err(failure) if *readiness != Readiness::NotYet || failure.cause != Cause::Unfit => {
                return Err(failure);
            }
            Err(failure) if self.needs.guest => {
                return Err(Failure::unfit(format!("{failure}\n{CONFINED}")));
            }
            Err(failure) => {
                self.remark(format!("{} cannot be watched: {failure}", self.machine.host));
                *readiness = Readiness::Unwatched;
            }
        }
        Ok(())
    }

    /// Gives a guest that has booted what the minimal one has, and what the scenario had set.
    fn configure(&self, is_first: bool, cancel: Cancel) -> Result<(), Failure> {
        let facts = self.monitor.seen().facts.clone().unwrap_or_default();
        if is_first && self.needs.guest {
            let transport =
                self.context.iscsi.map_or(TransportKind::Virtio, |_| TransportKind::Iscsi);
            let guest = (&self.monitor.shell, &facts, transport);
            needs::check(&self.context.scenario.requirements, guest, cancel)?;
            self.check_vm_line(&facts)?;
        }
        let needs_maps = self.needs.multipath || !self.context.given.is_empty();
        let is_foreign = (needs_maps || facts.is_built_in) && !facts.is_minimal;
        let adopt = || if is_foreign { self.adopt(is_first, cancel) } else { Ok(()) };
        match self.context.iscsi {
            Some(config) => self.log_in((config, !is_first), adopt, cancel)?,
            None => adopt()?,
        }
        self.give_settings(is_first, cancel)?;
        let Changes { settings, timeout, .. } = self.changes().clone();
        if !settings.is_empty() {
            let words: Vec<_> = settings.iter().map(String::as_str).collect();
            let command = conf(SETTINGS_FILE, &words);
            self.monitor.shell.require("set `multipath-conf` again", &command, cancel)?;
        }
        timeout.map_or(Ok(()), |seconds| self.set_timeout(Some(seconds), cancel))
    }

    /// A user's own guest must have what the scenario's `vm` line asks for, as far as that shows.
    fn check_vm_line(&self, facts: &Facts) -> Result<(), Failure> {
        let Some(options) = self.context.unapplied else { return Ok(()) };
        let lack = if options.needs_systemd() && !facts.has_systemd {
            "systemd"
        } else if options.boot_from_array && !facts.has_root_on_array {
            "a root file system on the array"
        } else {
            return Ok(());
        };
        Err(Failure::unfit(format!(
            "the scenario's `vm` line asks for {lack}, which {} lacks; give it such a guest, or --vm",
            self.machine.host
        )))
    }

    fn adopt(&self, is_first: bool, cancel: Cancel) -> Result<(), Failure> {
        let (shell, host) = (&self.monitor.shell, &self.machine.host);
        let said = shell.require("add the /dev/alua links", &installed("adopt", &[]), cancel)?;
        let has_said = |word| said.lines().any(|line| line == word);
        if has_said("booting") {
            // A later boot is part of the test, and may be slow because of it.
            let kind = if is_first { CaveatKind::Unready } else { CaveatKind::Remark };
            self.context.caveats.add(kind, format!("systemd had not ended the boot of {host}"));
        }
        paths::await_scan(&self.monitor, cancel)?;
        let exists = format!("test -e /etc/multipath/conf.d/{DEFAULTS_FILE}.conf");
        let is_configured = !has_said("unconfigured") || self.context.given.file.is_some();
        if is_configured || shell.run(&exists, cancel)?.succeeded() {
            return Ok(());
        }
        let command = conf(DEFAULTS_FILE, ARRAY_DEFAULTS.as_flattened());
        if self.configure_if_running("give multipathd a configuration", &command, cancel)?
            && is_first
        {
            let settings = ARRAY_DEFAULTS.map(|pair| pair.join(" ")).join(", ");
            let text = format!("{host} has no multipath.conf, so for this run it gets: {settings}");
            (self.context.note)(&text);
        }
        Ok(())
    }
}
