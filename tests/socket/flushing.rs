//! Commands other than writes that must flush an image first, and the self-test of an image that
//! fails. `strace` shows the server's system calls, and makes them fail.

use crate::harness::*;

const SYNCS: &str = "fdatasync,fsync";
const READS: &str = "preadv,preadv2";

/// A server whose `calls` on the image are logged to the file `calls`, and changed by `inject`.
fn traced(calls: &str, inject: &str) -> Array {
    let array = Array::prepare(IMAGE);
    let options = format!(
        "strace -D -f -qq -o calls --trace={calls} --inject={calls}:{inject} --trace-path={}",
        array.file("disk.raw").display()
    );
    array.start_with(&options.split(' ').collect::<Vec<_>>(), "");
    array
}

/// VERIFY in each size, VERIFY of data that differs, and READ with FUA.
fn medium_readers() -> Vec<(Command, &'static str)> {
    let mut all: Vec<_> = [0x2f, 0xaf, 0x8f].map(|code| (extent(code, 0, 1), GOOD)).into();
    all.push((extent(0x2f, 0, 1).with(1, 0x02).out(&blocks(9, 1)), "0E/1D/00"));
    all.push((read(0, 1).with(1, 0x08), GOOD));
    all
}

#[test]
fn verify_and_a_read_with_fua_flush_before_they_read() {
    let array = traced(&format!("{SYNCS},{READS}"), "delay_enter=1");
    let a1 = array.path("a1");
    let calls = || std::fs::read_to_string(array.file("calls")).unwrap();
    for (command, verdict) in medium_readers() {
        let before = calls().len();
        a1.expect(&command, verdict);
        let made = calls().split_off(before);
        let (flush, read) = (made.find("sync("), made.find("pread"));
        assert!(flush.is_some() && flush < read, "{command}: {made}");
    }
}

#[test]
fn verify_and_a_read_with_fua_fail_if_the_flush_does() {
    let array = traced(SYNCS, "error=EIO");
    let a1 = array.path("a1");
    medium_readers().iter().for_each(|(command, _)| a1.expect(command, "03/0C/00"));
    a1.good(&read(0, 1));
}

#[test]
fn setting_swp_or_clearing_wce_flushes() {
    for bit in [SWP, WCE] {
        let array = traced(SYNCS, "error=EIO");
        let a1 = array.path("a1");
        let mut page = a1.page(bit.page, bit.subpage);
        a1.good(&mode_select(&page));
        page[bit.byte] ^= bit.mask;
        a1.expect(&mode_select(&page), "03/0C/00");
    }
}

#[test]
fn a_failed_self_test_is_a_hardware_error() {
    let array = traced(READS, "error=EIO");
    array.path("a1").expect(&cdb("1d 04 00 0000 00"), "04/3E/03");
}
