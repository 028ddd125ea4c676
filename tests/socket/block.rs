//! The commands of SBC-3 that read, write and compare, on memory and on an image.

use std::thread;

use crate::harness::*;

/// The number of blocks in `MEMORY` and `IMAGE`.
const END: u64 = 0x2_0000;

#[test]
fn read_capacity_reports_512_byte_blocks_in_4_kib_physical_ones() {
    on_each_store(|_, a1| {
        assert_eq!(a1.good(&capacity_10()), hex("0001ffff 00000200"));
        // Exponent 3; LBPME and LBPRZ.
        let expected = format!("000000000001ffff 00000200 00 03 c000 {}", "00".repeat(16));
        assert_eq!(a1.good(&capacity_16()), hex(&expected));
    });
}

#[test]
fn every_size_of_write_is_read_back_by_every_size_of_read() {
    on_each_store(|array, a1| {
        let b2 = array.path("b2");
        for (seed, code) in [0x0a, 0x2a, 0xaa, 0x8a, 0x2e, 0xae, 0x8e].into_iter().enumerate() {
            let data = pattern(seed, 9 * 512);
            let command =
                if code == 0x0a { cdb("0a 012345 09 00") } else { extent(code, 0x1_2345, 9) };
            assert_eq!(a1.send(&command.out(&data)).residual, 0);
            let reads = [0x28, 0xa8, 0x88].map(|code| extent(code, 0x1_2345, 9));
            for command in reads.into_iter().chain([cdb("08 012345 09 00")]) {
                assert_eq!(b2.good(&command.room(9 * 512)), data, "written by {code:02x}");
            }
        }
        assert_eq!(
            [a1.good(&read(0x1_2344, 1)), a1.good(&read(0x1_234e, 1))],
            [blocks(0, 1), blocks(0, 1)]
        );
    });
}

#[test]
fn an_image_holds_each_block_at_its_plain_offset() {
    let array = Array::new(IMAGE);
    array.path("a1").good(&write(3, &pattern(0, 1024)));
    assert_eq!(array.image(1024, 2048), [blocks(0, 1), pattern(0, 1024), blocks(0, 1)].concat());
}

#[test]
fn a_count_of_zero_means_256_blocks_in_the_6_byte_forms_and_none_in_the_others() {
    on_each_store(|_, a1| {
        a1.good(&cdb("0a 000000 00 00").out(&blocks(1, 256)));
        assert_eq!(a1.good(&cdb("08 000000 00 00").room(256 * 512)), blocks(1, 256));
        for code in [0x28, 0xa8, 0x88, 0x2a, 0xaa, 0x8a, 0x2f, 0x2e, 0x8b, 0x89] {
            a1.good(&extent(code, 0, 0));
        }
    });
}

#[test]
fn a_command_that_passes_the_end_is_refused_whole() {
    on_each_store(|_, a1| {
        let data = blocks(1, 2);
        for (lba, count) in [(END - 1, 2), (END, 2), (0xffff_ffff, 2), (END + 1, 0)] {
            let data = &data[..count * 512];
            for code in [0x28, 0xa8, 0x88] {
                a1.expect(&extent(code, lba, count).room(data.len()), "05/21/00");
            }
            for code in [0x2a, 0xaa, 0x8a, 0x2e, 0xae, 0x8e, 0x8b] {
                a1.expect(&extent(code, lba, count).out(data), "05/21/00");
            }
            for code in [0x2f, 0xaf, 0x8f, 0x34, 0x90, 0x35, 0x91] {
                a1.expect(&extent(code, lba, count), "05/21/00");
            }
        }
        for lba in [END - 1, u64::MAX, 1 << 55] {
            a1.expect(&write(lba, &data), "05/21/00");
            a1.expect(&write_same(lba, 2, &data[..512]), "05/21/00");
            a1.expect(&compare_and_write(lba, &blocks(0, 2), &data), "05/21/00");
        }
        assert_eq!(
            [a1.good(&read(END - 1, 1)), a1.good(&read(0, 1))],
            [blocks(0, 1), blocks(0, 1)]
        );
    });
}

#[test]
fn protection_information_is_refused_while_dpo_and_fua_are_taken() {
    on_each_store(|_, a1| {
        for command in [
            read(0, 1),
            write(0, &blocks(1, 1)),
            extent(0x2f, 0, 1),
            write_same(0, 1, &blocks(1, 1)),
        ] {
            a1.expect(&command.with(1, 0x20), "05/24/00");
        }
        a1.good(&write(0, &blocks(2, 1)).with(1, 0x18));
        assert_eq!(a1.good(&read(0, 1).with(1, 0x18)), blocks(2, 1));
    });
}

#[test]
fn the_advertised_maximum_transfer_works_and_one_block_more_is_refused() {
    on_each_store(|_, a1| {
        let most = be(&a1.good(&vpd(0xb0))[8..12]) as usize;
        // QEMU lets a guest send this many.
        assert!(most >= 0xffff);
        let data = pattern(0, 251 * 512).repeat(most / 251 + 1);
        a1.good(&write(1, &data[..most * 512]));
        assert!(a1.good(&read(1, most)) == data[..most * 512]);
        a1.expect(&read(0, most + 1), "05/24/00");
    });
}

#[test]
fn verify_compares_as_bytchk_says_and_gives_the_offset_of_a_miscompare() {
    on_each_store(|_, a1| {
        let data = pattern(0, 2048);
        a1.good(&write(8, &data));
        let mut wrong = data.clone();
        wrong[0x503] ^= 1;
        for code in [0x2f, 0xaf, 0x8f] {
            a1.good(&extent(code, 8, 4));
            a1.good(&extent(code, 8, 4).with(1, 0x02).out(&data));
            let response = a1.send(&extent(code, 8, 4).with(1, 0x02).out(&wrong)).response;
            assert_eq!(response.sense(), hex("f0 00 0e 00000503 0a 00000000 1d 00 00 000000"));
            a1.expect(&extent(code, 8, 4).with(1, 0x04).out(&data), "05/24/00");
            // BYTCHK 11b compares every block with the one that is sent.
            a1.good(&extent(code, 0, 8).with(1, 0x06).out(&blocks(0, 1)));
            a1.expect(&extent(code, 0, 9).with(1, 0x06).out(&blocks(0, 1)), "0E/1D/00");
        }
    });
}

#[test]
fn pre_fetch_and_synchronize_cache_succeed_in_every_form() {
    on_each_store(|_, a1| {
        for (code, immed, count) in
            [0x34, 0x90, 0x35, 0x91].into_iter().flat_map(|c| [(c, 0, 0), (c, 0, 8), (c, 2, 8)])
        {
            a1.good(&extent(code, 8, count).with(1, immed));
        }
    });
}

#[test]
fn orwrite_sets_bits_and_clears_none() {
    on_each_store(|_, a1| {
        a1.good(&write(0, &blocks(0x0c, 2)));
        a1.good(&extent(0x8b, 1, 2).out(&blocks(0x0a, 2)));
        assert_eq!(
            a1.good(&read(0, 3)),
            [blocks(0x0c, 1), blocks(0x0e, 1), blocks(0x0a, 1)].concat()
        );
    });
}

#[test]
fn compare_and_write_writes_only_after_a_match() {
    on_each_store(|_, a1| {
        a1.good(&compare_and_write(5, &blocks(0, 2), &blocks(1, 2)));
        let mut expected = blocks(1, 2);
        expected[0x201] = 9;
        let response = a1.send(&compare_and_write(5, &expected, &blocks(2, 2))).response;
        assert_eq!(response.sense(), hex("f0 00 0e 00000201 0a 00000000 1d 00 00 000000"));
        assert_eq!(a1.good(&read(5, 2)), blocks(1, 2));

        let most = usize::from(a1.good(&vpd(0xb0))[5]);
        a1.good(&compare_and_write(1024, &blocks(0, most), &blocks(3, most)));
        assert_eq!(a1.good(&read(1024, most)), blocks(3, most));
    });
}

#[test]
fn racing_compare_and_writes_lose_no_increment() {
    for config in [MEMORY, IMAGE] {
        let array = Array::new(config);
        let counter = |value: u64| value.to_be_bytes().repeat(8 * 64);
        thread::scope(|scope| {
            for path in array.paths(["a1", "a2", "b1", "b2"]) {
                scope.spawn(move || {
                    for _ in 0..100 {
                        while {
                            let value = be(&path.good(&read(0, 8))[..8]);
                            path.ask(&compare_and_write(0, &counter(value), &counter(value + 1)))
                                != GOOD
                        } {}
                    }
                });
            }
        });
        assert_eq!(array.path("a1").good(&read(0, 8)), counter(400));
    }
}

#[test]
fn no_write_falls_between_the_compare_and_the_write() {
    on_each_store(|array, a1| {
        let b1 = array.path("b1");
        let (zeros, ones, twos) = (blocks(0, 128), blocks(1, 128), blocks(2, 8));
        for round in 0..200 {
            a1.good(&write(0, &zeros));
            let racing =
                [a1.submit(&compare_and_write(0, &zeros, &ones)), b1.submit(&write(64, &twos))];
            let (swap, plain) = (a1.verdict(&racing[0]), b1.verdict(&racing[1]));
            // In either order the plain write is the last to change its blocks.
            assert!(plain == GOOD && a1.good(&read(64, 8)) == twos, "round {round}: {swap}");
            assert_eq!(a1.good(&read(0, 1))[0], u8::from(swap == GOOD), "round {round}");
        }
    });
}

#[test]
fn write_same_repeats_its_block() {
    on_each_store(|_, a1| {
        for (seed, code) in [0x41, 0x93].into_iter().enumerate() {
            let block = pattern(seed, 512);
            a1.good(&extent(code, 3, 300).out(&block));
            assert_eq!(
                a1.good(&read(2, 302)),
                [blocks(0, 1), block.repeat(300), blocks(0, 1)].concat()
            );
            // ANCHOR is not supported.
            a1.expect(&extent(code, 3, 1).with(1, 0x18).out(&block), "05/24/00");
        }
        // NDOB stands for a block of zeros.
        a1.good(&write_same(3, 300, &[]).with(1, 0x01));
        assert_eq!(a1.good(&read(3, 300)), blocks(0, 300));
    });
}

#[test]
fn write_same_keeps_to_the_limits_that_it_advertises() {
    on_each_store(|_, a1| {
        let limits = a1.good(&vpd(0xb0));
        let most = be(&limits[36..44]) as u32;
        a1.good(&write_same(0, most, &blocks(1, 1)));
        assert_eq!(a1.good(&read(u64::from(most) - 1, 2)), [blocks(1, 1), blocks(0, 1)].concat());
        a1.expect(&write_same(0, most + 1, &blocks(2, 1)), "05/24/00");
        // WSNZ is set, so a count of zero does not mean the rest of the disk.
        assert_eq!(limits[4] & 1, 1);
        a1.expect(&write_same(END - 3, 0, &blocks(3, 1)), "05/24/00");
        assert_eq!(a1.good(&read(END - 4, 4)), blocks(0, 4));
    });
}

#[test]
fn a_stopped_unit_refuses_the_medium_on_every_path_until_it_is_started() {
    on_each_store(|array, a1| {
        let b1 = array.path("b1");
        a1.good(&cdb("1b 00 00 00 00 00"));
        for command in [tur(), read(0, 1), write(0, &blocks(1, 1))] {
            b1.expect(&command, "02/04/02");
        }
        b1.good(&inquiry());
        b1.good(&cdb("1b 01 00 00 01 00"));
        assert_eq!(a1.good(&read(0, 1)), blocks(0, 1));
    });
}

#[test]
fn a_read_only_lun_refuses_every_writer() {
    for store in [MEMORY, IMAGE] {
        let array = Array::new(&format!("{store}read_only = true"));
        let a1 = array.path("a1");
        assert_eq!(a1.good(&mode_sense(0x08, 0))[3] & 0x80, 0x80);
        writers().iter().for_each(|command| a1.expect(command, "07/27/00"));
        a1.good(&synchronize_cache());
        assert_eq!(a1.good(&read(0, 1)), blocks(0, 1));
    }
}

#[test]
fn a_lun_of_4096_byte_blocks_counts_in_those() {
    for store in [MEMORY, IMAGE] {
        let array = Array::new(&format!("{store}block_size = 4096"));
        let a1 = array.path("a1");
        assert_eq!(a1.good(&capacity_16())[..14], hex("0000000000003fff 00001000 00 00"));
        let data = pattern(0, 8192);
        a1.good(&extent(0x2a, 0x3ffe, 2).out(&data));
        assert_eq!(a1.good(&extent(0x28, 0x3fff, 1).room(4096)), data[4096..]);
        a1.good(&unmap(&[(0x3fff, 1)]));
        assert_eq!(
            a1.good(&extent(0x28, 0x3ffe, 2).room(8192)),
            [&data[..4096], &[0; 4096]].concat()
        );
        a1.expect(&extent(0x28, 0x4000, 1).room(4096), "05/21/00");
    }
}

#[test]
fn a_lun_past_2_tib_needs_the_16_byte_commands() {
    for config in ["[[lun]]\nsize = '3T'", IMAGE] {
        let array = Array::prepare(config);
        std::fs::File::create(array.file("disk.raw")).unwrap().set_len(3 << 40).unwrap();
        array.start();
        let a1 = array.path("a1");
        assert_eq!(a1.good(&capacity_10()), hex("ffffffff 00000200"));
        assert_eq!(a1.capacity(), 0x1_8000_0000);
        assert_eq!(a1.good(&cdb("1a 00 08 00 ff 00").room(255))[4..8], [0xff; 4]);
        a1.good(&write(0x1_7fff_ffff, &blocks(1, 1)));
        assert_eq!(a1.good(&read(0x1_7fff_ffff, 1)), blocks(1, 1));
        assert_eq!(a1.good(&read(0x7fff_ffff, 1)), blocks(0, 1));
    }
}
