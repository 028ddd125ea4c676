//! A lab that stays up: `up`, `step`, `shell` and `down`, `run --hold`, `put` and `get`, and cores.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::common::{PROGRAM, Running, assert_mentions, wait_until};
use crate::support::{Scratch, Started};

/// The lab ends with its test even after a panic, since its directory goes.
fn up(options: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.run(&format!("up --boot-timeout 10m {options}"), 0);
    scratch
}

fn request(scratch: &Scratch, mut request: Value) -> UnixStream {
    let mut socket = UnixStream::connect(scratch.path("array/control.sock")).unwrap();
    request["version"] = 1.into();
    writeln!(socket, "{request}").unwrap();
    socket
}

fn call(scratch: &Scratch, fields: Value) -> Value {
    let line = BufReader::new(request(scratch, fields)).lines().next().unwrap().unwrap();
    serde_json::from_str(&line).unwrap()
}

/// The process of the lab in this folder, if `labs` lists it.
fn listed(scratch: &Scratch) -> Option<Pid> {
    let labs: Vec<Value> = serde_json::from_str(&scratch.run("labs --json", 0).out).unwrap();
    let own = labs.iter().find(|lab| lab["dir"] == json!(scratch.path("array")))?;
    Pid::from_raw(own["pid"].as_i64()?.try_into().ok()?)
}

/// Runs a shell command with `input` waiting for it, and gives its status and output.
fn feed(scratch: &Scratch, command: &str, input: &str) -> (Option<i32>, String) {
    scratch.write("input", input);
    let output = Command::new("sh")
        .args(["-c", command, PROGRAM])
        .env("VHOST_ALUA_DIR", scratch.path("array"))
        .stdin(fs::File::open(scratch.path("input")).unwrap())
        .output()
        .unwrap();
    (output.status.code(), String::from_utf8_lossy(&output.stdout).into_owned())
}

fn await_hold(run: &mut Started, times: usize) {
    wait_until("the hold", || {
        assert!(!run.child.has_ended(), "{}{}", run.output(), run.errors());
        run.errors().matches("The run is held").count() == times
    });
}

#[test]
fn workloads_rules_and_settings_last_between_calls_and_past_a_failed_one() {
    let scratch = up("");
    assert_mentions(&scratch.run("up", 3).err, &["already served"]);
    scratch.run("step 'multipath-conf no_path_retry 77' 'load start'", 0);
    scratch.run(
        "step guest --background 'until [ -e /tmp/go ]; do sleep 0.2; done; touch /tmp/done'",
        0,
    );
    assert_mentions(&scratch.run("step load start", 2).err, &["not stopped"]);
    assert_mentions(&scratch.run("step port c9 offline", 2).err, &["c9"]);
    assert_mentions(&scratch.run("step on-hit 1 failover", 2).err, &["no rule 1"]);
    assert_mentions(&scratch.run("step preset standby", 2).err, &["step"]);

    // The array's own verbs share the socket, and the numbers of the rules.
    assert_eq!(scratch.run("fault add --on b1 --op write delay 1ms", 0).out, "1\n");
    assert_eq!(
        scratch.run("step fault add --on b2 --op read --lba 900000..900001 delay 1ms", 0).out,
        "2\n"
    );
    scratch.run("step on-hit 2 mark never", 0);
    let failed = scratch.run("step expect hits 2 --within 100ms", 1);
    assert_mentions(&failed.err, &["expect hits 2", "expected:"]);

    // A caller that has gone takes its step with it.
    drop(request(&scratch, json!({"verb": "step", "text": "sleep 10h"})));
    scratch.run("step 'controller a down' 'expect io --on b --within 2m' 'guest touch /tmp/go'", 0);
    scratch.run("step guest --within 1m test -e /tmp/done", 0);
    let command = "multipathd show config | grep -m1 'no_path_retry 77'";
    let reply = call(&scratch, json!({"verb": "guest", "command": command}));
    assert_eq!(reply["result"]["steps"][0]["output"], "\tno_path_retry 77\n", "{reply}");
    assert_eq!(call(&scratch, json!({"verb": "status"}))["result"]["luns"][0]["owner"], "b");
    assert_mentions(&scratch.run("step load stop", 0).out, &["KiB verified"]);

    let down = scratch.run("down --report out", 1);
    assert_mentions(&down.err, &["expect hits 2"]);
    assert_mentions(&scratch.read("out/report.html"), &["controller a down", "expect hits 2"]);
    assert_eq!((listed(&scratch), scratch.leftovers()), (None, Vec::new()));
    assert_mentions(&scratch.run("step status", 3).err, &["no lab"]);
}

#[test]
fn files_and_shells_reach_the_guest_and_a_crash_between_calls_fails_the_next_and_leaves_a_core() {
    let scratch = up("");
    // Over two pieces, and of every byte.
    let bytes = Vec::from_iter(
        (0..(2 << 20) + 5u32).map(|at| (at.wrapping_mul(2_654_435_761) >> 24) as u8),
    );
    fs::write(scratch.path("My Data"), &bytes).unwrap();
    scratch.write("Tree/sub/run", "#!/bin/sh\necho ran\n").write("Tree/empty", "");
    fs::set_permissions(scratch.path("Tree/sub/run"), fs::Permissions::from_mode(0o755)).unwrap();
    symlink("sub/run", scratch.path("Tree/link")).unwrap();
    scratch.run("step put 'My Data' /root/New/", 0);
    let sum = Command::new("md5sum").arg(scratch.path("My Data")).output().unwrap().stdout;
    let there = scratch.run("step 'put Tree /root/T' 'guest /root/T/link; md5sum /root/New/*'", 0);
    assert_mentions(&there.out, &["ran\n", str::from_utf8(&sum[..32]).unwrap()]);
    scratch.run("step \"get '/root/New/My Data' back/data\" 'get /root/T Back'", 0);
    assert!(fs::read(scratch.path("back/data")).unwrap() == bytes);
    assert_eq!(
        [scratch.read("Back/link"), scratch.read("Back/empty")],
        ["#!/bin/sh\necho ran\n", ""]
    );
    assert_mentions(&scratch.run("step put absent /root", 2).err, &["absent"]);
    assert_mentions(&scratch.run("step get /absent copy", 3).err, &["No such file"]);
    assert!(!scratch.path("copy").exists());

    assert_eq!(feed(&scratch, "$0 shell", "id -u\nexit 7"), (Some(7), "0\n".to_owned()));
    // script(1) would pass on the end of its input, so that stays open.
    let terminal = "mkfifo $VHOST_ALUA_DIR.$$; exec 3<>$VHOST_ALUA_DIR.$$; cat >&3; \
                    script -qec \"$0 shell\" /dev/null <&3";
    assert_eq!(feed(&scratch, terminal, "\x1d").0, Some(3));
    // The lab may still be taking that terminal away.
    scratch.run("step guest --within 1m '! stty </dev/hvc0'", 0);
    let (status, screen) = feed(&scratch, terminal, "tty; alua-dev a1; exit 5\n");
    assert_eq!(status, Some(5), "{screen}");
    assert_mentions(&screen, &["/dev/hvc", "/dev/sd"]);

    let crash = "(grep -q 'Failing path' /dev/kmsg; kill -SEGV $(pidof systemd-udevd); \
                 until [ -e /run/vhost-alua/cores/*.core ]; do sleep 0.2; done; \
                 dd if=/dev/alua/lun0 of=/dev/null skip=4444 count=1 iflag=direct) >&- 2>&- &";
    assert_eq!(call(&scratch, json!({"verb": "guest", "command": crash}))["ok"], true);
    scratch.run("fault add --op read --lba 4444..4444 delay 1ms", 0);
    scratch.run("port b1 offline", 0);
    scratch.run("expect hits 1 --within 5m", 0);
    let next = scratch.run("step port b1 online", 1);
    assert_mentions(&next.err, &["no step was taken", "systemd-udevd died of SIGSEGV"]);
    scratch.run("step guest true", 0);
    assert_mentions(&scratch.run("down --report out", 1).err, &["died of SIGSEGV"]);
    let core = fs::read(scratch.path(&report_file(&scratch, ".core"))).unwrap();
    // The ELF magic, and ET_CORE.
    assert_eq!((&core[..4], core[16]), (&b"\x7fELF"[..], 4));
}

fn report_file(scratch: &Scratch, suffix: &str) -> String {
    let names = scratch.path("out").read_dir().unwrap().map(|it| it.unwrap().file_name());
    let mut names = names.map(|name| format!("out/{}", name.display()));
    names.find(|name| name.ends_with(suffix)).unwrap_or_else(|| panic!("no {suffix}"))
}

#[test]
fn a_held_run_stays_as_it_is_at_a_pause_and_at_a_failure() {
    let scratch = Scratch::new();
    scratch.write("s", "load start\npause\nport a1 offline\nguest false\nmark unreached");
    let mut run = scratch.start("run --vm --hold --boot-timeout 10m s --report out");
    await_hold(&mut run, 1);
    assert_mentions(&run.errors(), &[" shell ", " gdb ", " resume ", " down "]);
    assert_eq!(call(&scratch, json!({"verb": "status"}))["result"]["ports"][0]["online"], true);
    scratch.run("resume", 0);
    await_hold(&mut run, 2);
    assert_mentions(&run.errors(), &["s:4: guest false"]);
    scratch.run("step 'expect io --on a2 --within 2m' 'expect paths a1=failed'", 0);
    let rip = scratch.run("gdb -- -nx -batch -ex 'info registers rip'", 0);
    assert_mentions(&rip.out, &["rip "]);
    scratch.run("step guest true", 0);
    scratch.run("down", 1);
    let output = run.finish().exited(1);
    assert!(!output.out.contains("unreached"), "{}", output.out);
    assert_mentions(&scratch.read("out/junit.xml"), &["<failure", "guest false"]);
    scratch.assert_clean();
}

#[test]
fn a_lab_ends_with_its_owner_or_its_process_and_leaves_no_qemu() {
    let mut owner = Running::start(Command::new("cat").stdin(Stdio::piped()));
    let (owned, killed) = (up(&format!("--owner {} --report out", owner.0.id())), up(""));
    kill_process(listed(&killed).unwrap(), Signal::KILL).unwrap();
    owned.run("step guest true", 0);
    owner.kill();
    for scratch in [&owned, &killed] {
        wait_until("the end", || listed(scratch).is_none() && scratch.leftovers().is_empty());
    }
    assert_mentions(&owned.read("out/junit.xml"), &[r#"failures="0" errors="0""#]);
}

#[test]
fn what_cannot_be_a_lab_is_refused_and_a_pause_that_does_not_wait_is_noticed() {
    let scratch = Scratch::new();
    assert_mentions(&scratch.run("up --config absent", 2).err, &["absent"]);
    assert_mentions(&scratch.run("up --agent a", 2).err, &["its own guests"]);
    assert_mentions(&scratch.run("up -- false", 3).err, &["has ended"]);
    let _array = scratch.serve("");
    assert_mentions(&scratch.run("down", 3).err, &["is no lab"]);
    assert_mentions(&scratch.write("s", "pause").run("run s --hold", 2).err, &["--hold needs"]);
    assert_mentions(&scratch.run("run s", 0).out, &["notice: s:1: `pause` waits only"]);
}

mod full {
    use super::*;

    #[test]
    fn a_lab_of_two_hosts_takes_restarts_a_migration_and_an_allowed_warning() {
        let scratch = up("--preset cluster");
        scratch.run("step load start --host h2", 0);
        scratch.run("step 'allow log planted' 'guest echo \"<4>BUG: planted\" >/dev/kmsg'", 0);
        scratch.run("step guest '(sleep 1; reboot -f) >&- 2>&- &'", 0);
        scratch.run("step expect reboot", 0);
        assert_mentions(&scratch.run("step migrate --to h2", 2).err, &["a guest of its own"]);
        scratch.run("step migrate --host h2", 0);
        assert_eq!(feed(&scratch, "$0 shell --host h2", "alua-load check").0, Some(0));
        assert_mentions(&scratch.run("down", 0).out, &["PASS"]);
    }

    #[test]
    fn a_lab_on_iscsi_takes_that_transports_steps_and_refuses_the_others() {
        let scratch = up("--transport iscsi");
        scratch.run("step 'load start' 'iscsi-logout a'", 0);
        assert_mentions(&scratch.run("step port b1 remove", 2).err, &["needs --transport virtio"]);
        scratch.run("step 'expect paths a=gone' 'expect io --on b' 'load stop'", 0);
        scratch.run("down", 0);
    }

    #[test]
    fn a_failure_with_no_verdict_leaves_the_lab_with_none() {
        let scratch = up("");
        let idle = scratch.run("step expect io --on a --within 100ms", 3);
        assert_mentions(&idle.err, &["nothing was asked to do I/O"]);
        scratch.run("step guest true", 0);
        scratch.run("down", 3);
    }

    #[test]
    fn a_lab_on_a_simulated_clock_skips_ahead() {
        let scratch = up("--clock simulated");
        scratch.run("step 'load start' 'sleep 2m'", 0);
        scratch.run("controller a down --over 5s --wait", 0);
        scratch.run("step 'expect io --on b' 'load stop'", 0);
        scratch.run("down", 0);
    }

    #[test]
    fn a_panic_is_told_once_and_a_dead_qemu_gives_no_verdict() {
        let scratch = up("--agent-timeout 20s");
        let panic = scratch.run("step guest 'echo c >/proc/sysrq-trigger'", 1);
        assert_mentions(&panic.err, &["Kernel panic"]);
        scratch.run("step 'reboot --hard' 'expect paths 4'", 0);
        kill_process(scratch.qemu(), Signal::KILL).unwrap();
        assert_mentions(&scratch.run("step guest true", 3).err, &["QEMU of h1 has ended"]);
        assert_mentions(&scratch.run("down", 1).err, &["Kernel panic"]);
    }

    #[test]
    fn a_run_is_held_when_its_last_checks_fail_and_one_ended_at_a_pause_has_no_verdict() {
        let scratch = Scratch::new();
        scratch
            .write("late", "guest kill -SEGV $(pidof multipathd)")
            .write("early", "pause\nguest true");
        for (name, status) in [("late", 1), ("early", 3)] {
            let mut run = scratch.start(&format!("run --vm --hold --boot-timeout 10m {name}"));
            await_hold(&mut run, 1);
            scratch.run("step guest true", 0);
            scratch.run("down", status);
            run.finish().exited(status);
        }
    }

    /// gdb makes multipathd fault, since it blocks a signal that is only sent.
    #[test]
    fn a_guest_with_gdb_gives_the_backtrace_of_a_crashed_multipathd() {
        let scenario = "vm --init systemd --package gdb
            guest gdb -nx -batch -p $(pidof multipathd) -ex 'set $pc = 0' -ex 'set $orig_rax = -1'
            sleep 10m";
        let scratch = Scratch::new();
        scratch.write("s", scenario).run("run s --boot-timeout 10m --report out", 1);
        let name = report_file(&scratch, "-backtrace.txt");
        assert_mentions(&name, &["h1-multipathd-"]);
        assert_mentions(&scratch.read(&name), &["SIGSEGV", "#0  0x0000000000000000"]);
        assert_mentions(&scratch.read("out/report.html"), &["Core of multipathd-"]);
    }
}
