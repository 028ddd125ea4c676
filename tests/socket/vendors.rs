//! Vendors' pages, as sg3_utils decodes them, and `reply` for those that the array lacks.

use crate::harness::*;

#[test]
fn a_unity_path_reports_who_owns_the_lun() {
    let array = Array::new("vendor = 'DGC'\nproduct = 'VRAID'");
    let [a1, b1] = array.paths(["a1", "b1"]);
    let report = |path: &Path| decoded_by("sg_vpd --page=upr", &path.good(&vpd(0xc0)));
    assert_mentions(&report(&a1), &["owned by this SP", "path connects to: SP A", "ALUA"]);
    assert_mentions(&report(&b1), &["not owned by this SP", "path connects to: SP B"]);
    array.verb("failover");
    assert_mentions(&report(&a1), &["not owned by this SP", "Default Owner: SP A"]);
    assert_eq!(a1.good(&vpd(0)).last(), Some(&0xc0));
}

#[test]
fn an_e_series_path_reports_both_controllers_states() {
    let array = Array::new("vendor = 'NETAPP'\nproduct = 'INF-01-00'");
    let b1 = array.path("b1");
    // multipath's `rdac` checker reads this controller's state at byte 10, and the other's at 12.
    let reports = |words: &[&str], states| {
        let page = b1.good(&vpd(0xc9));
        assert_mentions(&decoded_by("sg_vpd --page=vac1", &page), words);
        assert_eq!([page[10], page[12]], states);
    };
    reports(&["via: alternate controller", "(secondary path)"], [1, 0]);
    array.verb("controller a down");
    reports(&["via: primary controller"], [0, 3]);
}

#[test]
fn the_name_chooses_the_pages_unless_the_config_does() {
    for (config, pages) in [
        ("", "05/24/00 05/24/00 05/20/00"),
        ("vendor = '3PARdata'", "GOOD 05/24/00 05/20/00"),
        ("vendor = 'NETAPP'\nproduct = 'LUN C-Mode'", "05/24/00 GOOD GOOD"),
        ("vendor = 'DGC'\nvendor_pages = 'none'", "05/24/00 05/24/00 05/20/00"),
        ("vendor_pages = 'Clariion'", "GOOD 05/24/00 05/20/00"),
    ] {
        let array = Array::new(config);
        let (a1, ontap) = (array.path("a1"), cdb("c0 00 01 0a 98 0a 41 80 00 00").room(128));
        assert_eq!(
            [vpd(0xc0), vpd(0xc1), ontap].map(|it| a1.ask(&it)).join(" "),
            pages,
            "{config}"
        );
    }
}

#[test]
fn a_reply_answers_pages_and_commands_that_the_array_lacks() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --op inquiry --page 0xd0 reply 00d00002abcd");
    array.verb("fault add --op 0xe1 reply 0102");
    assert_eq!(a1.good(&vpd(0xd0)), hex("00d00002abcd"));
    assert_eq!(a1.good(&cdb("12 01 d0 0004 00").room(64)), hex("00d00002"));
    a1.expect(&vpd(0xd1), "05/24/00");
    let unknown = || cdb("e1 00 00 00 00 00 00 00 00 00");
    assert_eq!([0, 1, 8].map(|room| a1.good(&unknown().room(room))), [vec![], vec![1], vec![1, 2]]);
    a1.good(&unknown().out(&[7; 16]));
}

#[test]
fn a_write_that_gets_a_reply_does_not_run_and_that_is_an_event() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --op write reply");
    assert_eq!(a1.send(&write(0, &blocks(1, 1))).residual, 0);
    assert_eq!(a1.good(&read(0, 1)), blocks(0, 1));
    assert_mentions(array.events("data")[0]["message"].as_str().unwrap(), &["has not run"]);
}
