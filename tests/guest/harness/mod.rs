//! An array and a guest as child processes, which end with the test and show their logs if it fails.

mod array;
mod channel;
mod guest;

use std::fmt::Display;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::thread;

pub use array::Array;
pub use guest::{Guest, Machine, launch};

use crate::common::{PROGRAM, Running};

/// Asserts that `text` has each of `parts`, in that order, however its tool spaces them.
#[track_caller]
pub fn assert_says(text: &str, parts: &[&str]) {
    let squeezed = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let mut rest = squeezed.as_str();
    for part in parts {
        let Some((_, after)) = rest.split_once(part) else {
            panic!("{part:?} is missing or out of order in:\n{text}");
        };
        rest = after;
    }
}

/// The program under test.
pub fn program() -> Command {
    Command::new(PROGRAM)
}

/// Runs a command that must succeed, and returns its output.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// A process whose output goes to a log.
pub struct Process {
    pub child: Running,
    log: PathBuf,
}

impl Process {
    pub fn spawn(command: &mut Command, log: PathBuf) -> Self {
        let file = File::options().create(true).append(true).open(&log).unwrap();
        command.stdout(file.try_clone().unwrap()).stderr(file);
        Self { child: Running::start(command), log }
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill();
        if thread::panicking() {
            show_end(self.log.display(), &self.log());
        }
    }
}

fn show_end(name: impl Display, log: &str) {
    let lines: Vec<_> = log.lines().collect();
    eprintln!("--- the end of {name}\n{}", lines[lines.len().saturating_sub(40)..].join("\n"));
}
