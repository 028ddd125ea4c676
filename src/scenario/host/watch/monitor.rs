//! Reading one guest's logs and paths while a scenario runs.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, UNIX_EPOCH};

use super::beliefs::Beliefs;
use super::known_luns::KnownLuns;
use super::log::{Entry, seconds};
use super::seen::{Facts, Seen};
use super::snapshot::Snapshot;
use super::tail::Tail;
use crate::clock::{Clock, Deadline};
use crate::config::Topology;
use crate::control::{Client, Dir, Status};
use crate::failure::Failure;
use crate::scenario::array_time::ArrayTime;
use crate::scenario::caveats::Caveats;
use crate::scenario::host::shell::{Shell, installed, kernel_log};
use crate::scenario::verdict::CaveatKind;
use crate::text::count;
use crate::wait::{Cancel, Retries, lock, locked, sleep};

const MARKER: &str = "vhost-alua: marker ";
const MARKER_POLL: Duration = Duration::from_millis(20);
/// The journal need not take the kernel's log in, so its marker may never come.
const JOURNAL_WAIT: Duration = Duration::from_secs(2);
/// How many of the daemons' lines from before the scenario are read.
const OLD_LINES: &str = "200";
const OLD_BYTES: u64 = 16 << 10;
/// What ext4, XFS and btrfs log when they give up.
const FILE_SYSTEM_FAILURES: [&str; 3] =
    ["Remounting filesystem read-only", "Shutting down filesystem", "forced readonly"];

pub struct Monitor<'a> {
    pub shell: Shell<'a>,
    pub topology: &'a Topology,
    pub dir: &'a Dir,
    pub time: &'a ArrayTime,
    pub caveats: &'a Caveats,
    /// Held while the guest is being asked. `None` while it is not attached.
    readers: Mutex<Option<Readers>>,
    seen: Mutex<Seen>,
}

/// How far the watch on a guest had got when that guest was saved.
#[derive(Clone)]
pub struct SavedWatch {
    readers: Readers,
    facts: Option<Facts>,
    beliefs: Beliefs,
    latest: Option<Snapshot>,
    has_had_map: bool,
    next_sequence: u64,
    luns: KnownLuns,
}

#[derive(Clone)]
struct Readers {
    kernel: Tail,
    daemons: Option<(Tail, DaemonLog)>,
    /// printk.devkmsg=off drops markers.
    takes_markers: bool,
    /// The latest marker in the kernel's log, and in the journal.
    markers: [String; 2],
    /// Lines that have been read, each with whether it is the kernel's.
    unsorted: Vec<(bool, String)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum DaemonLog {
    Journal,
    Multipathd,
    Syslog,
}

impl<'a> Monitor<'a> {
    pub fn new(
        shell: Shell<'a>,
        topology: &'a Topology,
        dir: &'a Dir,
        time: &'a ArrayTime,
        caveats: &'a Caveats,
        seen: Seen,
    ) -> Self {
        Self {
            shell,
            topology,
            dir,
            time,
            caveats,
            readers: Mutex::new(None),
            seen: Mutex::new(seen),
        }
    }

    pub fn seen(&self) -> MutexGuard<'_, Seen> {
        locked(&self.seen)
    }

    pub fn clock(&self) -> &Clock {
        self.shell.agent.clock()
    }

    /// A step's pause between two snapshots. It ends early once the log tells of a change.
    pub fn pause(&self, retries: &Retries, least: Duration, cancel: Cancel) -> Result<(), Failure> {
        let known = self.seen().beliefs.changes.len();
        let has_news = || {
            let mut seen = self.seen();
            seen.is_awaited = true;
            seen.has_map_changed || seen.beliefs.changes.len() != known
        };
        retries.pause_unless(least, has_news, cancel)
    }

    /// Begins to read the logs of a guest that has the runner's scripts. Tells whether the guest
    /// has restarted since they were last read.
    pub fn attach(&self, cancel: Cancel) -> Result<bool, Failure> {
        let mut readers = lock(&self.readers, self.clock(), cancel)?;
        let boot = self.seen().facts.as_ref().map(|facts| facts.boot.clone());
        let watch = format!(
            "[ \"$(cat /proc/sys/kernel/random/boot_id)\" = '{}' ] && old=0 || old={OLD_LINES}; {} $old",
            boot.as_deref()
                .unwrap_or_default()
                .replace(|c: char| !c.is_ascii_hexdigit() && c != '-', ""),
            installed("watch", &[])
        );
        let said = self.shell.require("read the kernel's log", &watch, cancel)?;
        let said: HashMap<_, _> = said.lines().filter_map(|line| line.split_once('=')).collect();
        let fact = |key| said.get(key).map(|value| (*value).to_owned());
        let facts = Facts {
            boot: fact("random/boot_id").unwrap_or_default(),
            kernel: fact("osrelease"),
            multipathd: fact("multipathd"),
            is_minimal: said.contains_key("minimal"),
            is_built_in: said.contains_key("built_in"),
            has_root_on_array: said.contains_key("root_on_array"),
            has_systemd: said.contains_key("systemd"),
            has_daemon_log: said.contains_key("journal") || said.contains_key("log_file"),
            reports_lockups: said.get("soft_watchdog").is_some_and(|&value| value != "0"),
            reports_hung_tasks: said
                .get("hung_task_timeout_secs")
                .is_some_and(|&value| value != "0"),
        };
        let is_same_boot = boot.as_ref() == Some(&facts.boot);
        let journal = fact("journal").map(|path| (Tail::new(path, 0), DaemonLog::Journal));
        let file = fact("log_file").map(|path| {
            let size: u64 =
                fact("log_size").and_then(|size| size.trim().parse().ok()).unwrap_or_default();
            let kind = if path.ends_with("multipathd.log") {
                DaemonLog::Multipathd
            } else {
                DaemonLog::Syslog
            };
            // After a restart, the older lines of a file are from the boot before.
            (Tail::new(path, size.saturating_sub(if boot.is_none() { OLD_BYTES } else { 0 })), kind)
        });
        *readers = Some(Readers {
            kernel: Tail::new(kernel_log(), 0),
            daemons: journal.or(file),
            takes_markers: said.get("printk_devkmsg") != Some(&"off"),
            markers: Default::default(),
            unsorted: Vec::new(),
        });
        let mut seen = self.seen();
        let has_restarted = boot.is_some() && !is_same_boot;
        if has_restarted {
            seen.note_restart(self.time.latest());
        }
        (seen.facts, seen.is_attached) = (Some(facts), true);
        Ok(has_restarted)
    }

    /// `None` if the guest is not attached.
    pub fn save(&self) -> Option<SavedWatch> {
        let (readers, seen) = (locked(&self.readers).clone()?, self.seen());
        seen.is_attached.then(|| SavedWatch {
            readers,
            facts: seen.facts.clone(),
            beliefs: seen.beliefs.clone(),
            latest: seen.latest.clone(),
            has_had_map: seen.has_had_map,
            next_sequence: seen.next_sequence,
            luns: seen.luns.clone(),
        })
    }

    /// In the place of [`Self::attach`], for the guest that was saved. Its logs are still being copied.
    pub fn resume(&self, saved: SavedWatch) {
        *locked(&self.readers) = Some(saved.readers);
        let seen = &mut *self.seen();
        (seen.facts, seen.beliefs, seen.latest) = (saved.facts, saved.beliefs, saved.latest);
        (seen.has_had_map, seen.next_sequence) = (saved.has_had_map, saved.next_sequence);
        (seen.luns, seen.is_attached) = (saved.luns, true);
    }

    /// Stops reading, and closes the agent's files if `cancel` is given.
    pub fn detach(&self, cancel: Option<Cancel>) {
        self.seen().is_attached = false;
        let Some(cancel) = cancel else { return };
        if let Ok(Some(Readers { kernel, daemons, .. })) =
            lock(&self.readers, self.clock(), cancel).map(|mut readers| readers.take())
        {
            [kernel]
                .into_iter()
                .chain(daemons.map(|(tail, _)| tail))
                .for_each(|tail| tail.close(&self.shell, cancel));
        }
    }

    /// Reads all that has been logged so far. Gives the guest's uptime, or `None` if not attached.
    /// The journal's lines may still be on their way, and are put in their places when they come.
    pub fn catch_up(&self, cancel: Cancel) -> Result<Option<f64>, Failure> {
        self.read_to_marker(false, cancel)
    }

    /// As [`Self::catch_up`], for a verdict: it waits for the journal too.
    pub fn catch_up_wholly(&self, cancel: Cancel) -> Result<Option<f64>, Failure> {
        self.read_to_marker(true, cancel)
    }

    fn read_to_marker(&self, needs_journal: bool, cancel: Cancel) -> Result<Option<f64>, Failure> {
        let mut guard = lock(&self.readers, self.clock(), cancel)?;
        let Some(readers) = guard.as_mut().filter(|_| self.seen().is_attached) else {
            return Ok(None);
        };
        let marker = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros().to_string();
        let asked = self.time.earliest();
        let exit = self.shell.run(&installed("marker", &[&marker]), cancel)?;
        let output = exit.output();
        let mut words = output.split_whitespace();
        let Some(uptime) = words.next().and_then(seconds).filter(|_| exit.succeeded()) else {
            self.detach(None);
            return Ok(None);
        };
        self.seen().note_uptime(uptime, asked, self.time.latest());
        let mut journal_wait = Some(self.shell.after(JOURNAL_WAIT));
        let limit = self.shell.after(self.shell.agent.timeout());
        while self.read_logs(readers, cancel)? {
            self.add_lines(readers, f64::MAX);
            let has_journal = matches!(readers.daemons, Some((_, DaemonLog::Journal)));
            let has_kernel = readers.markers[0] == marker || !readers.takes_markers;
            let mut has_daemons = readers.markers[1] == marker || !has_journal;
            if !has_daemons && journal_wait.as_ref().is_some_and(Deadline::has_passed) {
                // A journal on the array waits with it, and the host is not to be judged by that.
                has_daemons = !needs_journal || self.seen().is_root_withheld();
                if !has_daemons {
                    journal_wait = None;
                    let command = format!("echo '{MARKER}{marker}' | systemd-cat -t vhost-alua");
                    self.shell.run(&command, cancel)?;
                }
            }
            let is_whole = has_kernel && has_daemons;
            if is_whole || limit.has_passed() {
                if !is_whole {
                    let log = if has_kernel { "journal" } else { "kernel's log" };
                    let text = format!("the end of the {log} of {} was lost", self.shell.host);
                    self.caveats.add(CaveatKind::LostLog, text);
                }
                let pending = words.next().and_then(|mask| u64::from_str_radix(mask, 16).ok());
                self.seen().note_pending_signals(self.time.latest(), pending.unwrap_or_default());
                return Ok(Some(uptime));
            }
            sleep(self.clock(), MARKER_POLL, cancel)?;
        }
        Ok(None)
    }

    /// Reads the new log lines, and takes a snapshot if one is due. Tells whether that was cheap.
    pub fn poll(&self, cancel: Cancel) -> Result<bool, Failure> {
        let is_due = self.seen().is_snapshot_due();
        if is_due {
            self.snapshot(cancel)?;
        }
        let mut guard = lock(&self.readers, self.clock(), cancel)?;
        let Some(readers) = guard.as_mut().filter(|_| self.seen().is_attached) else {
            return Ok(true);
        };
        if !is_due {
            self.read_logs(readers, cancel)?;
            self.add_lines(readers, f64::MAX);
        }
        Ok(readers.kernel.is_cheap())
    }

    /// `None` if the guest is not attached, or its disks changed under the snapshot.
    pub fn snapshot(&self, cancel: Cancel) -> Result<Option<Snapshot>, Failure> {
        let mut guard = lock(&self.readers, self.clock(), cancel)?;
        let Some(readers) = guard.as_mut().filter(|_| self.seen().is_attached) else {
            return Ok(None);
        };
        self.seen().has_map_changed = false;
        let (start, began) = (self.clock().now(), self.time.earliest());
        let exit = self.shell.run(&format!("exec {}", installed("snapshot", &[])), cancel)?;
        let ended = self.time.latest();
        self.seen().snapshot_at = (self.clock().now(), self.clock().since(start));
        let snapshot = Snapshot::parse(&String::from_utf8_lossy(&exit.bytes), self.topology);
        let mut snapshot = snapshot.map(|snapshot| self.with_luns(snapshot)).transpose()?;
        self.read_logs(readers, cancel)?;
        if let Some(snapshot) = &mut snapshot {
            self.seen().beliefs.learn_names(snapshot);
            // A line from while the snapshot ran is newer than it, or says the same.
            self.add_lines(readers, began);
            let mut seen = self.seen();
            seen.beliefs.add_snapshot(ended, snapshot);
            snapshot.changes = seen.beliefs.changes.len();
            seen.has_had_map |= snapshot.disks.iter().any(|disk| disk.map.is_some());
            seen.latest = Some(snapshot.clone());
        }
        self.add_lines(readers, f64::MAX);
        Ok(snapshot)
    }

    /// The array's status, from which the watch learns its LUNs.
    pub fn status(&self) -> Result<Status, Failure> {
        let status = Client::connect(self.dir)?.status()?;
        self.seen().luns.learn(&status);
        Ok(status)
    }

    fn with_luns(&self, mut snapshot: Snapshot) -> Result<Snapshot, Failure> {
        if snapshot.disks.iter().any(|disk| self.seen().luns.of(disk).is_none()) {
            self.status()?;
        }
        self.seen().luns.apply(&mut snapshot);
        Ok(snapshot)
    }

    /// Tells whether the logs can still be read.
    fn read_logs(&self, readers: &mut Readers, cancel: Cancel) -> Result<bool, Failure> {
        let daemons = readers.daemons.as_mut().map(|(tail, _)| (false, tail));
        for (is_kernel, tail) in [(true, &mut readers.kernel)].into_iter().chain(daemons) {
            let Some(text) = tail.read(&self.shell, cancel)? else {
                self.detach(None);
                return Ok(false);
            };
            readers.unsorted.extend(text.lines().map(|line| (is_kernel, line.to_owned())));
        }
        Ok(true)
    }

    /// Moves the lines that have been read, up to the array's time `until`, into the log.
    fn add_lines(&self, readers: &mut Readers, until: f64) {
        let (mut seen, now) = (self.seen(), self.time.latest());
        let Readers { daemons, markers, unsorted, .. } = readers;
        let (host, mut is_kernel_ahead) = (self.shell.host, false);
        unsorted.retain(|(is_kernel, line)| {
            let (sequence, entry) = match (is_kernel, &daemons) {
                (true, _) => Entry::of_kmsg(line).unzip(),
                (_, Some((_, DaemonLog::Journal))) => (None, Entry::of_journal(line)),
                (_, Some((_, DaemonLog::Syslog))) => (None, Entry::of_syslog(line)),
                _ => (None, Some(Entry::of_multipathd(line))),
            };
            let Some(entry) = entry else { return false };
            let time =
                entry.stamp.zip(seen.booted).map_or(now, |(stamp, booted)| now.min(booted + stamp));
            // The kernel's lines keep their order, whatever their times.
            if time > until || (*is_kernel && is_kernel_ahead) {
                is_kernel_ahead |= is_kernel;
                return true;
            }
            let marker = line.split_once(MARKER).map(|(_, marker)| marker);
            marker.inspect(|marker| (*marker).clone_into(&mut markers[usize::from(!is_kernel)]));
            if let Some(sequence) = sequence {
                // A new copy of the kernel's log begins with lines that have been seen.
                let Some(lost) = sequence.checked_sub(seen.next_sequence) else { return false };
                seen.next_sequence = sequence.saturating_add(1);
                if lost > 0 && seen.log.has_begun() {
                    seen.has_gap = true;
                    let lines = count(usize::try_from(lost).unwrap_or(usize::MAX), "line");
                    let text = format!(
                        "{host} lost {lines} of its kernel's log before we could read them; boot it with a larger log_buf_len"
                    );
                    self.caveats.add(CaveatKind::LostLog, text);
                }
            }
            if marker.is_none() {
                let nexus = seen.beliefs.add_line(time, entry.text);
                seen.log.add(time, &entry, nexus);
                seen.note_line(entry.text);
                if seen.log.has_begun() && FILE_SYSTEM_FAILURES.iter().any(|it| entry.text.contains(it)) {
                    self.caveats.remark(format!("a file system of {host} gave up: {}", entry.text));
                }
            }
            false
        });
    }
}
