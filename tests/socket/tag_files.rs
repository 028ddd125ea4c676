//! The file in which an image's protection information is kept.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::process::Signal;

use crate::harness::Example::{Falling, Ones, Rising};
use crate::harness::*;

const TWO: &str = "a293 1111 00000005  0224 2222 00000006";
const HEADER: &str = "vhost-alua tags, version 1, type1, 512-byte blocks\n";

fn written() -> Array {
    let array = Array::new(&format!("{IMAGE}{TYPE_1}"));
    array.tag_path("a1").good(&write_tagged(5, &examples(&[Ones, Rising]), TWO));
    array
}

fn overwrite(array: &Array, file: &str, offset: u64, bytes: &[u8]) {
    let file = File::options().write(true).open(array.file(file)).unwrap();
    file.write_all_at(bytes, offset).unwrap();
}

#[test]
fn the_image_stays_raw_and_its_tags_outlast_a_crash_and_a_read_only_spell() {
    let array = written();
    array.crash_and_restart();
    assert_eq!(array.tag_path("a1").expect_tags(5, TWO), array.image(5 * 512, 1024));
    assert_eq!(fs::metadata(array.file("disk.raw")).unwrap().len(), 64 << 20);

    array.end_by(Signal::TERM);
    fs::write(array.file("array.toml"), format!("{IMAGE}{TYPE_1}read_only = true")).unwrap();
    array.start();
    array.tag_path("a1").expect_tags(5, TWO);
    array.end_by(Signal::TERM);
    fs::remove_file(array.file("disk.raw.pi")).unwrap();
    array.start();
    array.tag_path("a1").expect_tags(5, "a293 ffff 00000005");
    assert!(!array.file("disk.raw.pi").exists());
}

#[test]
fn a_file_of_version_1_is_read() {
    let array = Array::prepare(&format!("{IMAGE}{TYPE_1}"));
    overwrite(&array, "disk.raw", 5 * 512, &examples(&[Ones]));
    fs::write(array.file("disk.raw.pi"), HEADER).unwrap();
    // The last four bytes are zlib's CRC-32 of the block and the tags.
    overwrite(&array, "disk.raw.pi", 4096 + 5 * 12, &hex("a293 1111 00000005 8435a558"));
    array.start();
    array.tag_path("a1").expect_tags(5, &format!("a293 1111 00000005 {UNMAPPED}"));
}

#[test]
fn a_crash_between_data_and_tags_leaves_tags_that_fit_the_data() {
    let array = written();
    array.end_by(Signal::TERM);
    let path = format!("--trace-path={}", array.file("disk.raw.pi").display());
    let (trace, inject) = (format!("--trace={WRITES}"), format!("--inject={WRITES}:error=EIO"));
    array.start_with(&["strace", "-D", "-f", "-qq", "-o", "calls", &path, &trace, &inject], "");
    let new = write_tagged(6, &examples(&[Falling]), "a0b7 3333 00000006");
    array.tag_path("a1").expect(&new, "03/0C/00");
    assert_mentions(&array.log(), &["in its file of tags"]);
    array.crash_and_restart();
    let a1 = array.tag_path("a1");
    a1.expect_tags(5, "a293 1111 00000005  a0b7 ffff 00000006");
    assert_eq!(a1.good(&read(5, 2)), examples(&[Ones, Falling]));
}

#[test]
fn tags_are_computed_anew_for_a_changed_block_and_a_damaged_or_missing_record() {
    let array = written();
    let a1 = array.tag_path("a2");
    overwrite(&array, "disk.raw", 5 * 512, &examples(&[Falling]));
    a1.expect_tags(5, "a0b7 ffff 00000005  0224 2222 00000006");
    overwrite(&array, "disk.raw.pi", 4096 + 6 * 12 + 7, &[9]);
    a1.expect_tags(6, "0224 ffff 00000006");
    File::options().write(true).open(array.file("disk.raw.pi")).unwrap().set_len(4100).unwrap();
    a1.expect_tags(5, "a0b7 ffff 00000005  0224 ffff 00000006");
}

#[test]
fn a_flush_covers_the_tags_and_an_unmap_frees_them() {
    let array = Array::prepare(&format!("{IMAGE}{TYPE_1}"));
    array.start_with(&["strace", "-D", "-f", "-qq", "-y", "-o", "calls", "--trace=fdatasync"], "");
    let a1 = array.tag_path("a1");
    let used = || fs::metadata(array.file("disk.raw.pi")).unwrap().blocks();
    let empty = used();
    a1.good(&write_same(0, 4096, &blocks(1, 1)));
    a1.good(&synchronize_cache());
    wait_until("the tags are flushed", || {
        fs::read_to_string(array.file("calls")).unwrap().contains("disk.raw.pi>")
    });
    assert!(used() > empty);
    a1.good(&unmap(&[(0, 131_072)]));
    assert_eq!(used(), empty);
}

#[test]
fn a_file_of_another_format_is_refused_and_left_alone() {
    let array = Array::prepare(&format!("{IMAGE}{TYPE_1}"));
    for (contents, why) in [
        (
            HEADER.replace("type1", "type3"),
            "tags for type3, 512-byte blocks, and the LUN has type1",
        ),
        (HEADER.replace("512", "4096"), "tags for type1, 4096-byte blocks"),
        (HEADER.replace("version 1", "version 2"), "format version 2"),
        ("3.14159".to_owned(), "not a file of tags"),
        ("\0".repeat(5000), "not a file of tags"),
    ] {
        fs::write(array.file("disk.raw.pi"), &contents).unwrap();
        let refusal = array.fails("serve --dir run --config array.toml", 2);
        assert_mentions(&refusal, &["disk.raw.pi", why]);
        assert_eq!(fs::read_to_string(array.file("disk.raw.pi")).unwrap(), contents);
    }
    // As a crash leaves it while it is being made.
    fs::write(array.file("disk.raw.pi"), "").unwrap();
    array.start();
    assert_eq!(fs::read_to_string(array.file("disk.raw.pi")).unwrap(), HEADER);
}
