//! A server that is killed and started again: commands in flight, and the state that it saved.

use std::fs;
use std::path::PathBuf;

use rustix::process::Signal;

use crate::harness::*;

fn state_file(array: &Array) -> PathBuf {
    let files = fs::read_dir(array.file("state/vhost-alua")).unwrap();
    let mut files: Vec<_> = files.map(|entry| entry.unwrap().path()).collect();
    assert_eq!(files.len(), 1, "{files:?}");
    files.remove(0)
}

/// Answered GOOD, after any attentions.
fn retried(path: &Path, ticket: &Ticket, command: &Command) -> bool {
    let first = path.verdict(ticket);
    first == GOOD || first.starts_with("06/") && (path.attentions(), path.ask(command)).1 == GOOD
}

#[test]
fn commands_overtaken_before_a_crash_are_answered_once_after_it_and_no_others_run_again() {
    let array = Array::new(IMAGE);
    let tracked = Tracked::connect(&array, "a1");
    let a1 = &tracked.path;
    array.verb("fault add --op write --lba 0..1 hold");
    let slow = [0, 1].map(|lba| write(lba, &blocks(1, 1)));
    let first = array.park(a1, &slow[0]);
    (0..5).for_each(|_| drop(a1.good(&write(9, &blocks(2, 1)))));
    let second = array.park(a1, &slow[1]);
    a1.good(&write(9, &blocks(3, 1)));

    array.end_by(Signal::KILL);
    let unseen = write(2, &blocks(1, 1));
    let third = a1.submit(&unseen);
    array.start();
    tracked.resume();
    assert!(
        retried(a1, &first, &slow[0])
            && retried(a1, &second, &slow[1])
            && retried(a1, &third, &unseen)
    );
    a1.attentions();
    assert_eq!(a1.good(&read(0, 10)), [blocks(1, 3), blocks(0, 6), blocks(3, 1)].concat());
}

#[test]
fn a_held_command_outlives_stop_cont_and_two_crashes() {
    let array = Array::new(IMAGE);
    let tracked = Tracked::connect(&array, "a1");
    let a1 = &tracked.path;
    array.verb("fault add --op write hold");
    let command = write(0, &blocks(1, 1));
    let held = array.park(a1, &command);
    a1.good(&tur());
    a1.stop();
    tracked.start();
    assert_eq!((a1.ask(&tur()), &array.nexus("a1")["held"]), (GOOD.into(), &1.into()));

    array.crash_and_restart();
    array.verb("port a1 offline --stall 1h");
    tracked.resume();
    wait_until("it is held again", || array.nexus("a1")["held"] == 1);
    array.crash_and_restart();
    tracked.resume();
    assert!(retried(a1, &held, &command));
}

#[test]
fn an_event_buffer_offered_before_a_crash_is_used_after_it() {
    let array = Array::new(IMAGE);
    let tracked = Tracked::connect(&array, "a1");
    let event = tracked.path.listen();
    array.crash_and_restart();
    tracked.resume();
    array.verb("port a1 remove");
    assert_eq!(tracked.path.collect(&event).0, removed(0));
}

#[test]
fn a_live_guest_is_told_to_read_the_states_again() {
    let array = Array::new(IMAGE);
    let tracked = Tracked::connect(&array, "a1");
    array.verb("failover");
    assert_eq!(tracked.path.states(), "10");
    array.crash_and_restart();
    tracked.resume();
    assert_eq!([tracked.path.attentions(), tracked.path.states()], ["29/01 2A/06", "01"]);
}

#[test]
fn a_memory_lun_is_gone_for_a_guest_that_resumes_until_its_device_is_reset() {
    let array = Array::new(&format!("{MEMORY}{IMAGE}"));
    let (tracked, plain) = (Tracked::connect(&array, "a1"), array.path("a2"));
    plain.good(&write(0, &blocks(1, 1)));
    array.crash_and_restart();
    tracked.resume();
    plain.reconnect();
    plain.start();
    for path in [tracked.path, plain] {
        for verb in ["mark", "reset lun 0", "reset power", "controller a down", "controller a up"] {
            array.verb(verb);
        }
        path.stop();
        path.start();
        path.attentions();
        path.expect(&read(0, 1), "05/25/00");
        path.expect(&write(0, &blocks(2, 1)), "05/25/00");
        path.attentions_on(1);
        path.good(&read(0, 1).lun(1));

        path.reset_device();
        let path = path.boot();
        path.attentions();
        assert_eq!(path.good(&read(0, 1)), blocks(0, 1));
    }
}

#[test]
fn a_guest_that_reconnects_to_the_same_server_keeps_its_memory_lun() {
    let array = Array::new(MEMORY);
    let tracked = Tracked::connect(&array, "a1");
    tracked.path.good(&write(0, &blocks(1, 1)));
    tracked.path.hba().link.socket.shutdown(std::net::Shutdown::Both).unwrap();
    array.verb("expect nexus h1-a1 lost");
    tracked.resume();
    tracked.path.attentions();
    assert_eq!(tracked.path.good(&read(0, 1)), blocks(1, 1));
}

#[test]
fn reservations_outlive_a_crash_only_with_aptpl() {
    for (flags, kept) in [(APTPL, true), (0, false)] {
        let array = Array::new(&format!("{TWO_HOSTS}{IMAGE}"));
        let [holder, other] = array.paths(["h1-b1", "h2-a1"]);
        other.good(&register(0xb, APTPL));
        // The last registration decides for all.
        holder.good(&register(0xa, flags));
        holder.good(&reserve_out(Out::Reserve, 3, 0xa, 0));
        array.crash_and_restart();
        let [holder, other] = array.paths(["h1-b1", "h2-a1"]);
        assert_eq!(
            (other.keys().len(), other.reservation()),
            if kept { (2, Some((0xa, 3))) } else { (0, None) }
        );
        holder.good(&read(0, 1));
        other.expect(&read(0, 1), if kept { CONFLICT } else { GOOD });
    }
}

#[test]
fn a_fenced_host_stays_fenced_when_the_config_lists_the_hosts_in_another_order() {
    let array = Array::new(&format!("{TWO_HOSTS}{IMAGE}"));
    let holder = array.path("h1-a1");
    holder.good(&register(0xa, APTPL));
    holder.good(&reserve_out(Out::Reserve, 3, 0xa, 0));
    fs::write(array.file("array.toml"), format!("hosts = ['h2', 'h1']\n{IMAGE}")).unwrap();
    array.crash_and_restart();
    assert_eq!(array.paths(["h1-a1", "h2-a1"]).map(|path| path.ask(&read(0, 1))), [GOOD, CONFLICT]);
}

#[test]
fn a_new_identity_outlives_a_crash() {
    let array = Array::new(IMAGE);
    let a1 = array.path("a1");
    a1.good(&register(0xa, APTPL));
    a1.good(&reserve_out(Out::Reserve, 3, 0xa, 0));
    array.verb("reset nexus h1-a1 --new-identity");
    array.crash_and_restart();
    let a1 = array.path("a1");
    assert_eq!((a1.ask(&read(0, 1)), a1.keys()), (CONFLICT.into(), vec![0xa]));
}

#[test]
fn saved_pages_outlive_a_crash_and_fresh_forgets_them() {
    let array = Array::new(&format!("{IMAGE}[mode_pages]\ncaching = 'per-port'"));
    let a1 = array.path("a1");
    a1.flip(WCE, true);
    a1.flip(SWP, false);
    array.crash_and_restart();
    let [a1, a2] = array.paths(["a1", "a2"]);
    assert_eq!([a1.bit(WCE), a2.bit(WCE), a1.bit(SWP)], [false, true, false]);

    array.end_by(Signal::KILL);
    array.start_with(&[], "--fresh");
    assert!(array.path("a1").bit(WCE));
    array.crash_and_restart();
    assert!(array.path("a1").bit(WCE));
}

#[test]
fn a_memory_lun_saves_nothing() {
    let array = Array::new("alua = 'explicit'");
    let a1 = array.path("a1");
    a1.good(&stpg(&[(0, 2)]));
    a1.ask(&register(0xa, APTPL));
    array.crash_and_restart();
    let a1 = array.path("a1");
    assert_eq!((a1.states(), a1.keys()), ("01".into(), vec![]));
    assert_eq!(fs::read_dir(array.file("state/vhost-alua")).map_or(0, Iterator::count), 0);
}

#[test]
fn damaged_or_newer_state_is_refused_by_name_and_left_alone() {
    let array = Array::new(IMAGE);
    array.path("a1").good(&register(0xa, APTPL));
    array.end_by(Signal::TERM);
    let file = state_file(&array);
    let good = fs::read(&file).unwrap();
    let mut newer: serde_json::Value = serde_json::from_slice(&good).unwrap();
    assert_eq!(newer["version"], 1);
    newer["version"] = 2.into();
    let newer = newer.to_string();
    for (bytes, word) in [
        (&good[..good.len() / 2], "--fresh"),
        (b"", "--fresh"),
        (&[0xff; 64], "--fresh"),
        (newer.as_bytes(), "version"),
    ] {
        fs::write(&file, bytes).unwrap();
        let name = file.file_name().unwrap().to_str().unwrap();
        assert_mentions(&array.fails("serve --config array.toml", 2), &[name, word]);
        assert_eq!(fs::read(&file).unwrap(), bytes);
    }
}

/// Starts a server in which `fsync` fails on the state's `folder`, and `link` too if `no_links`.
fn start_with_failing_folder(array: &Array, folder: &str, no_links: bool) {
    let only = |path: PathBuf| format!("--trace-path={}", path.display());
    let mut strace = vec![only(array.file(folder)), "--inject=fsync:error=EIO".into()];
    if no_links {
        strace.extend([only(state_file(array)), "--inject=linkat:error=EPERM".into()]);
    }
    let quiet = ["strace", "-D", "-f", "-qq", "-o", "calls"].into_iter();
    array.start_with(&quiet.chain(strace.iter().map(String::as_str)).collect::<Vec<_>>(), "");
}

#[test]
fn a_change_whose_folder_cannot_be_synced_is_refused_and_gone_after_a_restart() {
    for no_links in [false, true] {
        let array = Array::new(IMAGE);
        array.path("a1").good(&register(0xa, APTPL));
        array.end_by(Signal::TERM);
        start_with_failing_folder(&array, "state/vhost-alua", no_links);
        array.path("a1").expect(&reserve_out(Out::Reserve, 3, 0xa, 0), "04/44/00");
        assert_eq!(fs::read_to_string(array.file("calls")).unwrap().contains("EPERM"), no_links);
        array.crash_and_restart();
        let a1 = array.path("a1");
        assert_eq!((a1.keys(), a1.reservation()), (vec![0xa], None));
        assert_eq!(state_file(&array).extension().unwrap(), "json");
    }
}

#[test]
fn a_first_change_is_refused_until_every_new_folder_is_synced() {
    for folder in ["state", "state/vhost-alua"] {
        let array = Array::prepare(IMAGE);
        fs::create_dir_all(array.file(folder)).unwrap();
        start_with_failing_folder(&array, folder, false);
        let a1 = array.path("a1");
        (0..2).for_each(|_| a1.expect(&register(0xa, APTPL), "04/44/00"));
        array.crash_and_restart();
        assert_eq!(array.path("a1").keys().len(), 0, "{folder}");
    }
}

#[test]
fn a_change_that_cannot_be_saved_is_not_answered_good() {
    let array = Array::new(&format!("alua = 'explicit'\n{IMAGE}"));
    let a1 = array.path("a1");
    a1.good(&register(0xa, APTPL));
    fs::rename(array.file("state"), array.file("moved")).unwrap();
    fs::write(array.file("state"), "not a folder").unwrap();
    let mut page = a1.page(0x08, 0);
    page[2] = 0;
    a1.expect(&reserve_out(Out::Reserve, 3, 0xa, 0), "04/44/00");
    a1.expect(&stpg(&[(0, 2)]), "04/67/0A");
    a1.expect(&mode_select(&page).with(1, 1), "04/44/00");
    assert_eq!((a1.reservation(), a1.states(), a1.bit(WCE)), (None, "01".into(), true));
    assert_mentions(&array.log(), &["state"]);
}
