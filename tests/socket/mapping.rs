//! `lun map`, `lun unmap` and `lun protect`: what each nexus sees, and what stays with the logical unit.

use rustix::process::Signal;
use serde_json::json;

use crate::harness::*;

/// The two address bytes of each entry of REPORT LUNS.
fn listed(path: &Path) -> Vec<u64> {
    path.good(&report_luns())[8..].chunks(8).map(|entry| be(&entry[..2])).collect()
}

#[test]
fn an_unmapped_lun_goes_from_those_paths_alone_and_they_are_told() {
    let array = Array::new(&format!("{TWO_HOSTS}{TWO_LUNS}"));
    let [a1, b1, other] = array.paths(["h1-a1", "h1-b1", "h2-a1"]);
    let event = a1.listen();
    array.verb("lun unmap 1 --host h1 --port a");
    assert_eq!(a1.collect(&event).0, removed(1));
    assert_eq!([a1.attentions(), b1.attentions(), other.attentions()], ["3F/0E", "", ""]);
    assert_eq!([&a1, &b1, &other].map(listed), [vec![0], vec![0, 1], vec![0, 1]]);
    a1.expect(&read(0, 1).lun(1), "05/25/00");
    array.verb("expect event lun --on a --within 0s");
    array.fails("expect event lun --on b --within 0s", 1);
    assert_eq!(a1.good(&inquiry().lun(1))[0], 0x7f);

    let event = a1.listen();
    array.verb("lun map 1 --host h1 --port a1");
    assert_eq!(a1.collect(&event).0, rescan(1));
    assert_eq!([a1.attentions_on(1), a1.attentions()], ["29/01", "3F/0E"]);
    assert_eq!(array.status()["luns"][1]["mappings"].get("h1-a2"), None);
    array.verb("lun map 1");
    assert_eq!(array.status()["luns"][1].get("mappings"), None);
}

#[test]
fn data_identity_and_reservations_follow_a_lun_to_another_number() {
    let array = Array::new(TWO_LUNS);
    let [a1, b1] = array.paths(["a1", "b1"]);
    let wwid = a1.designator(1, 0, 3);
    a1.good(&write(0, &blocks(7, 1)).lun(1));
    a1.good(&register(0xa1, 0).lun(1));
    a1.good(&reserve_out(Out::Reserve, 1, 0xa1, 0).lun(1));
    let events = [a1.listen(), a1.listen()];
    array.verb("lun map 1 --port a1 --as 300");
    assert_eq!(events.map(|it| a1.collect(&it).0), [removed(1), rescan(0x412c)]);
    assert_eq!([listed(&a1), listed(&b1)], [[0, 0x412c], [0, 1]]);
    a1.expect(&tur().lun(1), "05/25/00");
    assert_eq!(a1.attentions_on(300), "29/01");
    assert_eq!(a1.designator(300, 0, 3), wwid);
    assert_eq!(a1.good(&read(0, 1).lun(300)), blocks(7, 1));
    a1.good(&write(0, &blocks(8, 1)).lun(300));
    b1.expect(&write(0, &blocks(9, 1)).lun(1), CONFLICT);
    assert_eq!(b1.good(&read(0, 1).lun(1)), blocks(8, 1));

    // Verbs go by the LUN's own number, and what the guest is told by the guest's.
    let event = a1.listen();
    array.verb("lun resize 1 128M");
    assert_eq!(a1.collect(&event).0, hex("03000000 0100 412c 00000000 2a090000"));
    assert_eq!(a1.manage(Function::LunReset, 300, 0), FUNCTION_COMPLETE);
    assert_eq!([b1.attentions_on(1), b1.attentions()], ["29/03 2A/09", ""]);
    array.verb("fault add --lun 1 status busy");
    assert_eq!([a1.ask(&tur().lun(300)), a1.ask(&tur().lun(1))], ["BUSY", "05/25/00"]);
}

#[test]
fn two_luns_swap_their_numbers_and_a_number_is_never_given_twice() {
    let array = Array::new(TWO_LUNS);
    let a1 = array.path("a1");
    a1.good(&write(0, &blocks(1, 1)).lun(1));
    let refusal = array.fails("lun map 1 --as 0", 3);
    assert_mentions(&refusal, &["LUN 1 cannot be number 0 on h1-a1, as LUN 0 is"]);
    for verb in ["map 1 --as 5", "map 0 --as 1", "map 1 --as 0"] {
        array.verb(&format!("lun {verb} --silent"));
    }
    assert_eq!([a1.good(&read(0, 1)), a1.good(&read(0, 1).lun(1))], [blocks(1, 1), blocks(0, 1)]);
    array.verb("lun map 0 --as 2 --port b2");
    assert_mentions(&array.fails("lun add 2 --size 1M", 3), &["number 2 on h1-b2, as LUN 0 is"]);
    assert_mentions(&array.fails("lun map 1 --as 2", 3), &["h1-b2"]);
    assert_eq!(array.status()["luns"][1]["mappings"]["h1-a1"], 0);
    assert_mentions(&array.fails("lun unmap 0 --as 9", 3), &["number 9 on none"]);
    assert_mentions(&array.fails("lun map 0 --port c", 2), &["choose from: a, b, a1"]);
    array.verb("lun unmap 0 --as 2");
    array.verb("lun add 2 --size 1M");
    array.verb("lun remove 1 --silent");
    assert_eq!(listed(&a1), [1, 2]);
}

#[test]
fn port_groups_list_the_ports_on_which_the_host_has_the_lun() {
    let array = Array::new(&format!("alua = 'both'\n{TWO_HOSTS}"));
    let [a1, other] = array.paths(["h1-a1", "h2-a1"]);
    let ports = |path: &Path| Vec::from_iter(path.groups(0).into_iter().map(|it| it.ports));
    array.verb("lun unmap 0 --host h1 --port a2 --port b1");
    assert_eq!([ports(&a1), ports(&other)], [[vec![1], vec![4]], [vec![1, 2], vec![3, 4]]]);
    array.verb("lun unmap 0 --host h1 --port b");
    assert_eq!(ports(&a1), [[1]]);
    a1.expect(&stpg(&[(0, 2)]), "05/26/00");
}

#[test]
fn nothing_lands_through_a_mapping_that_has_gone() {
    for change in ["unmap 0 --port a1", "map 0 --port a1 --as 5"] {
        let array = Array::new(IMAGE);
        let [a1, b1] = array.paths(["a1", "b1"]);
        array.verb("fault add --op write --count 1 late-write 1h");
        a1.expect(&write(0, &blocks(1, 1)), TRANSPORT_FAILURE);
        array.verb("fault add --op write hold");
        let held = [(&a1, 1), (&b1, 2)].map(|(it, at)| array.park(it, &write(at, &blocks(1, 1))));
        assert_eq!(array.status()["luns"][0]["late_writes"], 1);
        array.verb(&format!("lun {change} --silent"));
        assert_eq!(a1.verdict(&held[0]), "05/25/00");
        assert_eq!(array.status()["luns"][0]["late_writes"], 0);

        // This one comes for a number that leads nowhere, and waits until it does again.
        let early = array.park(&a1, &write(1, &blocks(1, 1)));
        array.verb("lun map 0 --port a1 --as 6 --silent");
        array.verb("fault clear");
        assert_eq!([a1.verdict(&early), b1.verdict(&held[1])], ["05/25/00", GOOD]);
        assert_eq!(array.image(0, 1536), [blocks(0, 2), blocks(1, 1)].concat());
    }
}

#[test]
fn a_failed_abort_returns_a_stalled_command_whose_number_has_gone() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("lun map 0 --as 5 --silent");
    array.verb("link h1-a1 down --stall 1h");
    let stalled = array.park(&a1, &read(0, 1).lun(5));
    array.verb("lun unmap 0");
    assert!(a1.is_open(&stalled));
    assert_eq!(a1.manage(Function::LunReset, 5, 0), FUNCTION_UNDELIVERED);
    assert_eq!(a1.verdict(&stalled), TRANSPORT_FAILURE);
}

#[test]
fn a_lun_begins_on_the_hosts_and_ports_that_it_is_given() {
    let array = Array::new(&format!("{TWO_HOSTS}{MEMORY}[[lun]]\nports = ['b']"));
    let paths = array.paths(["h1-a1", "h1-b1", "h2-a1", "h2-b1"]);
    array.verb("lun add 2 --size 1M --host h2 --port a1 --read-only");
    assert_eq!(paths.each_ref().map(listed), [vec![0], vec![0, 1], vec![0, 2], vec![0, 1]]);
    paths[2].attentions_on(2);
    paths[2].expect(&write(0, &blocks(1, 1)).lun(2), "07/27/00");
    assert_eq!(array.status()["luns"][2]["hosts"], json!(["h2"]));
    assert_mentions(&array.verb("status"), &["unmapped", "as 2 on h2-a1"]);
}

#[test]
fn the_mappings_of_an_image_outlast_the_server() {
    let array = Array::new(IMAGE);
    array.verb("lun unmap 0 --port b");
    array.verb("lun map 0 --port a2 --as 1");
    array.crash_and_restart();
    assert_eq!(array.status()["luns"][0]["mappings"], json!({"h1-a1": 0, "h1-a2": 1}));
    assert_eq!(array.paths(["a1", "a2"]).each_ref().map(listed), [[0], [1]]);

    array.end_by(Signal::TERM);
    std::fs::write(array.file("two.toml"), format!("{IMAGE}{MEMORY}")).unwrap();
    let refusal = array.fails("serve --config two.toml", 2);
    assert_mentions(&refusal, &["disk.raw", "LUN 0 cannot be number 1 on h1-a2", "--fresh"]);
    array.start();
    array.verb("lun map 0");
    array.crash_and_restart();
    assert_eq!(array.status()["luns"][0].get("mappings"), None);
}

#[test]
fn write_protection_refuses_every_write_until_it_is_lifted() {
    on_each_store(|array, a1| {
        let is_protected = || a1.good(&mode_sense(0x08, 0))[3] & 0x80 != 0;
        array.verb("fault add --op write --count 1 hold");
        let (held, event) = (array.park(a1, &write(0, &blocks(1, 1))), a1.listen());
        array.verb("lun protect 0 on");
        assert_eq!(a1.collect(&event).0, hex("03000000 0100 0000 00000000 2a010000"));
        assert_eq!((a1.attentions(), is_protected()), ("2A/01".into(), true));
        array.verb("fault clear");
        assert_eq!(a1.verdict(&held), "07/27/00");
        writers().iter().for_each(|command| a1.expect(command, "07/27/00"));
        assert_eq!(a1.good(&read(0, 1)), blocks(0, 1));

        array.verb("lun protect 0 off --silent");
        assert_eq!((a1.attentions(), is_protected()), (String::new(), false));
        a1.good(&write(0, &blocks(2, 1)));
    });
}

#[test]
fn write_protection_stops_a_late_write_and_stays_on_an_image_that_is_open_for_reading() {
    let array = Array::new(&format!("{MEMORY}{IMAGE}read_only = true"));
    let a1 = array.path("a1");
    array.verb("fault add --op write late-write 2s");
    a1.expect(&write(0, &blocks(1, 1)), TRANSPORT_FAILURE);
    array.verb("lun protect 0 on --silent");
    wait_until("its time has come", || array.status()["luns"][0]["late_writes"] == 0);
    assert_eq!(a1.good(&read(0, 1)), blocks(0, 1));
    assert_mentions(&array.fails("lun protect 1 off", 3), &["open only for reading"]);
}
