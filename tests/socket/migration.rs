//! Live migration, as vhost-user's "Migration" describes it: the dirty log, and a second front end.

use std::collections::BTreeSet;

use vhost::{VhostBackend, VhostUserDirtyLogRegion};

use crate::frontend::{Link, Memory};
use crate::harness::*;

const F_LOG_ALL: u64 = 1 << 26;
const PAGE: usize = 4096;
/// One bit for each page of 1 GiB.
const LOG_SIZE: usize = 32 << 10;

struct DirtyLog(Memory);

impl DirtyLog {
    fn give(path: &Path, size: usize) -> Self {
        let log = Memory::new(LOG_SIZE as u64).unwrap();
        let mmap_handle = log.region().mmap_handle;
        let region =
            VhostUserDirtyLogRegion { mmap_size: size as u64, mmap_offset: 0, mmap_handle };
        path.hba().link.talk("giving a log", |it| it.set_log_base(0, Some(region))).unwrap();
        Self(log)
    }

    /// The pages that are marked. It clears them, as QEMU does.
    fn take(&self) -> BTreeSet<usize> {
        let mut bits = vec![0; LOG_SIZE];
        self.0.read(0, &mut bits);
        self.0.write(0, &vec![0; LOG_SIZE]);
        (0..LOG_SIZE * 8).filter(|page| bits[page / 8] >> (page % 8) & 1 == 1).collect()
    }
}

fn set_logging(path: &Path, is_on: bool) {
    let link = &mut path.hba().link;
    let features = link.features | if is_on { F_LOG_ALL } else { 0 };
    link.talk("logging", |it| it.set_features(features).and_then(|()| it.get_features())).unwrap();
}

fn connect(array: &Array, nexus: &str) -> Link {
    Link::connect(&array.socket(nexus), Shape::LINUX.features).unwrap()
}

/// A held read of block 1, which holds ones, and a held COMPARE AND WRITE, which fails if it is run
/// twice. A later command is answered first, so that the used index does not tell which are open.
fn hold_two(array: &Array, path: &Path) -> [Ticket; 2] {
    path.good(&write(1, &blocks(1, 1)));
    array.verb("fault add --op io --count 2 hold");
    let commands = [read(1, 1), compare_and_write(2, &blocks(0, 1), &blocks(2, 1))];
    let tickets = commands.map(|command| array.park(path, &command));
    path.good(&tur());
    tickets
}

#[track_caller]
fn assert_done_once(path: &Path, [reading, writing]: [Ticket; 2]) {
    assert_eq!(path.finish(&reading).data, blocks(1, 1));
    assert_eq!(path.verdict(&writing), GOOD);
    assert_eq!(path.good(&read(2, 1)), blocks(2, 1));
}

#[test]
fn every_page_that_the_array_writes_is_logged_and_only_while_that_is_asked() {
    on_each_store(|array, a1| {
        a1.good(&write(0, &pattern(1, 64 << 10)));
        let log = DirtyLog::give(a1, LOG_SIZE);
        a1.good(&read(0, 128));
        assert_eq!(log.take(), [].into());

        set_logging(a1, true);
        array.verb("fault add --count 4 hold");
        let commands = [read(0, 128), inquiry(), read(u64::MAX, 1), write(0, &blocks(1, 64))];
        let mut tickets: Vec<_> = commands.iter().map(|it| array.park(a1, it)).collect();
        tickets.push(a1.listen());
        let before = a1.memory();
        log.take();
        array.verb("fault clear");
        array.verb("lun add 1 --size 1M");
        wait_until("the answers", || !tickets.iter().any(|ticket| a1.is_open(ticket)));
        a1.stop();
        let (after, marked) = (a1.memory(), log.take());
        let pages = before.chunks(PAGE).zip(after.chunks(PAGE)).enumerate();
        let changed: BTreeSet<_> = pages.filter(|(_, (a, b))| a != b).map(|it| it.0).collect();
        assert!(changed.len() > 16 && changed.is_subset(&marked), "{changed:?} {marked:?}");
        // The 32 KiB that were only read from, for the WRITE, are not logged.
        assert!(marked.len() < changed.len() + 4, "{changed:?} {marked:?}");

        a1.start();
        log.take();
        a1.attentions();
        a1.good(&read(0, 128));
        assert_eq!(log.take(), [].into());
    });
}

#[test]
fn a_log_that_is_too_small_is_not_overrun() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let log = DirtyLog::give(&a1, 8);
    set_logging(&a1, true);
    a1.good(&read(0, 2048));
    a1.stop();
    assert_eq!(log.take().last(), Some(&63));
}

#[test]
fn a_destination_takes_over_held_commands_and_the_guest_notices_nothing() {
    // QEMU asks for no log if the guest is stopped before it migrates.
    for (source_quits_first, is_live) in [(false, true), (true, true), (true, false)] {
        on_each_store(|array, a1| {
            let destination = connect(array, "a1");
            let _log = DirtyLog::give(a1, LOG_SIZE);
            set_logging(a1, is_live);
            let tickets = hold_two(array, a1);
            a1.stop();
            let bytes = a1.memory();
            let (source, old_memory) = a1.move_to(destination, &bytes);
            let source = Some(source).filter(|_| !source_quits_first);
            if source_quits_first {
                // The array makes room for a third front end only when it is done with the first.
                wait_until("the source has gone", || Link::connect(&array.socket("a1"), 0).is_ok());
            }
            a1.start();
            drop(source);
            assert_eq!(array.nexus("a1")["held"], 2);
            array.verb("fault clear");
            assert_done_once(a1, tickets);

            let mut left = vec![0; bytes.len()];
            old_memory.read(0, &mut left);
            assert!(left == bytes, "the source's memory was written after it had stopped");
            assert_eq!((a1.attentions(), &array.nexus("a1")["losses"]), (String::new(), &0.into()));
        });
    }
}

#[test]
fn a_delay_that_ends_between_source_and_destination_is_answered_by_the_destination() {
    on_each_store(|array, a1| {
        let destination = connect(array, "a1");
        let tickets = hold_two(array, a1);
        a1.stop();
        let bytes = a1.memory();
        array.verb("fault clear");
        let _source = a1.move_to(destination, &bytes);
        a1.start();
        assert_done_once(a1, tickets);
    });
}

#[test]
fn a_migration_that_fails_leaves_the_source_working() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let destination = connect(&array, "a1");
    let tickets = hold_two(&array, &a1);
    a1.stop();
    drop(destination);
    a1.start();
    array.verb("fault clear");
    assert_done_once(&a1, tickets);
    assert_eq!((a1.attentions(), &array.nexus("a1")["losses"]), (String::new(), &0.into()));
}

#[test]
fn another_guest_does_not_get_the_nexus_of_one_that_is_paused() {
    let array = Array::new("");
    let a1 = array.path("a1");
    let tickets = hold_two(&array, &a1);
    a1.stop();
    assert!(Path::unstarted(&array.socket("a1"), Shape::LINUX).hba().start().is_err());
    a1.start();
    array.verb("fault clear");
    assert_done_once(&a1, tickets);
}

#[test]
fn open_commands_are_taken_up_again_on_another_nexus() {
    let array = Array::new(TWO_HOSTS);
    let a1 = array.path("a1");
    let _log = DirtyLog::give(&a1, LOG_SIZE);
    set_logging(&a1, true);
    let tickets = hold_two(&array, &a1);
    a1.stop();
    drop(a1.move_to(connect(&array, "h2-a1"), &a1.memory()));
    wait_until("the source has gone", || array.nexus("a1")["up"] == false);
    array.verb("fault clear");
    a1.start();
    // The new nexus has its own attention, which the first command gets.
    assert_eq!(tickets.map(|ticket| a1.verdict(&ticket)), ["06/29/01", GOOD]);
    assert_eq!(a1.good(&read(2, 1)), blocks(2, 1));
}

#[test]
fn a_guest_that_is_rolled_back_gets_answers_to_the_commands_that_it_had_open() {
    let array = Array::new("");
    let a1 = array.path("a1");
    a1.good(&write(1, &blocks(1, 1)));
    array.verb("fault add --op read --count 1 hold");
    let ticket = array.park(&a1, &read(1, 1));
    a1.good(&tur());
    a1.stop();
    let saved = a1.memory();
    a1.start();
    array.verb("fault clear");
    wait_until("the answer", || array.nexus("a1")["reads"] == 1);
    a1.stop();
    a1.hba().memory.write(0, &saved);
    a1.start();
    // To the array, rings that jump back are a new nexus.
    assert_eq!(a1.verdict(&ticket), "06/29/07");
    assert_eq!(a1.good(&read(1, 1)), blocks(1, 1));
}
