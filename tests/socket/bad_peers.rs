//! Broken guests, front ends and control clients. Each may harm only its own connection.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use oorandom::Rand32;
use vhost::vhost_user::VhostUserFrontend;
use vhost::vhost_user::message::VhostUserInflight;
use vhost::{VhostBackend, VhostUserMemoryRegionInfo};
use vmm_sys_util::eventfd::EventFd;

use crate::PATIENCE;
use crate::frontend::ring::{Buffer, INDIRECT, WRITE};
use crate::frontend::{Hba, Link, request};
use crate::harness::*;

/// Checks that the array still serves a path and takes verbs, and that block 0 is as it was.
#[track_caller]
fn assert_unharmed(array: &Array, bystander: &Path) {
    assert_eq!(bystander.good(&read(0, 8)), blocks(0, 8));
    assert_eq!(array.nexus(&bystander.nexus())["losses"], 0);
}

fn raw(path: std::path::PathBuf) -> UnixStream {
    let stream = UnixStream::connect(path).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Waits for the server to hang up.
#[track_caller]
fn assert_closed(mut stream: UnixStream) {
    if let Err(error) = stream.read_to_end(&mut Vec::new()) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
}

/// The three parts of a WRITE of ones to block 0.
fn parts(hba: &mut Hba) -> [Buffer; 3] {
    let header = request::header(request::address(0, 0), 1, &write(0, &blocks(1, 1)).cdb);
    [(&header[..], 0), (&blocks(1, 1), 0), (&[0; 108], WRITE)].map(|(bytes, flags)| {
        let address = hba.memory.allocate(bytes.len());
        hba.memory.write(address, bytes);
        Buffer { address, length: bytes.len() as u32, flags }
    })
}

type Chain = Vec<(Buffer, Option<u16>)>;

fn bad_chains([header, data, response]: [Buffer; 3], table: u64) -> Vec<(&'static str, Chain)> {
    let at = |address| Buffer { address, ..data };
    let with_data = |data| vec![(header, Some(1)), (data, Some(2)), (response, None)];
    let indirect = |address, length| vec![(Buffer { address, length, flags: INDIRECT }, None)];
    vec![
        ("a descriptor that follows itself", vec![(header, Some(0))]),
        ("a loop", vec![(header, Some(1)), (data, Some(2)), (response, Some(2))]),
        (
            "a next index past the table",
            vec![(header, Some(1)), (data, Some(2)), (response, Some(999))],
        ),
        ("no response", vec![(header, Some(1)), (data, None)]),
        ("no request", vec![(response, None)]),
        ("a short request", vec![(Buffer { length: 30, ..header }, Some(1)), (response, None)]),
        (
            "a short response",
            vec![(header, Some(1)), (data, Some(2)), (Buffer { length: 4, ..response }, None)],
        ),
        ("readable after writable", vec![(header, Some(1)), (response, Some(2)), (data, None)]),
        ("data outside memory", with_data(at(1 << 40))),
        ("data that runs off the end", with_data(at((1 << 30) - 8))),
        ("an address that wraps", with_data(at(u64::MAX - 8))),
        ("a length of 4 GiB", with_data(Buffer { length: u32::MAX, ..data })),
        (
            "a response outside memory",
            vec![
                (header, Some(1)),
                (data, Some(2)),
                (Buffer { address: 1 << 40, ..response }, None),
            ],
        ),
        ("an indirect table outside memory", indirect(1 << 40, 48)),
        ("an empty indirect table", indirect(table, 0)),
        ("a ragged indirect table", indirect(table, 47)),
        ("an indirect table that holds itself", indirect(table, 16)),
        ("a huge indirect table", indirect(1 << 20, 1 << 29)),
    ]
}

#[test]
fn a_bad_chain_on_any_ring_harms_nobody_else_and_writes_nothing() {
    let array = Array::new(IMAGE);
    let bystander = array.path("b1");
    for ring in 0..3 {
        for case in 0.. {
            let bad = array.path("a1");
            let hba = &mut *bad.hba();
            let Some((name, chain)) =
                bad_chains(parts(hba), hba.rings[ring].table).into_iter().nth(case)
            else {
                break;
            };
            eprintln!("{name} on ring {ring}");
            for (index, (buffer, next)) in (0..).zip(chain) {
                buffer.describe(&hba.memory, hba.rings[ring].table, index, next);
            }
            hba.rings[ring].push(&hba.memory, 0);
            hba.rings[ring].notify(&hba.memory).unwrap();
            if ring == EVENT_QUEUE {
                array.call(serde_json::json!({"verb": "link", "nexus": "h1-a1", "action": "down", "remove_after": "0s"}));
                array.call(serde_json::json!({"verb": "link", "nexus": "h1-a1", "action": "up"}));
            }
            assert_unharmed(&array, &bystander);
            assert_unharmed(&array, &bystander);
        }
    }
}

#[test]
fn wild_ring_indices_harm_nobody_else() {
    let array = Array::new("");
    let bystander = array.path("b1");
    array.verb("fault add --op write hold");
    for (head, jump) in [(128, 1), (0xffff, 1), (0, 129), (0, 0x8000), (0, 0xffff), (0, 128)] {
        let bad = array.path("a1");
        let hba = &mut *bad.hba();
        let (chain, ring) = (parts(hba), &hba.rings[2]);
        crate::frontend::ring::describe_chain(&hba.memory, ring.table, 0, &chain);
        (0..128).for_each(|slot| hba.memory.store::<u16>(ring.available + 4 + 2 * slot, head));
        // The same head over and over must not pile up held commands without end.
        for _ in 0..20 {
            let index: u16 = hba.memory.load(ring.available + 2);
            hba.memory.store(ring.available + 2, index.wrapping_add(jump));
            ring.kick.write(1).unwrap();
            assert_unharmed(&array, &bystander);
        }
        assert!(array.nexus("a1")["held"].as_u64() <= Some(128));
    }
}

#[test]
fn buffers_that_overlap_each_other_or_the_ring_harm_nobody_else() {
    for config in [MEMORY, IMAGE] {
        let array = Array::new(config);
        let [bad, bystander] = array.paths(["a1", "b1"]);
        bad.good(&write(8, &pattern(0, 8192)));
        let table = bad.hba().rings[2].table;
        let ticket = bad.submit_on(0, &read(8, 1), &|_, [request, response]| {
            vec![request, Buffer { length: 108, ..response }, Buffer { length: 512, ..response }]
        });
        bad.collect(&ticket);
        bad.submit_on(0, &read(8, 16), &|_, [request, response]| {
            vec![
                request,
                Buffer { length: 108, ..response },
                Buffer { address: table, length: 8192, flags: WRITE },
            ]
        });
        (0..5).for_each(|_| assert_unharmed(&array, &bystander));
    }
}

#[test]
fn any_cdb_with_any_buffers_is_answered() {
    for store in [MEMORY, IMAGE] {
        let array = Array::new(&format!("alua = 'both'\npathing_commands = true\n{store}{MEMORY}"));
        let [bad, bystander] = array.paths(["a1", "b1"]);
        let known = bad.good(&cdb("a3 0c 00 00 0000 00001000 00 00").room(4096));
        let known: Vec<_> = known[4..].chunks(8).collect();
        let mut random = Rand32::new(1);
        for round in 0..4000 {
            // Mostly zeros, or nearly every command would fail its first check.
            let mut byte = || {
                [0, 0, 0, 0, 0, 1, 0xff, random.rand_u32() as u8][random.rand_range(0..8) as usize]
            };
            let mut bytes: Vec<_> = (0..32).map(|_| byte()).collect();
            let out: Vec<_> = (0..[0, 1, 24, 512, 1025][round % 5]).map(|_| byte()).collect();
            let row = known[round % known.len()];
            bytes[0] = row[0];
            bytes[1] = if row[5] & 1 == 1 { row[3] } else { bytes[1] };
            let room = if out.is_empty() || round % 16 == 0 {
                [0, 3, 255, 4096][round / 5 % 4]
            } else {
                0
            };
            let answer = bad.send(&Command { cdb: bytes, out, room, ..tur() });
            assert!(answer.written as usize <= 108 + room && answer.response.code() != UNTOUCHED);
            if round % 200 == 199 {
                array.call(serde_json::json!({"verb": "reset", "action": "power"}));
            }
        }
        bystander.attentions_on(1);
        assert_eq!(bystander.good(&read(0, 8).lun(1)), blocks(0, 8));
    }
}

#[test]
fn a_bad_vhost_user_message_closes_only_its_own_connection() {
    let array = Array::new("");
    let bystander = array.path("b1");
    for message in [
        "474554202f20485454502f312e310d0a0d0a",
        // An unknown request, a wrong version, and a body of 4 GiB.
        "ffff0000 01000000 00000000",
        "01000000 02000000 00000000",
        "05000000 01000000 ffffffff",
        // SET_VRING_NUM for ring 9999, and with a size that is no power of two.
        "08000000 01000000 08000000 0f270000 80000000",
        "08000000 01000000 08000000 02000000 03000000",
        // SET_PROTOCOL_FEATURES with INBAND_NOTIFICATIONS, which is not offered.
        "10000000 01000000 08000000 0040000000000000",
        // SET_MEM_TABLE without its descriptor.
        "05000000 01000000 28000000 01000000 00000000 0000000000000000 0010000000000000 0010000000000000 0000000000000000",
    ] {
        eprintln!("{message}");
        let mut stream = raw(array.socket("a1"));
        stream.write_all(&hex(message)).unwrap();
        assert_closed(stream);
        assert_unharmed(&array, &bystander);
    }
    array.path("a1").good(&tur());
}

#[test]
fn half_a_vhost_user_message_holds_up_nobody() {
    let array = Array::new("");
    let bystander = array.path("b1");
    let halves =
        [("a1", "010000"), ("a2", "02000000 01000000 08000000 0000")].map(|(nexus, half)| {
            let mut stream = raw(array.socket(nexus));
            stream.write_all(&hex(half)).unwrap();
            stream
        });
    (0..5).for_each(|_| assert_unharmed(&array, &bystander));
    halves.iter().for_each(|stream| stream.shutdown(std::net::Shutdown::Both).unwrap());
    array.paths(["a1", "a2"]).iter().for_each(|path| path.expect(&tur(), GOOD));
}

#[test]
fn a_peer_that_never_reads_its_replies_holds_up_nobody() {
    let array = Array::new("");
    let bystander = array.path("b1");
    let status = b"{\"version\":1,\"verb\":\"status\"}\n".to_vec();
    for (socket, request) in [
        (array.socket("a1"), hex("01000000 01000000 00000000")),
        (array.file("run/control.sock"), status),
    ] {
        let before = array.process_status("VmRSS");
        let mut stream = raw(socket);
        stream.set_write_timeout(Some(std::time::Duration::from_millis(200))).unwrap();
        // Until the server stops reading, or hangs up.
        let requests = request.repeat(1000);
        assert!((0..1000).any(|_| stream.write_all(&requests).is_err()), "it reads without end");
        assert_unharmed(&array, &bystander);
        assert!(array.process_status("VmRSS") < before + 16 * 1024);
    }
    assert_eq!(array.end_by(rustix::process::Signal::TERM).code(), Some(0));
}

#[test]
fn a_memory_table_larger_than_its_file_is_refused() {
    let array = Array::new("");
    let [bad, bystander] = array.paths(["a1", "b1"]);
    let region = VhostUserMemoryRegionInfo { memory_size: 2 << 30, ..bad.hba().memory.region() };
    let outcome = bad.hba().link.talk("remapping", |frontend| {
        frontend.set_mem_table(&[region]).and_then(|_| frontend.get_features())
    });
    assert!(outcome.is_err());
    assert_unharmed(&array, &bystander);
}

#[test]
fn a_memory_table_that_cuts_a_running_ring_in_two_is_logged_once() {
    let array = Array::new("");
    let [bad, bystander] = array.paths(["a1", "b1"]);
    // It keeps the available ring's index, and none of its entries.
    let memory_size = bad.hba().rings[2].available + 4;
    let region = VhostUserMemoryRegionInfo { memory_size, ..bad.hba().memory.region() };
    let sent = bad.hba().link.talk("remapping", |frontend| {
        frontend.set_mem_table(&[region]).and_then(|_| frontend.get_features())
    });
    sent.unwrap();
    let before = array.log().lines().count();
    bad.submit(&tur());
    for _ in 0..20 {
        bad.hba().rings[2].kick.write(1).unwrap();
        assert_unharmed(&array, &bystander);
    }
    assert_mentions(&array.log(), &["h1-a1", "queue 2"]);
    assert!(array.log().lines().count() <= before + 2, "{}", array.log());
}

#[test]
fn memory_that_shrinks_under_the_server_harms_nobody_else() {
    let array = Array::new("");
    let [bad, bystander] = array.paths(["a1", "b1"]);
    let file = format!("/proc/self/fd/{}", bad.hba().memory.region().mmap_handle);
    std::fs::File::create(file).unwrap();
    bad.hba().rings[2].kick.write(1).unwrap();
    (0..5).for_each(|_| assert_unharmed(&array, &bystander));
}

#[test]
fn a_bad_record_of_open_commands_harms_nobody_else() {
    let array = Array::new("");
    let bystander = array.path("b1");
    for (contents, claimed, queues) in [
        (vec![], 1 << 16, 3),
        (vec![0xff; 1 << 16], 1 << 16, 3),
        (vec![1; 1 << 16], 1 << 16, 3),
        (vec![0; 64], 64, 0xffff),
    ] {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&contents).unwrap();
        let bad = Path::unstarted(&array.socket("a1"), Shape::LINUX);
        let (layout, fd) = (
            VhostUserInflight::new(claimed, 0, queues, 128),
            std::os::fd::AsRawFd::as_raw_fd(&file),
        );
        let sent = bad
            .hba()
            .link
            .talk("giving a record", |frontend| frontend.set_inflight_fd(&layout, fd));
        // The array may refuse the record or ignore it.
        eprintln!("{:?}", sent.and_then(|()| bad.hba().start()));
        assert_unharmed(&array, &bystander);
    }
}

#[test]
fn a_call_descriptor_that_would_block_holds_up_nobody() {
    let array = Array::new("");
    let [bad, bystander] = array.paths(["a1", "b1"]);
    let full = EventFd::new(0).unwrap();
    full.write(u64::MAX - 1).unwrap();
    bad.hba()
        .link
        .talk("setting it", |frontend| {
            frontend.set_vring_call(2, &full).and_then(|()| frontend.get_features())
        })
        .unwrap();
    bad.submit(&tur());
    (0..5).for_each(|_| assert_unharmed(&array, &bystander));
}

#[test]
fn a_second_front_end_is_turned_away_and_the_first_carries_on() {
    let array = Array::new("");
    let first = array.path("a1");
    let second = Path::unstarted(&array.socket("a1"), Shape::LINUX);
    let third = Link::connect(&array.socket("a1"), 0).err();
    let started = second.hba().start().err();
    for error in [third, started] {
        assert_ne!(error.expect("a refusal").kind(), std::io::ErrorKind::TimedOut);
    }
    assert_unharmed(&array, &first);
    wait_until("the log names the socket", || array.log().matches("h1-a1").count() >= 2);
}

#[test]
fn a_bad_control_request_gets_an_error_and_changes_nothing() {
    let array = Array::new("");
    let bystander = array.path("a1");
    let mut half = raw(array.file("run/control.sock"));
    half.write_all(b"{\"version\":1,\"verb\":\"fail").unwrap();
    let nested = "[".repeat(30_000);
    for request in [
        &b"\xff\xfe\0"[..],
        b"{}",
        b"{\"version\":1,\"verb\":\"failover\",\"lun\":-1}",
        nested.as_bytes(),
    ] {
        let mut stream = raw(array.file("run/control.sock"));
        stream.write_all(&[request, b"\n"].concat()).unwrap();
        let mut reply = String::new();
        BufReader::new(stream).read_line(&mut reply).unwrap();
        assert_mentions(&reply, &["\"ok\":false", "usage"]);
    }
    let mut endless = raw(array.file("run/control.sock"));
    assert!(
        (0..1000).any(|_| endless.write_all(&[b' '; 1 << 16]).is_err()),
        "it reads without end"
    );
    drop(half);
    assert_unharmed(&array, &bystander);
}

#[test]
fn clients_that_hang_up_while_they_wait_leave_nothing_behind() {
    let array = Array::new("");
    let descriptors = || std::fs::read_dir(format!("/proc/{}/fd", array.pid())).unwrap().count();
    array.status();
    let before = (descriptors(), array.process_status("Threads"));
    for _ in 0..50 {
        let request = b"{\"version\":1,\"verb\":\"expect\",\"action\":\"io\",\"on\":\"a\",\"within\":\"1h\"}\n";
        raw(array.file("run/control.sock")).write_all(request).unwrap();
    }
    array.verb("status");
    wait_until("they are forgotten", || (descriptors(), array.process_status("Threads")) == before);
}

#[test]
fn no_peer_can_flood_the_log() {
    let array = Array::new("");
    let busy = array.path("b1");
    let _destination = Link::connect(&array.socket("b1"), 0).unwrap();
    for _ in 0..200 {
        let mut garbage = raw(array.socket("a1"));
        garbage.write_all(&[0xff; 12]).unwrap();
        assert_closed(garbage);
        assert_closed(raw(array.socket("b1")));
        raw(array.file("run/control.sock")).write_all(b"garbage\n").unwrap();
        busy.ask(&cdb("ff"));
    }
    assert_unharmed(&array, &busy);
    assert!(array.log().lines().count() < 50, "{}", array.log());
}
