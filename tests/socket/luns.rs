//! Adding, removing and resizing LUNs, and the event queue that announces it (virtio 1.2, 5.6.6.3).

use std::fs;

use crate::harness::*;

#[test]
fn an_added_lun_is_announced_on_every_path() {
    let array = Array::new("");
    let paths = array.paths(["a1", "b2"]);
    for (lun, address) in [(7, 0x0007), (300, 0x412c)] {
        let events = paths.each_ref().map(Path::listen);
        array.verb(&format!("lun add {lun} --size 8M --owner b"));
        for (path, event) in paths.iter().zip(&events) {
            assert_eq!(path.collect(event), (rescan(address), 16));
            assert_eq!(path.attentions(), "3F/0E");
            assert_eq!(path.states_on(lun), "10");
            assert_eq!(path.good(&capacity_10().lun(lun)), hex("00003fff 00000200"));
        }
    }
}

#[test]
fn report_luns_clears_the_attention_for_a_changed_inventory() {
    let array = Array::new(TWO_LUNS);
    let [a1, b1] = array.paths(["a1", "b1"]);
    array.verb("lun add 2 --size 1M");
    a1.good(&report_luns());
    assert_eq!([a1.attentions_on(0), a1.attentions_on(1), b1.attentions_on(1)], ["", "", "3F/0E"]);
}

#[test]
fn a_removed_lun_is_announced_and_its_held_commands_are_answered() {
    let array = Array::new(TWO_LUNS);
    let a1 = array.path("a1");
    array.verb("fault add --op write hold");
    let (held, event) = (array.park(&a1, &write(0, &blocks(1, 1)).lun(1)), a1.listen());
    array.verb("lun remove 1");
    assert_eq!(a1.collect(&event).0, removed(1));
    assert_eq!(a1.verdict(&held), "05/25/00");
    a1.expect(&tur().lun(1), "05/25/00");
    assert_eq!(a1.attentions(), "3F/0E");
}

#[test]
fn a_lun_number_that_is_used_again_is_a_new_disk() {
    let array = Array::new(TWO_LUNS);
    let a1 = array.path("a1");
    let wwid = a1.designator(1, 0, 3);
    a1.good(&write(0, &blocks(1, 1)).lun(1));
    a1.good(&register(0xa1, 0).lun(1));
    array.verb("lun remove 1");
    array.verb("lun add 1 --size 64M");
    a1.attentions_on(1);
    assert_ne!(a1.designator(1, 0, 3), wwid);
    assert_eq!(a1.good(&read(0, 1).lun(1)), blocks(0, 1));
    assert_eq!(a1.good(&reserve_in(0).lun(1)), [0; 8]);
}

#[test]
fn a_resize_is_announced_and_keeps_the_data() {
    for config in [MEMORY, IMAGE] {
        let array = Array::new(config);
        let a1 = array.path("a1");
        a1.good(&write(0x1_ffff, &blocks(1, 1)));
        let event = a1.listen();
        array.verb("lun resize 0 128M");
        assert_eq!(a1.collect(&event).0, hex("03000000 0100 0000 00000000 2a090000"));
        assert_eq!((a1.attentions(), a1.capacity()), ("2A/09".into(), 0x4_0000));
        assert_eq!(a1.good(&read(0x1_ffff, 2)), [blocks(1, 1), blocks(0, 1)].concat());
        a1.good(&write(0x3_ffff, &blocks(2, 1)));
    }
}

#[test]
fn shrinking_refuses_the_blocks_past_the_end_and_never_cuts_an_image() {
    let array = Array::new(IMAGE);
    let a1 = array.path("a1");
    a1.good(&write(0x800, &blocks(1, 1)));
    array.verb("fault add --op write hold");
    let held = array.park(&a1, &write(0x800, &blocks(2, 1)));
    array.verb("lun resize 0 1M --silent");
    array.verb("fault clear");
    assert_eq!([a1.verdict(&held), a1.ask(&read(0x800, 1))], ["05/21/00", "05/21/00"]);
    assert_eq!(fs::metadata(array.file("disk.raw")).unwrap().len(), 64 << 20);
    assert_eq!(array.image(1 << 20, 512), blocks(1, 1));
}

#[test]
fn silent_changes_send_no_event_and_raise_no_attention() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let event = a1.listen();
    for verb in ["lun add 1 --size 1M", "lun resize 0 2G", "lun remove 1"] {
        array.verb(&format!("{verb} --silent"));
        assert_eq!((a1.attentions(), a1.is_open(&event)), (String::new(), true), "{verb}");
    }
    assert_eq!(a1.capacity(), 0x40_0000);
}

#[test]
fn an_image_can_be_added_removed_and_added_again() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("lun add 1 --image disk.raw");
    a1.attentions_on(1);
    let wwid = a1.designator(1, 0, 3);
    a1.good(&write(0, &blocks(1, 1)).lun(1));
    assert_mentions(
        &array.fails("lun add 2 --image disk.raw", 3),
        &["disk.raw is the image of LUN 1"],
    );
    array.verb("lun remove 1");
    array.verb("lun add 2 --image disk.raw");
    a1.attentions_on(2);
    assert_eq!((a1.designator(2, 0, 3), a1.good(&read(0, 1).lun(2))), (wwid, blocks(1, 1)));
}

#[test]
fn a_new_file_under_a_served_images_name_is_refused_as_it_would_share_the_wwid() {
    let array = Array::new(IMAGE);
    fs::remove_file(array.file("disk.raw")).unwrap();
    fs::write(array.file("disk.raw"), blocks(0, 8)).unwrap();
    assert_mentions(&array.fails("lun add 1 --image disk.raw", 3), &["LUN 0"]);
}

#[test]
fn a_bad_lun_verb_names_its_cause_and_changes_nothing() {
    let array = Array::new("");
    let a1 = array.path("a1");
    assert_mentions(&array.fails("lun add 0 --size 1M", 3), &["LUN 0"]);
    for (verb, word) in [
        ("lun add 1 --size 1000", "1000"),
        ("lun add 1 --size 0", "0 bytes"),
        ("lun add 1 --size 15E", "256 TiB"),
        ("lun add 16384 --size 1M", "16383"),
        ("lun add 1 --image missing.raw", "missing.raw"),
        ("lun add 1 --image run", "run"),
        ("lun add 1 --size 1M --owner c", "a, b"),
        ("lun remove 5", "5"),
        ("lun resize 0 1000", "1000"),
        ("lun resize 0 15E", "256 TiB"),
    ] {
        assert_mentions(&array.fails(verb, 2), &[word]);
    }
    assert_eq!((a1.attentions(), a1.capacity()), (String::new(), 0x20_0000));
    assert_eq!(array.status()["luns"].as_array().unwrap().len(), 1);
}

#[test]
fn an_event_that_found_no_buffer_is_delivered_late() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("lun add 1 --size 1M");
    assert_eq!(a1.collect(&a1.listen()).0, rescan(1));
}

#[test]
fn no_event_goes_to_a_driver_that_did_not_take_its_feature() {
    let array = Array::new("");
    let a1 = Path::unstarted(&array.socket("a1"), Shape { features: 0, ..Shape::LINUX });
    a1.start();
    let event = a1.listen();
    array.verb("lun add 1 --size 1M");
    array.verb("lun resize 0 2G");
    assert_eq!((a1.attentions(), a1.is_open(&event)), ("29/01 3F/0E 2A/09".into(), true));
}

#[test]
fn a_host_hears_nothing_of_a_lun_that_is_masked_from_it() {
    let array = Array::new(&format!("{TWO_HOSTS}{TWO_LUNS}hosts = ['h2']"));
    let h1 = array.path("h1-a1");
    let event = h1.listen();
    array.verb("lun resize 1 128M");
    array.verb("lun remove 1");
    assert_eq!((h1.attentions(), h1.is_open(&event)), (String::new(), true));
}
