//! `vhost-alua serve` in a folder of its own, and its verbs.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

use serde_json::Value;
use tempfile::TempDir;

use super::{Process, program, show_end, succeed};
use crate::common::wait_until;

pub struct Array {
    server: Process,
    folder: TempDir,
}

impl Array {
    /// Serves this TOML, in which `disk.raw` is an empty image of 1 GiB.
    pub fn serve(config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("array.toml"), config).unwrap();
        File::create(folder.path().join("disk.raw")).unwrap().set_len(1 << 30).unwrap();
        Self { server: start(folder.path()), folder }
    }

    pub fn kill_and_restart(&mut self) {
        self.server.child.kill();
        self.server = start(self.folder.path());
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn socket(&self, nexus: &str) -> PathBuf {
        self.path(&format!("sockets/{nexus}.sock"))
    }

    pub fn log(&self) -> String {
        self.server.log()
    }

    /// Runs a verb that must succeed, and returns what it prints.
    #[track_caller]
    pub fn verb(&self, words: &str) -> String {
        succeed(command(self.folder.path()).args(words.split_whitespace()))
    }

    /// Runs a verb that the array must refuse, and returns the reason.
    #[track_caller]
    pub fn refusal(&self, words: &str) -> String {
        let output = command(self.folder.path()).args(words.split_whitespace()).output().unwrap();
        assert_eq!(output.status.code(), Some(3), "{words}");
        String::from_utf8(output.stderr).unwrap()
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.verb("status --json")).unwrap()
    }

    /// One counter of `status`, for each nexus in order.
    pub fn counts(&self, counter: &str) -> Vec<u64> {
        let status = self.status();
        let nexuses = status["nexuses"].as_array().unwrap();
        nexuses.iter().map(|nexus| nexus[counter].as_u64().unwrap()).collect()
    }

    pub fn total(&self, counter: &str) -> u64 {
        self.counts(counter).iter().sum()
    }

    pub fn qemu_args(&self, options: &str) -> Vec<String> {
        let words = format!("qemu-args --format json {options}");
        serde_json::from_str(&self.verb(&words)).unwrap()
    }

    /// Waits for a read or write to succeed on a controller, port or nexus.
    #[track_caller]
    pub fn expect_io(&self, on: &str) {
        self.verb(&format!("expect io --on {on} --within {}s", crate::PATIENCE.as_secs()));
    }
}

impl Drop for Array {
    fn drop(&mut self) {
        if thread::panicking()
            && let Ok(events) = command(self.folder.path()).arg("events").output()
        {
            show_end("the events", &String::from_utf8_lossy(&events.stdout));
        }
    }
}

fn command(folder: &Path) -> Command {
    let mut command = program();
    command.env("VHOST_ALUA_DIR", folder.join("sockets"));
    command.env("XDG_STATE_HOME", folder.join("state"));
    command
}

fn start(folder: &Path) -> Process {
    let mut serve = command(folder);
    serve.args(["serve", "--config"]).arg(folder.join("array.toml"));
    let mut server = Process::spawn(&mut serve, folder.join("array.log"));
    wait_until("the array answers", || {
        assert!(!server.child.has_ended(), "the array did not start");
        command(folder).arg("status").output().unwrap().status.success()
    });
    server
}
