//! `trace on --pcap`, as `tshark` reads its file.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command as Process;

use rustix::fs::{Mode, OFlags};
use rustix::process::Signal;
use serde_json::json;

use crate::harness::*;

/// These fields of each frame of `capture` that passes the filter, with `|` between them.
fn frames(array: &Array, filter: &str, fields: &str) -> Vec<String> {
    let mut tshark = Process::new("tshark");
    tshark.args(["-n", "-T", "fields", "-E", "separator=|", "-Y", filter]);
    tshark.args(fields.split(' ').flat_map(|field| ["-e", field]));
    tshark.arg("-r").arg(array.file("capture")).env("WIRESHARK_CONFIG_DIR", array.file("none"));
    let output = tshark.output().expect("tshark; run scripts/setup --tests");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(|line| line.trim().into()).collect()
}

/// The data of the PDUs with that opcode, which each have a header of 48 bytes.
fn data(array: &Array, opcode: u8) -> Vec<u8> {
    let payloads = frames(array, &format!("iscsi.opcode == {opcode}"), "tcp.payload");
    payloads.iter().flat_map(|payload| hex(&payload[96..])).collect()
}

/// Makes a pipe named `pipe`, and gives its reading end.
fn pipe(array: &Array) -> File {
    rustix::fs::mkfifoat(rustix::fs::CWD, array.file("pipe"), Mode::RWXU).unwrap();
    assert_mentions(&array.fails("trace on --pcap pipe", 2), &["nothing reads that pipe"]);
    let mut options = File::options();
    let reader =
        options.read(true).custom_flags(libc::O_NONBLOCK).open(array.file("pipe")).unwrap();
    rustix::fs::fcntl_setfl(&reader, OFlags::empty()).unwrap();
    reader
}

#[test]
fn wireshark_decodes_commands_their_data_and_their_answers_as_scsi() {
    let array = Array::new(&format!("{TWO_HOSTS}{MEMORY}[[lun]]\nid = 300\nsize = '1M'"));
    let [a1, b2] = array.paths(["h1-a1", "h2-b2"]);
    array.verb("trace on --pcap capture");
    a1.good(&inquiry());
    a1.good(&register(0xa1, 0));
    b2.good(&capacity_16().lun(300));
    b2.expect(&read(0x20_0000, 1), "05/21/00");
    array.verb("fault add --count 1 status busy");
    a1.expect(&tur(), "BUSY");
    array.verb("port b2 offline");
    b2.expect(&tur(), TRANSPORT_FAILURE);
    array.verb("trace off");
    a1.ask(&tur());

    assert_eq!(
        frames(&array, "frame", "frame.interface_name _ws.col.Info"),
        [
            "h1-a1|SCSI: Inquiry LUN: 0x00",
            "h1-a1|SCSI: Data In LUN: 0x00 (Inquiry Response Data)",
            "h1-a1|SCSI: Response LUN: 0x00 (Inquiry) (Good)",
            "h1-a1|SCSI: Persistent Reserve Out LUN: 0x00",
            "h1-a1|SCSI: Data Out LUN: 0x00 (Persistent Reserve Out Request Data)",
            "h1-a1|SCSI: Response LUN: 0x00 (Persistent Reserve Out) (Good)",
            "h2-b2|SCSI: Service Action In(16) LUN: 0x12c  READCAPACITY16",
            "h2-b2|SCSI: Data In LUN: 0x12c (Service Action In(16) Response Data)",
            "h2-b2|SCSI: Response LUN: 0x12c (Service Action In(16)) (Good)",
            "h2-b2|SCSI: Read(16) LUN: 0x00 (LBA: 2097152, Len: 1)",
            "h2-b2|SCSI Response (Check Condition) LUN:0x00",
            "h1-a1|SCSI: Test Unit Ready LUN: 0x00",
            "h1-a1|SCSI: Response LUN: 0x00 (Test Unit Ready) (Busy)",
            "h2-b2|SCSI: Test Unit Ready LUN: 0x00",
            "h2-b2|SCSI: Response LUN: 0x00 (Test Unit Ready) (Task Aborted)",
        ]
    );
    let decoded = [
        r#"scsi.inquiry.vendor_id contains "VHOST" && ip.src == 10.128.0.1 && ip.dst == 10.0.0.1"#,
        "scsi.persresv.sareskey == 00:00:00:00:00:00:00:a1",
        "scsi_sbc.lba64_add == 2047 && ip.src == 10.128.0.4 && ip.dst == 10.0.0.2",
        "scsi.sns.key == 5 && scsi.sns.ascascq == 0x2100",
        r#"frame.comment == "no status: TRANSPORT_FAILURE""#,
    ];
    let found = frames(&array, &format!("({})", decoded.join(") || (")), "frame.number");
    assert_eq!(found, ["2", "5", "8", "11", "15"]);
    let first: f64 = frames(&array, "frame.number == 3", "frame.time_epoch")[0].parse().unwrap();
    assert_eq!(array.events("command")[0]["time"], first);
    assert_eq!(
        frames(&array, "_ws.malformed || _ws.expert.severity >= warning", "frame.number"),
        [""; 0]
    );
}

#[test]
fn an_iscsi_initiator_is_captured_alike() {
    let array = Array::prepare("");
    array.start_with(&[], "--iscsi 127.0.0.1:0");
    array.verb("trace on --pcap capture");
    let status = array.status();
    let word = |pointer| status.pointer(pointer).unwrap().as_str().unwrap();
    let url = format!("iscsi://{}/{}/0", word("/ports/2/portal"), word("/iscsi/target"));
    let mut libiscsi = Process::new("iscsi-inq");
    let output = libiscsi.args(["-i", word("/iscsi/initiators/h1"), &url]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    array.verb("trace off");
    let identified = frames(&array, r#"scsi.inquiry.vendor_id contains "VHOST""#, "ip.src");
    assert_eq!(identified.last().unwrap(), "10.128.0.3");
    let answered = frames(&array, "iscsi.scsiresponse.status", "frame.interface_name");
    assert_eq!(answered, vec!["h1-b1"; array.events("command").len()]);
}

#[test]
fn the_data_is_what_crossed_the_path() {
    for store in [MEMORY, IMAGE] {
        let array = Array::new(store);
        let (a1, written) = (array.path("a1"), pattern(1, 100 << 10));
        array.verb("trace on --pcap capture");
        a1.good(&write(8, &written));
        let mut returned = a1.good(&read(8, 200));
        array.verb("fault add --count 1 patch 4 deadbeef");
        returned.extend(a1.good(&read(8, 1)));
        array.verb("fault add --count 1 truncate 8");
        returned.extend(a1.good(&read(8, 1)));
        // The end of the server completes the file too.
        assert!(array.end_by(Signal::TERM).success());

        assert!(returned.len() == written.len() + 520 && returned[..written.len()] == written);
        assert!(data(&array, 0x05) == written);
        assert!(data(&array, 0x25) == returned);
    }
}

#[test]
fn a_long_cdb_is_whole_and_its_tags_are_left_out() {
    let array = Array::new(&format!("{MEMORY}protection = 'type2'"));
    let a1 = array.tag_path("a1");
    array.verb("trace on --pcap capture");
    a1.good(&long(0x09, UNCHECKED, 0x1234, "aabbccdd 0000 0000", 1).room(512).tag_room(1));
    array.verb("trace off");
    let fields = "iscsi.ahs.extended_cdb iscsi.datasegmentlength";
    assert_eq!(
        frames(&array, "iscsi", fields),
        ["00001234aabbccdd0000000000000001|0", "|512", "|0"]
    );
}

#[test]
fn an_abort_names_its_command_though_that_came_before_the_capture() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --op write hold");
    let [_, second] = [1, 2].map(|lba| array.park(&a1, &write(lba, &blocks(1, 1))));
    array.verb("trace on --pcap capture");
    assert_eq!(a1.manage(Function::AbortTask, 0, second.id), FUNCTION_COMPLETE);
    array.verb("fault add --op lun-reset reject");
    assert_eq!(a1.manage(Function::LunReset, 0, 0), FUNCTION_REJECTED);
    array.verb("trace off");
    let fields = "iscsi.initiatortasktag iscsi.taskmanfun.function iscsi.taskmanfun.referencedtasktag frame.comment";
    assert_eq!(
        frames(&array, "frame", fields),
        [
            "0x00000001|||arrived before the capture began",
            "0x00000002|||arrived before the capture began",
            &format!("0x00000003|0x01|0x00000002|ABORT TASK, for tag {:#x}", second.id),
            "0x00000002|||no status: ABORTED",
            "0x00000003|||FUNCTION COMPLETE",
            "0x00000004|0x05|0xffffffff|LOGICAL UNIT RESET",
            "0x00000001|||no status: TRANSPORT_FAILURE",
            "0x00000004|||FUNCTION REJECTED",
        ]
    );
    let responses = frames(&array, "iscsi.taskmanfun.response", "_ws.col.Info");
    assert_mentions(&responses.concat(), &["(Function complete)", "(Function rejected)"]);
}

#[test]
fn a_file_that_takes_nothing_holds_up_no_command_and_the_loss_is_told() {
    let array = Array::new("");
    let (a1, mut reader) = (array.path("a1"), pipe(&array));
    array.verb("trace on --pcap pipe");
    // 80 MiB, of which 64 can wait.
    for _ in 0..320 {
        a1.good(&write(0, &blocks(0, 512)));
    }
    let errors = array.events("error");
    assert_eq!(errors.len(), 1);
    assert_mentions(errors[0]["message"].as_str().unwrap(), &["/pipe is losing records"]);

    let mut file = File::create(array.file("capture")).unwrap();
    let copier = std::thread::spawn(move || io::copy(&mut reader, &mut file).unwrap());
    let message = array.fails("trace off", 3);
    assert!(copier.join().unwrap() < 66 << 20);
    let filter = "frame.drop_count || iscsi.opcode == 0x01 || iscsi.opcode == 0x21";
    let counts = frames(&array, filter, "frame.drop_count");
    let lost: usize = counts.iter().filter_map(|count| count.parse::<usize>().ok()).sum();
    assert_eq!(counts.iter().filter(|count| count.is_empty()).count() + lost, 2 * 320);
    assert_mentions(&message, &[&format!("/pipe lacks {lost} records")]);
}

#[test]
fn a_file_that_cannot_be_written_is_a_notice_in_a_run_and_fails_trace_off() {
    let array = Array::new("");
    let (a1, reader) = (array.path("a1"), pipe(&array));
    fs::write(array.file("s"), "trace on --pcap pipe\nexpect event error\n").unwrap();
    let run = std::thread::scope(|scope| {
        let mut run = Process::new(crate::common::PROGRAM);
        run.arg("run").arg(array.file("s")).arg("--dir").arg(array.file("run"));
        let run = scope.spawn(move || run.output().unwrap());
        wait_until("the capture runs", || {
            a1.ask(&tur()) == GOOD && !array.events("command").is_empty()
        });
        drop(reader);
        wait_until("the run ends", || a1.ask(&tur()) == GOOD && run.is_finished());
        run.join().unwrap()
    });
    let output = String::from_utf8_lossy(&run.stdout);
    assert!(run.status.success(), "{output}");
    assert_mentions(&output, &["notice: the capture /", "/pipe ends early: Broken pipe"]);
    assert_mentions(&array.fails("trace off", 3), &["/pipe ends early: Broken pipe"]);
    array.verb("trace off");
}

#[test]
fn a_function_that_waits_is_captured_up_to_the_loss_of_its_nexus() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("fault add --op tmf hold");
    a1.submit_function(Function::QueryTaskSet, 0, 0);
    array.verb("expect hits 1");
    array.verb("trace on --pcap capture");
    drop(a1);
    array.verb("expect nexus h1-a1 lost");
    array.verb("trace off");
    assert_eq!(
        frames(&array, "frame", "frame.comment"),
        ["QUERY TASK SET", "no response to 0x00000001: its nexus is lost"]
    );
}

#[test]
fn a_capture_replaces_only_a_capture_that_has_ended() {
    let array = Array::new(IMAGE);
    let a1 = array.path("a1");
    for (file, why) in
        [("disk.raw", "not a capture"), ("run", "not a capture"), ("no/x", "No such")]
    {
        assert_mentions(&array.fails(&format!("trace on --pcap {file}"), 2), &[file, why]);
    }
    assert_eq!(fs::metadata(array.file("disk.raw")).unwrap().len(), 64 << 20);
    assert_mentions(&array.fails("trace off --pcap x", 2), &["`trace on`"]);
    let relative = array.call(json!({"verb": "trace", "action": "on", "pcap": "x"}));
    assert_mentions(&relative["error"].to_string(), &["must be absolute"]);
    a1.good(&tur());
    assert_eq!(array.events("command").len(), 0);

    array.verb("trace on --pcap capture");
    a1.good(&tur());
    assert_mentions(&array.fails("trace on --pcap capture", 3), &["`trace off` first"]);
    array.verb("trace on");
    a1.good(&tur());
    array.verb("trace off");
    assert_eq!(frames(&array, "scsi", "frame.number").len(), 4);
    array.verb("trace on --pcap capture");
    array.verb("trace off");
    assert_eq!(frames(&array, "frame", "frame.number").len(), 0);
}

#[test]
fn events_name_the_page_and_the_service_action() {
    let array = Array::new("");
    let a1 = array.path("a1");
    array.verb("trace on");
    array.verb("fault add --op inquiry delay 1ms");
    a1.good(&vpd(0x83));
    a1.good(&rtpg());
    a1.ask(&cdb("9e 1e 0000000000000000 00000020 00 00").room(32));
    let events = array.events("command");
    let named = events.iter().map(|event| json!([event["page"], event["service_action"]]));
    assert_eq!(
        json!(Vec::from_iter(named)),
        json!([["0x83", null], [null, "0x0a"], [null, "0x1e"]])
    );
    assert_mentions(&events[2].to_string(), &["operation code 0x9e service action 0x1e"]);
    assert_eq!(array.events("fault")[1]["command"], "INQUIRY page 0x83");
}

mod full {
    use super::*;

    #[test]
    fn trace_off_gives_up_on_a_file_that_takes_nothing() {
        let array = Array::new("");
        let (a1, _reader) = (array.path("a1"), pipe(&array));
        array.verb("trace on --pcap pipe");
        a1.good(&write(0, &blocks(0, 512)));
        assert_mentions(&array.fails("trace off", 3), &["/pipe is not complete"]);
    }
}
