//! Unit attentions: their queue, their order, and the commands that pass them (SAM-5 5.14).

use crate::harness::*;

#[test]
fn a_new_nexus_first_sees_29_01_once_on_each_lun() {
    let array = Array::new(TWO_LUNS);
    for name in ["a1", "b2"] {
        let path = Path::connect(&array.socket(name));
        let sense = hex("70 00 06 00000000 0a 00000000 29 01 00 000000");
        assert_eq!(path.send(&read(0, 1)).response.sense(), sense);
        assert_eq!([path.attentions_on(0), path.attentions_on(1)], ["", "29/01"]);
    }
}

#[test]
fn inquiry_and_report_luns_neither_report_nor_clear_an_attention() {
    let array = Array::new("");
    let a1 = Path::connect(&array.socket("a1"));
    for command in [inquiry(), vpd(0x83), report_luns()] {
        a1.good(&command);
    }
    a1.expect(&rtpg(), "06/29/01");
}

#[test]
fn request_sense_returns_an_attention_as_data_and_clears_it() {
    let array = Array::new("");
    let a1 = Path::connect(&array.socket("a1"));
    array.verb("attention 2A/09");
    assert_eq!(a1.good(&request_sense()), hex("70 00 06 00000000 0a 00000000 29 01 00 000000"));
    assert_eq!(a1.good(&request_sense().with(1, 1)), hex("72 06 2a 09 000000 00"));
    assert_eq!(a1.good(&request_sense()), hex("70 00 00 00000000 0a 00000000 00 00 00 000000"));
}

#[test]
fn a_write_that_meets_an_attention_is_not_performed() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("attention 3F/03");
    a1.expect(&write(0, &blocks(1, 1)), "06/3F/03");
    assert_eq!(a1.good(&read(0, 1)), blocks(0, 1));
}

#[test]
fn attentions_queue_in_order_and_equal_ones_merge() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for code in ["3F/03", "2A/09", "3F/03", "38/07", "2a/09"] {
        array.verb(&format!("attention {code}"));
    }
    assert_eq!(a1.attentions(), "3F/03 2A/09 38/07");
}

#[test]
fn only_the_broadest_reset_attention_is_kept_and_it_comes_first() {
    let resets = [
        ("reset power", "29/01"),
        ("reset hard", "29/02"),
        ("reset lun 0", "29/03"),
        ("reset nexus h1-a1", "29/07"),
    ];
    let array = Array::new("");
    let a1 = array.path("a1");
    for (first, (verb, _)) in resets.iter().enumerate() {
        for (second, (next_verb, _)) in resets.iter().enumerate() {
            array.verb(verb);
            array.verb("attention 2A/09");
            array.verb(next_verb);
            let expected = format!("{} 2A/09", resets[first.min(second)].1);
            assert_eq!(a1.attentions(), expected, "{verb}, then {next_verb}");
        }
    }
}

#[test]
fn a_state_change_stays_queued_behind_a_nexus_loss() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("failover");
    array.verb("reset nexus h1-a1");
    assert_eq!(a1.attentions(), "29/07 2A/06");
}

#[test]
fn an_attention_is_reported_before_not_ready_and_before_a_conflict() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    a1.good(&reserve_6());
    array.verb("reset nexus h1-b1");
    assert_eq!([b1.ask(&read(0, 1)), b1.ask(&read(0, 1))], ["06/29/07", CONFLICT]);
    a1.good(&release_6());
    array.verb("state b standby");
    assert_eq!([b1.ask(&read(0, 1)), b1.ask(&read(0, 1))], ["06/2A/06", "02/04/0B"]);
}

#[test]
fn the_attention_verb_reaches_only_the_paths_that_it_names() {
    let array = Array::new(&format!("{TWO_HOSTS}{TWO_LUNS}"));
    let paths = array.paths(["h1-a1", "h1-a2", "h1-b1", "h2-a1"]);
    for (place, expected) in [("a", "xx-x"), ("a1", "x--x"), ("h2", "---x"), ("H1-B1", "--x-")] {
        array.verb(&format!("attention 2A/09 --on {place} --lun 1"));
        let mark = |path: &Path| if path.attentions_on(1) == "2A/09" { 'x' } else { '-' };
        assert_eq!(paths.iter().map(mark).collect::<String>(), expected, "{place}");
        assert!(paths.iter().all(|path| path.attentions_on(0).is_empty()));
    }
}
