//! How `qemu/launch` runs several CPUs without KVM.

use std::process::Command;

use crate::common::{LAUNCH, Running};
use crate::harness::succeed;

const REMAP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/guest/remap.s");

#[test]
fn qemu_survives_one_cpu_changing_the_memory_map_while_another_uses_it() {
    let folder = tempfile::tempdir().unwrap();
    succeed(Command::new("as").args(["--32", "-o", "remap.o", REMAP]).current_dir(&folder));
    let extract = ["-O", "binary", "-j", ".text", "remap.o", "remap.raw"];
    succeed(Command::new("objcopy").args(extract).current_dir(&folder));

    let machine =
        "--bare -m 16 -smp 2 -device isa-debug-exit,iobase=0xf4 -drive format=raw,file=remap.raw";
    for qemu in ["7.2", "10"] {
        let mut launch = Command::new(LAUNCH);
        launch.args(["--qemu", qemu]).args(machine.split(' '));
        launch.env("VHOST_ALUA_ACCEL", "tcg").current_dir(&folder);
        assert_eq!(Running::start(&mut launch).end().code(), Some(43), "QEMU {qemu}");
    }
}

#[test]
fn every_way_to_choose_tcg_gets_one_thread_unless_it_asks_for_more() {
    for (given, passed) in [
        ("-accel tcg", "-accel tcg,thread=single"),
        ("--accel accel=tcg,tb-size=64", "-accel accel=tcg,tb-size=64,thread=single"),
        ("-accel kvm -accel tcg", "-accel kvm -accel tcg,thread=single"),
        ("-machine accel=tcg", "-accel tcg,thread=single"),
        (
            "-M q35,accel=kvm:tcg,usb=off",
            "-machine q35,usb=off -accel kvm -accel tcg,thread=single",
        ),
        ("-machine accel=kvm", "-machine accel=kvm"),
        ("-accel tcg,thread=multi", "-accel tcg,thread=multi"),
    ] {
        let printed = succeed(
            Command::new(LAUNCH).args(["--qemu", "/bin/echo", "--bare"]).args(given.split(' ')),
        );
        assert_eq!(printed.split_once(" -m 512M ").unwrap().1.trim_end(), passed);
    }
}
