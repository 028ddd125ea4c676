//! What each verb means on the wire: the table of docs/iscsi.md.

use std::io::ErrorKind;
use std::net::TcpStream;

use super::initiator::*;
use crate::harness::*;

#[test]
fn a_link_that_is_down_is_silent_and_its_session_outlasts_that() {
    let array = serve(TWO_HOSTS);
    let mut initiator = Initiator::log_in(&array, "a1", "");
    array.verb("fault add --op write hold");
    initiator.park(&array, "a1", &write(0, &blocks(1, 1)));
    array.verb("link h1-a1 down");
    array.verb("fault clear");
    let command = initiator.command(&read(0, 1));
    initiator.send(&command);
    let mut discovery = Initiator::connect(&array, "a1");
    discovery.send(&login_request(1, &format!("InitiatorName={H1} SessionType=Discovery")));

    let mut other = Initiator::log_in_as(&array, "a1", 1, &names(H2));
    other.attentions();
    assert_eq!(other.good(&read(0, 1)), blocks(0, 1));
    initiator.assert_silent(&array);
    discovery.assert_silent(&array);
    array.verb("link h1-a1 up");
    assert_eq!([(); 2].map(|()| initiator.finish().1.verdict()), [GOOD; 2]);
    assert_eq!(discovery.receive().login_status(), 0);
    assert_eq!((initiator.attentions(), &array.nexus("a1")["losses"]), (String::new(), &0.into()));
}

#[test]
fn what_a_host_sent_over_a_dead_link_never_lands_once_it_has_given_up() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", "FirstBurstLength=262144");
    array.verb("link h1-a1 down");
    // More than the sockets hold.
    for _ in 0..64 {
        let command = initiator.command(&write(0, &blocks(1, 512)));
        initiator.send(&command);
    }
    drop(initiator);
    wait_until("the session is over", || array.nexus("a1")["up"] == false);
    array.verb("link h1-a1 up");
    assert_eq!(Initiator::log_in(&array, "a1", "").good(&read(0, 1)), blocks(0, 1));
}

#[test]
fn an_offline_port_closes_its_connections_and_refuses_new_ones() {
    let array = serve("");
    let refusal = |port| TcpStream::connect(portal(&array, port)).err().map(|it| it.kind());
    for (down, up) in
        [("port a1 offline", "port a1 online"), ("controller a down", "controller a up")]
    {
        let (mut session, mut unnamed) =
            (Initiator::log_in(&array, "a1", ""), Initiator::connect(&array, "a1"));
        array.verb(down);
        assert_eq!([refusal("a1"), refusal("b1")], [Some(ErrorKind::ConnectionRefused), None]);
        session.assert_closed();
        unnamed.assert_closed();
        array.verb(up);
        assert_mentions(
            &Initiator::log_in_as(&array, "a1", 1, &names(H1)).attentions(),
            &["06/29/07"],
        );
    }
}

#[test]
fn a_port_that_stalls_is_silent_until_the_stall_ends() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", "");
    array.verb("port a1 offline --stall 1h");
    let command = initiator.command(&tur());
    initiator.send(&command);
    initiator.assert_silent(&array);
    array.verb("port a1 offline --stall 50ms");
    initiator.assert_closed();
}

#[test]
fn a_nexus_loss_and_a_power_cycle_end_the_session_and_other_resets_do_not() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", "");
    for (verb, attention) in [("reset lun 0", "06/29/03"), ("reset hard", "06/29/02")] {
        array.verb(verb);
        assert_eq!(initiator.attentions(), attention);
    }
    for (verb, attention) in [("reset nexus h1-a1", "06/29/07"), ("reset power", "06/29/01")] {
        array.verb(verb);
        initiator.assert_closed();
        initiator = Initiator::log_in_as(&array, "a1", 1, &names(H1));
        assert_eq!(initiator.attentions(), attention);
    }
    let ups = |kind| Vec::from_iter(array.events(kind).iter().map(|it| it["up"] == true));
    assert_eq!([ups("session"), ups("nexus")], [[true, false, true, false, true]; 2]);
    assert_eq!(array.nexus("a1")["session"]["isid"], "800000000001");
}

#[test]
fn rules_fail_and_change_commands() {
    let array = serve(IMAGE);
    let mut initiator = Initiator::log_in(&array, "a1", "");
    for (action, verdict) in [
        ("transport", "TARGET FAILURE"),
        ("sense 03/11/00", "03/11/00"),
        ("status task-set-full", "TASK SET FULL"),
    ] {
        array.verb(&format!("fault add --count 1 {action}"));
        assert_eq!(initiator.ask(&read(0, 1)), verdict);
    }
    array.verb("fault add --count 1 patch 2 beef");
    assert_eq!(initiator.good(&read(0, 1))[..5], [0, 0, 0xbe, 0xef, 0]);
    array.verb("fault add --count 1 truncate 100");
    assert_eq!(initiator.good(&read(0, 1)).len(), 100);
    array.verb("fault add --count 1 lost-reply");
    assert_eq!(initiator.ask(&write(0, &blocks(4, 1))), "TARGET FAILURE");
    assert_eq!(array.image(0, 512), blocks(4, 1));
    array.verb("fault add --op tmf transport");
    let function = initiator.function(5, None);
    initiator.send(&function);
    initiator.assert_closed();
}

#[test]
fn a_change_of_luns_is_an_asynchronous_message_with_its_sense_data() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", "");
    for (verb, code) in [
        ("lun add 7 --size 1M", [0x3f, 0x0e]),
        ("lun resize 7 2M", [0x2a, 0x09]),
        ("lun remove 7", [0x3f, 0x0e]),
    ] {
        array.verb(verb);
        let message = initiator.receive();
        assert_eq!((message.header[0], message.header[9], message.header[36]), (0x32, 7, 0));
        assert_eq!((message.data[4], &message.data[14..16]), (0x06, &code[..]));
    }
    array.verb("lun add 8 --size 1M --silent");
    initiator.assert_idle();
}

#[test]
fn a_login_hangs_is_refused_or_is_redirected() {
    let array = serve("");
    let request = login_request(1, &names(H1));
    let attempt = || Initiator::connect(&array, "a1").exchange(&request);
    array.verb("portal a refuse");
    assert_eq!(attempt().login_status(), 0x0301);
    array.verb("portal a1 redirect b2");
    let moved = attempt();
    assert_eq!(moved.login_status(), 0x0101);
    assert_eq!(moved.pairs(), [format!("TargetAddress={},4", portal(&array, "b2"))]);
    assert_eq!(array.nexus("a1")["logins"], "redirect b2");
    assert_mentions(&array.fails("portal b redirect b2", 2), &["b2 would redirect to itself"]);

    array.verb("portal h1-a1 hang");
    let mut initiator = Initiator::connect(&array, "a1");
    initiator.send(&request);
    initiator.assert_silent(&array);
    assert_eq!(array.nexus("a1")["up"], false);
    array.verb("portal h1 accept");
    assert_eq!(initiator.receive().login_status(), 0);
}

#[test]
fn one_digest_is_sent_wrong_if_the_session_has_any() {
    let array = serve("");
    let _plain = Initiator::log_in(&array, "b1", "");
    assert_mentions(
        &array.fails("portal b bad-digest data", 3),
        &["b has no session with data digests"],
    );
    let mut initiator = Initiator::log_in(&array, "a1", "HeaderDigest=CRC32C DataDigest=CRC32C");
    for (digest, are_right) in [("header", [false, true]), ("data", [true, false])] {
        array.verb(&format!("portal a1 bad-digest {digest}"));
        let command = initiator.command(&read(0, 1));
        initiator.send(&command);
        assert_eq!(initiator.receive_unchecked().1, are_right);
        initiator.good(&read(0, 1));
    }
}

#[test]
fn a_session_that_is_asked_to_log_out_is_ended_if_it_does_not() {
    let array = serve("");
    assert_mentions(&array.fails("portal a request-logout", 3), &["a has no session"]);
    let mut initiator = Initiator::log_in(&array, "a1", "");
    array.verb("portal a request-logout");
    let message = initiator.receive();
    assert_eq!((message.header[0], message.header[36], be(&message.header[42..44])), (0x32, 1, 10));
    assert_eq!(initiator.ask(&tur()), GOOD);
    initiator.assert_closed();
}
