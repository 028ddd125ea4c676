//! Referrals and the LBA-dependent state (SBC-3).

use crate::harness::*;

/// 2048 blocks in segments of 256, so that a has those from 0, 512, … and b those from 256, 768, ….
const SEGMENTED: &str = "[[lun]]\nsize = '1M'\nsegment_size = '128K'";

fn referrals(lba: u64, one_segment: u8) -> Command {
    cdb(&format!("9e 13 {lba:016x} 00000100 {one_segment:02x} 00")).room(256)
}

fn decoded(sense: &[u8]) -> String {
    let bytes = sense.iter().map(|byte| format!("{byte:02x}"));
    let output = std::process::Command::new("sg_decode_sense").args(bytes).output().unwrap();
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn only_a_lun_with_segments_says_that_it_has_referrals() {
    let array = Array::new(&format!("{SEGMENTED}\n{MEMORY}"));
    let a1 = array.path("a1");
    let page = |code, lun| decoded_by("sg_vpd", &a1.good(&vpd(code).lun(lun)));
    assert_mentions(&page(0x00, 0), &["Referrals"]);
    assert_mentions(&page(0x86, 0), &["R_SUP=1"]);
    assert_mentions(&page(0xb3, 0), &["segment size: 256", "segment multiplier: 2"]);
    assert_eq!((a1.states(), a1.good(&rtpg())[5]), ("44".into(), 0xdf));

    assert_mentions(&page(0x86, 1), &[" R_SUP=0"]);
    assert_eq!([vpd(0xb3), referrals(0, 0)].map(|it| a1.ask(&it.lun(1))), ["05/24/00"; 2]);
    assert_eq!(a1.good(&rtpg().lun(1))[5], 0xcf);
    assert_mentions(&array.fails("state a lba-dependent", 3), &["LUN 1", "segment_size"]);
    assert_eq!(a1.states(), "44");
}

#[test]
fn the_report_begins_at_the_segment_of_the_block_asked_for() {
    let array = Array::new(SEGMENTED);
    let a1 = array.path("a1");
    let of_a = |first| format!("00000002 {first:016x} 00000000000006ff 00000001 01000002");
    let of_b = |first| format!("00000002 {first:016x} 00000000000007ff 01000001 00000002");
    let report = |lba, one_segment| a1.good(&referrals(lba, one_segment));
    assert_eq!(report(0, 0), hex(&format!("00000038 {} {}", of_a(0), of_b(256))));
    assert_eq!(report(800, 0), hex(&format!("00000038 {} {}", of_b(768), of_a(1024))));
    assert_eq!(report(600, 1), hex(&format!("0000001c {}", of_a(512))));
    assert_eq!(report(2047, 0), hex(&format!("0000001c {}", of_b(1792))));
    a1.expect(&referrals(2048, 0), "05/21/00");
}

#[test]
fn with_descriptor_sense_a_command_that_another_controller_would_serve_better_is_referred_there() {
    let array = Array::new(SEGMENTED);
    let a1 = array.path("a1");
    assert_eq!(a1.send(&write(255, &blocks(1, 2))).response.sense().len(), 0);
    a1.flip(D_SENSE, false);
    assert_eq!(a1.send(&read(0, 256)).response.sense().len(), 0);
    let answer = a1.send(&read(255, 2));
    assert_eq!((answer.response.status(), &answer.data), (0, &blocks(1, 2)));
    let words = ["Completed", "Inspect referrals", "Not all referrals: 0", "last uds LBA:  0x7ff"];
    assert_mentions(&decoded(answer.response.sense()), &words);
}

#[test]
fn blocks_that_a_controller_cannot_reach_are_refused_until_it_has_them_all() {
    let array = Array::new(&format!("passive = 'standby'\n{SEGMENTED}"));
    let [a1, b1] = array.paths(["a1", "b1"]);
    a1.good(&write(512, &blocks(1, 1)));
    for command in [read(255, 2), write(768, &blocks(1, 1)), unmap(&[(0, 8), (256, 8)])] {
        a1.expect(&command, "04/44/00");
    }
    [tur(), synchronize_cache(), read(256, 256)].iter().for_each(|it| _ = b1.good(it));
    b1.flip(D_SENSE, false);
    let words = ["Aborted Command", "first uds LBA: 0x200", "tpg: 2  state: unavailable"];
    assert_mentions(&decoded(b1.send(&read(512, 1)).response.sense()), &words);

    array.verb("controller a down");
    b1.attentions();
    assert_eq!((b1.states(), b1.good(&read(512, 1))), ("30E".into(), blocks(1, 1)));
    array.verb("controller a up");
    array.verb("failback");
    b1.attentions();
    assert_eq!((b1.states(), b1.ask(&read(512, 1))), ("44".into(), "0B/3F/15".into()));
    array.verb("controller b down");
    a1.attentions();
    a1.good(&read(0, 2048));
}

#[test]
fn sense_data_says_when_it_has_no_room_for_all_referrals() {
    let array = Array::new(&format!("{THREE_CONTROLLERS}\n{SEGMENTED}"));
    let a1 = array.path("a1");
    a1.flip(D_SENSE, false);
    let said = decoded(a1.send(&read(0, 768)).response.sense());
    assert_mentions(&said, &["Not all referrals: 1", "Descriptor 2"]);
}
