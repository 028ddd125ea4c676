//! Running the program in a scratch folder, and seeing what it leaves behind.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};

use rustix::process::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::{LAUNCH, PROGRAM, Running, wait_until};

/// The launcher of a Debian with no file of ours. It is built first, so that a boot's limit is enough.
pub fn plain_image() -> &'static str {
    let launcher = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/scenarios/plain-image");
    assert!(Command::new(launcher).arg("--build").status().unwrap().success());
    launcher
}

/// The working, temporary and socket directory of the programs that one test starts.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        let scratch = Self(tempfile::tempdir_in("/tmp").unwrap());
        fs::create_dir(scratch.path("tmp")).unwrap();
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) -> &Self {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), text).unwrap();
        self
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    /// Starts the program with `words`, in which `LAUNCH` stands for the guest's launcher.
    pub fn start(&self, words: &str) -> Started {
        self.start_with(&[], words)
    }

    pub fn start_with(&self, variables: &[(&str, &str)], words: &str) -> Started {
        self.start_under(&[], variables, words)
    }

    /// `wrapper` is a program and its options, which runs the command that follows them.
    pub fn start_under(
        &self,
        wrapper: &[&str],
        variables: &[(&str, &str)],
        words: &str,
    ) -> Started {
        let (command, words) = ([wrapper, &[PROGRAM]].concat(), shlex::split(words).unwrap());
        let logs = tempfile::tempdir_in(self.0.path()).unwrap().keep();
        let child = Command::new(command[0])
            .args(&command[1..])
            .args(words.iter().map(|word| if word == "LAUNCH" { LAUNCH } else { word }))
            .current_dir(self.0.path())
            .env("TMPDIR", self.path("tmp"))
            .env("VHOST_ALUA_DIR", self.path("array"))
            .envs(variables.iter().copied())
            .stdin(Stdio::null())
            .stdout(File::create(logs.join("out")).unwrap())
            .stderr(File::create(logs.join("err")).unwrap())
            .spawn()
            .unwrap();
        Started { child: Running(child), logs }
    }

    #[track_caller]
    pub fn run(&self, words: &str, code: i32) -> Output {
        self.start(words).finish().exited(code)
    }

    /// Serves an array until the result is dropped.
    pub fn serve(&self, options: &str) -> Started {
        let server = self.start(&format!("serve {options}"));
        wait_until("the array", || self.start("status").finish().status.success());
        server
    }

    /// Serves an array, and starts a QEMU on it that runs can attach to. `launcher` is a program
    /// and its options, and `edit` may change the arguments that `qemu-args` gives.
    pub fn attach(
        &self,
        array: &str,
        launcher: &[&str],
        edit: impl Fn(String) -> String,
    ) -> Attached<'_> {
        let array = self.serve(array);
        let arguments = format!(
            "-m 512M {} -qmp unix:qmp,server=on,wait=off -qmp unix:own-qmp,server=on,wait=off \
             -device virtio-serial-pci -chardev socket,id=agent,path=agent,server=on,wait=off \
             -device virtserialport,chardev=agent,name=org.qemu.guest_agent.0",
            self.run("qemu-args --memory 512M", 0).out
        );
        let qemu = Running::start(
            Command::new(launcher[0])
                .args(&launcher[1..])
                .args(edit(arguments).split_whitespace())
                .current_dir(self.0.path())
                .stdin(Stdio::null())
                .stdout(File::create(self.path("console")).unwrap()),
        );
        wait_until("QEMU", || ["qmp", "own-qmp", "agent"].iter().all(|it| self.path(it).exists()));
        Attached { scratch: self, _qemu: qemu, _array: array }
    }

    /// The one QEMU whose sockets are in this folder. `-pidfile` would cost a checkpoint of its own.
    pub fn qemu(&self) -> Pid {
        let folder = self.path("tmp").display().to_string();
        let own = fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| {
            let command = fs::read_to_string(entry.path().join("cmdline")).ok()?;
            let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
            (command.contains(&folder) && command.contains("qemu-system")).then_some(pid)
        });
        let own: Vec<_> = own.collect();
        assert_eq!(own.len(), 1, "{own:?}");
        own[0]
    }

    /// The processes and directories of private arrays.
    pub fn leftovers(&self) -> Vec<String> {
        let prefix = self.path("tmp/alua-").display().to_string();
        let paths =
            |folder: &Path| fs::read_dir(folder).unwrap().flatten().map(|entry| entry.path());
        let commands =
            paths(Path::new("/proc")).filter_map(|it| fs::read_to_string(it.join("cmdline")).ok());
        let files = paths(&self.path("tmp")).map(|path| path.display().to_string());
        commands.chain(files).filter(|text| text.contains(&prefix)).collect()
    }

    #[track_caller]
    pub fn assert_clean(&self) {
        assert_eq!(self.leftovers(), Vec::<String>::new());
    }
}

/// A guest that outlives the runs on it, so that a failing one costs no boot.
pub struct Attached<'a> {
    scratch: &'a Scratch,
    _qemu: Running,
    _array: Started,
}

impl Attached<'_> {
    pub fn start(&self, scenario: &str) -> Started {
        self.scratch
            .write("s", scenario)
            .start("run s --qmp qmp --agent H1=agent --report out --boot-timeout 10m")
    }

    #[track_caller]
    pub fn run(&self, scenario: &str, code: i32) -> Output {
        self.start(scenario).finish().exited(code)
    }

    /// The result of one QMP command, on a monitor of the test's own.
    pub fn qmp(&self, command: &str, arguments: Value) -> Value {
        let mut socket = UnixStream::connect(self.scratch.path("own-qmp")).unwrap();
        let request = json!({"execute": command, "arguments": arguments, "id": 1});
        write!(socket, "{}{request}", json!({"execute": "qmp_capabilities"})).unwrap();
        let mut replies = serde_json::Deserializer::from_reader(socket).into_iter::<Value>();
        replies.find_map(|reply| reply.ok().filter(|it| it["id"] == 1)).unwrap()["return"].take()
    }
}

/// A run of the program, with its output in files.
pub struct Started {
    pub child: Running,
    logs: PathBuf,
}

impl Started {
    fn log(&self, name: &str) -> String {
        fs::read_to_string(self.logs.join(name)).unwrap()
    }

    pub fn output(&self) -> String {
        self.log("out")
    }

    pub fn errors(&self) -> String {
        self.log("err")
    }

    #[track_caller]
    pub fn await_output(&mut self, text: &str) {
        wait_until(text, || {
            let has_ended = self.child.has_ended();
            let is_there = self.log("out").contains(text);
            assert!(
                is_there || !has_ended,
                "ended before {text:?}:\n{}{}",
                self.log("out"),
                self.log("err")
            );
            is_there
        });
    }

    pub fn finish(mut self) -> Output {
        Output { status: self.child.end(), out: self.log("out"), err: self.log("err") }
    }
}

pub struct Output {
    pub status: ExitStatus,
    pub out: String,
    pub err: String,
}

impl Output {
    #[track_caller]
    pub fn exited(self, code: i32) -> Self {
        assert_eq!(self.status.code(), Some(code), "\n{}{}", self.out, self.err);
        self
    }
}
