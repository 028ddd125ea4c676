//! Peers that stall or break the limits hold up no other, and cost little.

use std::io::Write;

use super::initiator::*;
use crate::harness::*;

#[test]
fn idle_connections_make_room_for_a_login_and_end_in_time() {
    let array = serve("");
    let mut session = Initiator::log_in(&array, "a1", "");
    let mut idle = Vec::from_iter((0..140).map(|_| Initiator::connect(&array, "a1")));
    idle[139].stream.write_all(&[0x43, 0x87]).unwrap();
    idle[0].assert_closed();
    idle[139].assert_silent(&array);
    Initiator::log_in_as(&array, "a1", 1, &format!("InitiatorName={H1} SessionType=Discovery"));
    idle[139].assert_closed();
    assert_eq!(session.ask(&tur()), GOOD);
}

#[test]
fn a_peer_that_sends_too_much_or_no_login_is_closed() {
    let array = serve("");
    let mut stranger = Initiator::connect(&array, "a1");
    let command = stranger.command(&tur());
    stranger.send(&command);
    stranger.assert_closed();

    let mut huge = Initiator::connect(&array, "a1");
    huge.stream.write_all(&login_request(1, "").set(4, 8193).header).unwrap();
    huge.assert_closed();

    let mut endless = Initiator::connect(&array, "a1");
    let piece = login_request(1, "").bytes(1, &[0x44]).data(&[b'x'; 8192]);
    assert_eq!(
        [(); 9].map(|()| endless.exchange(&piece).login_status()),
        [0, 0, 0, 0, 0, 0, 0, 0, 0x0200]
    );

    let mut session = Initiator::log_in(&array, "a1", "");
    session.stream.write_all(&Pdu::new(0x40, 0x80, 1).set(4, (256 << 10) + 1).header).unwrap();
    session.assert_closed();
    assert_mentions(&array.log(), &["is not a login", "8193 bytes", "64 KiB", "262145 bytes"]);
}

#[test]
fn a_session_that_reads_nothing_takes_bounded_memory_and_holds_up_no_other() {
    let array = serve("");
    let [mut stalled, mut other] = ["a1", "a2"].map(|port| Initiator::log_in(&array, port, ""));
    let before = array.process_status("RssAnon");
    for _ in 0..100 {
        let command = stalled.command(&read(0, 8192));
        stalled.send(&command);
    }
    (0..200).for_each(|_| assert_eq!(other.ask(&tur()), GOOD));
    assert!(array.process_status("RssAnon") - before < 40 << 10);
    (0..100).for_each(|_| assert_eq!(stalled.finish().0.len(), 4 << 20));
}

#[test]
fn commands_past_a_sessions_memory_or_past_the_immediate_limit_are_turned_away() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", "");
    array.verb("fault add hold");
    (0..4).for_each(|_| drop(initiator.park(&array, "a1", &read(0, 65536))));
    assert_eq!(initiator.ask(&read(0, 1)), "TASK SET FULL");
    for _ in 0..157 {
        let command = initiator.request(0x41, 0x80);
        initiator.send(&command);
    }
    assert_eq!(initiator.receive().header[..3], [0x3f, 0x80, 0x06]);
    assert_eq!(array.nexus("a1")["held"], 160);
}

#[test]
fn empty_data_at_the_very_end_of_a_sessions_memory_does_no_harm() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", "InitialR2T=No");
    array.verb("fault add --op read hold");
    for blocks in [65536, 65536, 65536, 65528] {
        initiator.park(&array, "a1", &read(0, blocks));
    }
    let command = initiator.command(&write(0, &blocks(1, 8))).bytes(1, &[0x21]).data(&[]);
    initiator.send(&command);
    let data = Pdu::new(0x05, 0x00, command.word(16)).set(20, NO_TAG);
    initiator.send(&data.clone().data(&blocks(1, 8)));
    assert_eq!(
        initiator.exchange(&data.bytes(1, &[0x80]).set(36, 1).set(40, 4096)).verdict(),
        GOOD
    );
}
