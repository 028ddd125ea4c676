//! MODE SENSE, MODE SELECT and the four page policies (T10/03-316r3, T10/02-232r0 7.7 and 7.9).

use crate::harness::*;

/// Each page with its subpage and its size, header included (SPC-4 7.5, SBC-3 6.5).
const PAGES: [(u8, u8, usize); 7] = [
    (0x01, 0, 12),
    (0x02, 0, 16),
    (0x08, 0, 20),
    (0x0a, 0, 12),
    (0x0a, 1, 32),
    (0x1a, 0, 40),
    (0x1c, 0, 12),
];
const CHANGEABLE: u8 = 0x40;
const DEFAULT: u8 = 0x80;
const SAVED: u8 = 0xc0;

/// The pages that a config may give a policy, a bit in each, and the policies that it may have.
const POLICIES: [(&str, Bit, &[&str]); 5] = [
    ("error_recovery", AWRE, &["shared", "per-port", "per-host", "per-nexus"]),
    ("caching", WCE, &["shared", "per-port", "per-host", "per-nexus"]),
    ("control", SWP, &["shared", "per-host", "per-nexus"]),
    ("informational_exceptions", DEXCPT, &["shared", "per-host", "per-nexus"]),
    ("disconnect_reconnect", BUFFER_FULL_RATIO, &["shared", "per-port"]),
];

#[test]
fn every_page_has_its_header_and_size_in_all_four_kinds_of_values() {
    let array = Array::new(IMAGE);
    let a1 = array.path("a1");
    for control in [0, CHANGEABLE, DEFAULT, SAVED] {
        let pages = PAGES.map(|(code, subpage, size)| {
            let page = a1.page(control | code, subpage);
            let header = match subpage {
                0 => vec![0x80 | code, size as u8 - 2],
                _ => vec![0xc0 | code, subpage, 0, size as u8 - 4],
            };
            assert_eq!((&page[..header.len()], page.len()), (&header[..], size));
            page
        });
        assert_eq!(a1.page(control | 0x3f, 0xff), pages.concat());
        assert_eq!(a1.page(control | 0x3f, 0x00), [&pages[..4], &pages[5..]].concat().concat());
        assert_eq!(a1.page(control | 0x0a, 0xff), pages[3..5].concat());
    }
}

#[test]
fn an_unknown_page_is_refused() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for (page, subpage) in
        [(0x03, 0), (0x08, 1), (0x0a, 2), (0x18, 0), (0x19, 0), (0x15, 1), (0x3f, 1)]
    {
        a1.expect(&mode_sense(page, subpage), "05/24/00");
    }
}

#[test]
fn the_header_and_block_descriptor_come_in_each_form() {
    let array = Array::new("");
    let a1 = array.path("a1");
    // DPOFUA; 200000h blocks of 200h bytes; the caching page with WCE.
    for (command, start) in [
        ("1a 00 08 00 ff 00", "1f 00 10 08 00200000 00000200"),
        ("1a 08 08 00 ff 00", "17 00 10 00"),
        ("5a 00 08 00 000000 00ff 00", "0022 00 10 00 00 0008 00200000 00000200"),
        ("5a 10 08 00 000000 00ff 00", "002a 00 10 01 00 0010 0000000000200000 00000000 00000200"),
    ] {
        let data = a1.good(&cdb(command).room(255));
        let (header, page) = data.split_at(data.len() - 20);
        assert_eq!((header, page[0] & 0x7f, page[2]), (&hex(start)[..], 0x08, 0x04), "{command}");
    }
}

#[test]
fn exactly_the_changeable_bits_can_be_changed() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for (code, subpage, size) in PAGES {
        let (original, mask) = (a1.page(code, subpage), a1.page(CHANGEABLE | code, subpage));
        for (byte, bit) in (if subpage == 0 { 2 } else { 4 }..size)
            .flat_map(|byte| (0..8).map(move |bit| (byte, 1 << bit)))
        {
            let mut page = original.clone();
            page[byte] ^= bit;
            let taken = mask[byte] & bit != 0;
            a1.expect(&mode_select(&page), if taken { GOOD } else { "05/26/00" });
            assert_eq!(a1.page(code, subpage), if taken { page } else { original.clone() });
            a1.good(&mode_select(&original));
        }
    }
}

#[test]
fn mode_select_6_changes_current_values_alone_unless_sp_is_set() {
    let array = Array::new(IMAGE);
    let a1 = array.path("a1");
    let wce = || [0, DEFAULT, SAVED].map(|control| a1.page(control | 0x08, 0)[2] & 4 != 0);
    let mut list = hex("00 00 00 08 00020000 00000200 08 12");
    list.resize(32, 0);
    a1.good(&cdb("15 10 00 00 20 00").out(&list));
    assert_eq!(wce(), [false, true, true]);
    a1.good(&cdb("15 11 00 00 20 00").out(&list));
    assert_eq!(wce(), [false, true, false]);
}

#[test]
fn sp_saves_every_saveable_page_and_not_only_those_sent() {
    let array = Array::new(IMAGE);
    let a1 = array.path("a1");
    a1.flip(WCE, false);
    a1.flip(AWRE, true);
    assert_eq!(a1.page(SAVED | 0x08, 0)[2] & 4, 0);
}

#[test]
fn a_bad_parameter_list_changes_nothing() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    let mut caching = a1.page(0x08, 0);
    caching[2] = 0;
    let followed_by = |more: &str| mode_select(&[caching.clone(), hex(more)].concat());
    a1.expect(&followed_by("03 02 0000"), "05/26/00");
    a1.expect(&followed_by("0a 02 0000"), "05/26/00");
    a1.expect(&followed_by("0a 0a 0000"), "05/1A/00");
    a1.expect(&cdb("55 10 0000000000 0004 00").out(&[0; 4]), "05/1A/00");
    // Without PF the list is vendor specific, and there is no such format.
    let mut vendor_specific = mode_select(&caching);
    vendor_specific.cdb[1] = 0;
    a1.expect(&vendor_specific, "05/24/00");
    assert_eq!((a1.bit(WCE), b1.attentions()), (true, String::new()));
}

#[test]
fn the_block_descriptor_changes_neither_capacity_nor_block_size() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let select =
        |descriptor: &str| cdb("15 10 00 00 0c 00").out(&hex(&format!("00000008 {descriptor}")));
    for blocks in ["00000000", "00000010", "ffffffff"] {
        a1.good(&select(&format!("{blocks} 00000200")));
    }
    let long = hex("0000 00 00 01 00 0010 0000000000000010 00000000 00000200");
    a1.good(&cdb("55 10 0000000000 0018 00").out(&long));
    a1.expect(&select("00000000 00001000"), "05/26/00");
    assert_eq!(a1.good(&capacity_10()), hex("001fffff 00000200"));
}

#[test]
fn a_change_is_seen_by_and_announced_to_exactly_the_nexuses_that_share_the_copy() {
    for (page, bit, policies) in POLICIES {
        for &policy in policies {
            let array = Array::new(&format!("{TWO_HOSTS}[mode_pages]\n{page} = '{policy}'"));
            let [sender, others @ ..] = array.paths(["h1-a1", "h1-b1", "h2-a1", "h2-b1"]);
            let before = sender.bit(bit);
            sender.flip(bit, false);
            assert_eq!((sender.attentions(), sender.bit(bit)), (String::new(), !before));
            let sharing = match policy {
                "shared" => [true, true, true],
                "per-host" => [true, false, false],
                "per-port" => [false, true, false],
                _ => [false, false, false],
            };
            for (other, shares) in others.iter().zip(sharing) {
                let place = format!("{page} {policy} on {}", other.nexus());
                assert_eq!(other.attentions(), if shares { "2A/01" } else { "" }, "{place}");
                assert_eq!(other.bit(bit) != before, shares, "{place}");
            }
        }
    }
}

#[test]
fn selecting_the_present_values_announces_nothing() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    a1.good(&mode_select(&a1.page(0x08, 0)));
    assert_eq!(b1.attentions(), "");
}

#[test]
fn only_the_disconnect_reconnect_page_is_shared_by_the_luns_of_a_port() {
    let array = Array::new(&format!("{TWO_HOSTS}{TWO_LUNS}"));
    let [sender, same_port, other_port] = array.paths(["h1-a1", "h2-a1", "h1-a2"]);
    let both = |path: &Path| [path.attentions_on(0), path.attentions_on(1)];
    sender.flip(BUFFER_FULL_RATIO, false);
    assert_eq!(
        [both(&sender), both(&same_port), both(&other_port)],
        [["", ""], ["2A/01", "2A/01"], ["", ""]]
    );
    assert_eq!(same_port.good(&mode_sense(0x02, 0).lun(1))[8 + 2], 1);

    sender.flip(WCE, false);
    assert_eq!(both(&same_port), ["2A/01", ""]);
    assert_eq!(same_port.good(&mode_sense(0x08, 0).lun(1))[8 + 2], 4);
}

#[test]
fn the_control_extension_and_power_condition_pages_are_shared() {
    let array = Array::new(&format!("{TWO_HOSTS}[mode_pages]\ncontrol = 'per-nexus'"));
    let [sender, other] = array.paths(["h1-a1", "h2-b2"]);
    sender.flip(IALUAE, false);
    assert_eq!((other.attentions(), other.bit(IALUAE)), ("2A/01".into(), false));
    assert!(other.good(&vpd(0x87))[4..].chunks(4).any(|row| row == [0x1a, 0, 0, 0]));
}

#[test]
fn tst_is_not_changeable_so_every_nexus_sees_one_task_set() {
    let array = Array::new("[mode_pages]\ncontrol = 'per-nexus'");
    let a1 = array.path("a1");
    assert_eq!([a1.page(0x0a, 0)[2] & 0xe0, a1.page(CHANGEABLE | 0x0a, 0)[2] & 0xe0], [0, 0]);
}

#[test]
fn vpd_page_87h_reports_the_policy_of_every_page() {
    let array = Array::new(
        "[mode_pages]\nerror_recovery = 'per-port'\ncaching = 'per-nexus'\ncontrol = 'per-host'",
    );
    let page = array.path("a1").good(&vpd(0x87));
    let expected = "00 87 001c 01000100 02008100 08000300 0a000200 0a010000 1a000000 1c000000";
    assert_eq!(page, hex(expected));
    let words = ["per target port", "per initiator port", "per I_T nexus", "shared", "MLUS=1"];
    assert_mentions(&decoded_by("sg_vpd", &page), &words);
}

#[test]
fn a_policy_that_a_page_may_not_have_is_a_config_error() {
    for (page, policy) in [
        ("control", "per-port"),
        ("informational_exceptions", "per-port"),
        ("disconnect_reconnect", "per-host"),
        ("disconnect_reconnect", "per-nexus"),
        ("control_extension", "per-nexus"),
        ("power_condition", "per-host"),
    ] {
        let array = Array::prepare(&format!("[mode_pages]\n{page} = '{policy}'"));
        assert_mentions(
            &array.fails("serve --config array.toml", 2),
            &["array.toml:2", page, "shared"],
        );
    }
}

#[test]
fn d_sense_selects_descriptor_format_for_the_nexuses_that_share_it() {
    let array = Array::new("[mode_pages]\ncontrol = 'per-nexus'");
    let [a1, b1] = array.paths(["a1", "b1"]);
    a1.flip(D_SENSE, false);
    let past_the_end = read(0x20_0000, 1);
    let response = a1.send(&past_the_end).response;
    assert_eq!(response.sense()[..4], hex("72 05 21 00"));
    assert_eq!(usize::from(response.sense()[7]), response.sense().len() - 8);
    assert_eq!(b1.send(&past_the_end).response.sense()[0] & 0x7f, 0x70);

    // SPC-4 4.5.2: attentions 29h and 2A/01 are always in fixed format.
    for (code, format) in [("2A/09", 0x72), ("2A/01", 0x70), ("29/00", 0x70)] {
        array.verb(&format!("attention {code}"));
        assert_eq!(a1.send(&tur()).response.sense()[0], format, "{code}");
    }
}

#[test]
fn swp_protects_the_disk_from_the_nexuses_that_share_it() {
    let array = Array::new("[mode_pages]\ncontrol = 'per-nexus'");
    let [a1, b1] = array.paths(["a1", "b1"]);
    a1.flip(SWP, false);
    assert_eq!([&a1, &b1].map(|path| path.good(&mode_sense(0x08, 0))[3]), [0x90, 0x10]);
    for command in writers() {
        a1.expect(&command, "07/27/02");
    }
    b1.good(&write(1, &blocks(2, 1)));
    assert_eq!(a1.good(&read(0, 2)), [blocks(0, 1), blocks(2, 1)].concat());
    a1.flip(SWP, false);
    a1.good(&write(0, &blocks(1, 1)));
}
