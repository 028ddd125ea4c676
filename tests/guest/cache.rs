//! The recipe's cache: builds that are interrupted or run at once, and pruning.

use std::fs::{self, File};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, SystemTime};

use rustix::process::{Pid, Signal, kill_process_group};
use tempfile::TempDir;

use crate::common::wait_until;
use crate::harness::Process;

struct Cache(TempDir);

impl Cache {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn entry(&self, name: &str) -> PathBuf {
        self.0.path().join("vhost-alua").join(name)
    }

    /// Asks for the entry `name`. If it is missing, the shell command `fill` makes it in `$0`.
    fn ask(&self, name: &str, fill: &str, log: &str) -> Process {
        let script = r#"set -euo pipefail; source "$0"; cached "$1" sh -c "$2""#;
        // Tests that run as a shell's background job inherit an ignored SIGINT.
        let mut command = Command::new("env");
        command.args([
            "--default-signal=INT",
            "bash",
            "-c",
            script,
            concat!(env!("CARGO_MANIFEST_DIR"), "/qemu/cache.sh"),
            name,
            fill,
        ]);
        command.env("XDG_CACHE_HOME", self.0.path()).current_dir(&self.0).process_group(0);
        Process::spawn(&mut command, self.0.path().join(log))
    }
}

#[test]
fn an_interrupted_build_leaves_no_entry_and_the_next_one_works() {
    for signal in [Signal::INT, Signal::KILL] {
        let cache = Cache::new();
        let mut first = cache.ask("image-a", "touch $0/half; echo begun; sleep 600", "first");
        wait_until("the build begins", || first.log().contains("begun"));
        kill_process_group(Pid::from_child(&first.child.0), signal).unwrap();
        assert_eq!(first.child.end().signal(), Some(signal.as_raw()));
        assert!(!cache.entry("image-a").exists());

        assert!(cache.ask("image-a", "touch $0/whole", "second").child.end().success());
        let left =
            ["image-a/whole", "image-a/half", "image-a.partial"].map(|it| cache.entry(it).exists());
        assert_eq!(left, [true, false, false]);
    }
}

#[test]
fn of_two_builds_at_once_the_second_waits_and_takes_the_result_of_the_first() {
    let cache = Cache::new();
    let fill = "echo begun; until [ -e go ]; do sleep 0.1; done; touch $0/first";
    let mut first = cache.ask("image-a", fill, "first");
    wait_until("the first begins", || first.log().contains("begun"));
    let mut second = cache.ask("image-a", "false", "second");
    wait_until("the second waits", || second.log().contains("waiting for another build"));
    fs::write(cache.0.path().join("go"), "").unwrap();
    assert!(first.child.end().success() && second.child.end().success());
    assert!(cache.entry("image-a/first").exists());
}

#[test]
fn pruning_keeps_the_16_last_used_of_a_kind_and_those_in_use() {
    let cache = Cache::new();
    let make = |name: &str, days: u64| {
        fs::create_dir_all(cache.entry(name)).unwrap();
        let folder = File::open(cache.entry(name)).unwrap();
        folder.set_modified(SystemTime::now() - Duration::from_secs(days * 86400)).unwrap();
        folder
    };
    let in_use = make("image-held", 20);
    in_use.lock_shared().unwrap();
    (1..=17).for_each(|days| drop(make(&format!("image-{days:02}"), days)));
    make("guest-recent", 29);
    make("guest-old", 31);
    make("guest-killed.partial", 0);

    assert!(cache.ask("image-00", "true", "log").child.end().success());
    let folders = fs::read_dir(cache.entry("")).unwrap().flatten().filter(|it| it.path().is_dir());
    let mut left: Vec<_> = folders.map(|it| it.file_name().into_string().unwrap()).collect();
    left.sort();
    let newest = String::from_iter((0..16).map(|days| format!("image-{days:02} ")));
    assert_eq!(left.join(" "), format!("guest-recent {newest}image-held"));
}
