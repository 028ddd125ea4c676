//! Protection information (SBC-3 4.22), in the layout of virtio's T10_PI and interleaved.

use crate::harness::Example::{Falling, Ones, Rising};
use crate::harness::*;

/// The tags of `Ones` and `Rising` at blocks 5 and 6.
const TWO: &str = "a293 1111 00000005  0224 2222 00000006";

fn two() -> Vec<u8> {
    examples(&[Ones, Rising])
}

#[test]
fn a_lun_reports_its_type_in_every_place() {
    for (kind, capacity, extended) in
        [("none", 0, 0x00), ("type1", 1, 0x05), ("type2", 3, 0x17), ("type3", 5, 0x24)]
    {
        let array = Array::new("");
        array.verb(&format!("lun add 1 --size 1M --protection {kind}"));
        let (a1, is_on) = (array.path("a1"), u8::from(kind != "none"));
        let reply = |command: Command| a1.good(&command.lun(1));
        assert_eq!(array.status()["luns"][1]["protection"], kind);
        assert_eq!(array.verb("status").contains(&format!("{kind} protection")), is_on == 1);
        assert_eq!((reply(inquiry())[5] & 1, a1.good(&inquiry())[5] & 1), (is_on, 0));
        assert_eq!((reply(capacity_16())[12], reply(vpd(0x86))[4]), (capacity, extended));

        // ATO is set, cannot be changed, and does not keep the rest of its page from changing.
        let ato = [0x0a, 0x4a, 0x8a, 0xca].map(|page| reply(mode_sense(page, 0))[8 + 5] >> 7);
        assert_eq!(ato, [is_on, 0, is_on, is_on]);
        let mut page = reply(mode_sense(0x0a, 0)).split_off(8);
        page[2] |= 0x04;
        reply(mode_select(&page));
        assert_eq!(reply(mode_sense(0x0a, 0))[8..], page);
        page[5] ^= 0x80;
        a1.expect(&mode_select(&page).lun(1), "05/26/00");

        let usage = |query: &str| reply(cdb(&format!("a3 0c {query} 00000100 00 00")).room(256));
        assert_eq!(usage("01 28 0000")[5] >> 5, 7 * is_on);
        let is_type_2 = kind == "type2";
        assert_eq!(usage("02 7f 0009")[1] & 7, if is_type_2 { 3 } else { 1 });
        let read_32 = long(0x09, 0, 0, "00000000 0000 0000", 1).room(512).lun(1);
        a1.expect(&read_32, if is_type_2 { GOOD } else { "05/20/00" });
        if is_type_2 {
            assert_eq!(usage("02 7f 000b")[2..15], hex("0020 7f 00 00000000 1f 18 000b fa"));
        }
    }
}

#[test]
fn tags_come_back_as_they_were_written_however_the_chain_is_cut() {
    on_each_tagged_store(TYPE_1, |_, a1| {
        a1.expect_tags(5, UNMAPPED);
        a1.good(&read_tagged(5, 1));
        for cut in [1, 16, 20, 700] {
            let layout = split_at(&[21, 59 + cut], &[108 + cut]);
            a1.good(&unmap(&[(0, 8)]));
            assert_eq!(a1.verdict(&a1.submit_on(0, &write_tagged(5, &two(), TWO), &layout)), GOOD);
            let answer = a1.finish(&a1.submit_on(0, &read_tagged(5, 2), &layout));
            assert_eq!(answer.buffer, [hex(TWO), two()].concat());
            assert_eq!((answer.residual, answer.written), (0, 108 + 16 + 1024));
        }
        assert_eq!(a1.good(&read(5, 2)), two());
    });
}

#[test]
fn a_long_transfer_of_4096_byte_blocks_keeps_each_tag_with_its_block() {
    on_each_tagged_store("protection = 'type1'\nblock_size = 4096", |_, a1| {
        let data = examples_of(4096, &[Ones, Rising, Falling].repeat(100));
        let guards = ["a293", "0224", "a0b7"];
        let tags = (0..300).map(|at| format!("{} {at:04x} {:08x}", guards[at % 3], at + 7));
        let tags: String = tags.collect();
        a1.good(&extent(0x2a, 7, 300).with(1, CHECKED).out(&data).tagged(&tags));
        let found = a1.good(&extent(0x28, 7, 300).with(1, CHECKED).room(data.len()).tag_room(300));
        assert!(found == [hex(&tags), data].concat());
    });
}

#[test]
fn the_protection_field_chooses_the_checks_of_a_write_and_a_read() {
    on_each_tagged_store(TYPE_1, |_, a1| {
        for (field, bad_guard, bad_reference) in [
            (0x20, "0B/10/01", "0B/10/03"),
            (0x40, GOOD, "0B/10/03"),
            (0x60, GOOD, GOOD),
            (0x80, "0B/10/01", GOOD),
            (0xa0, "0B/10/01", "0B/10/03"),
            (0xc0, "05/24/00", "05/24/00"),
            (0xe0, "05/24/00", "05/24/00"),
        ] {
            for (tags, verdict, plain) in [
                ("a293 0000 00000005  0225 0000 00000006", bad_guard, "0B/10/01"),
                ("a293 0000 00000005  0224 0000 00000007", bad_reference, "0B/10/03"),
            ] {
                a1.good(&unmap(&[(0, 8)]));
                a1.expect(&write(5, &two()).with(1, field).tagged(tags), verdict);
                // A write that fails leaves even its good first block unwritten.
                assert_eq!(a1.good(&read(5, 1)) == blocks(0, 1), verdict != GOOD);
                a1.good(&write(5, &two()).with(1, UNCHECKED).tagged(tags));
                a1.expect(&read(5, 2).with(1, field).tag_room(2), verdict);
                a1.expect(&extent(0x2f, 5, 2).with(1, field), verdict);
                a1.expect(&read(5, 2), plain);
            }
        }
    });
}

#[test]
fn a_write_without_tags_gets_a_guard_and_an_application_tag_that_turns_checks_off() {
    for (kind, reference) in [("type1", "00000005"), ("type2", "ffffffff"), ("type3", "ffffffff")] {
        on_each_tagged_store(&format!("protection = '{kind}'"), |array, a1| {
            array.path("b1").good(&write(5, &examples(&[Ones])));
            let read = match kind {
                "type2" => long(0x09, CHECKED, 5, "00000005 0000 ffff", 1).room(512).tag_room(1),
                _ => read_tagged(5, 1),
            };
            assert_eq!(a1.good(&read)[..8], hex(&format!("a293 ffff {reference}")));
        });
    }
}

#[test]
fn without_a_buffer_for_them_tags_are_interleaved_or_else_inserted_and_stripped() {
    on_each_tagged_store(TYPE_1, |array, a1| {
        let (b1, data, tags) = (array.path("b1"), two(), hex(TWO));
        let interleaved = [&data[..512], &tags[..8], &data[512..], &tags[8..]].concat();
        b1.good(&extent(0x2a, 5, 2).with(1, CHECKED).out(&interleaved));
        assert_eq!(a1.expect_tags(5, TWO), data);
        assert_eq!(b1.good(&read(5, 2).with(1, CHECKED).room(1040)), interleaved);
        b1.expect(&extent(0x2a, 6, 2).with(1, CHECKED).out(&interleaved), "0B/10/03");

        a1.good(&write(8, &data).with(1, CHECKED));
        a1.expect_tags(8, "a293 0000 00000008  0224 0000 00000009");
        assert_eq!(a1.good(&read(8, 2).with(1, CHECKED)), data);
    });
}

#[test]
fn a_buffer_for_tags_must_fit_its_command_and_its_chain() {
    let array = Array::new(&format!("{MEMORY}{TYPE_1}"));
    let a1 = array.tag_path("a1");
    a1.expect(&write_tagged(5, &two(), &TWO[..18]), "OVERRUN");
    a1.expect(&write_tagged(5, &two(), &TWO.repeat(2)), "05/0E/03");
    a1.expect(&read(5, 2).with(1, CHECKED).tag_room(1), "OVERRUN");
    for tags in [1025, u32::MAX] {
        a1.expect(&Command { tags, ..write(5, &two()) }, "FAILURE");
        a1.expect(&Command { tags, ..read(5, 2) }, "FAILURE");
    }
    assert_eq!(a1.expect_tags(5, UNMAPPED), blocks(0, 1));
    // Tags that the CDB does not ask for are not taken for data.
    a1.good(&write(5, &two()).tagged(TWO));
    assert_eq!(a1.good(&read(5, 2)), two());
}

#[test]
fn type_2_checks_what_its_32_byte_commands_expect_and_takes_tags_from_no_others() {
    on_each_tagged_store("protection = 'type2'", |_, a1| {
        let tags = "a293 12ab ffffffff  0224 12cd 00000000";
        let command = |action, flags, expected| long(action, flags, 1 << 16, expected, 2);
        for action in [0x0b, 0x0c] {
            for (expected, verdict) in [
                ("ffffffff 1200 ffff", "0B/10/02"),
                ("00010000 1200 ff00", "0B/10/03"),
                ("ffffffff 1200 ff00", GOOD),
            ] {
                a1.expect(&command(action, CHECKED, expected).out(&two()).tagged(tags), verdict);
            }
        }
        let read_32 = |expected| command(0x09, CHECKED, expected).room(1024).tag_room(2);
        assert_eq!(a1.good(&read_32("ffffffff 0000 0000")), [hex(tags), two()].concat());
        a1.expect(&read_32("00000000 0000 0000"), "0B/10/03");
        a1.expect(&command(0x0a, CHECKED, "ffffffff 12ab ffff"), "0B/10/02");
        assert_eq!(a1.good(&read(1 << 16, 2)), two());

        let same = command(0x0d, CHECKED, "00000070 0000 0000").out(&examples(&[Ones]));
        a1.good(&same.tagged("a293 0001 00000070"));
        let found = a1.good(&read_32("00000070 0001 ffff"));
        assert_eq!(found[..16], hex("a293 0001 00000070  a293 0001 00000071"));

        a1.expect(&read_tagged(5, 2), "05/20/00");
        a1.expect(&write_tagged(5, &two(), TWO), "05/20/00");
        a1.expect(&long(0x09, 0, 1 << 32, "00000000 0000 0000", 1).room(512), "05/21/00");
        a1.expect(&long(0x01, 0, 0, "00000000 0000 0000", 1), "05/24/00");
        let mut short = read_32("00000070 0000 0000");
        short.cdb[7] = 0x10;
        a1.expect(&short, "05/24/00");
    });
}

#[test]
fn type_3_keeps_any_reference_tag_and_needs_both_tags_to_turn_checks_off() {
    on_each_tagged_store("protection = 'type3'", |_, a1| {
        let tags = "a293 1111 cafef00d  0224 2222 cafef00d";
        a1.good(&write_tagged(5, &two(), tags));
        assert_eq!(a1.good(&read_tagged(5, 2))[..16], hex(tags));
        for (tags, verdict) in [("0000 ffff 00000000", "0B/10/01"), ("0000 ffff ffffffff", GOOD)] {
            a1.good(&write(5, &examples(&[Ones])).with(1, UNCHECKED).tagged(tags));
            a1.expect(&read_tagged(5, 1), verdict);
        }
    });
}

#[test]
fn write_same_counts_the_reference_tag_up_and_unmapping_drops_the_tags() {
    on_each_tagged_store(TYPE_1, |_, a1| {
        let same = write_same(0, 1024, &examples(&[Ones])).with(1, CHECKED);
        a1.expect(&same.clone().tagged("a293 0007 00000001"), "0B/10/03");
        a1.good(&same.tagged("a293 0007 00000000"));
        a1.expect_tags(511, "a293 0007 000001ff  a293 0007 00000200");

        // The data of these blocks is zeros before and after, so only the tags show the change.
        let zeros = write_same(0, 24, &blocks(0, 1)).with(1, 0x08);
        a1.good(&zeros.with(1, CHECKED).tagged("0000 0007 00000000"));
        a1.good(&unmap(&[(1, 1)]));
        a1.good(&write_same(2, 1, &blocks(0, 1)).with(1, 0x08));
        a1.good(&write_same(3, 1, &blocks(0, 1)));
        let tags = format!("0000 0007 00000000 {UNMAPPED} {UNMAPPED} 0000 ffff 00000003");
        a1.expect_tags(0, &format!("{tags} 0000 0007 00000004"));
    });
}

#[test]
fn verify_and_compare_and_write_compare_the_tags_too() {
    on_each_tagged_store(TYPE_1, |_, a1| {
        a1.good(&write_tagged(5, &two(), TWO));
        let verify =
            |data: &[u8], tags| extent(0x8f, 5, 2).with(1, CHECKED | 2).out(data).tagged(tags);
        a1.good(&verify(&two(), TWO));
        a1.expect(&verify(&two(), "a293 1111 00000005  0224 2223 00000006"), "0E/10/02");
        a1.expect(&verify(&two(), "a293 1111 00000005  0225 2222 00000006"), "0B/10/01");
        let other = examples(&[Ones, Ones]);
        a1.expect(&verify(&other, "a293 1111 00000005  a293 2222 00000006"), "0E/1D/00");

        let swap = compare_and_write(5, &examples(&[Ones]), &examples(&[Falling])).with(1, CHECKED);
        for (tags, verdict, left) in [
            ("a293 9999 00000005  a0b7 3333 00000005", "0E/10/02", "a293 1111 00000005"),
            ("a293 1111 00000005  a0b7 3333 00000006", "0B/10/03", "a293 1111 00000005"),
            ("a293 1111 00000005  a0b7 3333 00000005", GOOD, "a0b7 3333 00000005"),
        ] {
            a1.expect(&swap.clone().tagged(tags), verdict);
            a1.expect_tags(5, left);
        }
    });
}

#[test]
fn orwrite_and_an_atomic_write_leave_tags_that_fit_the_new_data() {
    on_each_tagged_store(TYPE_1, |_, a1| {
        a1.good(&write_atomic(5, &two()).with(1, CHECKED).tagged(TWO));
        a1.expect(&write_atomic(4, &two()).with(1, CHECKED).tagged(TWO), "0B/10/03");
        let or = extent(0x8b, 6, 1).with(1, CHECKED).out(&examples(&[Falling]));
        a1.good(&or.tagged("a0b7 4444 00000006"));
        let tags = format!("{UNMAPPED}  a293 1111 00000005  a293 4444 00000006");
        assert_eq!(a1.expect_tags(4, &tags)[512..], examples(&[Ones, Ones]));
    });
}

#[test]
fn a_lost_cache_brings_back_the_old_tags_with_the_old_data() {
    for size in [512, 4096] {
        let keys = format!("{TYPE_1}write_cache = 'volatile'\nblock_size = {size}");
        on_each_tagged_store(&keys, |array, a1| {
            let write = |lba, data: &[u8]| extent(0x2a, lba, 2).with(1, CHECKED).out(data);
            let old = examples_of(size, &[Ones, Rising]);
            a1.good(&write(5, &old).with(1, 0x08).tagged(TWO));
            let new = "a0b7 0000 00000006  a0b7 0000 00000007";
            a1.good(&write(6, &examples_of(size, &[Falling; 2])).tagged(new));
            array.verb("reset power");
            a1.attentions();
            let found = a1.good(&extent(0x28, 5, 3).with(1, CHECKED).room(3 * size).tag_room(3));
            assert!(found == [hex(TWO), hex(UNMAPPED), old, vec![0; size]].concat());
        });
    }
}

#[test]
fn a_torn_or_late_write_lands_with_its_tags_and_a_patch_leaves_them() {
    on_each_tagged_store(TYPE_1, |array, a1| {
        array.verb("fault add --count 1 torn-write 1");
        a1.expect(&write_tagged(5, &two(), TWO), TRANSPORT_FAILURE);
        a1.expect_tags(5, &format!("a293 1111 00000005 {UNMAPPED}"));

        array.verb("fault add --count 1 late-write 1ms");
        a1.expect(&write_tagged(5, &two(), TWO), TRANSPORT_FAILURE);
        wait_until("the write lands", || a1.good(&read(5, 2)) == two());
        a1.expect_tags(5, TWO);

        array.verb("fault add --op read --count 1 patch 0 77");
        assert_eq!(a1.expect_tags(5, TWO)[..2], [0x77, 0]);
        array.verb("fault add --op read --count 1 truncate 500");
        let answer = a1.send(&read_tagged(5, 2));
        assert_eq!((answer.residual, &answer.buffer[16..516]), (524, &two()[..500]));
        assert_eq!(answer.buffer[516..], [UNTOUCHED; 524]);
    });
}

#[test]
fn tags_follow_a_resize() {
    on_each_tagged_store(TYPE_1, |array, a1| {
        let is_image = !array.status()["luns"][0]["image"].is_null();
        array.verb("lun resize 0 128M --silent");
        a1.expect_tags(0x30000, UNMAPPED);
        a1.good(&write_tagged(0x30000, &blocks(0, 1), "0000 0001 00030000"));
        a1.expect_tags(0x30000, "0000 0001 00030000");
        array.verb("lun resize 0 1M --silent");
        array.verb("lun resize 0 128M --silent");
        // An image is never cut short.
        a1.expect_tags(0x30000, if is_image { "0000 0001 00030000" } else { UNMAPPED });
    });
}
