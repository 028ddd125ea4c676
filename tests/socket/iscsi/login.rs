//! Discovery, login, CHAP, and whose session a nexus is.

use std::fs;
use std::io::Write;
use std::process::{Command as Process, Stdio};

use super::initiator::*;
use crate::harness::*;

const CHAP: &str = "[iscsi]\nchap = { user = 'host', secret_file = 'one' }\n\
                    target_chap = { user = 'array', secret_file = 'two' }\n";
const SECRETS: [&str; 2] = ["what-the-host-knows", "what-the-array-knows"];

fn with_chap() -> Array {
    let array = Array::prepare(CHAP);
    fs::write(array.file("one"), format!("\u{feff}{}\r\n", SECRETS[0])).unwrap();
    fs::write(array.file("two"), SECRETS[1]).unwrap();
    array.start_with(&[], "--iscsi 127.0.0.1:0");
    array
}

/// RFC 1994's response, by `md5sum` or `sha256sum`.
fn response(tool: &str, id: u8, secret: &str, challenge: &[u8]) -> String {
    let mut hash = Process::new(tool).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    hash.stdin.take().unwrap().write_all(&[&[id], secret.as_bytes(), challenge].concat()).unwrap();
    let output = String::from_utf8(hash.wait_with_output().unwrap().stdout).unwrap();
    format!("0x{}", output.split(' ').next().unwrap())
}

fn security(flags: u8, pairs: &str) -> Pdu {
    login_request(1, pairs).bytes(1, &[flags])
}

/// Gives the array's identifier and challenge.
fn challenged(array: &Array, algorithms: &str) -> (Initiator, u8, String) {
    let mut initiator = Initiator::connect(array, "a1");
    let first = initiator.exchange(&security(0x81, &format!("{} AuthMethod=None,CHAP", names(H1))));
    assert_eq!((first.header[1], first.keys()["AuthMethod"]), (0x00, "CHAP"));
    let second = initiator.exchange(&security(0x00, &format!("CHAP_A={algorithms}")));
    (initiator, second.keys()["CHAP_I"].parse().unwrap(), second.keys()["CHAP_C"].to_owned())
}

#[test]
fn nothing_listens_unless_asked_and_other_machines_need_chap_or_an_option() {
    let array = Array::new("");
    assert!(array.status().get("iscsi").is_none());
    assert_mentions(&array.fails("portal a1 hang", 2), &["no portals", "--iscsi"]);
    let refusal = Array::prepare("").fails("serve --iscsi 0.0.0.0:0", 2);
    assert_mentions(&refusal, &["0.0.0.0:0", "chap", "--iscsi-open"]);
    assert_mentions(
        &array.fails("serve --dir other --iscsi 127.0.0.1:65534", 3),
        &["65534", "4 TCP ports"],
    );
}

#[test]
fn a_mistake_in_the_iscsi_table_is_named_and_shows_no_secret() {
    for (table, expected) in [
        ("target = 'array'", "array.toml:2: \"array\" is not an iSCSI name"),
        ("initiators = { h3 = 'iqn.a' }", "no host is called \"h3\""),
        ("chap = { user = 'u', secret_file = 'missing' }", "missing: No such file"),
        ("chap = { user = 'u', secret_file = 'short' }", "12 to 255 ASCII characters"),
        ("chap = { user = 'u', secret = 'hunter2-hunter2' }", "expected `user` or `secret_file`"),
        ("target_chap = { user = 'u', secret_file = 'long' }", "target_chap needs chap"),
        (&CHAP[8..].replace("one", "long").replace("two", "long"), "the same secret"),
    ] {
        let array = Array::prepare(&format!("[iscsi]\n{table}"));
        fs::write(array.file("short"), "hunter2").unwrap();
        fs::write(array.file("long"), "hunter2-hunter2").unwrap();
        let refusal = array.fails("serve --config array.toml", 2);
        assert_mentions(&refusal, &[expected]);
        assert!(!refusal.contains("hunter2"), "{refusal}");
    }
}

#[test]
fn discovery_lists_each_port_as_a_portal_group_over_several_pdus() {
    let ports = Vec::from_iter((1..=20).map(|it| format!("'p{it}'"))).join(",");
    let array = serve(&format!("controller = [{{ name = 'a', ports = [{ports}] }}]"));
    let keys = format!("InitiatorName={H1} SessionType=Discovery MaxRecvDataSegmentLength=512");
    let mut initiator = Initiator::log_in_as(&array, "p2", 1, &keys);
    let request = initiator.request(0x04, 0x80).set(20, NO_TAG).text("SendTargets=All");
    let first = initiator.exchange(&request);
    assert_eq!((first.header[1], first.data.len()), (0x40, 512));
    let again = initiator.request(0x04, 0x80).set(16, request.word(16)).set(20, first.word(20));
    let second = initiator.exchange(&again);
    assert_eq!((second.header[1], second.word(20)), (0x80, NO_TAG));
    let mut expected = vec![format!("TargetName={TARGET}")];
    expected.extend(
        (1..=20).map(|it| format!("TargetAddress={},{it}", portal(&array, &format!("p{it}")))),
    );
    assert_eq!(second.clone().data(&[first.data, second.data].concat()).pairs(), expected);

    let command = initiator.command(&tur());
    let rejected = initiator.exchange(&command);
    assert_eq!(
        (rejected.header[0], rejected.header[2], &rejected.data[..]),
        (0x3f, 4, &command.header[..])
    );
    assert_eq!(array.nexus("p2")["up"], false);
}

#[test]
fn each_key_gets_the_result_that_its_rule_gives() {
    let array = serve("");
    let offer = "HeaderDigest=MD5,None DataDigest=Other MaxConnections=4 InitialR2T=No ImmediateData=No \
                 MaxBurstLength=0x2000 FirstBurstLength=65536 DefaultTime2Wait=7 DefaultTime2Retain=20 \
                 MaxOutstandingR2T=0 DataPDUInOrder=No DataSequenceInOrder=maybe ErrorRecoveryLevel=2 \
                 X-com.example.key=1 MaxRecvDataSegmentLength=4096";
    let request = login_request(1, &format!("{} {offer}", names(&H1.to_uppercase())));
    let response = Initiator::connect(&array, "b1").exchange(&request);
    let expected = "TargetPortalGroupTag=3 HeaderDigest=None DataDigest=Reject MaxConnections=1 InitialR2T=No \
                    ImmediateData=No MaxBurstLength=8192 FirstBurstLength=8192 DefaultTime2Wait=7 \
                    DefaultTime2Retain=0 MaxOutstandingR2T=Reject DataPDUInOrder=Yes DataSequenceInOrder=Reject \
                    ErrorRecoveryLevel=0 X-com.example.key=NotUnderstood MaxRecvDataSegmentLength=262144";
    assert_eq!(response.pairs().join(" "), expected);
    assert_eq!((response.header[1], response.word(28), response.word(32)), (0x87, 1, 128));
    assert_ne!(response.header[14..16], [0, 0]);
}

#[test]
fn a_login_that_is_wrong_gets_its_status_and_is_closed() {
    let array = serve("");
    let good = login_request(1, &names(H1));
    for (request, status) in [
        (login_request(1, &names(H2)), 0x0202),
        (login_request(1, &format!("InitiatorName={H2} SessionType=Discovery")), 0x0202),
        (login_request(1, &format!("InitiatorName={H1} TargetName=iqn.other")), 0x0203),
        (login_request(1, &format!("InitiatorName={H1}")), 0x0207),
        (login_request(1, &format!("{} SessionType=Boot", names(H1))), 0x0209),
        (login_request(1, &format!("{} InitialR2T=No InitialR2T=No", names(H1))), 0x0200),
        (security(0x81, &format!("{} AuthMethod=CHAP", names(H1))), 0x0201),
        (good.clone().data(b"no equals sign\0"), 0x0200),
        (good.clone().bytes(1, &[0x84]), 0x0200),
        (good.clone().bytes(2, &[1, 1]), 0x0205),
        (good.clone().bytes(14, &[0, 9]), 0x020a),
    ] {
        let mut initiator = Initiator::connect(&array, "a1");
        assert_eq!(initiator.exchange(&request).login_status(), status, "{:?}", request.pairs());
        initiator.assert_closed();
    }
    assert_mentions(&array.log(), &[H2, "is not the name of a host"]);
}

#[test]
fn a_logins_text_may_come_in_pieces() {
    let array = serve("");
    let (whole, mut initiator) = (login_request(1, &names(H1)), Initiator::connect(&array, "a1"));
    let first = initiator.exchange(&whole.clone().bytes(1, &[0x44]).data(&whole.data[..21]));
    assert_eq!((first.login_status(), first.header[1], first.data.len()), (0, 0x04, 0));
    assert_eq!(initiator.exchange(&whole.clone().data(&whole.data[21..])).header[1], 0x87);
    assert_eq!(initiator.attentions(), "06/29/01");
}

#[test]
fn chap_works_both_ways_with_either_hash_and_its_secrets_stay_hidden() {
    let array = with_chap();
    for (algorithms, tool) in [("5", "md5sum"), ("8,7,5", "sha256sum")] {
        let (mut initiator, id, challenge) = challenged(&array, algorithms);
        let own = response(tool, id, SECRETS[0], &hex(&challenge[2..]));
        let keys = format!("CHAP_N=host CHAP_R={own} CHAP_I=9 CHAP_C=0bAQID");
        let answer = initiator.exchange(&security(0x83, &keys));
        let expected = format!("CHAP_N=array CHAP_R={}", response(tool, 9, SECRETS[1], &[1, 2, 3]));
        assert_eq!((answer.header[1], answer.pairs().join(" ")), (0x83, expected));
        initiator.assert_idle();
    }
    let shown =
        [array.verb("status"), array.status().to_string(), array.verb("events"), array.log()];
    assert!(!shown.concat().contains("knows"));
}

#[test]
fn chap_cannot_be_skipped_guessed_or_reflected() {
    let array = with_chap();
    for request in
        [login_request(1, &names(H1)), security(0x83, &format!("{} AuthMethod=None", names(H1)))]
    {
        assert_eq!(Initiator::connect(&array, "a1").exchange(&request).login_status(), 0x0201);
    }
    for (user, secret, reflects) in
        [("host", SECRETS[1], false), ("other", SECRETS[0], false), ("host", SECRETS[0], true)]
    {
        let (mut initiator, id, challenge) = challenged(&array, "5");
        let own = response("md5sum", id, secret, &hex(&challenge[2..]));
        let more = if reflects { format!("CHAP_I=1 CHAP_C={challenge}") } else { String::new() };
        let answer =
            initiator.exchange(&security(0x83, &format!("CHAP_N={user} CHAP_R={own} {more}")));
        assert_eq!((answer.login_status(), answer.data.len()), (0x0201, 0));
    }
    assert_eq!(array.nexus("a1")["losses"], 0);
}

#[test]
fn a_login_with_the_same_isid_reinstates_the_session_and_its_commands_never_run() {
    let array = serve("");
    let mut old = Initiator::log_in(&array, "a1", "");
    array.verb("fault add --op write hold");
    old.park(&array, "a1", &write(0, &blocks(1, 1)));
    let mut new = Initiator::log_in_as(&array, "a1", 1, &names(H1));
    old.assert_closed();
    array.verb("fault clear");
    assert_eq!(new.attentions(), "06/29/07");
    assert_eq!(new.good(&read(0, 1)), blocks(0, 1));
}

#[test]
fn another_isid_gets_the_nexus_only_from_a_session_that_does_not_answer() {
    let array = serve("");
    let mut first = Initiator::log_in(&array, "a1", "");
    for (answers, status) in [(true, 0x0302), (false, 0)] {
        let mut second = Initiator::connect(&array, "a1");
        second.send(&login_request(2, &names(H1)));
        let ping = first.receive();
        assert_eq!((ping.header[0], ping.word(16)), (0x20, NO_TAG));
        if answers {
            first.send(&Pdu::new(0x40, 0x80, NO_TAG).set(20, ping.word(20)).set(24, first.cmd_sn));
        }
        assert_eq!(second.receive().login_status(), status);
    }
    first.assert_closed();
}

#[test]
fn a_registration_belongs_to_the_name_and_isid_across_logouts_and_restarts() {
    let array = serve(IMAGE);
    let mut first = Initiator::log_in(&array, "a1", "");
    first.good(&register(0xa1, 0x01));
    first.good(&reserve_out(Out::Reserve, 1, 0xa1, 0));
    let name = format!("{H1},i,0x800000000001\0");
    assert_eq!(first.good(&reserve_in(3))[32..], [b"\x45\0\0\x38", name.as_bytes()].concat());
    let logout = first.request(0x06, 0x80);
    assert_eq!(first.exchange(&logout).header[..3], [0x26, 0x80, 0]);
    first.assert_closed();

    array.end_by(rustix::process::Signal::TERM);
    array.start_with(&[], "--iscsi 127.0.0.1:0");
    for (isid, verdict) in [(2, CONFLICT), (1, GOOD)] {
        wait_until("the last session is over", || array.nexus("a1")["up"] == false);
        let mut initiator = Initiator::log_in_as(&array, "a1", isid, &names(H1));
        assert_eq!(initiator.attentions(), "06/29/01");
        assert_eq!(initiator.ask(&write(0, &blocks(1, 1))), verdict);
    }
}

#[test]
fn a_reservation_moves_to_the_port_that_an_iscsi_transport_id_names() {
    let array = serve(TWO_HOSTS);
    let mut first = Initiator::log_in(&array, "a1", "");
    first.good(&register(0xa1, 0));
    first.good(&reserve_out(Out::Reserve, 1, 0xa1, 0));
    let head = hex("00000000000000a1 00000000000000b2 0000 0002 0000003c 45000038");
    let list = [head, format!("{H2},i,0x800000000007\0").into_bytes()].concat();
    first.good(&cdb("5f 07 01 0000 00000054 00").out(&list));
    assert_eq!(first.ask(&write(0, &blocks(1, 1))), CONFLICT);
    let mut second = Initiator::log_in_as(&array, "a2", 7, &names(H2));
    second.attentions();
    second.good(&write(0, &blocks(1, 1)));
}

#[test]
fn one_array_serves_both_transports_but_a_nexus_has_one_at_a_time() {
    let array = serve("");
    let (virtio, mut iscsi) = (array.path("a1"), Initiator::log_in(&array, "a2", ""));
    virtio.good(&write(8, &pattern(1, 1024)));
    assert_eq!(iscsi.good(&read(8, 2)), pattern(1, 1024));
    let request = login_request(1, &names(H1));
    assert_eq!(Initiator::connect(&array, "a1").exchange(&request).login_status(), 0x0301);
    let _front_end = std::os::unix::net::UnixStream::connect(array.socket("a2")).unwrap();
    wait_until("the front end is turned away", || array.log().contains("has an iSCSI session"));
    assert_eq!(iscsi.ask(&tur()), GOOD);
    drop(virtio);
    wait_until("the nexus is free", || array.nexus("a1")["up"] == false);
    Initiator::log_in(&array, "a1", "");
}
