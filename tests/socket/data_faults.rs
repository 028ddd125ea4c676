//! Fault rules that let a command run, and change what it does or what its host is told.

use serde_json::json;

use crate::harness::*;

/// A late write's time that no test waits for.
const NEVER: &str = "1h";

fn await_data_event(array: &Array, count: usize) {
    wait_until("a data event", || array.events("data").len() == count);
}

#[test]
fn a_command_whose_reply_is_lost_has_run() {
    let array = Array::new("alua = 'both'");
    let [a1, b1] = array.paths(["a1", "b1"]);
    for op in ["prout", "compare-and-write", "stpg"] {
        array.verb(&format!("fault add --op {op} --count 1 lost-reply"));
    }
    a1.expect(&register(7, 0), TRANSPORT_FAILURE);
    assert_eq!(b1.keys(), [7]);
    a1.expect(&register(7, 0), CONFLICT);

    let swap = compare_and_write(0, &blocks(0, 1), &blocks(1, 1));
    a1.expect(&swap, TRANSPORT_FAILURE);
    b1.expect(&swap, "0E/1D/00");

    b1.expect(&stpg(&[(1, 1), (0, 2)]), TRANSPORT_FAILURE);
    assert_eq!(array.status()["luns"][0]["owner"], "b");
    assert_eq!(array.nexus("a1")["writes"], 0);
}

#[test]
fn a_rule_that_lets_its_command_run_passes_over_a_unit_attention() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("attention 2A/09");
    array.verb("fault add --count 1 lost-reply");
    assert_eq!([0; 3].map(|_| a1.ask(&tur())), ["06/2A/09", TRANSPORT_FAILURE, GOOD]);
}

#[test]
fn a_late_write_lands_over_newer_data_from_a_copy_of_its_own() {
    on_each_store(|array, a1| {
        let b1 = array.path("b1");
        for (landed, late) in (1..).zip([write(0, &blocks(1, 8)), write_same(0, 8, &blocks(1, 1))])
        {
            // Doubled until this machine has done the newer write in time.
            for millis in (7..).map(|power| 1 << power) {
                array.verb(&format!("fault add --count 1 late-write {millis}ms"));
                a1.good(&read(0, 1));
                a1.expect(&late, TRANSPORT_FAILURE);
                b1.good(&write(0, &blocks(2, 8)));
                let found = b1.good(&read(0, 8));
                if array.status()["luns"][0]["late_writes"] == 1 {
                    assert_eq!(found, blocks(2, 8));
                    break;
                }
            }
            array.verb("failover");
            array.verb("fault clear");
            wait_until("the landing", || array.status()["luns"][0]["late_writes"] == 0);
            a1.attentions();
            b1.attentions();
            assert_eq!(b1.good(&read(0, 8)), blocks(1, 8));
            assert!(array.events("data").len() >= landed);
        }
    });
}

#[test]
fn resets_and_aborts_stop_a_late_write_and_an_abort_of_another_command_does_not() {
    let array = Array::new(TWO_HOSTS);
    let [a1, other] = array.paths(["a1", "h2-a1"]);
    array.verb(&format!("fault add late-write {NEVER}"));
    let pending = || array.status()["luns"][0]["late_writes"].clone();
    let fence = || {
        other.attentions();
        a1.good(&register(1, 0));
        other.good(&register(2, 0));
        other.good(&reserve_out(Out::PreemptAndAbort, 5, 2, 1));
    };
    let stops: [&dyn Fn(); 7] = [
        &|| _ = array.verb("reset lun 0"),
        &|| _ = array.verb("reset hard"),
        &|| _ = array.verb("reset power"),
        &|| _ = array.verb("reset nexus h1-a1"),
        &|| _ = a1.manage(Function::AbortTaskSet, 0, 0),
        &|| _ = other.manage(Function::ClearTaskSet, 0, 0),
        &fence,
    ];
    for stop in stops {
        a1.attentions();
        let ticket = a1.submit(&write(0, &blocks(1, 1)));
        assert_eq!(a1.verdict(&ticket), TRANSPORT_FAILURE);
        a1.manage(Function::AbortTask, 0, ticket.id);
        other.manage(Function::AbortTaskSet, 0, 0);
        assert_eq!(pending(), 1);
        stop();
        assert_eq!(pending(), 0);
    }
    other.attentions();
    assert_eq!(other.good(&read(0, 1)), blocks(0, 1));
}

#[test]
fn a_late_write_of_a_host_that_has_been_preempted_does_not_land() {
    // Doubled until this machine has preempted it in time.
    for millis in (7..).map(|power| 1 << power) {
        let array = Array::new(TWO_HOSTS);
        let [a1, other] = array.paths(["a1", "h2-a1"]);
        let is_pending = || array.status()["luns"][0]["late_writes"] == 1;
        a1.good(&register(1, 0));
        a1.good(&reserve_out(Out::Reserve, 5, 1, 0));
        other.good(&register(2, 0));
        array.verb(&format!("fault add late-write {millis}ms"));
        a1.expect(&write(0, &blocks(1, 1)), TRANSPORT_FAILURE);
        other.good(&reserve_out(Out::Preempt, 5, 2, 1));
        if is_pending() {
            wait_until("its time", || !is_pending());
            assert_eq!(other.good(&read(0, 1)), blocks(0, 1));
            return assert_mentions(
                &array.verb("events"),
                &["a reservation now keeps its host out"],
            );
        }
    }
}

#[test]
fn late_writes_keep_at_most_64_mib() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb(&format!("fault add late-write {NEVER}"));
    (0..9).for_each(|_| a1.expect(&write(0, &vec![1; 8 << 20]), TRANSPORT_FAILURE));
    assert_eq!(array.status()["luns"][0]["late_writes"], 8);
    assert_mentions(&array.verb("events"), &["too many"]);
}

#[test]
fn a_torn_write_lands_its_first_blocks() {
    on_each_store(|array, a1| {
        for (value, landed) in [(1, 9), (2, 3), (3, 0)] {
            array.verb(&format!("fault add --op write --count 1 torn-write {landed}"));
            a1.good(&compare_and_write(99, &blocks(0, 1), &blocks(0, 1)));
            a1.expect(&write(0, &blocks(value, 8)), TRANSPORT_FAILURE);
        }
        assert_eq!(a1.good(&read(0, 9)), [blocks(2, 3), blocks(1, 5), blocks(0, 1)].concat());
        await_data_event(array, 2);
    });
}

#[test]
fn a_patch_changes_one_page_on_one_port() {
    let array = Array::new("");
    let [a1, b1] = array.paths(["a1", "b1"]);
    let others = || [inquiry(), vpd(0x80)].map(|command| a1.good(&command));
    let (before, wwid) = (others(), b1.designator(0, 0, 3).unwrap());
    // The manual's example. The designator's header has 4 bytes, and so has the page's.
    array.verb("fault add --on a1 --op inquiry --page 0x83 patch 20 DEADbeef");
    assert_eq!(a1.designator(0, 0, 3).unwrap(), [&wwid[..16], &hex("deadbeef")].concat());
    assert_eq!((others(), b1.designator(0, 0, 3).unwrap()), (before, wwid));

    array.verb("fault add --op read-capacity patch 0x6 0x0fff");
    assert_eq!(be(&b1.good(&capacity_16())[..8]), 0x1f_0fff);
    assert_eq!(b1.good(&capacity_10()), hex("001fffff 00000fff"));
    array.verb("fault add --page 0x08 patch 2 ff");
    assert_eq!([0x08, 0x0a].map(|page| b1.good(&mode_sense(page, 0))[2]), [0xff, 0]);
}

#[test]
fn a_patch_corrupts_what_is_read_and_not_what_is_stored() {
    on_each_store(|array, a1| {
        array.verb("fault add --op read --after 1 --count 2 patch 511 0102");
        let reads = [1, 2, 1, 2].map(|count| a1.good(&read(0, count)));
        let patched = [&[0; 511][..], &[1, 2], &[0; 511]].concat();
        assert_eq!(reads, [blocks(0, 1), patched.clone(), patched[..512].to_vec(), blocks(0, 2)]);
        await_data_event(array, 2);
    });
}

#[test]
fn truncated_data_leaves_a_residual_and_the_rest_of_the_buffer_alone() {
    on_each_store(|array, a1| {
        let whole = [rtpg(), read(0, 2)].map(|command| a1.good(&command));
        for length in [10, 0] {
            array.verb(&format!("fault add --count 2 truncate {length}"));
            a1.good(&tur());
            for (command, whole) in [rtpg(), read(0, 2)].iter().zip(&whole) {
                let answer = a1.send(command);
                assert_eq!(
                    (answer.response.to_string(), &answer.data[..]),
                    (GOOD.into(), &whole[..length])
                );
                assert!(answer.buffer[length..].iter().all(|&byte| byte == UNTOUCHED));
            }
        }
    });
}

#[test]
fn each_name_chooses_its_commands_alone() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let commands = [
        ("inquiry", inquiry()),
        ("report-luns", report_luns()),
        ("read-capacity-10", capacity_10()),
        ("unmap", unmap(&[(0, 8)])),
        ("flush", synchronize_cache()),
        ("synchronize-cache-16", extent(0x91, 0, 0)),
        ("prin-read-keys", reserve_in(0)),
        ("persistent-reserve-out", register(0, 0)),
        ("Test-Unit-Ready", tur()),
    ];
    for (name, _) in &commands {
        array.verb(&format!("fault add --op {name} transport"));
        let hit = commands.iter().filter(|(_, command)| a1.ask(command) == TRANSPORT_FAILURE);
        let hit: Vec<_> = hit.map(|(name, _)| *name).collect();
        assert_eq!(
            hit,
            if *name == "flush" { vec![*name, "synchronize-cache-16"] } else { vec![*name] }
        );
        array.verb("fault clear");
    }
}

#[test]
fn a_bad_value_is_named() {
    let array = Array::new("");
    for (words, said) in [
        ("patch 0 0", "two digits"),
        ("patch 0 éé", "two digits"),
        ("patch 0x100000000 00", "4 GiB"),
        (&format!("patch 0 {}", "00".repeat(4097)), "4096 bytes"),
        ("--page 83 hold", "like 0x83"),
        ("--op enquiry hold", "a command's name"),
        ("--op read torn-write 1", "--op read chooses none"),
    ] {
        assert_mentions(&array.fails(&format!("fault add {words}"), 2), &[said]);
    }
}

#[test]
fn two_luns_share_a_wwid_only_when_asked() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let wwid = array.status()["luns"][0]["wwid"].as_str().unwrap().to_owned();
    let add = |lun: u8| format!("lun add {lun} --size 1M --wwid {wwid}");
    assert_mentions(&array.fails(&add(1), 3), &["LUN 0", "--allow-duplicate"]);
    array.verb(&format!("{} --allow-duplicate", add(1)));
    assert_eq!(a1.designator(1, 0, 3), a1.designator(0, 0, 3));
    array.verb("lun remove 0");
    assert_mentions(&array.fails(&add(2), 3), &["LUN 1"]);
    array.verb("lun remove 1");
    array.verb(&add(2));

    let twins = format!("[[lun]]\nwwid = '{wwid}'\n").repeat(2) + "allow_duplicate = true";
    assert_eq!(Array::new(&twins).events("data")[0]["message"], "LUN 1 has the WWID of LUN 0");
}

#[test]
fn several_ports_or_links_change_in_one_instant_or_not_at_all() {
    let array = Array::new("");
    let online = || {
        Vec::from_iter(
            array.status()["ports"].as_array().unwrap().iter().map(|it| it["online"] == true),
        )
    };
    array.fails("port a1 c9 offline", 2);
    array.fails("link h1-a1 h1-c9 down", 2);
    array.verb("port a1 b1 offline --stall 1s");
    assert_eq!(
        array.call(json!({"verb": "link", "nexus": ["h1-a2", "h1-b2"], "action": "down"}))["ok"],
        true
    );
    for kind in ["port", "link"] {
        let [first, second] = &array.events(kind)[..] else { panic!("{:?}", array.events(kind)) };
        assert_eq!(first["time"], second["time"]);
    }
    array.verb("controller b down");
    array.fails("port a1 b1 online", 3);
    assert_eq!(online(), [false, true, false, false]);
    assert_eq!(array.call(json!({"verb": "port", "port": [], "action": "online"}))["ok"], false);
}
