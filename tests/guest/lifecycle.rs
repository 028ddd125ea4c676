//! The array keeps serving through a pause, hot-unplug, reboot and exit of QEMU 7.2 and 10.

use std::collections::HashSet;
use std::fs;

use serde_json::json;

use crate::common::wait_until;
use crate::harness::{Array, Guest, Machine, assert_says, launch};

const NEXUSES: [&str; 4] = ["h1-a1", "h1-a2", "h1-b1", "h1-b2"];
const MARK: &str = "dd of=/dev/mapper/mpatha bs=512 seek=100000 conv=sync oflag=direct";
const READ_MARK: &str = "dd if=/dev/mapper/mpatha bs=512 skip=100000 count=1 iflag=direct";

#[test]
fn the_array_outlives_its_front_ends_on_qemu_10() {
    outlives_its_front_ends("10");
}

#[test]
fn unshared_ram_gets_a_message_on_qemu_7_2() {
    unshared_ram_gets_a_message("7.2");
}

#[test]
fn unshared_ram_gets_a_message_on_qemu_10() {
    unshared_ram_gets_a_message("10");
}

fn outlives_its_front_ends(qemu: &str) {
    let array = Array::serve("");
    let firmware_log = array.path("seabios.log");
    let mut devices = plain_devices(&array);
    devices.extend([
        "-debugcon".into(),
        format!("file:{}", firmware_log.display()),
        "-global".into(),
        "isa-debugcon.iobase=0x402".into(),
        "-object".into(),
        "memory-backend-memfd,id=ram,size=512M,share=on".into(),
    ]);
    let options = ["--qemu", qemu, "-machine", "memory-backend=ram"];
    let mut guest = Machine::start(&options, &devices).into_guest();
    let version = guest.qmp("query-version", json!({}))["qemu"].take();
    assert!(format!("{}.{}", version["major"], version["minor"]).starts_with(qemu), "{version}");

    let scanned = fs::read_to_string(firmware_log).unwrap();
    assert_eq!(scanned.matches("blksize=512 sectors=2097152").count(), 4, "{scanned}");
    linux_finds_four_paths_and_warns_of_nothing(&array, &mut guest);
    guest.sh(&format!("echo first boot | {MARK}; alua-load start"));
    stop_and_cont_lose_no_nexus_and_no_held_command(&array, &mut guest);
    unplugging_loses_that_nexus_alone(&array, &mut guest, None);
    guest.sh("alua-load stop");

    let mut guest = guest.reboot();
    guest.until("alua-paths a=50 b=10");
    assert_says(&guest.sh(READ_MARK), &["first boot"]);
    guest.sh(&format!("echo second boot | {MARK}"));
    guest.quit();
    for nexus in NEXUSES {
        array.verb(&format!("expect nexus {nexus} lost"));
    }

    let options = ["--qemu", qemu, "-machine", "q35", "-smp", "3"];
    let mut guest = Machine::start(&options, &array.qemu_args("--q35")).into_guest();
    linux_finds_four_paths_and_warns_of_nothing(&array, &mut guest);
    assert_says(&guest.sh(READ_MARK), &["second boot"]);
    every_cpu_has_a_queue_that_works(&mut guest);
    guest.sh("alua-load start");
    unplugging_loses_that_nexus_alone(&array, &mut guest, Some("root-h1-a1"));
    guest.sh("alua-load stop");
    assert_eq!(array.log().lines().count(), 2, "the array complained:\n{}", array.log());
}

/// The fewest QEMU arguments that connect the four paths, as a user might write them by hand.
fn plain_devices(array: &Array) -> Vec<String> {
    let words = |nexus| {
        [
            "-chardev".into(),
            format!("socket,id=socket-{nexus},path={}", array.socket(nexus).display()),
            "-device".into(),
            format!("vhost-user-scsi-pci,chardev=socket-{nexus},id={nexus}"),
        ]
    };
    NEXUSES.into_iter().flat_map(words).collect()
}

fn linux_finds_four_paths_and_warns_of_nothing(array: &Array, guest: &mut Guest) {
    guest.until("alua-paths 4 a=50 b=10");
    let wwid = array.status()["luns"][0]["wwid"].as_str().unwrap().to_owned();
    assert_says(
        &guest.sh("multipath -ll"),
        &["mpatha", &wwid, "VHOST,ALUA ARRAY", "size=1.0G", "hwhandler='1 alua'"],
    );
    guest.sh("test /dev/alua/lun0 -ef /dev/mapper/mpatha");

    let log = guest.sh("dmesg --level=warn,err,crit,alert,emerg");
    let about_disks = |line: &&str| {
        ["scsi", "sd ", "alua", "virtio", "multipath", "dev sd"]
            .iter()
            .any(|word| line.contains(word))
    };
    // Linux logs the power-on unit attention, which every target must raise. The ALUA handler and
    // sd race to send the command that meets it, and the handler logs one retry if it wins.
    let mut powered_on = HashSet::new();
    let is_warning = |line: &&str| {
        let disk = line.split(' ').find(|word| word.matches(':').count() == 4).map(str::to_owned);
        if line.ends_with("Power-on or device reset occurred") {
            powered_on.insert(disk);
            return false;
        }
        !(line.ends_with("alua: rtpg retry") && powered_on.remove(&disk))
    };
    let warnings: Vec<_> = log.lines().filter(about_disks).filter(is_warning).collect();
    assert_eq!(warnings, [""; 0]);
}

fn stop_and_cont_lose_no_nexus_and_no_held_command(array: &Array, guest: &mut Guest) {
    let before = ["losses", "errors"].map(|counter| array.counts(counter));
    array.verb("fault add --op write --lba 200000..200000 hold");
    let write =
        guest.spawn("echo held | dd of=/dev/mapper/mpatha seek=200000 conv=sync oflag=direct");
    wait_until("the write is held", || array.total("held") == 1);
    guest.qmp("stop", json!({}));
    guest.qmp("cont", json!({}));
    array.expect_io("a");
    assert_eq!(guest.poll(&write), None, "the held write ended early");

    // A held command that is released while the guest is stopped must be answered after `cont`.
    guest.qmp("stop", json!({}));
    array.verb("fault clear");
    guest.qmp("cont", json!({}));
    let (status, output) = guest.wait(&write);
    assert_eq!(status, 0, "{output}");
    assert_says(&guest.sh("dd if=/dev/mapper/mpatha skip=200000 count=1 iflag=direct"), &["held"]);
    assert_eq!(["losses", "errors"].map(|counter| array.counts(counter)), before);
}

fn unplugging_loses_that_nexus_alone(array: &Array, guest: &mut Guest, bus: Option<&str>) {
    let mut losses = array.counts("losses");
    let earlier = array.verb("events").len();
    guest.unplug("h1-a1");
    array.verb("expect nexus h1-a1 lost");
    guest.until("alua-paths 3 a1=gone");
    array.expect_io("a2");
    losses[0] += 1;
    assert_eq!(array.counts("losses"), losses);

    let mut device =
        json!({"driver": "vhost-user-scsi-pci", "id": "h1-a1", "chardev": "socket-h1-a1"});
    if let Some(bus) = bus {
        device["bus"] = bus.into();
    }
    guest.qmp("device_add", device);
    guest.until("alua-paths 4 a1=50");
    array.expect_io("a1");
    let events = &array.verb("events")[earlier..];
    assert_says(events, &["h1-a1 is lost", "h1-a1 is up", "h1-a1 LUN 0: unit attention 29/07"]);
    assert_eq!(events.matches("29/07").count(), 1, "{events}");
}

fn every_cpu_has_a_queue_that_works(guest: &mut Guest) {
    guest.sh("disk=$(alua-dev b2)
         test $(ls /sys/block/${disk#/dev/}/mq | wc -l) = 3
         for cpu in 0 1 2; do taskset -c $cpu dd if=$disk of=/dev/null count=1 iflag=direct; done");
}

fn unshared_ram_gets_a_message(qemu: &str) {
    let array = Array::serve("");
    // QEMU may exit before its monitor can be reached, so this starts it without one.
    let _qemu = launch(&["--qemu", qemu], &plain_devices(&array), array.path("qemu.log"));
    wait_until("the array says how to share RAM", || array.log().contains("share=on"));
    array.verb("status");
}

mod full {
    use super::*;

    #[test]
    fn the_array_outlives_its_front_ends_on_qemu_7_2() {
        outlives_its_front_ends("7.2");
    }
}
