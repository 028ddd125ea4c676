//! Log pages, self-tests, defect lists and the echo buffer (SPC-4 6.7, 6.8, 6.18, 6.42).

use crate::harness::*;

fn log_sense(page: u8) -> Command {
    cdb(&format!("4d 00 {:02x} 00 00 0000 1000 00", 0x40 | page)).room(4096)
}

/// The value of a parameter of a log page.
fn parameter(path: &Path, page: u8, code: u64) -> Vec<u8> {
    let data = path.good(&log_sense(page));
    let mut rest = &data[4..];
    loop {
        let (this, next) = rest.split_at(4 + usize::from(rest[3]));
        if be(&this[..2]) == code {
            return this[4..].to_vec();
        }
        rest = next;
    }
}

#[test]
fn exactly_the_listed_log_pages_exist() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let listed = a1.good(&log_sense(0))[4..].to_vec();
    assert!(listed.len() > 1 && listed[0] == 0 && listed.is_sorted());
    for code in 0..0x40 {
        if listed.contains(&code) {
            let page = a1.good(&log_sense(code));
            assert_eq!((page[0] & 0x3f, be(&page[2..4]) as usize), (code, page.len() - 4));
            let text = decoded_by("sg_logs", &page);
            assert!(!text.contains("nable to decode") && !text.is_empty(), "{text}");
        } else {
            a1.expect(&log_sense(code), "05/24/00");
        }
    }
}

#[test]
fn the_error_counter_pages_count_bytes_until_log_select_resets_them() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    a1.good(&write(0, &blocks(1, 3)));
    b1.good(&read(0, 5));
    let processed = || [0x02, 0x03].map(|page| be(&parameter(&a1, page, 5)));
    assert_eq!(processed(), [3 * 512, 5 * 512]);
    a1.good(&cdb("4c 02 40 00 000000 0000 00"));
    assert_eq!((processed(), b1.attentions()), ([0, 0], "2A/02".into()));
    // PCR together with a parameter list.
    a1.expect(&cdb("4c 02 40 00 000000 0004 00").out(&[2, 0, 0, 0]), "05/24/00");
}

#[test]
fn the_default_self_test_passes_and_diagnostic_page_0_lists_itself() {
    let array = Array::new("");
    let a1 = array.path("a1");
    a1.good(&cdb("1d 04 00 0000 00"));
    // SELFTEST together with a self-test code.
    a1.expect(&cdb("1d 24 00 0000 00"), "05/24/00");
    assert_eq!(a1.good(&cdb("1c 01 00 0100 00").room(256)), hex("00 00 0001 00"));
    a1.expect(&cdb("1c 01 40 0100 00").room(256), "05/24/00");
}

#[test]
fn the_defect_lists_are_empty() {
    let array = Array::new("");
    let a1 = array.path("a1");
    assert_eq!(a1.good(&cdb("37 00 1b 00000000 0100 00").room(256)), hex("00 1b 0000"));
    assert_eq!(
        a1.good(&cdb("b7 1b 00000000 00000100 00 00").room(256)),
        hex("00 1b 0000 00000000")
    );
}

#[test]
fn the_echo_buffer_returns_what_that_nexus_wrote() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    let size = be(&a1.good(&cdb("3c 0b 00 000000 000004 00").room(4))[2..]) as usize;
    assert!((4..=4096).contains(&size));
    let put = |size: usize| cdb(&format!("3b 0a 00 000000 {size:06x} 00")).out(&pattern(0, size));
    let get = cdb("3c 0a 00 000000 001000 00").room(4096);
    a1.expect(&get, "05/2C/00");
    a1.good(&put(size));
    a1.expect(&put(size + 4), "05/24/00");
    b1.expect(&get, "05/2C/00");
    assert_eq!(a1.good(&get), pattern(0, size));
    // There is no microcode to download.
    a1.expect(&cdb("3b 05 00 000000 000004 00").out(&[0; 4]), "05/24/00");
}
