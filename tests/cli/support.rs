//! Running the program, and an array of a test's own.

use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{ChildStderr, Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use crate::common::{PROGRAM, Running};

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Another program, which finds ours on its PATH, and none of the user's settings for it.
pub fn tool(name: impl AsRef<OsStr>) -> Command {
    let ours = Path::new(PROGRAM).parent().unwrap().display();
    let mut command = Command::new(name);
    command.env("PATH", format!("{ours}:{}", std::env::var("PATH").unwrap())).stdin(Stdio::null());
    command.env("VHOST_ALUA_DIR", "/dev/null/no-array");
    for variable in ["RUST_LOG", "NO_COLOR", "CLICOLOR", "CLICOLOR_FORCE", "NOTIFY_SOCKET"] {
        command.env_remove(variable);
    }
    command
}

pub fn alua(line: &str) -> Command {
    let mut command = tool(PROGRAM);
    command.args(shlex::split(line).unwrap());
    command
}

#[derive(Debug)]
pub struct Said {
    pub out: String,
    pub err: String,
}

pub trait Exits {
    /// Runs to the end, which must come with this exit status.
    fn exits(&mut self, status: i32) -> Said;
}

impl Exits for Command {
    #[track_caller]
    fn exits(&mut self, status: i32) -> Said {
        let output = self
            .output()
            .unwrap_or_else(|error| panic!("{self:?}: {error}; run scripts/setup --tests"));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let said = Said { out: text(&output.stdout), err: text(&output.stderr) };
        assert_eq!(output.status.code(), Some(status), "{self:?}\n{}\n{}", said.out, said.err);
        said
    }
}

pub struct Array {
    pub server: Running,
    /// What the server said as it became ready.
    pub greeting: String,
    pub dir: PathBuf,
    /// The working directory of its clients, which holds `dir`.
    pub home: TempDir,
    _log: BufReader<ChildStderr>,
}

impl Array {
    pub fn new(config: &str) -> Self {
        Self::with("sockets", config, |_| ())
    }

    pub fn with(folder: &str, config: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let home = TempDir::new().unwrap();
        let (dir, file) = (home.path().join(folder), home.path().join("array.toml"));
        fs::write(&file, config).unwrap();
        let mut command = alua("serve --config");
        command.arg(file).arg("--dir").arg(&dir).env("XDG_STATE_HOME", home.path());
        adjust(&mut command);
        let mut server = Running::start(command.stderr(Stdio::piped()));
        let mut log = BufReader::new(server.0.stderr.take().unwrap());
        let mut greeting = String::new();
        while !greeting.contains("qemu-args") {
            assert!(log.read_line(&mut greeting).unwrap() > 0, "serve ended: {greeting}");
        }
        Self { server, greeting, dir, home, _log: log }
    }

    pub fn tool(&self, name: impl AsRef<OsStr>) -> Command {
        let mut command = tool(name);
        command.env("VHOST_ALUA_DIR", &self.dir).current_dir(self.home.path());
        command
    }

    pub fn alua(&self, line: &str) -> Command {
        let mut command = self.tool(PROGRAM);
        command.args(shlex::split(line).unwrap());
        command
    }

    /// The standard output of a command that must succeed.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        self.alua(line).exits(0).out
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(line)).unwrap()
    }

    /// Reads LUN 0 through `nexus` until dropped. Returns once the first read has succeeded.
    pub fn load(&self, nexus: &str) -> Running {
        let mut bench = self.alua("bench --depth 1 --for 10m --socket");
        let load =
            Running::start(bench.arg(self.dir.join(format!("{nexus}.sock"))).stdout(Stdio::null()));
        self.ok(&format!("expect io --on {nexus} --within 60s"));
        load
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.home.path().join(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.home.path().join(name)).unwrap()
    }
}
