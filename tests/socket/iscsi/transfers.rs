//! Commands and their data: bursts, residuals, digests, the window, and what SCSI says of iSCSI.

use std::io::Write;

use super::initiator::*;
use crate::harness::*;

const DIGESTS: &str = "HeaderDigest=CRC32C DataDigest=CRC32C";

fn data_out(command: &Pdu, transfer_tag: u32, data_sn: u32, offset: usize, data: &[u8]) -> Pdu {
    let pdu = Pdu::new(0x05, 0x80, command.word(16)).set(20, transfer_tag);
    pdu.set(36, data_sn).set(40, offset as u32).data(data)
}

#[test]
fn a_write_comes_as_immediate_unsolicited_and_solicited_data_and_a_read_goes_in_bursts() {
    for config in [MEMORY, IMAGE] {
        let array = serve(config);
        let keys =
            "InitialR2T=No MaxBurstLength=2048 FirstBurstLength=1024 MaxRecvDataSegmentLength=1536";
        let mut initiator = Initiator::log_in(&array, "a1", &format!("{keys} {DIGESTS}"));
        let data = pattern(3, 4096);
        let command = initiator.command(&write(5, &data)).bytes(1, &[0x21]).data(&data[..510]);
        initiator.send(&command);
        initiator.send(&data_out(&command, NO_TAG, 0, 510, &data[510..1024]));
        for (number, offset, len) in [(0, 1024, 2048), (1, 3072, 1024)] {
            let r2t = initiator.receive();
            assert_eq!(
                [r2t.header[0].into(), r2t.word(36), r2t.word(40), r2t.word(44)],
                [0x31, number, offset, len]
            );
            let (start, middle, end) =
                (offset as usize, offset as usize + 4, (offset + len) as usize);
            initiator.send(
                &data_out(&command, r2t.word(20), 0, start, &data[start..middle]).bytes(1, &[0]),
            );
            initiator.send(&data_out(&command, r2t.word(20), 1, middle, &data[middle..end]));
        }
        let response = initiator.receive();
        assert_eq!(response.header[..4], [0x21, 0x80, 0, 0]);

        let command = initiator.command(&read(5, 8));
        initiator.send(&command);
        let pdus = [(); 4].map(|()| initiator.receive());
        let shapes =
            pdus.each_ref().map(|it| (it.header[1], it.word(36), it.word(40), it.data.len()));
        assert_eq!(
            shapes,
            [(0, 0, 0, 1536), (0x80, 1, 1536, 512), (0, 2, 2048, 1536), (0x81, 3, 3584, 512)]
        );
        assert_eq!(pdus[3].word(24), response.word(24) + 1);
        assert_eq!(pdus.map(|it| it.data).concat(), data);
    }
}

#[test]
fn residuals_say_how_much_was_left_or_wanted() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", "");
    let two = write(0, &blocks(7, 2));
    for (command, expected) in [
        (read(0, 1).room(2000), (512, GOOD, 0x02, 1488)),
        (read(0, 2).room(100), (100, GOOD, 0x04, 924)),
        (inquiry().room(36), (36, GOOD, 0x04, 60)),
        (read(1 << 40, 1), (0, "05/21/00", 0x02, 512)),
        (two.clone().out(&blocks(7, 3)), (0, GOOD, 0x02, 512)),
        (two.clone().out(&[9; 700]), (0, "05/0E/03", 0x04, 324)),
        (two.clone().out(&blocks(8, 1)), (0, GOOD, 0x04, 512)),
        (two.out(&[]).room(1024), (0, "05/0E/03", 0x02, 1024)),
    ] {
        let pdu = initiator.command(&command);
        let (data, end) = initiator.run(&pdu);
        assert_eq!(
            (data.len(), &*end.verdict(), end.header[1] & 0x06, end.word(44)),
            expected,
            "{command}"
        );
    }
    assert_eq!(initiator.good(&read(0, 2)), [blocks(8, 1), blocks(7, 1)].concat());
}

#[test]
fn data_that_breaks_the_rules_fails_its_command_and_writes_nothing() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", "ImmediateData=No");
    let data = blocks(1, 2);
    assert_eq!(initiator.ask(&write(0, &data)), "0B/0C/0C");
    for (data_sn, offset, len, verdict) in [
        (1, 0, 1024, "0B/47/05"),
        (0, 512, 512, "0B/47/05"),
        (0, 0, 512, "0B/0C/0D"),
        (0, 0, 1536, "0B/0C/0D"),
    ] {
        let command = initiator.command(&write(0, &data)).data(&[]);
        let tag = initiator.exchange(&command).word(20);
        let response = initiator.exchange(&data_out(&command, tag, data_sn, offset, &vec![1; len]));
        assert_eq!(response.verdict(), verdict);
    }
    assert_eq!(initiator.good(&read(0, 2)), blocks(0, 2));
}

#[test]
fn a_bad_data_digest_is_rejected_and_a_bad_header_digest_ends_the_session() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", DIGESTS);
    let send_damaged = |initiator: &mut Initiator, pdu: &Pdu, at: usize| {
        let mut bytes = initiator.encode(pdu);
        bytes[at] ^= 1;
        initiator.stream.write_all(&bytes).unwrap();
    };
    let command = initiator.command(&write(0, &blocks(1, 1))).data(&[]);
    let tag = initiator.exchange(&command).word(20);
    send_damaged(&mut initiator, &data_out(&command, tag, 0, 0, &blocks(1, 1)), 60);
    assert_eq!(initiator.receive().header[..3], [0x3f, 0x80, 0x02]);
    assert_eq!(initiator.receive().verdict(), "0B/47/05");

    // A command that is rejected leaves its CmdSN open, and those behind it wait for its retry.
    let (first, second) =
        (initiator.command(&write(0, &blocks(2, 1))), initiator.command(&read(0, 1)));
    send_damaged(&mut initiator, &first, 60);
    assert_eq!(initiator.exchange(&second).header[..3], [0x3f, 0x80, 0x02]);
    assert_eq!(initiator.assert_idle().word(28), first.word(24));
    assert_eq!(initiator.run(&first).1.verdict(), GOOD);
    assert_eq!(initiator.finish().0, blocks(2, 1));

    let ping = initiator.request(0x00, 0x80);
    send_damaged(&mut initiator, &ping, 17);
    initiator.assert_closed();
}

#[test]
fn the_window_closes_with_128_open_commands_and_what_is_outside_it_is_dropped() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", "");
    array.verb("fault add --op read hold");
    for _ in 0..129 {
        let command = initiator.command(&read(0, 1));
        initiator.send(&command);
    }
    initiator.cmd_sn -= 1;
    let answer = initiator.assert_idle();
    assert_eq!([answer.word(28), answer.word(32) + 1], [initiator.cmd_sn; 2]);
    assert_eq!(array.nexus("a1")["held"], 128);
    assert_mentions(&array.log(), &["outside the window"]);
    array.verb("fault clear");
    (0..128).for_each(|_| assert_eq!(initiator.finish().1.verdict(), GOOD));
    assert_eq!(initiator.assert_idle().word(32), initiator.cmd_sn + 127);
}

#[test]
fn requests_that_cannot_be_served_are_rejected_and_the_session_goes_on() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "a1", "");
    array.verb("fault add --op read hold");
    let held = initiator.park(&array, "a1", &read(0, 1));
    for (request, reason) in [
        (initiator.command(&tur()).set(16, held.word(16)), 0x07),
        (initiator.command(&tur()).set(16, NO_TAG), 0x09),
        (Pdu::new(0x10, 0x80, 1), 0x04),
        (Pdu::new(0x1c, 0x80, 1), 0x05),
        (initiator.request(0x04, 0x80).set(20, NO_TAG).text("MaxBurstLength=512"), 0x0b),
    ] {
        assert_eq!(initiator.exchange(&request).header[..3], [0x3f, 0x80, reason]);
    }
    for (reason, connection, response) in [(0x81, 5, 1), (0x82, 0, 2)] {
        let logout = initiator.request(0x06, reason).bytes(20, &[0, connection]);
        assert_eq!(initiator.exchange(&logout).header[..3], [0x26, 0x80, response]);
    }
    assert_eq!(initiator.assert_idle().word(32), initiator.cmd_sn + 126);
}

#[test]
fn a_lun_has_only_the_address_that_report_luns_gives_it() {
    let array = serve("[[lun]]\nid = 0\n[[lun]]\nid = 300");
    let mut initiator = Initiator::log_in(&array, "a1", "");
    assert_eq!(initiator.good(&report_luns())[8..], hex("0000000000000000 412c000000000000"));
    for (address, peripheral) in [([0x41, 0x2c], 0x00), ([0x01, 0x2c], 0x7f), ([0x40, 0x00], 0x7f)]
    {
        let command = initiator.command(&inquiry()).bytes(8, &address);
        assert_eq!(initiator.run(&command).0[0], peripheral);
    }
}

#[test]
fn inquiry_names_the_transport_and_the_port_as_iscsi_does() {
    let array = serve("");
    let mut initiator = Initiator::log_in(&array, "b2", "");
    let page = decoded_by("sg_vpd", &initiator.good(&vpd(0x83)));
    assert_mentions(
        &page,
        &["Internet SCSI", &format!("{TARGET},t,0x0004"), "Target device that contains"],
    );
    assert_mentions(&decoded_by("sg_inq -d", &initiator.good(&inquiry())), &["iSCSI"]);
}

#[test]
fn a_32_byte_cdb_comes_in_an_additional_header_and_tags_lie_among_the_data() {
    let array = serve("[[lun]]\nsize = '8M'\nprotection = 'type2'");
    let mut initiator = Initiator::log_in(&array, "a1", DIGESTS);
    initiator.good(&write(3, &blocks(6, 1)));
    let mut command =
        initiator.command(&cdb("7f 00 0000 0000 00 18 0009 60 00 00000000").room(520));
    command.additional = hex("0011 01 00 00000003 00000003 00000000 00000001");
    let (data, end) = initiator.run(&command);
    assert_eq!((end.verdict(), data.len(), &data[..512]), (GOOD.into(), 520, &blocks(6, 1)[..]));
}

#[test]
fn a_write_whose_data_comes_after_its_mapping_has_gone_does_not_land() {
    let array = serve(IMAGE);
    let mut initiator = Initiator::log_in(&array, "a1", "");
    let command = initiator.command(&write(0, &blocks(1, 1))).data(&[]);
    let r2t = initiator.exchange(&command);
    array.verb("lun map 0 --as 5 --silent");
    let response = initiator.exchange(&data_out(&command, r2t.word(20), 0, 0, &blocks(1, 1)));
    assert_eq!(response.verdict(), "05/25/00");
    let command = initiator.command(&read(0, 1)).bytes(9, &[5]);
    assert_eq!(initiator.run(&command).0, blocks(0, 1));
}

#[test]
fn a_read_that_is_referred_elsewhere_has_its_status_apart_from_its_data() {
    let array = serve("[[lun]]\nsegment_size = '4K'");
    array.path("b1").flip(D_SENSE, false);
    let mut initiator = Initiator::log_in(&array, "a1", "");
    let command = initiator.command(&read(8, 1));
    let (data, response) = initiator.run(&command);
    assert_eq!((data, &response.header[..4]), (blocks(0, 1), &[0x21, 0x80, 0, 0][..]));
    assert_eq!(response.data[..6], [0, 40, 0x72, 0x0f, 0x3f, 0x15]);
}
