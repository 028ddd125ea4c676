//! Keeps memory LUNs from taking the last of the machine's memory, for which the kernel would kill
//! the server, or a guest.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{fs, io};

use crate::units::Size;

/// What is left free: this share of all memory, within these bounds.
const RESERVE_SHARE: u64 = 16;
const RESERVE_BOUNDS: (u64, u64) = (64 << 20, 1 << 30);
/// The free memory is read again each time that this much has been taken.
const STEP: u64 = 16 << 20;

/// For each version of cgroups: the controllers in /proc/self/cgroup, the mount point, the files of
/// the limit and the usage, and the entry of memory.stat for what the kernel can drop.
const CGROUPS: [[&str; 5]; 2] = [
    ["", "/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"],
    [
        "memory",
        "/sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ],
];

/// What the arrays of this process may take before they look again.
static ALLOWANCE: AtomicU64 = AtomicU64::new(0);

/// To be called before `bytes` of new memory are touched.
pub fn take(bytes: u64) -> io::Result<()> {
    if ALLOWANCE.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_ok() {
        return Ok(());
    }
    let mut allowance = STEP;
    for (free, total) in machine().into_iter().chain(cgroups()) {
        let reserve = (total / RESERVE_SHARE).clamp(RESERVE_BOUNDS.0, RESERVE_BOUNDS.1);
        let Some(spare) = free.checked_sub(reserve + bytes) else {
            let [free, reserve] = [free, reserve].map(|bytes| Size(bytes >> 20 << 20));
            let why =
                format!("only {free} of memory is free, and the last {reserve} is left alone");
            return Err(io::Error::new(io::ErrorKind::OutOfMemory, why));
        };
        allowance = allowance.min(spare);
    }
    ALLOWANCE.store(allowance, Relaxed);
    Ok(())
}

/// The number after `name` at the start of a line.
fn entry(text: &str, name: &str) -> Option<u64> {
    let mut lines = text.lines().map(str::split_whitespace);
    lines.find_map(|mut words| (words.next()? == name).then(|| words.next()?.parse().ok())?)
}

/// Its free and its total bytes.
fn machine() -> Option<(u64, u64)> {
    let text = fs::read_to_string("/proc/meminfo").ok()?;
    Some((entry(&text, "MemAvailable:")? << 10, entry(&text, "MemTotal:")? << 10))
}

/// The same for each cgroup of this process that has a limit.
fn cgroups() -> Vec<(u64, u64)> {
    let own = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let mut found = Vec::new();
    for [controller, mount, limit, usage, droppable] in CGROUPS {
        let mut lines = own.lines().filter_map(|line| line.split_once(':')?.1.split_once(":/"));
        let Some((_, path)) = lines.find(|it| it.0.split(',').any(|name| name == controller))
        else {
            continue;
        };
        found.extend(Path::new(path).ancestors().filter_map(|group| {
            let read = |name| fs::read_to_string(Path::new(mount).join(group).join(name)).ok();
            let number = |name| read(name)?.trim().parse::<u64>().ok();
            let (limit, usage) = (number(limit)?, number(usage)?);
            let used = usage.saturating_sub(entry(&read("memory.stat")?, droppable)?);
            Some((limit.saturating_sub(used), limit))
        }));
    }
    found
}
