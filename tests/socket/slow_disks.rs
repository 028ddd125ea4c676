//! While one image's system call, or the saving of state, does not return, only what must wait for
//! it does. `strace` holds the call until the test lets go.

use std::fs::{self, File};

use crate::harness::*;

/// LUN 0 is the slow image, LUN 1 is in memory and LUN 2 is another image.
fn with_stuck(calls: &str, file: &str, lun_0: &str) -> Array {
    let others = "[[lun]]\nsize = '1M'\n[[lun]]\nimage = 'other.raw'";
    let array = Array::prepare(&format!("{TWO_HOSTS}{IMAGE}{lun_0}\n{others}"));
    File::create(array.file("other.raw")).unwrap().set_len(1 << 20).unwrap();
    fs::create_dir_all(array.file("state/vhost-alua")).unwrap();
    let path = format!("--trace-path={}", array.file(file).display());
    let trace = format!("--trace={calls}");
    let inject = format!("--inject={calls}:delay_enter=3600s");
    array.start_with(&["strace", "-D", "-f", "-qq", "-o", "calls", &path, &trace, &inject], "");
    array
}

fn await_stuck(array: &Array, calls: usize) {
    wait_until("the calls have begun", || {
        fs::read_to_string(array.file("calls")).unwrap().matches('(').count() >= calls
    });
}

/// A path that has been there, a new one, and a new control client.
fn all_else_goes_on(array: &Array, path: &Path) {
    for path in [path, &Path::connect(&array.socket("h2-b2"))] {
        for lun in [1, 2] {
            path.attentions_on(lun);
            path.good(&write(0, &blocks(7, 8)).with(1, 0x08).lun(lun));
            assert_eq!(path.good(&read(0, 8).lun(lun)), blocks(7, 8));
        }
    }
    for verb in ["status", "prefer b --lun 1", "link h2-a2 down", "lun resize 2 2M", "reset lun 2"]
    {
        array.verb(verb);
    }
}

/// A write of ones to LUN 0 on the first path, which is stuck. Both hosts are registered.
fn stuck_write(lun_0: &str) -> (Array, [Path; 2], Ticket) {
    let array = with_stuck(WRITES, "disk.raw", lun_0);
    let paths = array.paths(["h1-a1", "h2-b1"]);
    paths[0].good(&register(0xa, 0));
    paths[1].good(&register(0xb, 0));
    let ticket = paths[0].submit(&write(0, &blocks(1, 8)));
    await_stuck(&array, 1);
    (array, paths, ticket)
}

fn await_event(array: &Array, kind: &str, words: &str) {
    wait_until(words, || array.events(kind).iter().any(|it| it.to_string().contains(words)));
}

#[test]
fn only_the_verb_that_ends_a_stuck_write_waits_for_it() {
    for (verb, event, verdict) in [
        ("reset lun 0", "reset", "RESET"),
        ("reset power", "reset", "RESET"),
        ("link h1-a1 down", "link", TRANSPORT_FAILURE),
        ("controller a down", "port", TRANSPORT_FAILURE),
        ("lun remove 0", "lun", "05/25/00"),
        ("lun unmap 0 --host h1", "lun", "05/25/00"),
        ("lun protect 0 on", "lun", GOOD),
    ] {
        let (array, [a1, b1], ticket) = stuck_write("");
        let mut waiting = array.spawn(verb);
        await_event(&array, event, verb);
        all_else_goes_on(&array, &b1);
        assert!(a1.is_open(&ticket) && !waiting.has_ended(), "{verb}");
        if verb == "lun remove 0" {
            assert_mentions(&array.fails("lun add 0 --size 1M", 3), &["still being removed"]);
        }
        array.release_tracer();
        assert!(waiting.end().success(), "{verb}");
        assert_eq!(array.image(0, 4096), blocks(1, 8), "{verb}");
        assert_eq!(a1.verdict(&ticket), verdict, "{verb}");
    }
}

#[test]
fn only_the_function_or_preemption_that_ends_a_stuck_write_waits_for_it() {
    let (array, [a1, b1], ticket) = stuck_write("");
    let abort = a1.submit_function(Function::AbortTask, 0, ticket.id);
    let preempt = b1.submit(&reserve_out(Out::PreemptAndAbort, 5, 0xb, 0xa));
    await_event(&array, "reservation", "PREEMPT AND ABORT");
    await_event(&array, "task-management", "ABORT TASK");
    all_else_goes_on(&array, &a1);
    assert_eq!(a1.manage(Function::LunReset, 1, 0), FUNCTION_COMPLETE);
    assert!(a1.is_open(&ticket) && a1.is_open(&abort) && b1.is_open(&preempt));
    array.release_tracer();
    assert_eq!(a1.collect(&abort).0, [FUNCTION_COMPLETE]);
    assert!(!a1.is_open(&ticket), "the command is answered before the function");
    assert_eq!([a1.verdict(&ticket), b1.verdict(&preempt)], ["ABORTED", GOOD]);
}

#[test]
fn a_preemption_waits_for_the_stuck_write_of_a_host_that_has_gone() {
    let (array, [a1, b1], _) = stuck_write("");
    drop(a1);
    wait_until("the nexus is lost", || array.nexus("h1-a1")["up"] == false);
    let returning = std::os::unix::net::UnixStream::connect(array.socket("h1-a1")).unwrap();
    let preempt = b1.submit(&reserve_out(Out::PreemptAndAbort, 5, 0xb, 0xa));
    let overwrite = b1.submit(&write(0, &blocks(2, 8)));
    await_event(&array, "reservation", "PREEMPT AND ABORT");
    all_else_goes_on(&array, &b1);
    assert!(b1.is_open(&preempt));
    assert_eq!(fs::read_to_string(array.file("calls")).unwrap().matches("pwrite").count(), 1);
    array.release_tracer();
    assert_eq!([b1.verdict(&preempt), b1.verdict(&overwrite)], [GOOD, GOOD]);
    assert_eq!(array.image(0, 4096), blocks(2, 8));
    drop(returning);
}

#[test]
fn only_the_front_end_that_stops_a_ring_waits_for_its_write() {
    let (array, [a1, b1], ticket) = stuck_write("");
    let front_end = a1.hba().link.talk("cloning", |front_end| Ok(front_end.clone())).unwrap();
    let stop = std::thread::spawn(move || vhost::VhostBackend::get_vring_base(&front_end, 2));
    all_else_goes_on(&array, &b1);
    assert!(!stop.is_finished());
    array.release_tracer();
    stop.join().unwrap().unwrap();
    assert!(!a1.is_open(&ticket));
}

#[test]
fn a_cache_loses_the_write_that_was_stuck_when_its_controller_failed() {
    let (array, [a1, b1], ticket) = stuck_write(VOLATILE);
    b1.attentions();
    let mut waiting = array.spawn("controller a down");
    await_event(&array, "port", "controller a down");
    let later = [tur(), tur(), synchronize_cache(), read(0, 8)].map(|it| b1.submit(&it));
    all_else_goes_on(&array, &b1);
    array.release_tracer();
    assert!(waiting.end().success());
    assert_eq!(a1.verdict(&ticket), TRANSPORT_FAILURE);
    assert_eq!(b1.verdict(&later[2]), GOOD);
    assert_eq!(b1.finish(&later[3]).data, blocks(0, 8), "a later flush does not save it");
}

#[test]
fn a_late_write_that_is_stuck_holds_up_only_its_blocks_and_a_reset_of_it() {
    let array = with_stuck(WRITES, "disk.raw", "");
    let [a1, b1] = array.paths(["a1", "b1"]);
    array.verb("fault add --lun 0 --count 1 late-write 1ms");
    a1.expect(&write(0, &blocks(1, 8)), TRANSPORT_FAILURE);
    await_stuck(&array, 1);
    let later = b1.submit(&read(0, 8));
    b1.good(&read(8, 8));
    let mut waiting = array.spawn("reset nexus h1-a1");
    await_event(&array, "nexus", "reset nexus");
    all_else_goes_on(&array, &b1);
    assert!(!waiting.has_ended());
    array.release_tracer();
    assert!(waiting.end().success());
    assert_eq!(b1.finish(&later).data, blocks(1, 8));
}

#[test]
fn a_stuck_write_holds_up_only_the_commands_for_its_blocks() {
    for lun_0 in ["", TYPE_1, VOLATILE] {
        let (array, [_a1, b1], _) = stuck_write(lun_0);
        let overlapping = b1.submit(&read(7, 2));
        assert_eq!(b1.good(&read(8, 8)), blocks(0, 8));
        b1.expect(&compare_and_write(9, &blocks(9, 1), &blocks(2, 1)), "0E/1D/00");
        assert!(b1.is_open(&overlapping), "{lun_0}");
        array.release_tracer();
        assert_eq!(b1.finish(&overlapping).data, [blocks(1, 1), blocks(0, 1)].concat());
    }
}

#[test]
fn a_cache_that_loses_a_write_keeps_the_late_one_that_landed_behind_it() {
    let (array, [a1, b1], ticket) = stuck_write(VOLATILE);
    array.verb("fault add --count 1 late-write 1ms");
    b1.expect(&write(4, &blocks(2, 8)), TRANSPORT_FAILURE);
    await_event(&array, "data", "lands late");
    array.release_tracer();
    assert_eq!(a1.verdict(&ticket), GOOD);
    assert_eq!(b1.good(&read(4, 8)), blocks(2, 8));
    array.verb("reset power");
    assert!(array.image(0, 12 * 512) == [blocks(0, 4), blocks(2, 8)].concat());
}

#[test]
fn an_image_with_every_job_stuck_leaves_threads_for_the_others() {
    let array = with_stuck(&format!("{WRITES},fdatasync"), "disk.raw", "");
    let paths = array.paths(["a1", "a2", "b1", "b2"]);
    for (first, path) in (0..).step_by(20).zip(&paths) {
        (first..first + 20).for_each(|lba| _ = path.submit(&write(lba, &blocks(1, 1))));
        (0..10).for_each(|_| _ = path.submit(&synchronize_cache()));
    }
    await_stuck(&array, 96);
    all_else_goes_on(&array, &paths[0]);
    array.release_tracer();
}

#[test]
fn only_the_verb_that_removes_or_resizes_an_image_waits_for_its_file() {
    for (calls, verb) in [("fdatasync", "lun remove 0"), ("ftruncate", "lun resize 0 128M")] {
        let array = with_stuck(calls, "disk.raw", "");
        let a1 = array.path("a1");
        let mut waiting = array.spawn(verb);
        await_stuck(&array, 1);
        all_else_goes_on(&array, &a1);
        if calls == "ftruncate" {
            assert_eq!(a1.capacity(), 131_072);
        }
        assert!(!waiting.has_ended(), "{verb}");
        array.release_tracer();
        assert!(waiting.end().success(), "{verb}");
    }
}

/// A registration with APTPL on the first path, whose save is stuck.
fn stuck_save() -> (Array, [Path; 2], Ticket) {
    let array = with_stuck("fsync", "state/vhost-alua", "");
    let paths = array.paths(["h1-a1", "h2-b1"]);
    let ticket = paths[0].submit(&register(0xa, APTPL));
    await_stuck(&array, 1);
    (array, paths, ticket)
}

#[test]
fn a_change_does_not_hold_until_it_is_saved_and_only_other_changes_wait() {
    let (array, [a1, b1], first) = stuck_save();
    let second = array.park(&b1, &register(0xb, APTPL));
    all_else_goes_on(&array, &b1);
    b1.good(&write(0, &blocks(1, 8)));
    assert_eq!((b1.keys(), a1.is_open(&first)), (vec![], true));
    array.release_tracer();
    assert_eq!([a1.verdict(&first), b1.verdict(&second)], [GOOD, GOOD]);
    array.crash_and_restart();
    assert_eq!(array.path("a1").keys(), [0xa, 0xb]);
}

#[test]
fn a_change_that_is_aborted_while_it_is_saved_is_taken_out_of_the_file_again() {
    let (array, [a1, _b1], ticket) = stuck_save();
    assert_eq!(a1.manage(Function::AbortTask, 0, ticket.id), FUNCTION_COMPLETE);
    assert_eq!(a1.verdict(&ticket), "ABORTED");
    array.release_tracer();
    assert!(array.end_by(rustix::process::Signal::TERM).success());
    array.start();
    assert_eq!(array.path("a1").keys().len(), 0);
}

#[test]
fn only_the_verb_that_gives_a_new_identity_waits_for_its_save() {
    let array = with_stuck("fsync", "state/vhost-alua", "");
    let a1 = array.path("a1");
    let mut waiting = array.spawn("reset nexus h1-a1 --new-identity");
    await_stuck(&array, 1);
    all_else_goes_on(&array, &a1);
    assert_eq!(a1.attentions(), "");
    array.release_tracer();
    assert!(waiting.end().success());
    assert_eq!(a1.attentions(), "29/01");
}
