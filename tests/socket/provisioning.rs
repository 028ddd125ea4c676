//! Thin provisioning: unmapped blocks read as zeros, and their space really is freed (SBC-3 4.7).

use std::os::unix::fs::MetadataExt;

use crate::harness::*;

/// Whether GET LBA STATUS calls a block mapped, and where that run of blocks ends.
fn status(path: &Path, lba: u64) -> (bool, u64) {
    let data = path.good(&cdb(&format!("9e 12 {lba:016x} 00000018 00 00")).room(24));
    assert_eq!((be(&data[8..16]), (be(&data[..4]) - 4) % 16), (lba, 0));
    (data[20] & 0xf == 0, lba + be(&data[16..20]))
}

#[test]
fn the_vpd_pages_offer_unmap_and_write_same() {
    on_each_store(|_, a1| {
        let words = ["(LBPU): 1", "(LBPWS): 1", "(LBPWS10): 1", "(LBPRZ): 1", "thin provisioned"];
        assert_mentions(&decoded_by("sg_vpd", &a1.good(&vpd(0xb2))), &words);
        let limits = a1.good(&vpd(0xb0));
        assert_eq!((limits.len(), be(&limits[6..8]), be(&limits[28..32])), (64, 8, 8));
    });
}

#[test]
fn exactly_the_unmapped_blocks_read_as_zeros() {
    on_each_store(|_, a1| {
        let zeros = blocks(0, 1);
        for command in [unmap(&[(3, 2), (40, 0), (5, 20)]), write_same(3, 22, &zeros).with(1, 0x08)]
        {
            a1.good(&write(0, &blocks(1, 64)));
            a1.good(&command);
            assert_eq!(
                a1.good(&read(0, 64)),
                [blocks(1, 3), blocks(0, 22), blocks(1, 39)].concat()
            );
        }
    });
}

#[test]
fn write_same_with_the_unmap_bit_still_writes_a_block_that_is_not_zeros() {
    on_each_store(|_, a1| {
        a1.good(&write_same(0, 16, &blocks(1, 1)).with(1, 0x08));
        assert_eq!(a1.good(&read(0, 16)), blocks(1, 16));
    });
}

#[test]
fn get_lba_status_follows_writes_and_unmaps() {
    on_each_store(|_, a1| {
        assert_eq!(status(a1, 0), (false, 0x2_0000));
        a1.good(&write(0x1000, &blocks(1, 0x3000)));
        a1.good(&unmap(&[(0x2000, 0x1000)]));
        // Reading a hole does not fill it.
        a1.good(&read(0x2000, 0x100));
        let runs = [0, 0x1000, 0x2000, 0x3000, 0x4000].map(|lba| status(a1, lba));
        assert_eq!(
            runs,
            [(false, 0x1000), (true, 0x2000), (false, 0x3000), (true, 0x4000), (false, 0x2_0000)]
        );
        a1.expect(&cdb("9e 12 0000000000020000 00000018 00 00").room(24), "05/21/00");
    });
}

#[test]
fn get_lba_status_from_inside_a_mapped_physical_block_starts_at_the_block_asked_for() {
    on_each_store(|_, a1| {
        a1.good(&write(0, &blocks(1, 32)));
        let first = |lba: u64| {
            a1.good(&cdb(&format!("9e 12 {lba:016x} 00000018 00 00")).room(24))[8..].to_vec()
        };
        assert_eq!(first(3), hex("0000000000000003 0000001d 00 000000"));
        assert_eq!(first(8), hex("0000000000000008 00000018 00 000000"));
    });
}

#[test]
fn write_same_of_zeros_without_the_unmap_bit_maps_its_blocks() {
    on_each_store(|_, a1| {
        a1.good(&write_same(0, 64, &blocks(0, 1)));
        assert!(status(a1, 8).0);
    });
}

#[test]
fn a_bad_unmap_list_unmaps_nothing() {
    on_each_store(|_, a1| {
        a1.good(&write(0, &blocks(1, 8)));
        a1.expect(&unmap(&[(0, 8), (0x1_ffff, 2)]), "05/21/00");
        a1.expect(&unmap(&[(0, 8), (u64::MAX, 2)]), "05/21/00");
        let most = be(&a1.good(&vpd(0xb0))[24..28]) as usize;
        a1.expect(&unmap(&vec![(0, 8); most + 1]), "05/26/00");
        a1.expect(&unmap(&[(0, 8)]).with(1, 0x01), "05/24/00");
        a1.expect(&cdb("42 00 00000000 00 0004 00").out(&[0; 4]), "05/1A/00");
        a1.good(&cdb("42 00 00000000 00 0000 00"));
        a1.good(&unmap(&[]));
        assert_eq!(a1.good(&read(0, 8)), blocks(1, 8));
        a1.good(&unmap(&vec![(0, 8); most]));
    });
}

#[test]
fn unmap_keeps_to_the_block_count_that_it_advertises() {
    let array = Array::new("[[lun]]\nsize = '4T'");
    let a1 = array.path("a1");
    let most = be(&a1.good(&vpd(0xb0))[20..24]) as u32;
    a1.good(&unmap(&[(0, most)]));
    a1.expect(&unmap(&[(0, most), (0, 1)]), "05/26/00");
}

#[test]
fn unmapping_punches_holes_in_an_image() {
    let array = Array::new(IMAGE);
    let a1 = array.path("a1");
    let mib_used = || std::fs::metadata(array.file("disk.raw")).unwrap().blocks() / 2048;
    for command in [unmap(&[(0, 0x4000)]), write_same(0, 0x4000, &blocks(0, 1)).with(1, 0x08)] {
        a1.good(&write(0, &blocks(1, 0x4000)));
        assert_eq!(mib_used(), 8);
        a1.good(&command);
        assert_eq!(mib_used(), 0);
    }
}

#[test]
fn a_memory_lun_takes_memory_only_for_what_is_mapped() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let mib_used = || (array.process_status("RssAnon") + array.process_status("RssShmem")) / 1024;
    let before = mib_used();
    (0..64).for_each(|mib| drop(a1.good(&read(mib * 2048, 2048))));
    assert!(mib_used() < before + 8, "reading took memory");

    let fill = || (0..64).for_each(|mib| drop(a1.good(&write(mib * 2048, &blocks(1, 2048)))));
    fill();
    assert!(mib_used() > before + 60);
    a1.good(&unmap(&[(0, 64 * 2048)]));
    assert!(mib_used() < before + 8, "UNMAP freed too little");
    fill();
    array.verb("lun remove 0");
    wait_until("the removed LUN's memory is freed", || mib_used() < before + 8);
}

#[test]
fn scattered_writes_take_no_more_memory_than_their_size() {
    let array = Array::new("[[lun]]\nsize = '1T'");
    let a1 = array.path("a1");
    let before = array.process_status("VmRSS");
    (0..256).for_each(|gib| drop(a1.good(&write(gib << 21, &blocks(1, 8)))));
    assert!(array.process_status("VmRSS") < before + 16 * 1024);
}
