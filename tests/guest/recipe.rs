//! The guest's own options, the shell in it, and a boot from a LUN.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::common::wait_until;
use crate::harness::{Array, Guest, Machine, Process, assert_says, program, succeed};

fn built_guest() -> PathBuf {
    succeed(program().args(["vm", "build", "--release", "trixie"])).trim_end().into()
}

/// The newest entry of `folder` whose name starts with `prefix`, and is no lock or half-made.
fn newest(folder: &Path, prefix: &str) -> PathBuf {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries
        .filter(|path| path.file_name().unwrap().to_string_lossy().starts_with(prefix))
        .filter(|path| path.extension().is_none_or(|end| end != "lock" && end != "partial"))
        .max_by_key(|path| path.metadata().unwrap().modified().unwrap())
        .unwrap()
}

#[test]
fn a_shell_opens_in_another_release_with_the_users_kernel_modules_and_files() {
    let trixie = newest(built_guest().parent().unwrap(), "guest-trixie-").join("tree");
    let folder = tempfile::tempdir().unwrap();
    let overlay = folder.path().join("my files");
    for (name, text) in [
        // In the guest /sbin is a link, which a `make install` tree must not replace.
        ("sbin/kpartx", "#!/bin/sh\necho my own kpartx\n"),
        ("etc/multipath.conf", "defaults {\nfind_multipaths no\nno_path_retry 77\n}\n"),
        ("etc/rc.local", "#!/bin/sh\necho my own start-up\n"),
    ] {
        let path = overlay.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    let mut command = program();
    command.current_dir(&folder).args(["--dir", "sockets", "vm", "shell", "--release", "bookworm"]);
    command.arg("--kernel").arg(newest(&trixie.join("boot"), "vmlinuz-"));
    command.arg("--modules").arg(&trixie).args(["--overlay", "my files"]);
    let mut shell = Process::spawn(command.stdin(Stdio::piped()), folder.path().join("terminal"));
    wait_until("the shell prompts", || {
        assert!(!shell.child.has_ended(), "the shell did not start");
        shell.log().contains("root@guest")
    });
    let typed = "cat /etc/debian_version; kpartx; multipathd show maps format %Q; alua-paths; exit";
    writeln!(shell.child.0.stdin.as_ref().unwrap(), "{typed}").unwrap();
    assert!(shell.child.end().success());
    assert_says(
        &shell.log(),
        &["my own start-up", "Linux 6.12.", "12.", "my own kpartx", "77 chk", "a1", "b2"],
    );
    assert!(!folder.path().join("sockets/control.sock").exists());
}

#[test]
fn a_wrong_guest_option_is_named_and_is_bad_usage() {
    let empty = tempfile::tempdir().unwrap();
    let (file, folder) = (env!("CARGO_MANIFEST_PATH"), empty.path().to_str().unwrap());
    for (options, message) in [
        (&["--qemu", "9"][..], "--qemu 9: give 7.2, 10 or a QEMU program"),
        (&["--release", "../x"], "--release ../x: give a Debian code name"),
        (&["--kernel", folder], "not a readable file"),
        (&["--kernel", file], "neither a bzImage nor a vmlinux"),
        (&["--overlay", file], "not a readable folder"),
        (&["--kernel", env!("CARGO_BIN_EXE_vhost-alua"), "--modules", folder], "modules_install"),
    ] {
        let output = program().args(["vm", "build"]).args(options).output().unwrap();
        assert_says(&String::from_utf8_lossy(&output.stderr), &[message]);
        assert_eq!(output.status.code(), Some(2), "{options:?}");
    }
}

#[test]
fn a_guest_boots_from_a_lun() {
    let array = Array::serve("");
    array.verb("lun remove 0");
    let image = array.path("system.raw");
    succeed(
        Command::new("cp").arg("--sparse=always").arg(built_guest().join("root.img")).arg(&image),
    );
    File::options().write(true).open(&image).unwrap().set_len(2 << 30).unwrap();
    array.verb(&format!("lun add 0 --image {}", image.display()));

    let mut installer = Guest::boot(&array, &[]);
    installer.sh("mkdir -p /mnt && mount /dev/alua/lun0 /mnt
         # extlinux cannot read a file with holes.
         cp --sparse=never /boot/vmlinuz-* /mnt/boot/linux
         cp --sparse=never /boot/initrd /mnt/boot/initrd
         echo DEFAULT linux initrd=initrd root=/dev/sda console=ttyS0 quiet >/mnt/boot/extlinux.conf
         extlinux --install /mnt/boot
         umount /mnt");
    installer.quit();
    array.verb("expect nexus h1-b2 lost");

    let wiring = [
        "-object".into(),
        "memory-backend-memfd,id=ram,size=512M,share=on".into(),
        "-chardev".into(),
        format!("socket,id=path,path={}", array.socket("h1-a1").display()),
        "-device".into(),
        "vhost-user-scsi-pci,chardev=path,bootindex=0".into(),
    ];
    let mut guest = Machine::start(&["--bare", "-M", "memory-backend=ram"], &wiring).into_guest();
    assert_says(
        &guest.sh("cat /proc/mounts /sys/block/sda/device/model"),
        &["/dev/sda / ext4", "ALUA"],
    );
    let writes = array.total("writes");
    guest.sh("test ! -e /dev/vda; echo booted >/root/note; sync");
    assert!(array.total("writes") > writes);
}
