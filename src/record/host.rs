//! The record of one host in one run: what it believed of its paths, and what it logged.
//! Plain data, which the runner fills in. Times are seconds since the array started.

use super::settings::MapSettings;
use crate::config::LunId;
use crate::failure::WorkloadError;

#[derive(Debug, Clone, Default)]
pub struct HostRecord {
    pub name: String,
    /// The kernel's release, as `uname -r` prints it.
    pub kernel: Option<String>,
    /// The version of multipathd, such as `0.11.1`.
    pub multipathd: Option<String>,
    /// In order of time. The first change of a path is how the runner found it.
    pub paths: Vec<PathChange>,
    /// In order of time.
    pub log: Vec<LogLine>,
    pub timeouts: Vec<CommandTimeout>,
    /// When the scenario had a workload running on this host: a `load`, or a guest command in the
    /// background. Only then is I/O that stops said to have never resumed.
    pub workloads: Vec<Workload>,
    /// At the end of the run. Empty unless multipathd answered then.
    pub maps: Vec<MapSettings>,
    /// What was collected from the host when a step failed or hung.
    pub state: Option<String>,
    /// What a workload had met by then.
    pub workload_error: Option<WorkloadError>,
    /// The few lines of `state` that are shown in the terminal.
    pub gist: String,
    /// All that the guest wrote to its console, escape sequences included.
    pub console: String,
    pub cores: Vec<Core>,
}

/// What a process left when it crashed.
#[derive(Debug, Clone)]
pub struct Core {
    /// The process's name and id, such as `multipathd-300`.
    pub name: String,
    /// The core file, as the guest has compressed it.
    pub gzip: Vec<u8>,
    /// From the guest's gdb, if it has one.
    pub backtrace: Option<String>,
}

impl Core {
    /// Where it is cut off, since a guest's compressed bytes could stand for any size.
    pub const MAX_BYTES: u64 = 4 << 30;
}

/// From `time` on, the host believed this of one path to one LUN.
#[derive(Debug, Clone, PartialEq)]
pub struct PathChange {
    pub time: f64,
    pub nexus: String,
    pub lun: LunId,
    /// The kernel's name for the disk, such as `sda`.
    pub disk: String,
    /// The whole belief, not just the part that changed. `None` if the disk is gone.
    pub belief: Option<PathBelief>,
}

/// Each word is spelled as the host spells it, and is `None` where the host did not say.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct PathBelief {
    /// The SCSI device's `state` in sysfs: `running`, `offline`, `blocked`, ...
    pub device_state: Option<String>,
    /// The `state` of its iSCSI session: `LOGGED_IN`, `FAILED` or `FREE`.
    pub session_state: Option<String>,
    /// Its `access_state`, which the kernel caches: `active/optimized`, `standby`, ...
    pub access_state: Option<String>,
    /// The state of the path in device-mapper: `active` or `failed`.
    pub dm_state: Option<String>,
    /// The verdict of multipathd's path checker: `ready`, `faulty`, `ghost`, ...
    pub checker_state: Option<String>,
    /// multipathd's priority for the path.
    pub priority: Option<i32>,
    /// Whether the path is in the path group that the map sends I/O to.
    pub in_use: Option<bool>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct LogLine {
    /// Negative for a line that is older than the array.
    pub time: f64,
    pub source: LogSource,
    pub text: String,
    /// The nexus that the line is about, if that is known.
    pub nexus: Option<String>,
    /// The line is part of the report of a crash or a kernel warning. The first line of a report
    /// should say what happened.
    pub crash: bool,
    pub before_first_step: bool,
    /// The report that the line is part of is excused.
    pub allowed: bool,
    /// The excuse is not `allow log`, but that a hung task waited for the array.
    pub awaits_array: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum LogSource {
    #[default]
    Kernel,
    Multipathd,
    Udev,
}

/// A SCSI command that the host's kernel timed out.
#[derive(Debug, Clone, PartialEq)]
pub struct CommandTimeout {
    pub time: f64,
    pub nexus: String,
    pub lun: LunId,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Workload {
    pub start: f64,
    /// When it was told to stop, or ended by itself. `None` if it ran until the run ended.
    pub end: Option<f64>,
    /// This and the next are known only of `alua-load`, in a guest that answers at the end of the run.
    pub death: Option<Death>,
    /// In seconds: the longest that one read or write took, by fio's own clock, if none failed.
    pub longest_latency: Option<f64>,
}

/// The end of a workload that nobody had told to stop.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Death {
    pub time: f64,
    /// A read or write failed. Otherwise it read wrong data, or was killed.
    pub is_io_error: bool,
}

impl Workload {
    pub fn new(start: f64, end: Option<f64>) -> Self {
        Self { start, end, death: None, longest_latency: None }
    }
}
