//! The server as a process: its directory, its sockets, its images and its end.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::process::{self, Stdio};

use rustix::process::{Signal, geteuid};

use crate::common::PROGRAM;
use crate::harness::*;

fn listing(array: &Array) -> Vec<String> {
    let entries = fs::read_dir(array.file("run")).into_iter().flatten().map(Result::unwrap);
    let sockets = entries.filter(|entry| entry.file_type().unwrap().is_socket());
    let mut names: Vec<_> = sockets.map(|entry| entry.file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// Runs a tool in the array's folder.
fn tool(array: &Array, words: &[&str]) -> process::Output {
    let mut command = process::Command::new(words[0]);
    let output =
        command.args(&words[1..]).current_dir(array.file("")).stdin(Stdio::null()).output();
    output.unwrap_or_else(|error| panic!("cannot run {}: {error}", words[0]))
}

#[test]
fn there_is_one_socket_for_each_nexus_and_only_the_user_can_reach_them() {
    let array = Array::prepare("");
    array.start_with(&["sh", "-c", "umask 0 && exec \"$@\"", "sh"], "");
    let names = listing(&array);
    assert_eq!(names, ["control.sock", "h1-a1.sock", "h1-a2.sock", "h1-b1.sock", "h1-b2.sock"]);
    for name in names.iter().map(String::as_str).chain([""]) {
        assert_eq!(fs::metadata(array.file("run").join(name)).unwrap().mode() & 0o077, 0, "{name}");
    }
}

#[test]
fn sigint_and_sigterm_remove_the_sockets_even_with_commands_held() {
    for signal in [Signal::INT, Signal::TERM] {
        let array = Array::new(IMAGE);
        let a1 = array.path("a1");
        fs::write(array.file("run/notes.txt"), "mine").unwrap();
        a1.good(&write(0, &blocks(1, 1)));
        array.verb("fault add hold");
        array.park(&a1, &write(0, &blocks(2, 1)));
        assert_eq!(array.end_by(signal).code(), Some(0));
        assert_eq!(listing(&array), [] as [&str; 0]);
        assert!(array.file("run/notes.txt").exists());
        assert_eq!(array.image(0, 512), blocks(1, 1));
    }
}

#[test]
fn a_directory_that_is_served_is_not_taken_over() {
    let array = Array::new("");
    let a1 = array.path("a1");
    assert_mentions(&array.fails("serve", 3), &["run", "--dir"]);
    a1.good(&tur());
    array.path("b1").good(&tur());
    array.verb("status");
    assert_eq!(array.nexus("a1")["losses"], 0);
}

#[test]
fn a_file_in_the_place_of_a_socket_is_never_deleted() {
    for name in ["control.sock", "h1-b1.sock"] {
        let array = Array::prepare("");
        fs::create_dir(array.file("run")).unwrap();
        fs::write(array.file("run").join(name), "mine").unwrap();
        assert_mentions(&array.fails("serve", 3), &[name]);
        assert_eq!(fs::read(array.file("run").join(name)).unwrap(), b"mine");
        assert_eq!(listing(&array), [] as [&str; 0]);
    }
}

#[test]
fn another_programs_live_socket_is_never_deleted() {
    let array = Array::prepare("");
    fs::create_dir(array.file("run")).unwrap();
    let _listener = std::os::unix::net::UnixListener::bind(array.socket("a2")).unwrap();
    assert_mentions(&array.fails("serve", 3), &["h1-a2.sock"]);
    assert_eq!(listing(&array), ["h1-a2.sock"]);
}

#[test]
fn a_socket_path_that_is_too_long_gets_a_message_that_says_what_to_do() {
    let array = Array::prepare("");
    let long = "d".repeat(100);
    assert_mentions(&array.fails(&format!("serve --dir {long}"), 2), &["long", "--dir"]);
    assert!(!array.file(&long).exists());
}

#[test]
fn a_directory_that_someone_else_owns_is_refused() {
    let array = Array::prepare("");
    fs::create_dir(array.file("run")).unwrap();
    // Only root can give a directory away, so `strace` tells the server that it is another user.
    let owner = geteuid().as_raw();
    let inject = format!("--inject=/^geteuid:retval={}", owner + 1);
    let strace = ["strace", "-D", "-qq", "-o", "calls", &inject];
    let serve = [PROGRAM, "serve", "--dir", "run"];
    let output = tool(&array, &[&["timeout", "60"][..], &strace, &serve].concat());
    assert_eq!(output.status.code(), Some(3));
    let message = String::from_utf8_lossy(&output.stderr);
    assert_mentions(&message, &[&format!("another user (uid {owner})"), "--dir"]);
    assert_eq!(listing(&array), [] as [&str; 0]);
}

#[test]
fn image_arguments_take_the_lowest_free_lun_numbers() {
    let array = Array::prepare("[[lun]]\nid = 1\nsize = '2M'");
    fs::write(array.file("second.raw"), blocks(7, 2)).unwrap();
    array.start_with(&[], "disk.raw second.raw");
    let a1 = array.path("a1");
    let last_blocks = [0, 1, 2].map(|lun| be(&a1.good(&capacity_10().lun(lun))[..4]));
    assert_eq!(last_blocks, [0x1_ffff, 0xfff, 1]);
    assert_eq!(a1.good(&read(0, 2).lun(2)), blocks(7, 2));
}

#[test]
fn a_qcow2_image_is_refused_with_the_command_that_converts_it() {
    let array = Array::new("");
    assert!(tool(&array, &["qemu-img", "create", "-f", "qcow2", "vm.img", "1G"]).status.success());
    let before = fs::read(array.file("vm.img")).unwrap();
    for message in
        [array.fails("serve --dir other vm.img", 2), array.fails("lun add 1 --image vm.img", 2)]
    {
        assert_mentions(&message, &["vm.img", "qcow2", "qemu-img convert"]);
    }
    assert_eq!(fs::read(array.file("vm.img")).unwrap(), before);
}

#[test]
fn an_image_that_cannot_be_a_disk_is_refused_by_name() {
    let array = Array::prepare("");
    File::create(array.file("empty.raw")).unwrap();
    fs::create_dir(array.file("folder")).unwrap();
    assert!(tool(&array, &["mkfifo", "pipe"]).status.success());
    for name in ["missing.raw", "empty.raw", "folder", "pipe"] {
        assert_mentions(&array.fails(&format!("serve {name}"), 2), &[name]);
    }
    assert_mentions(&array.fails("serve disk.raw ./disk.raw", 2), &["disk.raw"]);
    assert_eq!(listing(&array), [] as [&str; 0]);
}

#[test]
fn a_served_image_is_locked_against_a_second_server_and_against_qemu() {
    let array = Array::new(IMAGE);
    assert_mentions(&array.fails("serve --dir other disk.raw", 3), &["disk.raw", "in use"]);
    let qemu_writes = || tool(&array, &["qemu-io", "-f", "raw", "-c", "write 0 512", "disk.raw"]);
    assert_mentions(&String::from_utf8_lossy(&qemu_writes().stderr), &["lock"]);
    assert_eq!(array.image(0, 512), blocks(0, 1));
    array.verb("lun remove 0");
    assert!(qemu_writes().status.success());
}

#[test]
fn an_image_that_qemu_has_open_is_refused() {
    let array = Array::prepare("");
    let mut qemu = process::Command::new("qemu-io");
    qemu.args(["-f", "raw"])
        .arg(array.file("disk.raw"))
        .stdin(Stdio::piped())
        .stdout(Stdio::null());
    let mut qemu = qemu.spawn().expect("qemu-utils is installed");
    let mut commands = qemu.stdin.take().unwrap();
    commands.write_all(b"write -P 1 0 512\n").unwrap();
    wait_until("QEMU has the image", || array.image(0, 512) == blocks(1, 1));
    assert_mentions(&array.fails("serve disk.raw", 3), &["disk.raw", "in use"]);
    drop(commands);
    qemu.wait().unwrap();
}

#[test]
fn qemu_may_read_a_read_only_image_and_a_second_server_may_not() {
    let array = Array::new(&format!("{IMAGE}read_only = true"));
    let qemu = |mode| tool(&array, &["qemu-io", mode, "raw", "-c", "read 0 512", "disk.raw"]);
    assert!(qemu("-rf").status.success() && !qemu("-f").status.success());
    // It would show the same WWID.
    assert_mentions(&array.fails("serve --dir other --config array.toml", 3), &["in use"]);
}

#[test]
#[ignore = "needs root and a free loop device"]
fn a_block_device_is_served_like_a_file() {
    struct Attached<'a>(&'a Array, String);
    impl Drop for Attached<'_> {
        fn drop(&mut self) {
            tool(self.0, &["losetup", "--detach", &self.1]);
        }
    }

    let array = Array::prepare("");
    let losetup = tool(&array, &["losetup", "--find", "--show", "disk.raw"]);
    assert!(losetup.status.success(), "{}", String::from_utf8_lossy(&losetup.stderr));
    let device = Attached(&array, String::from_utf8(losetup.stdout).unwrap().trim().to_owned());
    array.start_with(&[], &device.1);
    let a1 = array.path("a1");
    assert_eq!(a1.capacity(), 0x2_0000);
    a1.good(&write(1, &pattern(0, 16 * 512)).with(1, 0x08));
    assert_eq!(array.image(512, 16 * 512), pattern(0, 16 * 512));
    a1.good(&write_same(2, 15, &blocks(0, 1)));
    assert_eq!(a1.good(&read(1, 16)), [pattern(0, 512), blocks(0, 15)].concat());
    assert_mentions(&array.fails("lun resize 0 128M", 3), &["grow it first"]);
    assert_mentions(&array.fails(&format!("serve --dir other {}", device.1), 3), &["in use"]);
    assert_eq!(array.end_by(Signal::TERM).code(), Some(0));
}
