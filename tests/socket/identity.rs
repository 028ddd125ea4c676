//! What a disk says of itself: INQUIRY, its VPD pages, and the lists of LUNs and commands.

use crate::frontend::request;
use crate::harness::*;

#[test]
fn standard_inquiry_describes_a_multiport_spc_4_disk() {
    let array = Array::new("");
    let data = array.path("a1").good(&inquiry());
    // A disk, SPC-4, HISUP with format 2 and no NORMACA; then TPGS 01b, 3PC, MULTIP and CMDQUE.
    assert_eq!(data[..4], hex("00 00 06 12"));
    assert_eq!(usize::from(data[4]), data.len() - 5);
    assert_eq!(data[5..8], hex("18 10 02"));
    assert_eq!(&data[8..32], b"VHOST   ALUA ARRAY      ");
    assert_mentions(&decoded_by("sg_inq -d", &data), &["TPGS=1", "MultiP=1", "SPC-4", "SBC-3"]);
}

#[test]
fn the_configured_names_are_padded_with_blanks() {
    let array = Array::new("vendor = 'NETAPP'\nproduct = 'LUN C-Mode'\nrevision = '98'");
    assert_eq!(&array.path("b2").good(&inquiry())[8..36], b"NETAPP  LUN C-Mode      98  ");
}

#[test]
fn tpgs_and_the_two_group_commands_follow_the_alua_mode() {
    for (mode, tpgs, report, set) in [
        ("none", 0x00, "05/24/00", "05/24/00"),
        ("implicit", 0x10, GOOD, "05/24/00"),
        ("explicit", 0x20, GOOD, GOOD),
        ("both", 0x30, GOOD, GOOD),
    ] {
        let array = Array::new(&format!("alua = '{mode}'"));
        let b1 = array.path("b1");
        assert_eq!(b1.good(&inquiry())[5] & 0x30, tpgs, "{mode}");
        assert_eq!(b1.ask(&rtpg()), report, "{mode}");
        assert_eq!(b1.ask(&stpg(&[(0, 2)])), set, "{mode}");
        assert_eq!(b1.designator(0, 1, 5).is_some(), mode != "none", "{mode}");
    }
}

#[test]
fn exactly_the_listed_vpd_pages_exist() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let listed = a1.good(&vpd(0))[4..].to_vec();
    assert!(listed.is_sorted());
    assert!([0x00, 0x80, 0x83, 0x87, 0xb0, 0xb1, 0xb2].iter().all(|page| listed.contains(page)));
    for code in 0..=0xff {
        if listed.contains(&code) {
            let page = a1.good(&vpd(code));
            assert_eq!((page[0], page[1], be(&page[2..4]) as usize), (0, code, page.len() - 4));
            assert_mentions(&decoded_by("sg_vpd", &page), &["VPD page"]);
        } else {
            a1.expect(&vpd(code), "05/24/00");
        }
    }
    // A page code without EVPD.
    a1.expect(&inquiry().with(2, 0x83), "05/24/00");
}

#[test]
fn page_83h_names_one_disk_and_each_port_and_group() {
    let array = Array::new("");
    let wwid = array.status()["luns"][0]["wwid"].as_str().unwrap().to_owned();
    assert!(wwid.starts_with("36") && wwid.len() == 33, "{wwid}");
    for (name, port, group) in [("a1", 1, 1), ("a2", 2, 1), ("b1", 3, 2), ("b2", 4, 2)] {
        let path = array.path(name);
        assert_eq!(path.designator(0, 0, 3), Some(hex(&format!("01 03 00 10 {}", &wwid[1..]))));
        assert_eq!(path.designator(0, 1, 4), Some(hex(&format!("01 14 00 04 0000 {port:04x}"))));
        assert_eq!(path.designator(0, 1, 5), Some(hex(&format!("01 15 00 04 0000 {group:04x}"))));
        assert_eq!(path.designator(0, 0, 6), None);
    }
}

#[test]
fn page_83h_fits_what_udev_reads_even_with_the_longest_names() {
    let (controller, port) = ("c".repeat(32), "p".repeat(32));
    let array = Array::new(&format!(
        "[[controller]]\nname = '{controller}'\nports = ['{port}']\n[[lun]]\nsize = '1M'\ngroup = 1"
    ));
    assert!(array.path(&port).good(&vpd(0x83)).len() <= 254);
}

#[test]
fn an_image_keeps_its_wwid_and_a_memory_lun_gets_a_new_one() {
    let wwids = |array: &Array| [0, 1].map(|lun| array.status()["luns"][lun]["wwid"].clone());
    let config = format!("{IMAGE}{MEMORY}");
    let array = Array::new(&config);
    let first = wwids(&array);
    array.crash_and_restart();
    let second = wwids(&array);
    assert_eq!(first[0], second[0]);
    assert_ne!(first[1], second[1]);
    let other = wwids(&Array::new(&config));
    assert!(other.iter().all(|wwid| !second.contains(wwid)), "{other:?} and {second:?}");
}

#[test]
fn a_configured_wwid_is_the_designator() {
    let array = Array::new("[[lun]]\nsize = '1M'\nwwid = '3600a098038303053453f463045727a51'");
    let expected = hex("01 03 00 10 600a098038303053453f463045727a51");
    assert_eq!(array.path("a1").designator(0, 0, 3), Some(expected));
}

#[test]
fn a_reply_is_cut_to_its_allocation_length_and_keeps_its_length_field() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for (command, field) in [
        (inquiry(), 3..5),
        (vpd(0x83), 3..5),
        (request_sense(), 4..5),
        (report_luns(), 6..10),
        (rtpg(), 6..10),
        (capacity_16(), 10..14),
        (mode_sense(0x3f, 0xff), 7..9),
        (cdb("1a 00 3f 00 ff 00").room(255), 4..5),
        (reserve_in(2), 7..9),
        (cdb("a3 0c 00 00 0000 00001000 00 00").room(4096), 6..10),
        (cdb("4d 00 40 00 00 0000 0400 00").room(1024), 7..9),
        (cdb("9e 12 0000000000000000 00000018 00 00").room(24), 10..14),
    ] {
        let full = a1.good(&command);
        for length in [4, full.len() - 1] {
            let mut short = command.clone();
            short.cdb[field.clone()].copy_from_slice(&length.to_be_bytes()[8 - field.len()..]);
            let answer = a1.send(&short);
            assert_eq!(answer.data, full[..length], "{short}: {}", answer.response);
            assert!(answer.buffer[length..].iter().all(|&byte| byte == UNTOUCHED), "{short}");
        }
    }
    assert!(a1.good(&cdb("12 00 00 0000 00").room(36)).is_empty());
}

#[test]
fn report_luns_uses_flat_addresses_only_from_256() {
    let luns = [0, 255, 256, 16383].map(|id| format!("[[lun]]\nid = {id}\nsize = '1M'\n"));
    let array = Array::new(&luns.concat());
    let a1 = array.path("a1");
    let expected = "00000020 00000000 0000000000000000 00ff000000000000 \
                    4100000000000000 7fff000000000000";
    assert_eq!(a1.good(&report_luns()), hex(expected));
    let with_well_known = expected.replace("00000020", "00000028") + " c101000000000000";
    assert_eq!(a1.good(&report_luns().with(2, 0x02)), hex(&with_well_known));
    assert_eq!(a1.good(&report_luns().with(2, 0x01)), hex("00000008 00000000 c101000000000000"));
    a1.expect(&report_luns().with(2, 0x0f), "05/24/00");

    a1.good(&write(0, &blocks(7, 1)).lun(16383));
    assert_eq!(a1.good(&read(0, 1).lun(16383)), blocks(7, 1));
    assert_eq!(a1.good(&read(0, 1).lun(255)), blocks(0, 1));
}

#[test]
fn the_report_luns_well_known_lun_has_its_four_commands() {
    let array = Array::new(TWO_LUNS);
    let a1 = array.path("a1");
    array.verb("trace on");
    // As virtio 1.2, 5.6.6.1 gives it, and as Linux addresses it behind target 0.
    for address in [[0xc1, 0x01, 0, 0, 0, 0, 0, 0], [1, 0, 0xc1, 0x01, 0, 0, 0, 0]] {
        let to_it = |command| Command { address, ..command };
        assert_eq!(a1.good(&to_it(report_luns())), a1.good(&report_luns()));
        assert_eq!(a1.good(&to_it(inquiry()))[0], 0x1e);
        assert_eq!(a1.good(&to_it(vpd(0))), hex("1e 00 0002 00 83"));
        let designators = decoded_by("sg_vpd", &a1.good(&to_it(vpd(0x83))));
        assert_mentions(&designators, &["Target device that contains addressed lu", "a/a1"]);
        a1.expect(&to_it(vpd(0xb0)), "05/24/00");
        a1.good(&to_it(tur()));
        assert_eq!(a1.good(&to_it(request_sense()))[2], 0);
        a1.expect(&to_it(read(0, 1)), "05/20/00");
        let reset = a1.offer(CONTROL_QUEUE, &Function::LunReset.request(address, 0), 1, &whole);
        assert_eq!(a1.collect(&reset).0, [FUNCTION_COMPLETE]);
    }
    assert_mentions(&array.verb("events"), &["REPORT LUNS well-known LUN"]);
    assert_eq!(a1.attentions(), "");
}

#[test]
fn a_lun_may_be_addressed_without_the_flat_space_bit() {
    let array = Array::new(TWO_LUNS);
    let a1 = array.path("a1");
    a1.good(&write(0, &blocks(7, 1)).lun(1));
    let as_windows = Command { address: [1, 0, 0, 1, 0, 0, 0, 0], ..read(0, 1) };
    assert_eq!(a1.good(&as_windows), blocks(7, 1));
}

#[test]
fn an_unmapped_lun_answers_only_inquiry_report_luns_and_request_sense() {
    let array = Array::new("[[lun]]\nid = 5\nsize = '1M'");
    let a1 = array.path("a1");
    for lun in [0, 6, 16383] {
        assert_eq!(a1.good(&inquiry().lun(lun))[0], 0x7f);
        let sense = a1.good(&request_sense().lun(lun));
        assert_eq!([sense[2], sense[12], sense[13]], [0x05, 0x25, 0x00]);
        for command in [tur(), read(0, 1), capacity_10(), rtpg(), mode_sense(8, 0)] {
            a1.expect(&command.lun(lun), "05/25/00");
        }
    }
    assert!(a1.good(&report_luns()).ends_with(&hex("0005000000000000")));
}

#[test]
fn only_target_0_exists() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for address in [request::address(1, 0), request::address(255, 0), [0; 8]] {
        a1.expect(&Command { address, ..report_luns() }, "BAD_TARGET");
    }
}

#[test]
fn a_masked_lun_does_not_exist_for_other_hosts() {
    let array = Array::new(&format!("{TWO_HOSTS}{TWO_LUNS}hosts = ['h2']"));
    let [h1, h2] = array.paths(["h1-a1", "h2-a1"]);
    assert_eq!(h1.good(&report_luns())[..4], hex("00000008"));
    assert_eq!(h2.good(&report_luns())[..4], hex("00000010"));
    assert_eq!(h1.good(&inquiry().lun(1))[0], 0x7f);
    h1.expect(&write(0, &blocks(1, 1)).lun(1), "05/25/00");
    assert_ne!(h1.manage(Function::LunReset, 1, 0), FUNCTION_COMPLETE);
    assert_eq!(h2.good(&read(0, 1).lun(1)), blocks(0, 1));
}

#[test]
fn exactly_the_reported_operation_codes_are_accepted() {
    for config in ["", "alua = 'both'\npathing_commands = true"] {
        let array = Array::new(config);
        let a1 = array.path("a1");
        let list = a1.good(&cdb("a3 0c 00 00 0000 00001000 00 00").room(4096));
        assert_eq!(be(&list[..4]) as usize, list.len() - 4);
        let rows: Vec<_> = list[4..].chunks(8).collect();
        assert_eq!(rows.iter().any(|row| row[0] == 0xd0), !config.is_empty());

        for row in &rows {
            let (code, action, options) = (row[0], be(&row[2..4]), 1 + (row[5] & 1));
            let query = format!("a3 0c {options:02x} {code:02x} {action:04x} 00000100 00 00");
            let one = a1.good(&cdb(&query).room(256));
            assert!(matches!(one[1] & 7, 3 | 5), "{query}: {one:02x?}");
            assert_eq!(
                (&one[2..4], one[4], one.len() - 4),
                (&row[6..8], code, usize::from(row[7]))
            );
        }
        for code in 0..=0xff {
            let known = rows.iter().any(|row| row[0] == code);
            let answer = a1.ask(&cdb(&format!("{code:02x}")).room(256 * 512));
            // T10/00-232r1 7.y has an unsupported SET TARGET PORT GROUPS refused as a bad field.
            assert_eq!(answer != "05/20/00", known || code == 0xa4, "{code:02x}: {answer}");
            if !known {
                let query = format!("a3 0c 01 {code:02x} 0000 00000100 00 00");
                assert_eq!(a1.good(&cdb(&query).room(256))[1] & 7, 1, "{query}");
            }
            // Code 1Bh with no bits set stops the unit.
            a1.ask(&cdb("1b 00 00 00 01 00"));
        }
    }
}

#[test]
fn report_supported_operation_codes_checks_its_reporting_options() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for refused in ["01 9e 0010", "02 28 0000", "07 28 0000"] {
        a1.expect(&cdb(&format!("a3 0c {refused} 00000100 00 00")).room(256), "05/24/00");
    }
    // With RCTD, each descriptor has CTDP set and a timeouts descriptor behind it.
    let list = a1.good(&cdb("a3 0c 80 00 0000 00001000 00 00").room(4096));
    assert!(list[4..].chunks(20).all(|row| row[5] & 2 != 0 && row[8..10] == [0, 0x0a]));
}

#[test]
fn naca_is_refused_since_aca_is_not_offered() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for command in [tur(), inquiry(), capacity_10(), rtpg(), read(0, 1), write(0, &blocks(1, 1))] {
        let control = command.cdb.len() - 1;
        a1.expect(&command.with(control, 0x04), "05/24/00");
    }
    assert_eq!(a1.good(&read(0, 1)), blocks(0, 1));
}
