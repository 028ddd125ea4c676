//! The fault action `bad-tag`.

use crate::harness::Example::{Ones, Rising};
use crate::harness::*;

const TWO: &str = "a293 0000 00000005  0224 0000 00000006";

fn write_two() -> Command {
    write_tagged(5, &examples(&[Ones, Rising]), TWO)
}

#[test]
fn a_read_returns_the_bad_tag_to_a_host_that_takes_tags_and_else_fails() {
    on_each_tagged_store(TYPE_1, |array, a1| {
        a1.good(&write_two());
        array.verb("fault add --count 1 bad-tag guard");
        a1.good(&tur());
        assert_eq!(
            a1.good(&read_tagged(5, 2))[..16],
            hex("a292 0000 00000005  0224 0000 00000006")
        );
        array.verb("fault add --lba 6..9 --count 1 bad-tag reference");
        assert_eq!(
            a1.good(&read_tagged(5, 2))[..16],
            hex("a293 0000 00000005  0224 0000 00000007")
        );
        let event = array.events("data").pop().unwrap();
        assert_mentions(event["message"].as_str().unwrap(), &["bad reference tag for block 6"]);
        a1.expect_tags(5, TWO);

        // The tags of an unmapped block would turn the host's checks off.
        array.verb("fault add --count 3 bad-tag guard");
        a1.expect_tags(9, "0001 0000 00000009");
        a1.expect(&read(5, 2), "0B/10/01");
        a1.expect(&read(5, 2).with(1, CHECKED), "0B/10/01");
    });
}

#[test]
fn a_write_with_a_bad_tag_is_refused_whole() {
    on_each_tagged_store(TYPE_1, |array, a1| {
        for (tag, verdict) in [("guard", "0B/10/01"), ("reference", "0B/10/03")] {
            array.verb(&format!("fault add --lba 6 --count 4 bad-tag {tag}"));
            a1.expect(&write_two(), verdict);
            a1.expect(&write(5, &blocks(1, 2)), verdict);
            a1.expect(&write_atomic(5, &blocks(1, 2)), verdict);
            a1.expect(&write_same(5, 2, &blocks(1, 1)), verdict);
            assert_eq!(a1.good(&read(5, 2)), blocks(0, 2));
        }
    });
}

#[test]
fn a_stored_bad_tag_fails_reads_of_its_block_until_that_is_written_again() {
    on_each_tagged_store(TYPE_1, |array, a1| {
        for (tag, verdict) in [("guard", "0B/10/01"), ("reference", "0B/10/03")] {
            for command in [write_two(), write(5, &blocks(1, 2)), write_same(0, 8, &blocks(0, 1))] {
                array.verb(&format!("fault add --lba 6 --count 1 bad-tag {tag} --stored"));
                a1.good(&read(6, 1));
                a1.good(&command);
                a1.good(&read(5, 1));
                a1.expect(&read(6, 1), verdict);
                a1.expect(&read_tagged(5, 2), verdict);
                a1.good(&command);
                a1.good(&read_tagged(5, 2));
            }
        }
    });
}

#[test]
fn the_rule_passes_over_a_lun_without_tags_and_may_not_name_one() {
    let array = Array::new(&format!("{TWO_LUNS}{TYPE_1}"));
    let a1 = array.path("a1");
    assert_mentions(&array.fails("fault add --lun 0 bad-tag guard", 2), &["LUN 0 has none"]);
    array.verb("fault add --count 1 bad-tag guard");
    a1.good(&read(0, 1));
    a1.expect(&read(0, 1).lun(1), "0B/10/01");
}
