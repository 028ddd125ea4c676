//! Fault rules: what they match, what they do, and how they end.

use std::time::{Duration, Instant};

use serde_json::Value;

use crate::harness::*;

fn rules(array: &Array) -> Vec<Value> {
    serde_json::from_str(&array.verb("fault list --json")).unwrap()
}

/// An `x` for each command that is answered BUSY, and a `-` for each other.
fn hits<'a>(sent: impl IntoIterator<Item = (&'a Path, Command)>) -> String {
    sent.into_iter()
        .map(|(path, command)| if path.ask(&command) == "BUSY" { 'x' } else { '-' })
        .collect()
}

#[test]
fn each_action_gives_its_answer_and_keeps_the_write_off_the_disk() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for (action, code, status, sense) in [
        ("sense 03/0C/00", 0, 0x02, "70 00 03 00000000 0a 00000000 0c 00 00 000000"),
        ("sense b/47/3 --deferred", 0, 0x02, "71 00 0b 00000000 0a 00000000 47 03 00 000000"),
        ("status busy", 0, 0x08, ""),
        ("status task-set-full", 0, 0x28, ""),
        ("status reservation-conflict", 0, 0x18, ""),
        ("transport", 6, 0x00, ""),
    ] {
        array.verb(&format!("fault add --count 1 {action}"));
        let answer = a1.send(&write(0, &blocks(1, 1)));
        let response = &answer.response;
        assert_eq!(
            (response.code(), response.status(), response.sense()),
            (code, status, &hex(sense)[..])
        );
        assert_eq!(answer.residual, 512, "{action}");
        assert_eq!(a1.good(&read(0, 1)), blocks(0, 1), "{action}");
    }
}

#[test]
fn on_and_lun_choose_the_paths() {
    let array = Array::new(&format!("{TWO_HOSTS}{TWO_LUNS}"));
    let paths = array.paths(["h1-a1", "h1-a2", "h1-b1", "h2-a1"]);
    for (place, lun_0, lun_1) in [
        ("", "xxxx", "xxxx"),
        ("--on a", "xx-x", "xx-x"),
        ("--on A1", "x--x", "x--x"),
        ("--on h1", "xxx-", "xxx-"),
        ("--on h2-a1", "---x", "---x"),
        ("--lun 1", "----", "xxxx"),
        ("--on b --lun 0", "--x-", "----"),
    ] {
        array.verb(&format!("fault add {place} status busy"));
        let on = |lun| hits(paths.iter().map(|path| (path, read(0, 1).lun(lun))));
        assert_eq!([on(0), on(1)], [lun_0, lun_1], "{place}");
        array.verb("fault clear");
    }
}

#[test]
fn op_chooses_the_commands() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let block = blocks(0, 1);
    let commands = [
        cdb("08 000000 01 00").room(512),
        cdb("28 00 00000000 00 0001 00").room(512),
        read(0, 1),
        cdb("2a 00 00000000 00 0001 00").out(&block),
        write(0, &block),
        tur(),
        rtpg(),
        cdb("a3 0d 00 000000 00000004 00 00").room(4),
        synchronize_cache(),
        inquiry(),
    ];
    for (op, expected) in [
        ("read", "xxx-------"),
        ("write", "---xx-----"),
        ("io", "xxxxx-----"),
        ("tur", "-----x----"),
        ("rtpg", "------x---"),
        ("0xA3", "------xx--"),
        ("0x35", "--------x-"),
        ("0x12", "---------x"),
    ] {
        array.verb(&format!("fault add --op {op} status busy"));
        assert_eq!(hits(commands.iter().map(|command| (&a1, command.clone()))), expected, "{op}");
        array.verb("fault clear");
    }
}

#[test]
fn every_command_that_changes_a_block_counts_as_a_write() {
    let array = Array::new("");
    let a1 = array.path("a1");
    for op in ["write", "io"] {
        array.verb(&format!("fault add --op {op} status busy"));
        writers().iter().for_each(|command| a1.expect(command, "BUSY"));
        array.verb("fault clear");
    }
}

#[test]
fn lba_matches_a_command_that_touches_either_end() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --lba 100..199 status busy");
    let reads = [(99, 1), (99, 2), (150, 1), (199, 1), (200, 8), (0, 256), (150, 0)];
    assert_eq!(hits(reads.map(|(lba, count)| (&a1, read(lba, count)))), "-xxx-x-");
    let others = [tur(), write_same(92, 16, &blocks(0, 1)), write(199, &blocks(0, 1))];
    assert_eq!(hits(others.map(|command| (&a1, command))), "-xx");
}

#[test]
fn lba_matches_every_command_that_changes_those_blocks() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --op write --lba 0..0 status busy");
    writers().iter().for_each(|command| a1.expect(command, "BUSY"));
    array.verb("fault clear");
    array.verb("fault add --op write --lba 100..199 status busy");
    let lists: [&[_]; 5] =
        [&[(0, 100)], &[(0, 8), (199, 8)], &[(0, 8), (200, 8)], &[(150, 0)], &[]];
    assert_eq!(hits(lists.map(|list| (&a1, unmap(list)))), "-x---");
}

#[test]
fn lba_reads_a_count_of_zero_as_to_the_end_where_the_standard_does() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let sent = || {
        [(0x34, 0), (0x90, 200), (0x35, 0), (0x35, 200)]
            .map(|(code, lba)| (&a1, extent(code, lba, 0)))
    };
    // A bad block must not fail every flush of the whole cache, unless the rule names flushes.
    array.verb("fault add --lba 100..199 status busy");
    assert_eq!(hits(sent()), "x---");
    array.verb("fault add --op 0x35 --lba 100..199 status busy");
    assert_eq!(hits(sent()), "x-x-");
}

#[test]
fn count_ends_a_rule_and_the_list_shows_its_hits() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let id: u64 = array.verb("fault add --op read --count 3 status busy").trim().parse().unwrap();
    array.verb("fault add --on b transport");
    assert_eq!(hits((0..5).map(|_| (&a1, read(0, 1)))), "xxx--");
    let rules = rules(&array);
    assert_eq!(
        (&rules[0]["id"], &rules[0]["hits"], &rules[0]["active"]),
        (&id.into(), &3.into(), &false.into())
    );
    assert_eq!((&rules[1]["hits"], &rules[1]["active"]), (&0.into(), &true.into()));
}

#[test]
fn retries_hits_one_command_for_as_long_as_it_comes_again() {
    let array = Array::new("");
    let [a1, a2] = ["a1", "a2"].map(|port| array.path(port));
    array.verb("fault add --op read --after 1 --retries status busy");
    let sent = [(&a1, 0), (&a1, 1), (&a1, 2), (&a2, 1), (&a1, 1)];
    assert_eq!(hits(sent.map(|(path, lba)| (path, read(lba, 1)))), "-x--x");
    wait_until("the rule has ended", || rules(&array)[0]["active"] == false);
    assert_eq!(hits([(&a1, read(1, 1))]), "-");
}

#[test]
fn a_rule_waits_for_its_lun_only_with_absent() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.fails("fault add --lun 1 status busy", 2);
    array.verb("fault add --lun 1 --absent status busy");
    array.verb("lun add 1 --size 1M");
    assert_eq!(hits([0, 1].map(|lun| (&a1, inquiry().lun(lun)))), "-x");
}

#[test]
fn the_words_of_a_traced_command_choose_that_command_alone() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let commands =
        [inquiry(), vpd(0), vpd(0x83), capacity_10(), capacity_16(), reserve_in(0), reserve_in(1)];
    let send = || hits(commands.iter().map(|command| (&a1, command.clone())));
    array.verb("trace on");
    send();
    array.verb("trace off");
    let traced = array.events("command");
    assert_eq!(traced.len(), commands.len());
    assert_mentions(traced[2]["message"].as_str().unwrap(), &["INQUIRY page 0x83: GOOD"]);
    for (at, event) in traced.iter().enumerate() {
        let page = event["page"].as_str().map(|it| format!("--page {it}")).unwrap_or_default();
        array.verb(&format!("fault add --op {} {page} status busy", event["op"].as_str().unwrap()));
        assert_eq!(send(), format!("{}x{}", "-".repeat(at), "-".repeat(6 - at)), "{event}");
        array.verb("fault clear");
    }
}

#[test]
fn for_ends_a_rule_and_lets_its_held_commands_run() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let start = Instant::now();
    array.verb("fault add --for 300ms hold");
    a1.good(&read(0, 1));
    assert!(start.elapsed() >= Duration::from_millis(300));
    assert_eq!(rules(&array)[0]["active"], false);
}

#[test]
fn the_oldest_matching_rule_applies_and_clear_takes_one_or_all() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let first = array.verb("fault add status busy");
    array.verb("fault add transport");
    a1.expect(&tur(), "BUSY");
    array.verb(&format!("fault clear {first}"));
    a1.expect(&tur(), TRANSPORT_FAILURE);
    assert_mentions(&array.fails(&format!("fault clear {first}"), 2), &[first.trim()]);
    array.verb("fault clear");
    a1.good(&tur());
    assert_eq!(rules(&array), [] as [Value; 0]);
}

#[test]
fn chance_hits_its_share_and_repeats_with_its_seed() {
    let run = |options: &str, chance: &str| {
        let array = Array::prepare("");
        array.start_with(&[], options);
        let a1 = array.path("a1");
        array.verb(&format!("fault add --chance {chance} status busy"));
        hits((0..400).map(|_| (&a1, tur())))
    };
    let first = run("--seed 1", "25%");
    // Five standard deviations either side of 100.
    assert!((57..=143).contains(&first.matches('x').count()), "{first}");
    assert_eq!(run("--seed 1", "0.25"), first);
    assert_ne!(run("--seed 2", "0.25"), first);
    assert_eq!([run("", "0"), run("", "1")], ["-".repeat(400), "x".repeat(400)]);
}

#[test]
fn a_delayed_command_runs_later_and_blocks_nothing() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --lba 0..0 --op write delay 1h");
    array.verb("fault add --lba 1..1 --op write delay 100ms");
    let slow = array.park(&a1, &write(0, &blocks(1, 1)));
    let start = Instant::now();
    a1.good(&write(1, &blocks(2, 1)));
    assert!(start.elapsed() >= Duration::from_millis(100));
    assert_eq!(a1.good(&read(0, 2)), [blocks(0, 1), blocks(2, 1)].concat());
    assert!(a1.is_open(&slow));
}

#[test]
fn an_aborted_delayed_write_never_lands() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --op write delay 200ms");
    // Both wait in the rings, so the abort arrives with the write however busy the machine is.
    a1.stop();
    let aborted = a1.submit(&write(0, &blocks(1, 1)));
    let abort = a1.submit_function(Function::AbortTask, 0, aborted.id);
    a1.start();
    assert_eq!(a1.collect(&abort).0, [FUNCTION_COMPLETE]);
    assert_eq!(a1.verdict(&aborted), "ABORTED");
    // This one is due after the first would have been.
    a1.good(&write(1, &blocks(2, 1)));
    assert_eq!(rules(&array)[0]["hits"], 2);
    assert_eq!(a1.good(&read(0, 2)), [blocks(0, 1), blocks(2, 1)].concat());
}

#[test]
fn clear_lets_held_commands_run_in_the_order_they_came() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --op write hold");
    let held = [1, 2, 3].map(|value| array.park(&a1, &write(0, &blocks(value, 1))));
    assert_eq!(a1.good(&read(0, 1)), blocks(0, 1));
    array.verb("fault clear");
    assert_eq!(held.map(|ticket| a1.verdict(&ticket)), [GOOD; 3]);
    assert_eq!(a1.good(&read(0, 1)), blocks(3, 1));
    assert_eq!(array.nexus("a1")["held"], 0);
}

#[test]
fn a_rule_whose_count_ran_out_goes_on_holding_until_it_is_cleared() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let id = array.verb("fault add --count 1 hold");
    let held = array.park(&a1, &read(0, 1));
    a1.good(&read(0, 1));
    assert!(a1.is_open(&held));
    array.verb(&format!("fault clear {id}"));
    assert_eq!(a1.verdict(&held), GOOD);
}

#[test]
fn a_held_command_survives_stop_and_cont() {
    for config in [MEMORY, IMAGE] {
        let array = Array::new(config);
        let a1 = array.path("a1");
        array.verb("fault add --op write --count 1 hold");
        let held = array.park(&a1, &write(0, &blocks(1, 8)));
        a1.good(&tur());
        a1.stop();
        a1.start();
        a1.good(&tur());
        assert!(a1.is_open(&held));
        array.verb("fault clear");
        assert_eq!(a1.verdict(&held), GOOD);
        assert_eq!(a1.good(&read(0, 8)), blocks(1, 8));
    }
}

#[test]
fn a_stopped_guest_is_not_touched_and_gets_its_answers_after_cont() {
    for (verb, verdict) in [("fault clear", GOOD), ("reset lun 0", "RESET")] {
        let array = Array::new("");
        let [a1, b1] = array.paths(["a1", "b1"]);
        array.verb("fault add --on a --op read hold");
        let held = array.park(&a1, &read(0, 8));
        a1.stop();
        array.verb(verb);
        b1.ask(&read(0, 1));
        assert!(a1.is_open(&held) && a1.is_untouched(&held), "{verb}");
        a1.start();
        assert_eq!(a1.verdict(&held), verdict);
    }
}

#[test]
fn a_rule_outlives_resets_and_reconnections() {
    let array = Array::new("");
    array.verb("fault add --op read status busy");
    array.path("a1").expect(&read(0, 1), "BUSY");
    array.verb("reset hard");
    array.path("a1").expect(&read(0, 1), "BUSY");
}

#[test]
fn a_command_that_a_rule_fails_loses_no_attention() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("failover");
    array.verb("fault add --count 1 transport");
    assert_eq!([a1.ask(&tur()), a1.ask(&tur())], [TRANSPORT_FAILURE, "06/2A/06"]);
}

#[test]
fn a_rule_with_blocks_hits_the_commands_of_that_length() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --blocks 2..3 status busy");
    assert_eq!([1, 2, 3, 4].map(|count| a1.ask(&read(2, count))), [GOOD, "BUSY", "BUSY", GOOD]);
    let others = [tur(), unmap(&[(0, 1), (8, 1)]), unmap(&[(0, 2), (8, 2)])];
    assert_eq!(others.map(|command| a1.ask(&command)), [GOOD, "BUSY", GOOD]);
    assert_mentions(&array.fails("fault add --op tur --blocks 1 hold", 2), &["takes no --blocks"]);
}
