//! An image whose storage is slow or failing. `strace` makes chosen system calls on the image
//! fail or wait, so these tests see the server's real calls and need no hook in it.

use std::fs::{self, File};

use rustix::process::Signal;

use crate::harness::*;

const SYNCS: &str = "fdatasync,fsync";
const READS: &str = "preadv,preadv2";

/// A server whose `calls` on the image are logged to the file `calls`, and tampered with.
fn tampered(config: &str, calls: &str, how: &str) -> Array {
    let array = Array::prepare(&format!("{config}{IMAGE}[[lun]]\nsize = '1M'"));
    let (trace, inject) = (format!("--trace={calls}"), format!("--inject={calls}:{how}"));
    let image = format!("--trace-path={}", array.file("disk.raw").display());
    array.start_with(&["strace", "-D", "-f", "-qq", "-o", "calls", &image, &trace, &inject], "");
    array
}

fn calls(array: &Array) -> String {
    fs::read_to_string(array.file("calls")).unwrap()
}

/// Submits a write of ones to block 0, and waits until a thread of the server is about to do it.
fn slow_write(array: &Array, path: &Path) -> Ticket {
    let ticket = path.submit(&write(0, &blocks(1, 8)));
    wait_until("the write has begun", || calls(array).contains("pwrite"));
    ticket
}

#[test]
fn a_command_that_promises_stable_storage_fails_if_the_flush_does() {
    let block = blocks(1, 1);
    for command in [
        write(0, &block).with(1, 0x08),
        cdb("2a 08 00000000 00 0001 00").out(&block),
        cdb("2e 00 00000000 00 0001 00").out(&block),
        cdb("8b 08 0000000000000000 00000001 00 00").out(&block),
        compare_and_write(0, &block, &block).with(1, 0x08),
        synchronize_cache(),
        cdb("91 00 0000000000000000 00000000 00 00"),
    ] {
        let array = tampered("", SYNCS, "error=EIO");
        let a1 = array.path("a1");
        a1.good(&write(0, &block));
        a1.expect(&command, "03/0C/00");
        assert_mentions(&array.log(), &["disk.raw", "Input/output error"]);
    }
}

#[test]
fn with_wce_clear_every_write_waits_for_stable_storage() {
    for command in writers() {
        let array = tampered("", SYNCS, "delay_enter=1");
        let a1 = array.path("a1");
        a1.flip(WCE, false);
        let syncs = || calls(&array).matches("sync(").count();
        let before = syncs();
        a1.good(&command);
        assert!(syncs() > before, "{command}");
    }
}

#[test]
fn the_data_is_written_before_the_flush_that_covers_it() {
    let array = tampered("", &format!("{WRITES},{SYNCS}"), "delay_enter=1");
    array.path("a1").good(&write(0, &blocks(1, 1)).with(1, 0x08));
    let calls = calls(&array);
    assert!(
        calls.find("pwrite").is_some() && calls.find("pwrite") < calls.find("sync("),
        "{calls}"
    );
}

#[test]
fn a_failed_flush_with_immed_becomes_a_deferred_error() {
    let array = tampered("", SYNCS, "error=EIO");
    let a1 = array.path("a1");
    a1.good(&write(0, &blocks(1, 1)));
    a1.good(&synchronize_cache().with(1, 0x02));
    let mut sense = Vec::new();
    wait_until("the error is reported", || {
        sense = a1.send(&tur()).response.sense().to_vec();
        !sense.is_empty()
    });
    assert_eq!([sense[0], sense[2], sense[12]], [0x71, 0x03, 0x0c]);
}

#[test]
fn a_flush_after_a_failed_one_does_not_claim_the_lost_writes() {
    // Linux reports a failed write-back once, and then calls the pages clean.
    let array = tampered("", SYNCS, "error=EIO:when=1");
    let a1 = array.path("a1");
    a1.good(&write(0, &blocks(1, 1)));
    (0..40).for_each(|_| a1.expect(&synchronize_cache(), "03/0C/00"));
}

#[test]
fn a_signal_flushes_the_image_and_a_failure_shows_in_the_exit_status() {
    let array = tampered("", SYNCS, "error=EIO");
    array.path("a1").good(&write(0, &blocks(1, 1)));
    assert_eq!(array.end_by(Signal::TERM).code(), Some(3));
    assert_mentions(&array.log(), &["disk.raw"]);
}

#[test]
fn each_failure_of_the_storage_has_its_sense_code_and_a_line_in_the_log() {
    for (calls, error, command, verdict, words) in [
        (WRITES, "ENOSPC", write(0, &blocks(1, 1)), "07/27/07", "No space left"),
        (WRITES, "EDQUOT", write_same(0, 8, &blocks(1, 1)), "07/27/07", "quota"),
        (WRITES, "EIO", write(0, &blocks(1, 1)), "03/0C/00", "Input/output error"),
        (READS, "EIO", read(0, 1), "03/11/00", "Input/output error"),
        ("fallocate", "EIO", unmap(&[(0, 8)]), "03/0C/00", "Input/output error"),
    ] {
        let array = tampered("", calls, &format!("error={error}"));
        let a1 = array.path("a1");
        (0..100).for_each(|_| a1.expect(&command, verdict));
        a1.good(&command.lun(1));
        assert_mentions(&array.log(), &["disk.raw", words]);
        assert!(array.log().lines().count() < 50, "the log is flooded");
    }
}

#[test]
fn unmap_still_zeroes_where_the_file_system_cannot_punch_holes() {
    let array = tampered("", "fallocate", "error=EOPNOTSUPP");
    let a1 = array.path("a1");
    a1.good(&write(0, &blocks(1, 16)));
    a1.good(&unmap(&[(0, 8)]));
    assert_eq!(a1.good(&read(0, 16)), [blocks(0, 8), blocks(1, 8)].concat());
}

#[test]
fn a_file_size_limit_fails_the_write_that_passes_it_and_not_the_server() {
    let array = Array::prepare(IMAGE);
    array.start_with(&["prlimit", "--fsize=1048576"], "");
    let a1 = array.path("a1");
    a1.good(&write(2040, &blocks(1, 8)));
    // The kernel does the first half, and reports no error until it is asked for the second.
    a1.expect(&write(2040, &blocks(2, 16)), "07/27/07");
    a1.good(&tur());
}

#[test]
fn an_image_truncated_underneath_gives_errors_and_never_zeros() {
    let array = Array::new(IMAGE);
    let a1 = array.path("a1");
    a1.good(&write(0, &blocks(1, 4096)));
    File::options().write(true).open(array.file("disk.raw")).unwrap().set_len(1 << 20).unwrap();
    assert_eq!(a1.good(&read(2040, 8)), blocks(1, 8));
    a1.expect(&read(2040, 16), "03/11/00");
    assert_mentions(&array.log(), &["disk.raw"]);
    // A write past the cut would grow the file again, and turn the lost blocks into zeros.
    a1.ask(&write(8192, &blocks(2, 8)));
    a1.expect(&read(3000, 8), "03/11/00");
}

#[test]
fn a_write_past_an_unnoticed_cut_does_not_turn_the_lost_blocks_into_zeros() {
    let array = Array::new(IMAGE);
    let a1 = array.path("a1");
    a1.good(&write(3000, &blocks(1, 8)));
    File::options().write(true).open(array.file("disk.raw")).unwrap().set_len(1 << 20).unwrap();
    a1.ask(&write(8192, &blocks(2, 8)));
    a1.expect(&read(3000, 8), "03/11/00");
}

#[test]
fn a_slow_flush_holds_up_neither_other_commands_nor_verbs() {
    let array = tampered("", SYNCS, "delay_enter=3600s");
    let [a1, b1] = array.paths(["a1", "b1"]);
    a1.good(&write(0, &blocks(1, 8)));
    let flush = a1.submit(&synchronize_cache());
    wait_until("the flush has begun", || calls(&array).contains("sync("));
    for path in [&a1, &b1] {
        path.good(&write(8, &blocks(2, 8)));
        assert_eq!(path.good(&read(0, 8)), blocks(1, 8));
    }
    array.verb("failover");
    assert!(a1.is_open(&flush));
    array.release_tracer();
}

#[test]
fn a_write_whose_flush_hangs_can_be_stopped_and_ended() {
    let array = tampered("", SYNCS, "delay_enter=3600s");
    let [a1, b1] = array.paths(["a1", "b1"]);
    let stuck = [1, 2].map(|count| {
        let ticket = a1.submit(&write(0, &blocks(1, 8)).with(1, 0x08));
        wait_until("the flush has begun", || calls(&array).matches("sync(").count() == count);
        ticket
    });
    a1.stop();
    a1.start();
    assert_eq!(a1.manage(Function::AbortTask, 0, stuck[0].id), FUNCTION_COMPLETE);
    array.verb("link h1-a1 down");
    assert_eq!(stuck.map(|ticket| a1.verdict(&ticket)), ["ABORTED", TRANSPORT_FAILURE]);
    assert_eq!(b1.good(&read(0, 8)), blocks(1, 8));
    array.release_tracer();
}

#[test]
fn whatever_ends_a_write_waits_until_it_can_no_longer_land() {
    type End<'a> = &'a dyn Fn(&Array, &[Path; 2], &Ticket);
    let verb = |words: &'static str| {
        move |array: &Array, _: &[Path; 2], _: &Ticket| drop(array.verb(words))
    };
    let ends: [(&str, End); 9] = [
        ("ABORT TASK", &|_, [a, _], ticket| {
            assert_eq!(a.manage(Function::AbortTask, 0, ticket.id), 0)
        }),
        ("LU RESET", &|_, [_, b], _| assert_eq!(b.manage(Function::LunReset, 0, 0), 0)),
        ("PREEMPT AND ABORT", &|_, [_, b], _| {
            drop(b.good(&reserve_out(Out::PreemptAndAbort, 5, 0xb, 0xa)))
        }),
        ("stop", &|_, [a, _], _| a.stop()),
        ("reset nexus", &verb("reset nexus h1-a1")),
        ("reset power", &verb("reset power")),
        ("port offline", &verb("port a1 offline")),
        ("controller down", &verb("controller a down")),
        ("lun remove", &verb("lun remove 0")),
    ];
    for (name, end) in ends {
        let array = tampered(TWO_HOSTS, WRITES, "delay_enter=200ms");
        let paths = array.paths(["h1-a1", "h2-b1"]);
        paths[0].good(&register(0xa, 0));
        paths[1].good(&register(0xb, 0));
        let ticket = slow_write(&array, &paths[0]);
        end(&array, &paths, &ticket);
        // The system call cannot be called back, so it must be over by now.
        assert_eq!(array.image(0, 4096), blocks(1, 8), "{name}");
    }
}

#[test]
fn a_new_front_end_does_not_overtake_the_last_ones_write() {
    let array = tampered("", WRITES, "delay_enter=300ms:when=1");
    let a1 = array.path("a1");
    slow_write(&array, &a1);
    drop(a1);
    let a1 = array.path("a1");
    assert_eq!(a1.good(&read(0, 8)), blocks(1, 8));
}

#[test]
fn compare_and_write_waits_for_a_write_under_way() {
    let array = tampered("", WRITES, "delay_enter=200ms");
    let [a1, b1] = array.paths(["a1", "b1"]);
    let ticket = slow_write(&array, &a1);
    b1.expect(&compare_and_write(7, &blocks(0, 1), &blocks(2, 1)), "0E/1D/00");
    assert_eq!(a1.verdict(&ticket), GOOD);
}

#[test]
fn a_read_waits_for_a_compare_and_write_under_way() {
    let array = tampered("", WRITES, "delay_enter=200ms");
    let [a1, b1] = array.paths(["a1", "b1"]);
    let ticket = a1.submit(&compare_and_write(0, &blocks(0, 8), &blocks(2, 8)));
    wait_until("it has compared", || calls(&array).contains("pwrite"));
    assert_eq!(b1.good(&read(7, 1)), blocks(2, 1));
    assert_eq!(a1.verdict(&ticket), GOOD);
}

#[test]
fn reads_that_come_together_get_their_own_data_or_error_with_and_without_io_uring() {
    for forbid in [&[][..], &["--inject=io_uring_setup:error=EPERM"]] {
        let array = Array::prepare(IMAGE);
        let strace = ["strace", "-D", "-f", "-qq", "-o", "calls", "--trace=io_uring_setup"];
        array.start_with(&[&strace, forbid].concat(), "");
        let a1 = array.path("a1");
        let data = pattern(1, 24 * 4096);
        a1.good(&write(0, &data).with(1, 0x08));
        // Half of what is left leaves the page cache, and the last four pieces are cut off.
        let image = File::options().write(true).open(array.file("disk.raw")).unwrap();
        image.set_len(20 * 4096).unwrap();
        rustix::fs::fadvise(&image, 10 * 4096, None, rustix::fs::Advice::DontNeed).unwrap();

        a1.stop();
        let reads: Vec<_> = (0..24).map(|piece| a1.submit(&read(piece * 8, 8))).collect();
        a1.start();
        for (piece, ticket) in reads.iter().enumerate() {
            match piece {
                ..20 => assert!(a1.finish(ticket).data == data[piece * 4096..][..4096], "{piece}"),
                _ => assert_eq!(a1.verdict(ticket), "03/11/00"),
            }
        }
    }
}
